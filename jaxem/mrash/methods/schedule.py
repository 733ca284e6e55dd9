"""The thresholds along a lasso path, from which either method starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxem.mrash.designs.design import Data, inverse, root

# The path ends at a threshold of this many residual sds. Below 1 it overfits when p > n.
LAST_THRESHOLD = 1.5


def noise(data: Data, key: PRNGKeyArray | None, jitter: ArrayLike = 1) -> Array:
    """A normal draw for the path's end and one for each column, the same in either precision; 0 for no key."""
    shape = (len(data.design.w) + 1,)
    draws = jnp.zeros(shape) if key is None else jax.random.normal(key, shape, jnp.float32)
    return jnp.asarray(jitter, data.dtype) * draws.astype(data.dtype)


class Schedule(NamedTuple):
    """Each column's relative penalty, the last threshold in residual sds, and the least residual variance."""

    penalties: Array
    last: Array
    least_variance: Array

    @classmethod
    def of(cls, data: Data, log_penalties: Array, log_end: Array) -> "Schedule":
        design = data.design
        # The penalty is on the same scale as the prior: |b| in the user's units unless columns are standardised.
        penalties = root(design.dof / design.base_grid * inverse(design.w)) * jnp.exp(log_penalties)
        last = jnp.maximum(LAST_THRESHOLD * jnp.exp(log_end), 1)
        return cls(penalties, last, design.least_residual * data.variance)

    def first(self, estimates: Array) -> Array:
        """The lowest threshold that keeps every column out, given their estimates with no effects."""
        return jnp.max(jnp.abs(estimates) * inverse(self.penalties))

    def thresholds(self, first: Array, progress: Array, variance: Array) -> Array:
        """Each column's threshold, given the residual variance so far."""
        end = jnp.minimum(first, self.last * root(jnp.maximum(variance, self.least_variance)))
        return self.penalties * first ** (1 - progress) * end**progress
