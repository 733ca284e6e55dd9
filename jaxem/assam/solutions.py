"""What `solve` returns."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from jaxem.base.status import Status


class Solution(NamedTuple):
    """The fields of `Fit` of the same names, as JAX arrays. The species' own parameters need `fit`.

    Archetypes are ordered by their total membership, which may differ from `fit`'s order.
    """

    coef: Float[Array, "K d"]
    mixing: Float[Array, " K"]
    posterior: Float[Array, "J K"]
    loglik: Float[Array, ""]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def labels(self) -> Int[Array, " J"]:
        """Each species' most likely archetype."""
        return self.posterior.argmax(axis=-1)

    @property
    def converged(self) -> Array:
        """Whether the best start, and every species' own fit, met its tolerance."""
        return self.status == int(Status.CONVERGED)


class HierarchicalSolution(NamedTuple):
    """What `solve` returns with `hierarchical=True`: the fields of `Solution`, and more of `HierarchicalFit`."""

    coef: Float[Array, "K d"]
    mixing: Float[Array, " K"]
    posterior: Float[Array, "J K"]
    loglik: Float[Array, ""]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    spread: Float[Array, " d"]
    species_coef: Float[Array, "J d"]

    @property
    def labels(self) -> Int[Array, " J"]:
        """Each species' most likely archetype."""
        return self.posterior.argmax(axis=-1)

    @property
    def converged(self) -> Array:
        """Whether the best start met its tolerance."""
        return self.status == int(Status.CONVERGED)
