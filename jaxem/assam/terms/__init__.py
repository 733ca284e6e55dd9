"""Gaussian terms: columns whose coefficients have a normal prior, and Laplace's method for integrating them out."""
