"""Each species' GLM with a spatial field or random intercepts of its own, with variances of its own.

`terms/laplace.py` integrates out the terms' coefficients. Here an outer Newton iteration maximises that marginal
likelihood over the dispersion and the terms' scales.

With a field alone the regression coefficients are profiled: they go to their joint mode with the field. With random
intercepts they join the outer iteration, so that they maximise the marginal as in glmmTMB.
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
from jaxem.glm.species import SpeciesFits, fit_species, set_up

# A term with this standard deviation, in units of the linear predictor, is none to speak of.
LEAST_SD = 1e-3
# The outer decrement at which to stop: the estimates are then within 0.01 standard errors.
OUTER_TOLERANCE = 1e-4
# The inner mode enters the marginal at first order, through the determinant, so it must be much closer than that.
INNER_TOLERANCE = 1e-7


class Fields(NamedTuple):
    """Each species' fitted field and random intercepts."""

    scales: Float[Array, "J S"]
    coef: Float[Array, "J m"]  # the mode at the species' own estimates
    shift: Float[Array, "J m p"]  # how the mode moves with the species' parameters


@jitted
@full_precision
def fit_fields(family: Family, sites: Sites, terms: Terms) -> tuple[SpeciesFits, Fields]:
    """Fit each species alone with its own terms. Pure.

    The maxima are marginal log-likelihoods, and the information is the Schur complement of the terms' block.
    A term with a proper prior neither causes nor cures separation, so the plain fits decide who is ridged.
    """
    columns = Columns.of(jnp.concatenate([sites.columns(), terms.basis], axis=1))

    def fit_batch(batch: Sites, plain: SpeciesFits) -> tuple[SpeciesFits, Fields]:
        return _fit_batch(family, batch, plain, columns, terms)

    width = batch_width(sites.n_species, len(sites.X), terms.n_columns)
    return map_species(fit_batch, sites, fit_species(family, sites), width=width)


class _Point(NamedTuple):
    """What the outer iteration keeps from its best point."""

    outer: Float[Array, "J outer"]
    gradient: Float[Array, "J outer"]
    mode: Float[Array, "J p+m"]
    information: Float[Array, "J p+m p+m"]  # the log-likelihood's, at the mode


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
        information = _bfgs_update(at.information, outer - last.outer, last.gradient - at.gradient)
        point = _Point(outer, at.gradient, integral.quadratic.center, integral.quadratic.information)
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


def _bfgs_update(information: Array, step: Array, change: Array) -> Array:
    """One BFGS update. Without it the steps zigzag where presences are few and the information is poor."""
    expected_change = times(information, step)
    seen = jnp.sum(step * change, axis=1)
    expected = jnp.sum(step * expected_change, axis=1)

    def rank_one(vector: Array, scale: Array) -> Array:
        return vector[:, :, None] * vector[:, None, :] / scale[:, None, None]

    updated = information + rank_one(change, seen) - rank_one(expected_change, expected)
    return newton.by_row((seen > 0.1 * expected) & (expected > 0), updated, information)


def _fit_batch(
    family: Family, sites: Sites, plain: SpeciesFits, columns: Columns, terms: Terms
) -> tuple[SpeciesFits, Fields]:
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
        carry=_Point(start, jnp.zeros_like(start), mode, diagonal_matrices(jnp.zeros_like(mode))),
        n_scales=q + len(terms.is_sd),
        bounds=bounds,
        tolerance=OUTER_TOLERANCE,
    )
    theta, coef = jnp.split(end.carry.mode, [p], axis=1)
    scales = marginal.split(end.theta)[1]
    joint = end.carry.information + diagonal_matrices(marginal.precision(scales))

    def eliminate_terms(held_dispersion: Array) -> tuple[Array, Array]:
        matrix = newton.hold(joint, jnp.pad(held_dispersion, ((0, 0), (0, p + m - q))))
        shift = -cho_solve((jnp.linalg.cholesky(matrix[:, p:, p:]), True), matrix[:, p:, :p])
        schur = matrix[:, :p, :p] + matrix[:, :p, p:] @ shift
        return (schur + schur.mT) / 2, shift

    information, shift = eliminate_terms(newton.on_bound(end.theta, end.at.gradient, bounds)[:, :q])
    if q:
        # The dispersion is at the marginal's maximum, where the joint density need not be concave in it.
        without = eliminate_terms(jnp.ones((n, q), bool))
        information, shift = newton.by_row(newton.is_definite(information), (information, shift), without)
    maxima = end.at.value + 0.5 * jnp.sum(ridge * (theta - setup.anchor) ** 2, axis=1)
    found = SpeciesFits(theta, information, maxima, plain.ridged, end.converged, plain.n_iter + end.n_iter)
    no_fields = Fields(scales_at(LEAST_SD, -1), jnp.zeros_like(coef), jnp.zeros_like(shift))
    failed = plain._replace(converged=jnp.zeros(n, bool)), no_fields
    is_sound = jnp.isfinite(maxima) & newton.is_definite(information)
    return newton.by_row(is_sound, (found, Fields(scales, coef, shift)), failed)
