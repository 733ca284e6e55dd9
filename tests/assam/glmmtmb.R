# Fit one model with glmmTMB, and print its answer as JSON.
#
#   Rscript glmmtmb.R long.csv "y ~ x + (1 | site)" family [modes]
args <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(glmmTMB))
start <- if (args[3] == "ordbeta") list(psi = c(-1, 1)) # equal cutpoints have no density
fit <- glmmTMB(as.formula(args[2]), read.csv(args[1]), family = get(args[3])(), start = start, se = FALSE)
stopifnot(fit$fit$convergence == 0)
par <- fit$fit$par
modes <- fit$fit$parfull
answer <- list(
  loglik = -fit$fit$objective, coef = I(unname(par[names(par) == "beta"])),
  sd = I(unname(exp(par[names(par) == "theta"]))), dispersion = sigma(fit),
  shape = I(unname(par[names(par) == "psi"]))
)
if (length(args) > 3) answer$modes <- I(unname(modes[names(modes) == "b"]))
cat("\n", jsonlite::toJSON(answer, auto_unbox = TRUE, digits = NA), sep = "")
