# Times mr.ash.alpha with its defaults. Arguments: a file of float64 values, then n, p, the number of
# responses and the number of designs (1, or one for each response). The file holds the designs, then the
# responses, column by column.
args <- commandArgs(trailingOnly = TRUE)
size <- as.integer(args[2:5])
n <- size[1]
p <- size[2]
input <- file(args[1], "rb")
designs <- lapply(seq_len(size[4]), function(i) matrix(readBin(input, "double", n * p), n))
Y <- matrix(readBin(input, "double", n * size[3]), n)
close(input)
invisible(loadNamespace("mr.ash.alpha"))

fits <- lapply(seq_len(size[3]), function(i) {
  X <- designs[[min(i, size[4])]]
  capture.output(time <- system.time(fit <- suppressWarnings(mr.ash.alpha::mr.ash(X, Y[, i]))))
  list(
    seconds = time[["elapsed"]], elbo = -tail(c(fit$varobj), 1), sweeps = fit$iter,
    intercept = fit$intercept, coef = c(fit$beta)
  )
})
cat(jsonlite::toJSON(fits, auto_unbox = TRUE, digits = NA), "\n")
