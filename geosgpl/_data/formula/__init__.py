"""Parsing a formula, and evaluating its factors on a frame."""
