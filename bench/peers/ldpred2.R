# LDpred2-auto's weights. Arguments: a panel's .bed file, and a table of its variants' results for their first alleles,
# with the columns trait, column (from 1), beta, beta_se and n_eff. The last line printed is JSON.
suppressMessages(library(bigsnpr))
arguments <- commandArgs(trailingOnly = TRUE)
results <- read.csv(arguments[2])
columns <- results$column[results$trait == 0]

began <- proc.time()[["elapsed"]]
panel <- snp_attach(snp_readBed(arguments[1], backingfile = tempfile()))
R <- snp_cor(panel$genotypes, ind.col = columns, size = 1000, infos.pos = panel$map$physical.pos[columns])
ld_scores <- Matrix::colSums(R^2)
stored <- as_SFBM(R, compact = TRUE)
preparing <- proc.time()[["elapsed"]] - began

set.seed(1)
ends <- lapply(split(results, results$trait), function(study) {
  began <- proc.time()[["elapsed"]]
  chi2 <- (study$beta / study$beta_se)^2
  h2 <- snp_ldsc(ld_scores, length(ld_scores), chi2, study$n_eff, blocks = NULL)[["h2"]]
  chains <- snp_ldpred2_auto(
    stored, study, h2_init = min(max(h2, 0.001), 1), vec_p_init = seq_log(1e-4, 0.2, 10),
    allow_jump_sign = FALSE, shrink_corr = 0.95,
    use_MLE = FALSE # as its help advises where chains diverge, which here they otherwise all do
  )
  # As its authors advise, only the chains whose estimates have about the widest range are averaged.
  spans <- sapply(chains, function(chain) diff(range(chain$corr_est)))
  kept <- which(spans > 0.95 * quantile(spans, 0.95, na.rm = TRUE))
  weights <- if (length(kept)) rowMeans(sapply(chains[kept], function(chain) chain$beta_est)) else 0 * chi2
  list(weights = weights, seconds = preparing + proc.time()[["elapsed"]] - began)
})
cat("\n", jsonlite::toJSON(unname(ends), digits = NA, auto_unbox = TRUE), "\n")
