"""The spatial error, lag, Durbin, SLX and SAC models: the method ml.

Every model is a special case of

    y = rho W y + X beta + W X theta + u,    u = lam W u + e,

where u is the disturbance, and the innovations e are independent with the variance sigma2.

Where to find each part:

    models, columns             which models there are, and their regressors
    likelihood                  the concentrated log-likelihood and its gradient
    log_determinant, traces     log|I - a W| as a power series
    exact_log_determinant       log|I - a W| from a sparse LU
    maximisation                the estimates of rho and lam, by lu_search or series_search
    information, scores         the information matrix, and the scores for a sandwich
    impacts, quadrature         direct, indirect and total impacts, and their standard errors
    diagnostics                 the LM tests and other tests on the residuals of least squares
    absorbed_effects, unbalanced, place_trends    what changes in a panel
    spillover, new_rows         prediction
    candidates, estimation, diagnosis    the steps of a fit or a diagnosis, in order
"""
