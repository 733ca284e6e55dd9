"""The cutpoints of ordered classes, which all species share, by Newton's method on their profile likelihood."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxem.assam.species.fields import EachAlone
from jaxem.assam.terms.columns import Terms
from jaxem.assam.terms.laplace import Integrand
from jaxem.base.numerics import full_precision
from jaxem.em.runtime.compiling import compiled
from jaxem.em.tangents import without_derivative
from jaxem.glm import Family, Ordinal
from jaxem.glm.expansion import Columns, diagonal_matrices, expand
from jaxem.glm.ordinal import LOG_GAPS
from jaxem.glm.sites import Sites, batch_width, map_species
from jaxem.glm.special import Either
from jaxem.glm.species import set_up

FitEach: TypeAlias = Callable[[Family, Sites], EachAlone]

# The Newton decrement at which to stop: within 0.003 standard errors. It takes about six steps.
TOLERANCE = 1e-5
MOST_STEPS = 40
# The most that a log gap moves at once.
LONGEST_STEP = 1.0


def fit_on_host(
    free: Ordinal, sites: Sites, terms: Terms | None, curves: Either, fit_each: FitEach
) -> tuple[Ordinal, EachAlone, bool]:
    """The family with its cutpoints held at their estimates, the species' fits there, and whether they converged."""
    dtype = jax.dtypes.canonicalize_dtype(sites.Y.dtype)
    log_gaps = np.zeros(free.n_dispersion, dtype)
    steps = 0
    while True:
        held = Ordinal(free.n_classes, log_gaps)
        found = fit_each(held, sites)
        log_gaps, decrement = map(np.asarray, compiled(_step)(held, sites, terms, curves, found))
        steps += 1
        if not decrement >= TOLERANCE or steps == MOST_STEPS:
            return held, found, bool(decrement < TOLERANCE)


def fit_traced(
    free: Ordinal, sites: Sites, terms: Terms | None, curves: Either, fit_each: FitEach
) -> tuple[Ordinal, Array]:
    """The same family and verdict, as a pure function. One last step gives the cutpoints their derivatives."""

    def step(log_gaps: Array, sites: Sites) -> tuple[Array, Array]:
        held = Ordinal(free.n_classes, log_gaps)
        return _step(held, sites, terms, curves, fit_each(held, sites))

    first = jnp.zeros(free.n_dispersion, sites.Y.dtype), jnp.asarray(jnp.inf, sites.Y.dtype), jnp.int32(0)
    log_gaps, decrement, _ = jax.lax.while_loop(
        lambda state: (state[1] >= TOLERANCE) & (state[2] < MOST_STEPS),
        lambda state: (*step(state[0], without_derivative(sites)), state[2] + 1),
        first,
    )
    return Ordinal(free.n_classes, step(log_gaps, sites)[0]), decrement < TOLERANCE


@full_precision
def _step(
    held: Ordinal, sites: Sites, terms: Terms | None, curves: Either, found: EachAlone
) -> tuple[Float[Array, " q"], Float[Array, ""]]:
    """The next log gaps, and the decrement."""
    fits, fields, smooths = found
    free = Ordinal(held.n_classes)
    q = free.n_dispersion
    lines = sites.without_last(0 if curves is None else curves.shape[1])
    ridge = set_up(held, lines).ridges(fits.ridged)
    log_gaps = jnp.asarray(held.log_gaps)
    mode = [jnp.tile(log_gaps, (sites.n_species, 1)), fits.theta]
    precision = [jnp.zeros_like(mode[0]), ridge]
    matrix = sites.columns()
    if smooths is not None and curves is not None:
        precision.append(smooths.sd**-2 @ curves)
    if terms is not None and fields is not None:
        mode.append(fields.coef)
        precision.append(jnp.exp(-jax.vmap(terms.log_variances)(fields.scales)))
        matrix = jnp.concatenate([matrix, terms.basis], axis=1)
    columns = Columns.of(matrix)

    def profile(batch: Sites, mode: Array, precision: Array) -> tuple[Array, Array]:
        at = expand(free, batch, columns, mode)
        gradient = at.gradient[:, :q]
        if len(matrix.T) > len(ridge.T):
            integrand = Integrand(free, batch, columns, 0 * mode, precision, q, len(ridge.T))
            gradient = integrand.about(mode, at).held_gradient
        joint = at.information + diagonal_matrices(precision)
        root = jnp.linalg.cholesky(joint[:, q:, q:])
        follows = jax.scipy.linalg.cho_solve((root, True), joint[:, q:, :q])
        return gradient, joint[:, :q, :q] - joint[:, :q, q:] @ follows

    by_species = (jnp.concatenate(parts, axis=1) for parts in (mode, precision))
    gradient, information = map_species(profile, sites, *by_species, width=batch_width(*sites.Y.shape))
    gradient = jnp.where(fits.converged[:, None], gradient, 0).sum(axis=0)
    information = jnp.where(fits.converged[:, None, None], information, 0).sum(axis=0)
    # Far from the maximum the likelihood may be convex in the logs. Its slope then stands in for its curvature.
    information = without_derivative(information + jnp.diag(jnp.abs(gradient) + TOLERANCE))
    moved = log_gaps + jnp.linalg.solve(information, gradient).clip(-LONGEST_STEP, LONGEST_STEP)
    moved = moved.clip(*LOG_GAPS)
    return moved, jnp.abs(gradient @ (moved - log_gaps))
