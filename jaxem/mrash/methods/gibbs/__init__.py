"""The exact posterior, by a Gibbs sampler that sets out from the variational fit."""
