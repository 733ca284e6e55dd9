# Time the EM stage of the assam package on presence-absence data, once for each K, and print JSON.
#
#   Rscript assam.R presence.csv environment.csv covariate,covariate,... K,K,...
#
# The species fits come from glm and are handed to assam() through supply_quadapprox. The clock runs from
# assam's message that EM begins to its message that the fit is complete, so it leaves out the species fits,
# the mapping matrix and the formatting. When an archetype empties, assam runs EM again: `first_*` is the
# time of the first run alone.
args <- commandArgs(trailingOnly = TRUE)
presence <- as.matrix(read.csv(args[1]))
covariates <- strsplit(args[3], ",")[[1]]
sites <- read.csv(args[2])[covariates]
design <- cbind(`(Intercept)` = 1, as.matrix(sites))

species <- lapply(seq_len(ncol(presence)), function(j) {
  suppressWarnings(glm.fit(design, presence[, j], family = binomial()))
})
approximation <- structure(
  list(
    parameters = t(sapply(species, coef)),
    hessian = lapply(species, function(s) crossprod(design * sqrt(s$fitted.values * (1 - s$fitted.values))))
  ),
  class = "assam_quadapprox"
)
maxima <- sum(sapply(species, function(s) -s$deviance / 2))

clock <- function() {
  now <- proc.time()
  c(seconds = now[["elapsed"]], cpu = now[["user.self"]] + now[["sys.self"]])
}

time_em <- function(k) {
  marks <- list()
  fit <- withCallingHandlers(
    assam::assam(
      y = presence, formula = reformulate(covariates), data = sites, family = binomial(),
      num_archetypes = k, supply_quadapprox = approximation, do_parallel = FALSE, num_cores = 1,
      control = list(trace = TRUE)
    ),
    message = function(m) {
      if (grepl("Commencing EM|being emptied|Fitting completed", conditionMessage(m))) {
        marks[[length(marks) + 1]] <<- clock()
      }
      invokeRestart("muffleMessage")
    }
  )
  whole <- marks[[length(marks)]] - marks[[1]]
  first <- marks[[2]] - marks[[1]]
  list(
    n_archetypes = k, seconds = whole[["seconds"]], cpu = whole[["cpu"]],
    first_seconds = first[["seconds"]], first_cpu = first[["cpu"]], runs = length(marks) - 1,
    loglik = fit$logL + maxima, df = fit$df
  )
}

# R loads Matrix's methods on first use, which is the peer's counterpart of compiling.
invisible(time_em(1))
cat(jsonlite::toJSON(lapply(as.integer(strsplit(args[4], ",")[[1]]), time_em), auto_unbox = TRUE, digits = NA))
