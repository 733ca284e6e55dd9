"""Laplace's method on the true likelihood: Newton's iteration to the posterior mode, and the expansion there.

A species' parameters are its dispersion and then a coefficient for each column. In that order, each has one of
three roles:

    held        stays where it is put, for the caller to maximise the marginal likelihood over
    profiled    goes to the joint mode, but is left out of the determinant
    integrated  goes to the joint mode, and is integrated out

A hierarchical fit integrates all of them. A stacked fit integrates only the coefficients of its `Terms`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from jaxem.assam.terms.posterior import Posterior, Quadratic, condition, times
from jaxem.glm import Family, newton
from jaxem.glm.expansion import (
    Columns,
    Expansion,
    add_dispersion,
    add_ridge,
    constant,
    diagonal_matrices,
    dispersion_of,
    expand,
    expand_dispersion,
    expand_mean,
    expand_normaliser,
    mixed_scores,
)
from jaxem.glm.sites import Sites

# The most steps of `approach`, and the most that one may move a linear predictor on a log or logit scale.
MOST_APPROACHES = 100
LONGEST_APPROACH = 3.0


class Integral(NamedTuple):
    """What Laplace's method finds for each species of a batch. Where it finds no mode, the values are NaN."""

    quadratic: Quadratic  # the log-likelihood at the mode, in all the parameters
    posterior: Posterior  # of the integrated parameters; its marginal includes any ridge on the others
    held_gradient: Float[Array, "J held"]  # the marginal's exact gradient in the held parameters


class Integrand(NamedTuple):
    """A batch of species' likelihoods times independent normal priors.

    The prior of a parameter that is not integrated is a ridge, and its precision may be 0. The dispersion is either
    held or integrated.
    """

    family: Family
    sites: Sites
    columns: Columns
    mean: Float[Array, "J p"]
    precision: Float[Array, "J p"]
    n_held: int = 0
    n_profiled: int = 0

    def integrate(self, start: Float[Array, "J p"], running: Bool[Array, " J"], tolerance: float) -> Integral:
        """Find the modes of the `running` species, to a Newton decrement of `tolerance`, and expand about them."""
        q = self.family.n_dispersion
        held = self.n_held
        n_skipped = min(held, q)  # a held dispersion needs no derivatives until the mode is found

        def place(gap: Array) -> Array:
            return jnp.concatenate([start[:, :held], self.mean[:, held:] + gap], axis=1)

        def evaluate(gap: Array, *_: object) -> tuple[Expansion, Expansion]:
            theta = place(gap)
            if n_skipped:
                at = expand_mean(self.family, self.sites, self.columns, *self._cells(theta))
            else:
                at = expand(self.family, self.sites, self.columns, theta)
            first = held - n_skipped
            moving = Expansion(at.value, at.gradient[:, first:], at.information[:, first:, first:])
            return add_ridge(moving, gap, self.precision[:, held:]), at

        zeros = jnp.zeros_like(start[:, n_skipped:])
        # The iteration moves the gap from the prior's mean, which keeps its digits however small the variance.
        end = newton.maximise(
            evaluate,
            (start - self.mean)[:, held:],
            running=running,
            carry=Expansion(zeros[:, 0], zeros, diagonal_matrices(zeros)),
            n_scales=q - n_skipped,
            tolerance=tolerance,
        )
        mode = place(end.theta)
        at = end.carry
        if n_skipped:
            at = add_dispersion(self.family, self.sites, self.columns, *self._cells(mode), at)
        return self.about(mode, at._replace(value=jnp.where(end.converged, at.value, jnp.nan)))

    def approach(
        self, start: Float[Array, "J p"], covariance: Float[Array, "J p p"], tolerance: float
    ) -> Float[Array, "J p"]:
        """A start close to the mode, by conjugate gradients that an earlier `covariance` preconditions.

        A step takes time N p, where Newton's takes N p². The dispersion stays where it is.
        """
        family = self.family
        sites = self.sites
        matrix = self.columns.matrix
        q = family.n_dispersion
        eta, dispersion = self._cells(start)
        precision = self.precision[:, q:]
        covariance = covariance[:, q:, q:]
        longest = jnp.inf if family.link == "identity" else LONGEST_APPROACH

        def dot(first: Array, second: Array) -> Array:
            return jnp.sum(first * second, axis=1, keepdims=True)

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, last_decrement, gap, eta, last_direction, last_newton = state
            score, curvature = map(sites.weigh, family.derivatives(sites.Y, eta, dispersion, sites.trials))
            gradient = score @ matrix - precision * gap
            steepest = times(covariance, gradient)
            decrement = dot(gradient, steepest)
            # Polak and Ribière's formula.
            memory = jnp.maximum(decrement - dot(gradient, last_newton), 0) / last_decrement
            direction = steepest + jnp.where(decrement > 0, memory, 0) * last_direction
            change = direction @ matrix.T
            length = dot(gradient, direction) / (
                dot(jnp.abs(curvature), change**2) + dot(precision, direction**2)
            )
            limit = longest / jnp.abs(change).max(axis=1, keepdims=True)
            length = jnp.where(decrement > 0, length.clip(-limit, limit), 0)
            return count + 1, decrement, gap + length * direction, eta + length * change, direction, steepest

        def is_far(state: tuple[Array, ...]) -> Array:
            return (state[0] < MOST_APPROACHES) & (state[1] > tolerance / 10).any()

        gap = (start - self.mean)[:, q:]
        first = jnp.int32(0), jnp.full_like(gap[:, :1], jnp.inf), gap, eta, 0 * gap, 0 * gap
        _, _, moved, end, _, _ = jax.lax.while_loop(is_far, step, first)

        def value(gap: Array, eta: Array) -> Array:
            cells = sites.weigh(family.kernel(sites.Y, eta, dispersion, sites.trials))
            return cells.sum(axis=1, keepdims=True) - 0.5 * dot(precision, gap**2)

        is_better = value(moved, end) > value(gap, eta) - newton.TRUSTED
        return start.at[:, q:].set(jnp.where(is_better, self.mean[:, q:] + moved, start[:, q:]))

    def about(self, mode: Float[Array, "J p"], at: Expansion) -> Integral:
        """The integral, from the mode and the log-likelihood's expansion there."""
        held = self.n_held
        first = self.n_held + self.n_profiled
        fixed = slice(None, first)
        random = slice(first, None)
        value = at.value + constant(self.family, self.sites)
        ridged = add_ridge(
            Expansion(value, at.gradient[:, fixed], at.information[:, fixed, fixed]),
            (mode - self.mean)[:, fixed],
            self.precision[:, fixed],
        )
        center = mode[:, random]
        block = Quadratic(
            center, ridged.value, at.gradient[:, random], at.information[:, random, random], 0 * center
        )
        posterior = condition(block, self.mean[:, random], 1 / self.precision[:, random])
        log_det_gradient = self._log_det_gradient(mode, posterior.covariance)

        # The determinant moves with the mode. The skew carries that back to whatever moves the mode.
        skew = times(posterior.covariance, log_det_gradient[:, random])
        cross = at.information[:, fixed, random]
        gradient = log_det_gradient[:, fixed] - times(cross, skew)
        if self.n_profiled:
            follows = posterior.covariance @ cross[:, held:].mT
            schur = ridged.information[:, :, held:] - cross @ follows
            root = newton.cholesky(schur[:, held:])
            profiled_skew = cho_solve((root, True), gradient[:, held:, None])[:, :, 0]
            skew -= times(follows, profiled_skew)
            gradient -= times(schur, profiled_skew)
        return Integral(
            Quadratic(mode, value, at.gradient, at.information, log_det_gradient),
            posterior._replace(skew=skew),
            (ridged.gradient + gradient)[:, :held],
        )

    def _cells(self, theta: Float[Array, "J p"]) -> tuple[Float[Array, "J N"], Float[Array, "q J 1"]]:
        """The linear predictor and the dispersion."""
        eta = self.sites.predictor(theta[:, self.family.n_dispersion :], self.columns.matrix)
        return eta, dispersion_of(self.family, theta)

    def _log_det_gradient(self, mode: Array, covariance: Array) -> Float[Array, "J p"]:
        """The gradient of −½ tr(V H(θ)) at the mode, for the integrated parameters' covariance V."""
        family = self.family
        sites = self.sites
        columns = self.columns
        q = family.n_dispersion
        front = (self.n_held + self.n_profiled, 0)
        covariance = jnp.pad(covariance, ((0, 0), front, front))
        eta_variance = columns.quadratic_form(covariance[:, q:, q:])
        integrates_dispersion = q > self.n_held

        def of_kernel(eta: Array, dispersion: Array) -> Array:
            curvature = family.derivatives(sites.Y, eta, dispersion, sites.trials)[1]
            trace = sites.weigh(curvature * eta_variance).sum()
            if integrates_dispersion:
                own = expand_dispersion(
                    sites, lambda at: family.kernel(sites.Y, eta, at, sites.trials), dispersion
                )
                with_eta = (covariance[:, :q, q:] @ columns.matrix.T).mT
                trace += jnp.sum(covariance[:, :q, :q] * own.information)
                trace -= 2 * jnp.sum(with_eta * mixed_scores(family, sites, eta, dispersion))
            return -0.5 * trace

        def of_normaliser(move: Array) -> Array:
            information = expand_normaliser(family, sites, dispersion + move[:, None, None], q).information
            return -0.5 * jnp.sum(covariance[:, :q, :q] * information, axis=(1, 2))

        eta, dispersion = self._cells(mode)
        if sites.weights is not None:  # or an overflow at a site that does not count would give NaN
            eta = jnp.where(sites.weights > 0, eta, 0)
        by_eta, by_dispersion = jax.grad(of_kernel, argnums=(0, 1))(eta, dispersion)
        by_dispersion = by_dispersion[:, :, 0].T
        if integrates_dispersion:  # in forward mode, since a normaliser may hold a long series
            by_dispersion += jax.jacfwd(of_normaliser)(jnp.zeros(q, mode.dtype))
        return jnp.concatenate([by_dispersion, by_eta @ columns.matrix], axis=1)
