"""Fits and comparisons in words and tables."""
