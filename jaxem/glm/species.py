"""Every species' own GLM, in one batched Newton iteration."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxem.base.numerics import full_precision
from jaxem.em.implicit import fixed_point
from jaxem.em.runtime.compiling import jitted
from jaxem.em.tangents import without_derivative
from jaxem.glm import newton
from jaxem.glm.blocks import Likelihood
from jaxem.glm.expansion import (
    Columns,
    Expansion,
    add_ridge,
    constant,
    count_pair_cells,
    diagonal_matrices,
    expand,
)
from jaxem.glm.family import Family
from jaxem.glm.newton import Rows
from jaxem.glm.registry import is_built_in
from jaxem.glm.sites import Sites, batch_width, map_species
from jaxem.glm.special import Either, namespace

# A fit has run away once its linear predictor has this standard error, in the mean square over the sites.
# Under separation the error grows without limit; 15 on a logit or log scale already says nothing.
RUNAWAY_ERROR = 15.0
# The ridge on standardised slopes is a normal prior with sd 2.5; the intercept gets a tenth of it.
RIDGE = 0.16
INTERCEPT_RIDGE = RIDGE / 10
# No ridge stops the dispersion of an exact fit, so a ridged species' stays this near its start, in logs.
RIDGED_DISPERSION_REACH = 3.0
# The mean of a continuous response that is always 0, which has no units to go by.
NEVER_SEEN_MEAN = 1e-8


class SpeciesFits(NamedTuple):
    """Each species fitted alone, on the working scale.

    Attributes:
        theta: The estimates: dispersion, intercept, species effects, slopes.
        information: The observed information, with the ridge if there is one. Always positive definite:
            a dispersion on its bound has a row of the identity, and a failed fit has only the ridge.
        maxima: The log-likelihood at `theta`, without the ridge.
        ridged: Whether the plain fit ran away, so that a ridge was added.
        converged: Whether the fit, with that ridge, converged.
        n_iter: The number of Newton iterations.
    """

    theta: Float[Either, "J p"]
    information: Float[Either, "J p p"]
    maxima: Float[Either, " J"]
    ridged: Bool[Either, " J"]
    converged: Bool[Either, " J"]
    n_iter: Int[Either, " J"]


class Guess(NamedTuple):
    """What lets the host fit a replicate's species in fewer iterations."""

    theta: Float[np.ndarray, "J p"]  # where the plain fits start; NaN for the usual start
    tolerance: float  # the Newton decrement at which to stop


class Setup(NamedTuple):
    """What each species' responses alone say about where its parameters may lie."""

    start: Float[Array, "J p"]
    lower: Float[Array, "J p"]
    upper: Float[Array, "J p"]
    ridge: Float[Array, "J p"]  # for use if the species is ridged
    anchor: Float[Array, "J p"]  # what the ridge pulls towards
    unit: Float[Array, " J"]  # of the linear predictor
    informative: Bool[Array, " J"]  # false for a constant measurement, whose likelihood has no maximum
    idle: Bool[Array, " p"]  # the coefficients of columns of zeros, such as padding

    def ridges(self, ridged: Bool[Array, " J"]) -> Float[Array, "J p"]:
        """The ridge in use. On an idle coefficient it keeps the information definite, and moves nothing."""
        return namespace(self.ridge).where(ridged[:, None] | self.idle[None], self.ridge, 0)

    def bounds(self, family: Family, ridged: Bool[Array, " J"]) -> tuple[Array, Array]:
        """The range of the parameters, which is narrower for the dispersion of a ridged species."""
        xp = namespace(self.start)
        narrow = ridged[:, None] & (xp.arange(self.start.shape[1]) < family.n_dispersion)[None]
        reach = xp.where(narrow, RIDGED_DISPERSION_REACH, np.inf).astype(self.start.dtype)
        return xp.maximum(self.lower, self.start - reach), xp.minimum(self.upper, self.start + reach)

    def informative_only(self, family: Family, sites: Sites) -> Sites:
        """The sites, with no weight for the species whose likelihood has no maximum."""
        if family.discrete:
            return sites
        kept = self.informative[:, None].astype(sites.Y.dtype)
        if sites.tally is not None:
            sites = sites._replace(tally=sites.tally * kept[:, :, None])
        return sites._replace(weights=kept if sites.weights is None else kept * sites.weights)


@np.errstate(all="ignore")  # a constant measurement has no variance to take the log of
def set_up(family: Family, sites: Sites) -> Setup:
    """Start each species with no slopes, at the moments of its responses."""
    Y = sites.Y
    m = sites.effects.shape[1] + sites.n_slopes
    xp = namespace(sites.Y)
    total = sites.weigh(xp.ones_like(Y[:1]) if sites.trials is None else sites.trials).sum(axis=1)
    total = xp.broadcast_to(total, len(Y))
    seen = sites.weigh(Y).sum(axis=1)
    informative = total > 0
    total = xp.where(informative, total, 1)
    # Half a sighting keeps the start of a species that is never or always seen finite.
    mean = (seen + 0.5) / (total + 1) if family.discrete else seen / total
    variance = sites.weigh(xp.square(Y - mean[:, None])).sum(axis=1) / total
    if not family.discrete:
        surveyed = True if sites.weights is None else sites.weights > 0
        highest = xp.where(surveyed, Y, -np.inf).max(axis=1)
        informative = highest > xp.where(surveyed, Y, np.inf).min(axis=1)
        if family.link != "identity":
            mean = xp.where(mean > 0, mean, NEVER_SEEN_MEAN)
        if family.link == "logit":  # cover may be 1 everywhere
            mean = xp.minimum(mean, 1 - np.finfo(Y.dtype).eps)

    def ask(method: Callable[..., Any], *arrays: Array) -> Any:
        # A user's family is written for JAX arrays.
        given = arrays if is_built_in(family) else map(jnp.asarray, arrays)
        return jax.tree.map(lambda found: xp.asarray(found, Y.dtype), method(*given))

    variance = xp.where(informative, variance, 1)  # or its log would spoil every derivative
    dispersion = xp.where(informative[None], ask(family.start, mean, variance), 0)
    lower, upper = ask(family.bounds, dispersion, mean)
    dispersion = xp.clip(dispersion, lower, upper)
    unit = ask(family.unit, dispersion)
    zeros = xp.zeros((len(Y), m), Y.dtype)
    is_intercept = (xp.arange(m) == 0)[None]
    coefficients = xp.where(is_intercept, ask(family.predictor, mean)[:, None], zeros)

    def join(for_dispersion: Array, for_coefficients: Array) -> Array:
        return xp.concatenate([for_dispersion.T, for_coefficients], axis=1)

    ridge = xp.where(is_intercept, INTERCEPT_RIDGE, zeros + RIDGE) / unit[:, None] ** 2
    return Setup(
        start=join(dispersion, coefficients),
        lower=join(lower, zeros - np.inf),
        upper=join(upper, zeros + np.inf),
        ridge=join(xp.full_like(dispersion, RIDGE), ridge),
        # A measurement has units, so an intercept of 0 means nothing.
        anchor=join(dispersion, zeros if family.discrete else coefficients),
        unit=unit,
        informative=informative,
        idle=xp.pad((sites.columns() == 0).all(axis=0), (family.n_dispersion, 0)),
    )


@jitted
@full_precision
def fit_species(family: Family, sites: Sites) -> SpeciesFits:
    """Fit each species alone by maximum likelihood, with a weak ridge only where that fit runs away.

    Pure, and traceable and differentiable in `sites`. The species are taken a batch at a time, so memory beyond the
    data does not grow with their number.

    Args:
        family: The response distribution.
        sites: The data, from `standardise`.
    """
    held = without_derivative(sites)
    fixed = without_derivative(family)
    columns = Columns.of(held.columns())
    spread = spread_of(held)

    def fit_batch(batch: Sites) -> SpeciesFits:
        setup = set_up(fixed, batch)
        batch = setup.informative_only(fixed, batch)
        rest = constant(fixed, batch)
        return _fit(fixed, setup, lambda theta, _: expand(fixed, batch, columns, theta), rest, spread)

    fits = map_species(fit_batch, held, width=batch_width(*sites.Y.shape))
    return fixed_point(_newton_step, fits, (family, sites), fits.converged.all())


def _newton_step(fits: SpeciesFits, problem: tuple[Family, Sites]) -> SpeciesFits:
    """The fits again, with `theta` one Newton step on. Its fixed point gives their derivatives in the data."""
    family, sites = problem
    setup = set_up(family, sites)
    sites = setup.informative_only(family, sites)
    likelihood = expand(family, sites, Columns.of(sites.columns()), fits.theta)
    at = add_ridge(likelihood, fits.theta - setup.anchor, setup.ridges(fits.ridged))
    lower, upper = setup.bounds(family, fits.ridged)
    held = newton.on_bound(fits.theta, at.gradient, (lower, upper))
    information = newton.hold(at.information, held)
    root = newton.cholesky(without_derivative(information))
    step = jax.scipy.linalg.cho_solve((root, True), jnp.where(held, 0, at.gradient)[:, :, None])[:, :, 0]
    theta = jnp.where(held, jnp.where(fits.theta <= lower, lower, upper), fits.theta + step)
    return fits._replace(
        theta=theta, information=information, maxima=likelihood.value + constant(family, sites)
    )


@np.errstate(all="ignore")
def fit_on_host(family: Family, sites: Sites, spread: Either, guess: Guess | None = None) -> SpeciesFits:
    """What `fit_species` gives, from NumPy sites and with no program for their size."""
    setup = set_up(family, sites)
    columns = np.asarray(sites.columns())
    likelihood = Likelihood(family, setup.informative_only(family, sites), columns, columns.shape[1])
    return _fit(family, setup, likelihood.expand, likelihood.constant(), spread, guess)


def spread_of(sites: Sites) -> Float[Array, "m m"]:
    """The mean of zz' over the rows z of the design."""
    matrix = sites.columns()
    share = namespace(matrix).ones_like(matrix[:, 0]) if sites.weights is None else sites.weights.max(axis=0)
    return (matrix.T * (share / share.sum())[None]) @ matrix


def _fit(
    family: Family,
    setup: Setup,
    expansion: Callable[..., Expansion],
    rest: Either,
    spread: Array,
    guess: Guess | None = None,
) -> SpeciesFits:
    """Maximise `expansion(theta, rows)`, which leaves `rest` out of each log-likelihood."""
    q = family.n_dispersion
    xp = namespace(setup.start)

    def attempt(index: Either, fits: SpeciesFits) -> SpeciesFits:
        """The plain fit (0), and then a ridged one (1) of the species that it left unconverged.

        With several dispersion parameters a first fit (−1) holds all but one. Far from the maximum the others
        would run to where the likelihood has spurious peaks, as a Tweedie power does towards 1.
        """
        pending = ~fits.converged
        if xp is np and not pending.any():
            return fits
        ridged = pending & (index > 0)
        ridge = setup.ridges(ridged)
        bounds = setup.bounds(family, ridged)
        start = setup.start
        if guess is not None and index <= 0:
            start = np.where(
                np.isnan(guess.theta) | ~setup.informative[:, None], start, guess.theta.clip(*bounds)
            )
        if q > 1:
            position = xp.arange(start.shape[1])[None]
            fixed = (index < 0) & (position > 0) & (position < q)
            bounds = xp.where(fixed, start, bounds[0]), xp.where(fixed, start, bounds[1])
            start = xp.where(index == 0, fits.theta, start)

        def evaluate(theta: Array, _: None, rows: Rows) -> tuple[Expansion, None]:
            return add_ridge(expansion(theta, rows), theta - setup.anchor[rows], ridge[rows]), None

        def is_vague(inverse_root: Array, rows: Rows) -> Array:
            root = inverse_root[:, :, q:] / setup.unit[rows][:, None, None]
            return ~ridged[rows] & (xp.sum((root @ spread) * root, axis=(1, 2)) > RUNAWAY_ERROR**2)

        end = newton.maximise(
            evaluate,
            start,
            running=pending,
            n_scales=q,
            bounds=bounds if q else None,
            is_vague=is_vague,
            tolerance=None if guess is None else guess.tolerance,
        )
        information = end.at.information
        converged = end.converged
        if q:
            held = newton.on_bound(end.theta, end.at.gradient, bounds)
            information = newton.hold(information, held)
            converged = converged & newton.is_definite(information)
            # A measurement's dispersion reaches its bound only when the covariates fit it exactly.
            converged &= family.discrete | ridged | ~held[:, 0]
            converged &= index >= 0
        else:
            # Only a singular information needs damping here, and the damping hid it from `is_vague`.
            converged &= ridged | (end.damping == 0)
        maxima = end.at.value + 0.5 * xp.sum(ridge * (end.theta - setup.anchor) ** 2, axis=1)
        found = SpeciesFits(end.theta, information, maxima, ridged, converged, fits.n_iter + end.n_iter)
        return newton.by_row(pending, found, fits)

    no = xp.zeros(len(setup.start), bool)
    blank = SpeciesFits(
        setup.start, diagonal_matrices(setup.ridge), xp.zeros_like(setup.unit), no, no, no.astype(np.int32)
    )
    first = -1 if q > 1 else 0
    if xp is np:
        fits = functools.reduce(lambda fits, index: attempt(index, fits), range(first, 2), blank)
    else:
        fits = jax.lax.fori_loop(first, 2, attempt, blank)
    maxima = fits.maxima + rest
    # One huge response can leave the ridge below the rounding of the information, and so make it singular.
    rounding = newton.SINGULAR_PIVOT * np.finfo(maxima.dtype).eps * xp.diagonal(fits.information, 0, 1, 2)
    shortfall = xp.where(fits.ridged[:, None], xp.maximum(rounding - setup.ridge, 0), 0)
    information = fits.information + diagonal_matrices(shortfall)
    return fits._replace(
        information=newton.by_row(fits.converged, information, blank.information),
        maxima=xp.where(xp.isfinite(maxima), maxima, 0),
    )


def workspace(family: Family, sites: Sites, width: int, n_basis: int = 0) -> int:
    """Bytes that `width` species' fits need besides their data, with `n_basis` columns for a spatial field."""
    n_species, n_sites = sites.Y.shape
    p = sites.n_own(family) + sites.n_slopes
    m = p + n_basis
    batch = width * (family.temporaries * n_sites + 8 * m * m)
    return (batch + count_pair_cells(n_sites, m) + 2 * n_sites * m + 3 * n_species * p * m) * sites.Y.itemsize
