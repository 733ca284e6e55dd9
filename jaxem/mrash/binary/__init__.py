"""Cases and controls: the same regression, of a working response whose rows are weighted."""
