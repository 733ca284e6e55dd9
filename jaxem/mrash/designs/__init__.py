"""X in each form, with its way to sweep: dense, a factor of the Gram matrix, blocks of it, or an operator."""
