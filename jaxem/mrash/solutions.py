"""What the pure functions return: the fields of `Fit` of the same names, as JAX arrays."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxem.base.numerics import full_precision
from jaxem.base.status import Status
from jaxem.mrash.binary.links import probabilities
from jaxem.mrash.designs.preparing import as_traced_floats


class Solution(NamedTuple):
    """The fields of `Fit` of the same names, as JAX arrays."""

    coef: Float[Array, " p"]
    intercept: Float[Array, ""]
    mixing: Float[Array, " K"]
    grid: Float[Array, " K"]
    sigma2: Float[Array, ""]
    elbo: Float[Array, ""]
    posterior_sd: Float[Array, " p"]
    pip: Float[Array, " p"]
    lfsr: Float[Array, " p"]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def converged(self) -> Array:
        """Whether the run met its tolerance."""
        return self.status == int(Status.CONVERGED)

    def predict(self, X: Float[ArrayLike, "m p"]) -> Float[Array, " m"]:
        """Predict new rows."""
        return _times(X, self.coef) + self.intercept


class FullSolution(NamedTuple):
    """A `Solution` with the further fields of a fit that has covariates or a background, or is from z-scores."""

    coef: Float[Array, " p"]
    intercept: Float[Array, ""]
    mixing: Float[Array, " K"]
    grid: Float[Array, " K"]
    sigma2: Float[Array, ""]
    elbo: Float[Array, ""]
    posterior_sd: Float[Array, " p"]
    pip: Float[Array, " p"]
    lfsr: Float[Array, " p"]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    covariate_coef: Float[Array, " c"]
    pve: Float[Array, ""]
    background_pve: Float[Array, ""]
    background_variance: Float[Array, ""]
    background_coef: Float[Array, " p"]

    @property
    def converged(self) -> Array:
        """Whether the run met its tolerance."""
        return self.status == int(Status.CONVERGED)

    def predict(
        self, X: Float[ArrayLike, "m p"], *, covariates: Float[ArrayLike, "m c"] | None = None
    ) -> Float[Array, " m"]:
        """Predict new rows, with their covariates if the fit had any."""
        return _predictor(self, X, covariates)


class LogitSolution(NamedTuple):
    """A binary trait's `FullSolution`, in log odds."""

    coef: Float[Array, " p"]
    intercept: Float[Array, ""]
    mixing: Float[Array, " K"]
    grid: Float[Array, " K"]
    sigma2: Float[Array, ""]
    elbo: Float[Array, ""]
    posterior_sd: Float[Array, " p"]
    pip: Float[Array, " p"]
    lfsr: Float[Array, " p"]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    covariate_coef: Float[Array, " c"]
    pve: Float[Array, ""]
    background_pve: Float[Array, ""]
    background_variance: Float[Array, ""]
    background_coef: Float[Array, " p"]
    predictor_variance: Float[Array, ""]

    @property
    def converged(self) -> Array:
        """Whether the run met its tolerance."""
        return self.status == int(Status.CONVERGED)

    @property
    def link(self) -> str:
        return "logit"

    def predict(
        self, X: Float[ArrayLike, "m p"], *, covariates: Float[ArrayLike, "m c"] | None = None
    ) -> Float[Array, " m"]:
        """Each new row's probability of being a case."""
        return probabilities(self.link, _predictor(self, X, covariates), self.predictor_variance)


class ProbitSolution(LogitSolution):
    """That of the sampler, in probits."""

    @property
    def link(self) -> str:
        return "probit"


def _predictor(solution: FullSolution | LogitSolution, X: ArrayLike, covariates: ArrayLike | None) -> Array:
    genetic = _times(X, solution.coef)
    given = (
        jnp.zeros((*genetic.shape, 0))
        if covariates is None
        else jnp.reshape(jnp.asarray(covariates), (*genetic.shape, -1))
    )
    if given.shape[-1] != len(solution.covariate_coef):
        raise ValueError(
            f"The fit has {len(solution.covariate_coef)} covariates but covariates= gives {given.shape[-1]}. "
            "Pass the same columns."
        )
    return genetic + solution.intercept + _times(given.astype(genetic.dtype), solution.covariate_coef)


@full_precision
def _times(X: ArrayLike, coef: Array) -> Array:
    X = jnp.asarray(X)
    return as_traced_floats(X, jnp.result_type(X, float)) @ coef
