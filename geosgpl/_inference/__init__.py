"""The covariance of a fit, and the degrees of freedom of any contrast. Start at `pipeline`."""
