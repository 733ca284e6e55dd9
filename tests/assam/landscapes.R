# Fit one model with mgcv, ordinal or glmmTMB, and print its answer as JSON.
#
#   Rscript landscapes.R table.csv model
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[1])
answer <- if ("z0" %in% names(data)) {
  # The columns z0, z1, ... are a smooth's, and have an identity penalty.
  Z <- as.matrix(data[grep("^z", names(data))])
  fit <- mgcv::gam(y ~ x + Z, args[2], data, paraPen = list(Z = list(diag(ncol(Z)))), method = "ML")
  list(loglik = -unname(fit$gcv.ubre), sd = unname(fit$sp^-0.5), link = unname(predict(fit)))
} else if (args[2] == "clm") {
  fit <- ordinal::clm(ordered(y) ~ species + species:x, data = data)
  list(loglik = fit$logLik, cutpoints = unname(fit$alpha), coef = unname(fit$beta))
} else if (args[2] == "clmm") {
  fit <- ordinal::clmm(ordered(y) ~ x + (1 | species) + (0 + x | species), data = data)
  list(loglik = fit$logLik, cutpoints = unname(fit$alpha), coef = unname(fit$beta))
} else {
  suppressMessages(library(glmmTMB))
  fit <- glmmTMB(y ~ x, data, family = get(args[2])(), ziformula = ~1, se = FALSE)
  stopifnot(fit$fit$convergence == 0)
  list(
    loglik = -fit$fit$objective, coef = unname(fixef(fit)$cond), dispersion = sigma(fit),
    zero_inflation = plogis(unname(fixef(fit)$zi))
  )
}
cat("\n", jsonlite::toJSON(answer, auto_unbox = TRUE, digits = 9), sep = "")
