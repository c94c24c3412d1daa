"""From cross-products to estimates and their covariance, on plain arrays."""
