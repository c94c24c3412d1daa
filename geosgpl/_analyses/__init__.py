"""Analyses that are made of several fits."""
