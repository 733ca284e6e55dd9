"""A short lasso path, run through a design's sweep: the default start of coordinate ascent."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxem.mrash.designs.design import Data, inverse
from jaxem.mrash.designs.rule import Arithmetic, Form, Prepared
from jaxem.mrash.methods.schedule import Schedule, noise

# One sweep at each of this many penalties. Fewer give worse optima on genotypes; more give little.
PATH_LENGTH = 12
# Random starts multiply each column's penalty, and the last threshold, by log-normals of these sds.
COLUMN_JITTER = 0.25
END_JITTER = 0.5


class Path(NamedTuple):
    """The end of the path, and how early each column joined it."""

    coef: Float[Array, " p"]
    fitted: Array
    priority: Float[Array, " p"]


@dataclasses.dataclass(frozen=True)
class _SoftThreshold:
    """The lasso's rule for a sweep."""

    def prepare(self, arithmetic: Arithmetic, threshold: Array) -> Array:
        return threshold

    def __call__(self, arithmetic: Arithmetic, z: Array, prepared: Prepared) -> tuple[Array, None, None]:
        threshold = arithmetic.read(prepared)
        return z - jnp.clip(z, -threshold, threshold), None, None


def lasso_path(data: Data, form: Form, key: PRNGKeyArray | None = None, jitter: ArrayLike = 1) -> Path:
    """Follow the path from no effects to a threshold near the noise. A key perturbs it, by `jitter`."""
    design = data.design
    shifts = noise(data, key, jitter)
    schedule = Schedule.of(data, COLUMN_JITTER * shifts[1:], END_JITTER * shifts[0])
    to_coef = inverse(design.norms)
    nothing = data.nothing_fitted()
    first = schedule.first(design.products(data.y, nothing))

    def descend(carry: tuple[Array, ...], progress: Array) -> tuple[tuple[Array, ...], None]:
        effects, fitted, priority = carry
        thresholds = schedule.thresholds(first, progress, data.residual_variance(effects * to_coef, fitted))
        z, effects, fitted, _, _ = design.sweep(data.y, effects, fitted, form, _SoftThreshold(), thresholds)
        joins = (priority == 0) & ((effects != 0) | (progress == 1))
        return (effects, fitted, jnp.where(joins, jnp.abs(z) * inverse(schedule.penalties), priority)), None

    zeros = jnp.zeros_like(design.w)
    steps = jnp.arange(1, PATH_LENGTH + 1, dtype=data.dtype) / PATH_LENGTH
    effects, fitted, priority = jax.lax.scan(descend, (zeros, nothing, zeros), steps)[0]
    return Path(effects * to_coef, fitted, priority)
