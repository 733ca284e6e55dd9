"""The two ways to climb the ELBO: coordinate ascent and gradients."""
