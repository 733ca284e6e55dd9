"""The sampler for cases and controls. A case is a row whose liability, N(η_i, 1), is above 0 (Albert and Chib 1993).

Given the liabilities the model is Gaussian with σ² = 1, so a sweep only has to draw them first, and η after.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxem.mrash.binary.cases import Cases, genetic_values
from jaxem.mrash.binary.summary import describe_cases
from jaxem.mrash.designs.design import Data, inverse, root
from jaxem.mrash.methods.gibbs import moves
from jaxem.mrash.methods.gibbs.chain import Chain, Sampler, Target
from jaxem.mrash.methods.variational import Outcome
from jaxem.mrash.summary import describe

# Liabilities lie within this of 0. That changes no probability between 1e-6 and 1 − 1e-6 by as much as 0.1%, and
# keeps the posterior proper where a covariate separates the cases from the controls.
BOUND = 8.0


class Latent(NamedTuple):
    """A chain's last η, and its means so far of the liabilities and of the genetic values' squares."""

    predictor: Float[Array, " n"]
    liabilities: Float[Array, " n"]
    squares: Float[Array, ""]
    # With a background on the variants: the mean and mean square of b and that background's mean given the draw.
    moments: Float[Array, "2 p"] | None


def draw_liabilities(predictor: Array, y: Array, uniforms: Array) -> Array:
    """Normal variates between 0 and `BOUND` for cases, and below 0 for controls, by the inverse distribution."""
    signs = 2 * y - 1
    centre = signs * predictor
    is_mirrored = centre > BOUND / 2  # only a lower tail keeps its digits
    centre = jnp.where(is_mirrored, BOUND - centre, centre)
    least, most = ndtr(jnp.stack([centre - BOUND, centre]))
    shares = jnp.maximum(least + uniforms * (most - least), jnp.finfo(centre.dtype).tiny)
    sizes = jnp.clip(centre - ndtri(shares), 0, BOUND)
    return signs * jnp.where(is_mirrored, BOUND - sizes, sizes)


def _cases(target: Target) -> Cases:
    assert isinstance(target.data, Cases)
    return target.data


def _with_background(data: Data, state: moves.State, tau: Any) -> Float[Array, " p"]:
    design = data.design
    assert design.background is not None
    row_coef = tau * design.background.weights(tau) * (data.y - state.fitted)
    return state.effects * inverse(design.norms) + design.transposed(row_coef)


class ProbitSampler(Sampler):
    """The intercept, the covariates and any background are integrated out of a sweep, and drawn after it."""

    def _regression(self, target: Target) -> Data:
        cases = _cases(target)
        return cases.regression(jnp.zeros_like(cases.y)).at(target.origin.tau)

    def init(self, target: Target, key: PRNGKeyArray | None = None) -> Chain:
        predictor = target.origin.predictor
        assert predictor is not None
        background = target.data.design.background
        moments = None
        if background is not None and background.of_columns:
            moments = jnp.zeros((2, len(target.origin.coef)), predictor.dtype)
        latent = Latent(predictor, jnp.zeros_like(predictor), jnp.zeros((), predictor.dtype), moments)
        return super().init(target)._replace(latent=latent)

    def _sweep(
        self, target: Target, data: Data, chain: Chain, n_relocations: Array, key: PRNGKeyArray
    ) -> Chain:
        cases = _cases(target)
        latent: Latent = chain.latent
        sizes = len(cases.y), 0 if cases.rows.basis is None else len(cases.rows.basis), len(data.y)
        # Each has a key of its own, so that padding changes no number.
        for_rows, for_fixed, for_background = (
            moves.uniforms(own, (size,)).astype(cases.dtype)
            for own, size in zip(jax.random.split(jax.random.fold_in(key, 1), 3), sizes, strict=True)
        )
        weight = (self._draw(target, chain) >= 0) / (target.stride * self.n_draws).astype(cases.dtype)
        liabilities = draw_liabilities(latent.predictor, cases.y, for_rows)
        data = dataclasses.replace(data, y=cases.rotate(liabilities))
        chain = super()._sweep(target, data, chain, n_relocations, key)
        genetic = genetic_values(data, chain.state.fitted, target.origin.tau, moves.normal(for_background))
        moments = latent.moments
        if moments is not None:
            coef = _with_background(data, chain.state, target.origin.tau)
            moments += weight * jnp.stack([coef, coef**2])
        return chain._replace(
            latent=Latent(
                cases.predictor(liabilities, genetic, moves.normal(for_fixed)),
                latent.liabilities + weight * liabilities,
                latent.squares + weight * cases.design.fitted_squares(chain.state.effects, genetic),
                moments,
            )
        )

    def _describe(
        self, target: Target, chain: Chain, outcome: Outcome, summary: dict[str, Array]
    ) -> dict[str, Array]:
        """Given b, all else is linear in the liabilities, so its posterior mean follows from theirs."""
        cases = _cases(target)
        latent: Latent = chain.latent
        design = cases.design
        data = cases.regression(latent.liabilities)
        genetic = genetic_values(data, design.times(outcome.coef), outcome.tau)
        variance = jnp.maximum(latent.squares - design.fitted_squares(outcome.coef, genetic), 0) / design.dof
        assert outcome.noise is not None
        predictor = cases.predictor(latent.liabilities, genetic)
        fields = describe(data, outcome, summary)
        if latent.moments is not None:  # `describe` knows nothing of how much the liabilities vary
            assert outcome.tau is not None
            given = outcome.tau * jnp.clip(1 - outcome.tau * fields["column_norms"] ** 2, 0, 1)
            variances = given + jnp.maximum(latent.moments[1] - latent.moments[0] ** 2, 0)
            fields["posterior_sd"] = root(jnp.where(design.w > 0, variances, 0))
        return describe_cases(cases, fields, "probit", predictor, variance, outcome.noise)
