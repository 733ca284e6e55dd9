# Fits susieR with its defaults, or glmnet's cross-validated elastic net, to each data set of a file, and times it.
# Arguments: the package, the file and, for a logistic glmnet, its alpha. The file holds float64 values: the number
# of data sets, and for each n, p, y and X by columns.
# Prints for each the seconds, the intercept, the coefficients and SuSiE's credible sets.
args <- commandArgs(trailingOnly = TRUE)
invisible(loadNamespace(args[1]))
input <- file(args[2], "rb")
take <- function(count) readBin(input, "double", count)
set.seed(1)
ends <- lapply(seq_len(take(1)), function(i) {
  shape <- take(2)
  y <- take(shape[1])
  X <- matrix(take(shape[1] * shape[2]), shape[1])
  began <- proc.time()[["elapsed"]]
  if (args[1] == "susieR") {
    fit <- suppressMessages(suppressWarnings(susieR::susie(X, y)))
    values <- coef(fit)
    sets <- unname(lapply(fit$sets$cs, function(set) I(set - 1)))
  } else {
    logistic <- length(args) > 2
    fit <- glmnet::cv.glmnet(X, y, nfolds = 5, family = if (logistic) "binomial" else "gaussian",
                             alpha = if (logistic) as.numeric(args[3]) else 0.5)
    values <- as.numeric(coef(fit, s = "lambda.min"))
    sets <- list()
  }
  values <- unname(values)
  list(seconds = proc.time()[["elapsed"]] - began, intercept = values[1], coef = I(values[-1]), sets = sets)
})
close(input)
cat(jsonlite::toJSON(ends, auto_unbox = TRUE, digits = NA), "\n")
