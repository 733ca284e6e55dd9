"""Thousands of EM fits at once, in JAX."""
