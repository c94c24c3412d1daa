"""Least squares and generalised linear models: the method ols, on which the others build.

gram          least squares from the cross-products of Z = [X y], and checks of their rank
glm           the iteration that turns any method's Gaussian solver into one for a family
separation    the proof that a family's fit has no finite estimate
scores        the scores of least squares, summed by cluster
method        the method ols, with its `details`, `description` and `result` beside it
"""
