"""Randomised quantile residuals (Dunn and Smyth 1996).

Estimates of a field or of random intercepts follow the noise, so residuals about them are too small. Residuals about
one draw of those terms from their posterior are independent and standard normal, as in sdmTMB. The posterior
is that given the responses that are checked, so this holds whether or not they were fitted.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxem.assam.checking.distribution import average_probability, fill_missing
from jaxem.assam.checking.draws import choose
from jaxem.assam.checking.prediction import Mixture
from jaxem.assam.survey.design import NewSites
from jaxem.assam.terms.columns import MOST_COLUMNS, Terms
from jaxem.assam.terms.laplace import Integrand
from jaxem.assam.terms.posterior import posterior_means, times
from jaxem.base.messages import listed
from jaxem.base.numerics import full_precision, host_generator
from jaxem.base.types import KeyLike
from jaxem.em.runtime.compiling import compiled
from jaxem.em.runtime.sizes import capacity, pad
from jaxem.errors import DataWarning, warn
from jaxem.glm import Family
from jaxem.glm.expansion import Columns, diagonal_matrices
from jaxem.glm.sites import FEWEST_SPECIES, Sites, padded, take_species

# Probabilities are kept this far from 0 and 1, which caps a residual at about 8.
SMALLEST_TAIL = 1e-15
# The Newton decrement at which the terms' mode is found: it is then within 0.01 posterior sds.
MODE_TOLERANCE = 1e-4
# Metropolis steps for each random intercept. A level with only zeros has a posterior that is far from normal.
METROPOLIS_STEPS = 40
# The length of those steps, in conditional sds, that mixes fastest in one dimension.
STEP_LENGTH = 2.4
# The lowest capacity for the sites.
LEAST_SITES = 128


def quantile_residuals(mixture: Mixture, new: NewSites, Y: np.ndarray, key: KeyLike) -> np.ndarray:
    """The residuals, (n, J); NaN where `Y` is."""
    from scipy.special import ndtri

    design = mixture.design
    family = design.distribution
    rng = host_generator(key)
    jitter = rng.random(Y.shape)
    if mixture.field is None:
        lower = average_probability(mixture, new, family.below, Y)
        upper = average_probability(mixture, new, family.cdf, Y)
    else:
        eta, dispersion = _draw_predictor(mixture, new, Y, rng)
        cells = fill_missing(family, Y), eta, dispersion, design.trials_at(new)
        with np.errstate(over="ignore", invalid="ignore"):  # callers warn of a wild mean by name
            lower = family.below(*cells)
            upper = family.cdf(*cells)
    residuals = ndtri(np.clip(lower + jitter * (upper - lower), SMALLEST_TAIL, 1 - SMALLEST_TAIL))
    return np.where(np.isnan(Y), np.nan, residuals).astype(design.dtype)


def _draw_predictor(
    mixture: Mixture, new: NewSites, Y: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The linear predictor, (n, J), and the dispersion, (q, 1, J), with a draw of each species' archetype and terms."""
    assert mixture.field is not None
    design = mixture.design
    family = design.distribution
    everyone = np.arange(design.n_species)
    theta = mixture.theta(everyone, None if mixture.posterior is None else choose(rng, mixture.posterior))
    dispersion = theta[:, : family.n_dispersion]
    eta = mixture._replace(field=None).predictor(new, everyone, theta)

    for rows in _row_sets(new):
        some = new.rows(rows)
        groups = codes = None
        if design.groups is not None and some.groups is not None:
            groups, codes = design.groups.present_in(some.groups)
        timeline = None
        if design.timeline is not None and some.time is not None:
            timeline = design.timeline.over(some.time, design.basis)
        own = dataclasses.replace(design, groups=groups, timeline=timeline)
        terms = own.field_model(some.basis, codes, some.time)
        assert terms is not None
        trials = design.trials_at(some)
        # Taking the difference here keeps a large mean out of float32.
        center = eta[rows] if family.link == "identity" else 0
        responses = fill_missing(family, Y[rows] - center)
        cells = responses, eta[rows] - center, trials, ~np.isnan(Y[rows])
        by_species: Any = [None if table is None else table.T for table in cells]
        no_columns: Any = np.zeros((len(responses), 0))
        sites = Sites(no_columns, no_columns, *by_species)
        eta[rows] += (
            terms.basis @ _draw_in_batches(family, sites, terms, dispersion, mixture.field.scales, rng).T
        )

    if (failed := np.flatnonzero(np.isnan(eta).any(axis=0))).size:
        names = np.array(design.species_names or everyone, object)
        warn(
            f"The residuals of species {listed(names[failed])} are NaN: no field or random intercepts make their "
            "responses possible. Check the units of X and Y, and that any offset is a logarithm.",
            DataWarning,
        )
    return eta, dispersion.T[:, None]


def _row_sets(new: NewSites) -> list[slice]:
    """All rows together, unless they have more levels than a fit may. Any split leaves each residual normal."""
    if new.groups is None or sum(len(np.unique(levels)) for levels in new.groups.T) <= MOST_COLUMNS:
        return [slice(None)]
    size = MOST_COLUMNS // new.groups.shape[1]
    return [slice(first, first + size) for first in range(0, len(new.X), size)]


def _draw_in_batches(
    family: Family,
    sites: Sites,
    terms: Terms,
    dispersion: np.ndarray,
    scales: np.ndarray,
    rng: np.random.Generator,
) -> Float[np.ndarray, "J m"]:
    """`_draw_terms` for a few species at a time, padded so that one program serves many sizes."""
    n_sites = capacity(len(sites.X), LEAST_SITES, rungs=2)
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    parts = []
    for first in range(0, sites.n_species, FEWEST_SPECIES):
        species = slice(first, first + FEWEST_SPECIES)
        batch = take_species(sites, lambda rows, species=species: rows[species])
        own = (pad(rows[species], FEWEST_SPECIES, fill="edge") for rows in (dispersion, scales))
        arguments = padded(batch, FEWEST_SPECIES, n_sites, 0, 0), terms.padded(n_sites), *own
        arguments = jax.tree.map(lambda array: np.asarray(array, dtype), arguments)
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        drawn = compiled(_draw_terms)(family, *arguments, seed)
        parts.append(np.asarray(drawn)[: batch.n_species, : terms.n_columns])
    return np.concatenate(parts, dtype=np.float64)


@full_precision
def _draw_terms(
    family: Family,
    sites: Sites,
    terms: Terms,
    dispersion: Float[Array, "J q"],
    scales: Float[Array, "J S"],
    seed: Array,
) -> Float[Array, "J m"]:
    """The terms' coefficients, from Laplace's normal posterior. The offset holds the rest of the predictor."""
    normal_key, metropolis_key = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))
    q = family.n_dispersion
    sites = sites._replace(Y=family.inside(sites.Y))
    precision = jnp.exp(-jax.vmap(terms.log_variances)(scales))
    start = jnp.concatenate([dispersion, jnp.zeros_like(precision)], axis=1)
    integrand = Integrand(
        family, sites, Columns.of(terms.basis), start, jnp.pad(precision, ((0, 0), (q, 0))), n_held=q
    )
    integral = integrand.integrate(start, jnp.ones(len(start), bool), MODE_TOLERANCE)
    information = integral.quadratic.information[:, q:, q:] + diagonal_matrices(precision)
    # With information LL', the covariance times L is a root of the covariance.
    noise = times(
        jnp.linalg.cholesky(information), jax.random.normal(normal_key, precision.shape, start.dtype)
    )
    coef = posterior_means(integral.posterior) + times(integral.posterior.covariance, noise)
    if terms.groups is not None:
        length = STEP_LENGTH * jax.lax.rsqrt(jnp.diagonal(information, axis1=1, axis2=2))
        coef = _metropolis(integrand, terms.groups, coef, length, metropolis_key)
    return jnp.where(jnp.isfinite(integral.posterior.marginal)[:, None], coef, jnp.nan)


def _metropolis(
    integrand: Integrand,
    groups: Float[Array, "G m"],
    coef: Float[Array, "J m"],
    length: Float[Array, "J m"],
    key: PRNGKeyArray,
) -> Float[Array, "J m"]:
    """Move random intercepts towards their true posterior. One factor's levels share no site, so they step at once."""
    family = integrand.family
    sites = integrand.sites
    columns = integrand.columns.matrix
    q = family.n_dispersion
    dispersion = integrand.mean.T[:q, :, None]
    # An impossible cell must lose to any other, and still give 0 when another level's column multiplies it by 0.
    least = -(float(jnp.finfo(coef.dtype).max) ** 0.5)

    def log_posterior(coef: Array) -> Float[Array, "J m"]:
        cells = sites.weigh(family.kernel(sites.Y, sites.predictor(coef, columns), dispersion, sites.trials))
        return jnp.where(cells > least, cells, least) @ columns - 0.5 * integrand.precision[:, q:] * coef**2

    def step(index: Array, coef: Array) -> Array:
        move_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        move = length * jax.random.normal(move_key, coef.shape, coef.dtype)
        proposal = coef + groups[index % len(groups)][None] * move
        gain = log_posterior(proposal) - log_posterior(coef)
        return jnp.where(gain > -jax.random.exponential(accept_key, coef.shape, coef.dtype), proposal, coef)

    return jax.lax.fori_loop(0, METROPOLIS_STEPS * len(groups), step, coef)
