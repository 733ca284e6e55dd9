# Time exact SAM in the ecomix package on presence-absence data, and print JSON.
#
#   Rscript ecomix.R presence.csv environment.csv covariate,covariate,... K n_species
#
# The clock covers one call of species_mix with its defaults, on the first n_species columns. ecomix reports its
# log-likelihood less weak penalties, so `loglik` is the plain one at its estimates, which is a little higher.
args <- commandArgs(trailingOnly = TRUE)
presence <- as.matrix(read.csv(args[1]))[, seq_len(as.integer(args[5]))]
colnames(presence) <- paste0("species", seq_len(ncol(presence)))
covariates <- strsplit(args[3], ",")[[1]]
sites <- read.csv(args[2])[covariates]
model <- as.formula(sprintf(
  "cbind(%s) ~ %s", paste(colnames(presence), collapse = ","), paste(covariates, collapse = "+")
))
survey <- data.frame(presence, sites)

suppressMessages(library(ecomix))
invisible(loadNamespace("glmnet"))
set.seed(1)
clock <- system.time(
  fit <- species_mix(model, ~1, data = survey, nArchetypes = as.integer(args[4]), control = list(quiet = TRUE))
)

shared <- as.matrix(sites) %*% t(fit$coefs$beta)
by_species <- sapply(seq_len(ncol(presence)), function(j) {
  joint <- log(fit$pi) + colSums(plogis((2 * presence[, j] - 1) * (fit$coefs$alpha[j] + shared), log.p = TRUE))
  max(joint) + log(sum(exp(joint - max(joint))))
})
cat("\n", jsonlite::toJSON(
  list(
    seconds = clock[["elapsed"]], cpu = clock[["user.self"]] + clock[["sys.self"]],
    loglik = sum(by_species), penalised_loglik = fit$logl
  ),
  auto_unbox = TRUE, digits = NA
), sep = "")
