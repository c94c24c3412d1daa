"""Least squares and generalised linear models: the method ols, on which the others build."""
