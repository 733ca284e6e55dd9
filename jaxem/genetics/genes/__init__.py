"""From genotypes and expression to weights for each gene."""
