# Writes spatialreg.csv, from the Baltimore house sales that ship with libpysal:
#   Rscript spatialreg.R <libpysal's folder>/examples/baltim > spatialreg.csv
# It was run with R 4.2.2, spatialreg 1.2-6 and spdep 1.2-7.
suppressMessages({library(spdep); library(spatialreg)})
folder <- commandArgs(TRUE)[1]
sales <- sf::st_drop_geometry(sf::st_read(file.path(folder, "baltim.shp"), quiet = TRUE))
queen <- read.gal(file.path(folder, "baltim_q.gal"), region.id = sales$STATION)
formula <- PRICE ~ NROOM + AGE + SQFT + factor(CITCOU)
lagged <- ~ NROOM + AGE + SQFT
tight <- list(tol.opt = 1e-12)

fits <- function(w) list(
  lag = lagsarlm(formula, sales, w, zero.policy = TRUE, control = tight),
  durbin = lagsarlm(formula, sales, w, Durbin = lagged, zero.policy = TRUE, control = tight),
  durbin_error = errorsarlm(formula, sales, w, Durbin = lagged, zero.policy = TRUE, control = tight),
  sac = sacsarlm(formula, sales, w, zero.policy = TRUE, control = list(opt_control = list(rel.tol = 1e-13)))
)
say <- function(weights, model, what, values) {
  cat(sprintf("%s,%s,%s,%s\n", weights, model, what, paste(sprintf("%.10g", values), collapse = " ")))
}

cat("weights,model,what,values\n")
set.seed(1)
all_weights <- list(
  queen = nb2listw(queen),
  islands = nb2listw(droplinks(queen, 1:8), zero.policy = TRUE)
)
weighted <- errorsarlm(formula, sales, all_weights$queen, weights = LOTSZ, control = tight)
say("queen", "weighted", "estimate", c(weighted$coefficients, weighted$lambda))
say("queen", "weighted", "std_error", c(weighted$rest.se, weighted$lambda.se))
say("queen", "weighted", "likelihood", c(logLik(weighted), BIC(weighted), weighted$s2))
for (weights in names(all_weights)) {
  w <- all_weights[[weights]]
  found <- fits(w)
  for (model in names(found)) {
    fit <- found[[model]]
    say(weights, model, "estimate", c(fit$coefficients, fit$rho, fit$lambda))
    say(weights, model, "std_error", c(fit$rest.se, fit$rho.se, fit$lambda.se))
    say(weights, model, "likelihood", c(logLik(fit), BIC(fit), fit$s2))
    if (model == "durbin_error") next
    exact <- impacts(fit, listw = w)
    say(weights, model, "direct", exact$direct)
    if (weights != "queen") next  # its total is beta / (1 - rho), which does not hold with islands
    for (kind in c("indirect", "total")) say(weights, model, kind, exact[[kind]])
    drawn <- impacts(fit, tr = trW(as(w, "CsparseMatrix"), m = 100), R = 100000)$sres
    for (kind in names(drawn)) say(weights, model, paste0(kind, "_se"), apply(drawn[[kind]], 2, sd))
  }
}
