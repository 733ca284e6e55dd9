"""Each species' GLM with smooths, fields or random intercepts of its own, with variances of its own.

`terms/laplace.py` integrates out the terms' coefficients. Here an outer Newton iteration maximises that marginal
likelihood over the dispersion and the terms' scales.

Without random intercepts the regression coefficients are profiled: they go to their joint mode with the terms.
With them they join the outer iteration, so that they maximise the marginal as in glmmTMB.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxem.assam.terms.columns import GREATEST_SD, LEAST_INFORMATION, START_SD, Terms
from jaxem.assam.terms.laplace import Integral, Integrand
from jaxem.assam.terms.posterior import marginal_gradient, times
from jaxem.base.numerics import full_precision
from jaxem.em.runtime.compiling import jitted
from jaxem.glm import newton
from jaxem.glm.expansion import Columns, Expansion, diagonal_matrices
from jaxem.glm.family import Family
from jaxem.glm.sites import Sites, batch_width, map_species
from jaxem.glm.special import Either, namespace
from jaxem.glm.species import RIDGE, SpeciesFits, fit_species, set_up

# A term with this standard deviation, in units of the linear predictor, is none to speak of.
LEAST_SD = 1e-3
# The outer decrement at which to stop: the estimates are then within 0.01 standard errors.
OUTER_TOLERANCE = 1e-4
# The inner mode enters the marginal at first order, through the determinant, so it must be much closer than that.
INNER_TOLERANCE = 1e-7
# Added, as a share of its diagonal, to the information on curves, so that their quadratic has a maximum.
CURVES_JITTER = 1e-3


class Fields(NamedTuple):
    """Each species' fitted field and random intercepts."""

    scales: Float[Array, "J S"]
    coef: Float[Array, "J m"]  # the mode at the species' own estimates
    shift: Float[Array, "J m p"]  # how the mode moves with the species' parameters


class Smooths(NamedTuple):
    """Each species' smooths, and its log-likelihood's quadratic without their prior, which is what archetypes share."""

    sd: Float[Array, "J T"]
    theta: Float[Array, "J p"]
    information: Float[Array, "J p p"]
    maxima: Float[Array, " J"]


class EachAlone(NamedTuple):
    """Every species fitted alone. The coefficients of smooths are the last of `fits.theta`."""

    fits: SpeciesFits
    fields: Fields | None = None
    smooths: Smooths | None = None

    @property
    def peaks(self) -> SpeciesFits:
        """The fits from which asSAM takes its quadratics."""
        if self.smooths is None:
            return self.fits
        _, theta, information, maxima = self.smooths
        return self.fits._replace(theta=theta, information=information, maxima=maxima)


def move_curves(sites: Sites, terms: Terms | None, curves: Either) -> tuple[Sites, Terms | None]:
    """The sites without their smooths' penalised columns, and the terms with them in front."""
    if curves is None:
        return sites, terms
    lines = sites.without_last(curves.shape[1])
    columns = sites.X[:, lines.n_slopes :]
    own = Terms(columns[:, :0], None) if terms is None else jax.tree.map(namespace(columns).asarray, terms)
    return lines, own.after(columns, curves)


def fit_alone(family: Family, sites: Sites, terms: Terms | None, curves: Either) -> EachAlone:
    """Fit each species alone, with whatever terms and smooths there are. Pure."""
    return fit_moved(family, *move_curves(sites, terms, curves), curves)


def fit_moved(family: Family, sites: Sites, terms: Terms | None, curves: Either) -> EachAlone:
    """`fit_alone`, for the sites and terms that `move_curves` returns."""
    if terms is None:
        return EachAlone(fit_species(family, sites))
    return fit_fields(family, sites, terms, curves)


@jitted
@full_precision
def fit_fields(family: Family, sites: Sites, terms: Terms, curves: Either = None) -> EachAlone:
    """Fit each species alone with its own terms, which begin with any `curves`, as `move_curves` puts them. Pure.

    The maxima are marginal log-likelihoods, and the information is the Schur complement of the terms' block.
    A term with a proper prior neither causes nor cures separation, so the plain fits decide who is ridged.
    """
    columns = Columns.of(jnp.concatenate([sites.columns(), terms.basis], axis=1))

    def fit_batch(batch: Sites, plain: SpeciesFits) -> EachAlone:
        return _fit_batch(family, batch, plain, columns, terms, curves)

    width = batch_width(sites.n_species, len(sites.X), terms.n_columns)
    return map_species(fit_batch, sites, fit_species(family, sites), width=width)


class _Point(NamedTuple):
    """What the outer iteration keeps from its best point."""

    outer: Float[Array, "J outer"]
    gradient: Float[Array, "J outer"]
    mode: Float[Array, "J p+m"]
    score: Float[Array, "J p+m"]  # the log-likelihood's, at the mode
    information: Float[Array, "J p+m p+m"]


class _Marginal(NamedTuple):
    """A batch of species' marginal likelihoods, in the dispersion, the scales and any outer coefficients."""

    family: Family
    sites: Sites
    columns: Columns
    terms: Terms
    ridge: Float[Array, "J p"]
    anchor: Float[Array, "J p"]

    @property
    def n_held(self) -> int:
        """How many of a species' parameters belong to the outer iteration."""
        return self.family.n_dispersion if self.terms.groups is None else self.ridge.shape[1]

    def join(self, theta: Array, scales: Array) -> Float[Array, "J outer"]:
        """The outer parameters. Those on a log scale come first, as `newton.maximise` wants."""
        q = self.family.n_dispersion
        return jnp.concatenate([theta[:, :q], scales, theta[:, q : self.n_held]], axis=1)

    def split(self, outer: Array) -> tuple[Float[Array, "J held"], Float[Array, "J S"]]:
        """The inverse of `join`."""
        q = self.family.n_dispersion
        dispersion, scales, coefficients = jnp.split(outer, [q, q + len(self.terms.is_sd)], axis=1)
        return jnp.concatenate([dispersion, coefficients], axis=1), scales

    def precision(self, scales: Array) -> Float[Array, "J p+m"]:
        """The ridge, and then the prior precisions of the terms' coefficients."""
        return jnp.concatenate([self.ridge, jnp.exp(-jax.vmap(self.terms.log_variances)(scales))], axis=1)

    def __call__(self, outer: Array, last: _Point, _: object) -> tuple[Expansion, _Point]:
        """The marginal, with its information corrected by the change in the gradient since the last point."""
        held, scales = self.split(outer)
        integrand = Integrand(
            self.family,
            self.sites,
            self.columns,
            mean=jnp.pad(self.anchor, ((0, 0), (0, self.terms.n_columns))),
            precision=self.precision(scales),
            n_held=self.n_held,
            n_profiled=self.ridge.shape[1] - self.n_held,
        )
        start = last.mode.at[:, : self.n_held].set(held)
        integral = integrand.integrate(start, jnp.ones(len(start), bool), INNER_TOLERANCE)
        at = self._expand(integral, scales)
        # Without the update, steps zigzag where presences are few and the information is poor.
        information = newton.secant_update(at.information, outer - last.outer, last.gradient - at.gradient)
        found = integral.quadratic
        point = _Point(outer, at.gradient, found.center, found.gradient, found.information)
        return at._replace(information=information), point

    def _expand(self, integral: Integral, scales: Array) -> Expansion:
        """The marginal in the outer parameters, with its exact gradient and an approximate information."""
        posterior = integral.posterior
        joint = integral.quadratic.information
        p = self.ridge.shape[1]
        held = self.n_held
        variance = 1 / self.precision(scales)[:, p:]
        jacobian = variance[:, :, None] * jax.vmap(jax.jacfwd(self.terms.log_variances))(scales)
        by_scales = times(jacobian.mT, marginal_gradient(posterior, variance)[1])

        # The average information of variance components, as in AI-REML. The gradient's size stands in for what
        # that omits as a variance goes to 0.
        working = posterior.score[:, :, None] * jacobian
        of_scales = 0.5 * working.mT @ posterior.information @ working
        of_scales += diagonal_matrices(jnp.minimum(jnp.abs(by_scales), 1) + LEAST_INFORMATION)
        follows = joint[:, :held, p:] @ posterior.covariance
        of_held = joint[:, :held, :held] - follows @ joint[:, p:, :held]
        of_held += diagonal_matrices(self.ridge[:, :held])
        cross = follows @ (working / variance[:, :, None])
        information = jnp.block([[of_held, cross], [cross.mT, of_scales]])

        q = self.family.n_dispersion
        order = np.r_[:q, held : held + scales.shape[1], q:held]
        gradient = self.join(integral.held_gradient, by_scales)
        return Expansion(posterior.marginal, gradient, information[:, order][:, :, order])


def _fit_batch(
    family: Family, sites: Sites, plain: SpeciesFits, columns: Columns, terms: Terms, curves: Either
) -> EachAlone:
    n, p = plain.theta.shape
    q = family.n_dispersion
    m = terms.n_columns
    setup = set_up(family, sites)
    ridge = setup.ridges(plain.ridged)
    marginal = _Marginal(family, setup.informative_only(family, sites), columns, terms, ridge, setup.anchor)

    def scales_at(sd: float, position: float) -> Array:
        return jnp.where(terms.is_sd[None], jnp.log(setup.unit)[:, None] + math.log(sd), position)

    lower, upper = setup.bounds(family, plain.ridged)
    bounds = marginal.join(lower, scales_at(LEAST_SD, -1)), marginal.join(upper, scales_at(GREATEST_SD, 1))
    start = marginal.join(plain.theta, scales_at(START_SD, 0))
    mode = jnp.pad(plain.theta, ((0, 0), (0, m)))
    end = newton.maximise(
        marginal,
        start,
        running=plain.converged,
        carry=_Point(start, jnp.zeros_like(start), mode, 0 * mode, diagonal_matrices(0 * mode)),
        n_scales=q + len(terms.is_sd),
        bounds=bounds,
        tolerance=OUTER_TOLERANCE,
    )
    n_smooths, c = (0, 0) if curves is None else curves.shape
    kept = p + c
    theta, coef = jnp.split(end.carry.mode, [kept], axis=1)
    scales = marginal.split(end.theta)[1]
    precision = marginal.precision(scales)
    all_held = jnp.ones((n, q), bool)

    def eliminate_terms(held_dispersion: Array, precision: Array = precision) -> tuple[Array, Array]:
        joint = end.carry.information + diagonal_matrices(precision)
        matrix = newton.hold(joint, jnp.pad(held_dispersion, ((0, 0), (0, p + m - q))))
        shift = -cho_solve((jnp.linalg.cholesky(matrix[:, kept:, kept:]), True), matrix[:, kept:, :kept])
        schur = matrix[:, :kept, :kept] + matrix[:, :kept, kept:] @ shift
        return (schur + schur.mT) / 2, shift

    information, shift = eliminate_terms(newton.on_bound(end.theta, end.at.gradient, bounds)[:, :q])
    if q:
        # The dispersion is at the marginal's maximum, where the joint density need not be concave in it.
        without = eliminate_terms(all_held)
        information, shift = newton.by_row(newton.is_definite(information), (information, shift), without)
    maxima = end.at.value + 0.5 * jnp.sum(ridge * (theta[:, :p] - setup.anchor) ** 2, axis=1)
    found = SpeciesFits(theta, information, maxima, plain.ridged, end.converged, plain.n_iter + end.n_iter)
    no_fields = Fields(scales_at(LEAST_SD, -1), jnp.zeros_like(coef), jnp.zeros_like(shift))
    failed = plain._replace(converged=jnp.zeros(n, bool))
    if c:
        wider = jnp.pad(plain.information, ((0, 0), (0, c), (0, c)))
        wider += diagonal_matrices(
            jnp.pad(jnp.tile(RIDGE / setup.unit[:, None] ** 2, (1, c)), ((0, 0), (p, 0)))
        )
        failed = failed._replace(theta=mode[:, :kept], information=wider)
    is_sound = jnp.isfinite(maxima) & newton.is_definite(information)
    found, fields = newton.by_row(is_sound, (found, Fields(scales, coef, shift)), (failed, no_fields))
    if not c:
        return EachAlone(found, fields)

    # The smooths' scales come last but for those of random intercepts.
    last = len(terms.is_sd) - (0 if terms.groups is None else len(terms.groups))
    before, log_sd, after = jnp.split(fields.scales, [last - n_smooths, last], axis=1)
    diagonal = jnp.abs(jnp.diagonal(end.carry.information, axis1=1, axis2=2)[:, p:kept])
    jitter = CURVES_JITTER * (diagonal + CURVES_JITTER * diagonal.max(axis=1, keepdims=True))
    bare = eliminate_terms(all_held, precision.at[:, p:kept].set(jitter))[0]
    bare = bare.at[:, :q, :q].set(information[:, :q, :q])
    peak = _without_prior(found, bare, end.carry.score[:, p:kept], precision[:, p:kept])
    is_sound &= jnp.isfinite(peak[2])
    smooths = Smooths(jnp.exp(log_sd), *newton.by_row(is_sound, peak, tuple(found[:3])))
    own_scales = jnp.concatenate([before, after], axis=1)
    return EachAlone(found, fields._replace(scales=own_scales) if own_scales.size else None, smooths)


def _without_prior(
    fits: SpeciesFits,
    information: Float[Array, "J p p"],
    score: Float[Array, "J c"],
    precision: Float[Array, "J c"],
) -> tuple[Array, Array, Array]:
    """The peak, information and maximum of the log-likelihood's quadratic, when the last c have lost their prior."""
    c = score.shape[1]
    score = jnp.pad(score, ((0, 0), (fits.theta.shape[1] - c, 0)))
    step = cho_solve((newton.cholesky(information), True), score[:, :, None])[:, :, 0]
    root = jnp.diagonal(newton.cholesky(fits.information[:, -c:, -c:]), axis1=1, axis2=2)
    prior_cost = 0.5 * (precision * fits.theta[:, -c:] ** 2 + jnp.log(root**2 / precision)).sum(axis=1)
    return fits.theta + step, information, fits.maxima + prior_cost + 0.5 * jnp.sum(score * step, axis=1)
