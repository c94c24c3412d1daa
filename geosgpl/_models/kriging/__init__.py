"""A regression whose residuals are a Gaussian field plus noise: the method kriging."""
