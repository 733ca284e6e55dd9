# Fits susieR to each data set named on standard input, so that R starts only once.
# A line is the path, n and p, between tabs. The file holds y, then X by columns, and is replaced by:
# CPU seconds, the intercept, p coefficients and p inclusion probabilities.
suppressMessages(library(susieR))
input <- file("stdin", "r")
while (length(line <- readLines(input, 1)) > 0) {
  words <- strsplit(line, "\t")[[1]]
  n <- as.integer(words[2])
  p <- as.integer(words[3])
  values <- readBin(words[1], "double", n * (p + 1))
  y <- values[seq_len(n)]
  X <- matrix(values[-seq_len(n)], n, p)
  time <- system.time(
    fit <- suppressWarnings(susie(X, y, L = min(20, p), standardize = FALSE, coverage = NULL)),
    gcFirst = FALSE
  )
  pip <- susie_get_pip(fit)
  writeBin(as.double(c(time[["user.self"]] + time[["sys.self"]], coef(fit), pip)), words[1])
  cat("done\n")
  flush(stdout())
}
