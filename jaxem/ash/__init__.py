"""Adaptive shrinkage for the normal means problem (Stephens 2017)."""
