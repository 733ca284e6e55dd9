# Fit each species' presences with mgcv's bam, and print JSON.
#
#   Rscript mgcv.R sites.csv species.csv n_fitted
#
# The first two columns of the sites are the coordinates. The clock covers the fits, and not the predictions.
args <- commandArgs(trailingOnly = TRUE)
sites <- read.csv(args[1])
species <- read.csv(args[2])
fitted <- seq_len(as.integer(args[3]))
covariates <- names(sites)[-(1:2)]
sizes <- sapply(covariates, function(name) min(8, length(unique(sites[fitted, name]))))
model <- reformulate(c(sprintf("s(%s, bs = 'cs', k = %d)", covariates, sizes), "s(x, y, bs = 'ts', k = 60)"), "present")
new <- sites[-fitted, ]
for (name in covariates) new[[name]] <- pmin(pmax(new[[name]], min(sites[fitted, name])), max(sites[fitted, name]))
loadNamespace("mgcv")
seconds <- 0
scores <- sapply(species, function(present) {
  data <- cbind(sites, present)[fitted, ]
  seconds <<- seconds + system.time(fit <- mgcv::bam(model, binomial, data, discrete = TRUE))[["elapsed"]]
  link <- predict(fit, new, discrete = FALSE)
  mean(plogis(ifelse(present[-fitted] > 0, link, -link), log.p = TRUE))
})
cat("\n", jsonlite::toJSON(list(seconds = seconds, log_score = mean(scores)), auto_unbox = TRUE, digits = NA), sep = "")
