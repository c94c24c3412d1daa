"""The method kriging: a regression whose residuals are a Gaussian field plus noise.

    y_i = x_i' beta + f(location of row i) + noise_i

The field f has the covariance C(d) at the distance d. The noise is independent, with the variance
nugget / h_i, where h_i is the precision of row i. No option sets the precisions, so in a fit they
are all one.

The modules, in the order that a fit uses them:

    kernels          C(d) and its named parameters
    places           the distinct locations, their neighbours, and means by place
    conditionals     the Cholesky factors of many small Gaussian conditionals
    vecchia          the likelihood of a kernel, its gradient and its information
    fisher_scoring   the maximum of that likelihood
    kernel_choice    whether the kernel is exponential, Matern 3/2 or their sum
    whitening, gls   the coefficients under that kernel
    knots            a correction for long distances
    covariance       the standard errors
    interpolation    the kriging weights and the kriging variance at new points
    field            the kriged residuals, with the uncertainty of the trend

Throughout, Z = [X y] has p + 1 columns and v = (-beta, 1), so that the residuals are Z v.
"""
