"""The covariance of a fit's estimates, and the degrees of freedom of any contrast. Start at `pipeline`."""
