"""What a sweep does at each column. The rule says how an effect follows from its estimate; the design does the rest."""

import functools
import operator
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxem.em.runtime.kernels import Row

# How a block's columns are updated: one by one, all at once until they settle, or whichever suits the device.
ExactForm = Literal["auto", "sequential", "parallel"]
# Or all at once for a fixed number of rounds, settled or not, so that an accelerator never waits for the host.
Form = ExactForm | Literal["hasty"]
# What a rule prepared for a column. `Arithmetic.read` makes it an array.
Prepared = Array | Row
Notes = TypeVar("Notes")


class Arithmetic:
    """The operations in which a rule is written. A design may bring faster ones of its own."""

    def read(self, prepared: Prepared) -> Array:
        assert not isinstance(prepared, Row)
        return prepared

    def inverse_root(self, x: Array) -> Array:
        return 1 / jnp.sqrt(x)  # not rsqrt, which XLA does not vectorise in float64 on most processors

    def times_exp(self, factor: Array, x: Array) -> Array:
        return factor * jnp.exp(x)

    def total(self, weights: Float[Array, "K ..."], *factors: Prepared) -> Array:
        """Σ_k weights_k times the product of the factors' k-th entries."""
        product = functools.reduce(operator.mul, map(self.read, factors))
        return jnp.sum(weights * product) if product.ndim == 1 else weights @ product


PLAIN = Arithmetic()


class Rule(Protocol):
    """A column's update. Both methods also get the sweep's parameters."""

    def prepare(self, arithmetic: Arithmetic, value: PyTree, /, *parameters: Any, **_: Any) -> PyTree:
        """From a column's own values to all that does not depend on its estimate z."""
        ...

    def __call__(
        self, arithmetic: Arithmetic, z: Array, prepared: PyTree, /, *parameters: Any, **_: Any
    ) -> tuple[Array, PyTree, Array | None]:
        """The new effect, scalars to note, and the likelihoods of the prior's components."""
        ...


class Swept(NamedTuple, Generic[Notes]):
    """The end of a sweep."""

    estimates: Float[Array, " p"]  # each column's z when it was visited
    effects: Float[Array, " p"]
    fitted: Array
    notes: Notes  # the rule's, by column
    likelihoods: PyTree  # laid out for the design's own `update_mixing`
