"""The ELBO as a smooth function (Banerjee, Carbonetto and Stephens), and coordinates in which it is round.

With columns of unit length, each effect is σS(t) for its score t = z / σ. The compound form varies z. The direct
form varies the effects, and finds t by inverting S.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxem.mrash import model
from jaxem.mrash.designs.design import Data, inverse
from jaxem.mrash.methods.gradient.penalty import Shrunk, invert, shrink

Form = Literal["compound", "direct"]

# Added to S'(t), a column's curvature, so that a column with almost no effect takes steps of bounded size.
LEAST_SLOPE = 1e-3
# Added to the prior's curvature, which is singular along weights that the data cannot tell apart.
PRIOR_RIDGE = 1.0


class Point(NamedTuple):
    """Unconstrained parameters. Those that the model holds fixed are ignored."""

    columns: Float[Array, " p"]  # z, or in the direct form the effects
    amplitudes: Float[Array, " K"]  # π ∝ amplitudes², which makes a weight of 0 an ordinary stationary point
    log_width: Float[Array, ""]  # multiplies the grid
    log_noise: Float[Array, ""]  # the log of σ² above its floor
    log_tau: Float[Array, ""] | None = None  # of a polygenic background


class Evaluation(NamedTuple):
    """All that is known at one point."""

    elbo: Float[Array, ""]
    size: Float[Array, ""]  # that of the ELBO or of its terms, which sets its rounding
    gradient: Point
    compound: Point  # the point itself, with z for its columns
    effects: Float[Array, " p"]
    estimates: Float[Array, " p"]  # each column's least squares estimate given the others; z at an optimum
    sigma2: Float[Array, ""]
    column_scales: Float[Array, " p"]
    prior_factor: Float[Array, "K+1 K+1"]  # the Cholesky factor of the curvature in amplitudes and width
    tau_step: "TauStep | None"


class TauStep(NamedTuple):
    """What a round step in τ changes."""

    log_tau: Float[Array, ""]
    log_norms: Float[Array, " p"]
    log_noise: Float[Array, ""]


class Objective(eqx.Module):
    """One regression's ELBO, with `mixing` and `sigma2` held fixed unless they are None."""

    data: Data
    grid: Float[Array, " K"]
    mixing: ArrayLike | None
    sigma2: ArrayLike | None
    form: Form = eqx.field(static=True)
    learns_width: bool = eqx.field(static=True)

    def prior(self, point: Point) -> tuple[Float[Array, " K"], Float[Array, " K"], Float[Array, ""]]:
        """The weights, the grid and σ²."""
        dtype = self.grid.dtype
        # No weight is exactly 0, so that a density never is.
        squares = point.amplitudes**2 + jnp.finfo(dtype).tiny ** (1 / 3)
        mixing = squares / squares.sum() if self.mixing is None else self.mixing
        sigma2 = self.data.noise_floor + jnp.exp(point.log_noise) if self.sigma2 is None else self.sigma2
        grid = self.grid * jnp.exp(point.log_width) if self.learns_width else self.grid
        return jnp.asarray(mixing, dtype), grid, jnp.asarray(sigma2, dtype)

    def tau(self, point: Point) -> Float[Array, ""] | None:
        background = self.data.design.background
        if background is None or point.log_tau is None:
            return None
        return self.data.or_zero(background.within_range(jnp.exp(point.log_tau)))

    def weighted(self, point: Point) -> Data:
        """The data, with the weights of the point's τ."""
        return self.data.at(self.tau(point))

    @property
    def n_coordinates(self) -> int:
        """The length of a round step: the columns, the amplitudes, the width, σ² and any τ."""
        design = self.data.design
        return len(design.w) + len(self.grid) + (2 if design.background is None else 3)

    def effects(self, compound: Point) -> Float[Array, " p"]:
        """S(z), for columns of unit length."""
        mixing, grid, sigma2 = self.prior(compound)
        sigma = jnp.sqrt(sigma2)
        return sigma * shrink(compound.columns / sigma, self.weighted(compound).design.w, mixing, grid).mean

    def from_compound(self, compound: Point) -> Point:
        """The same point in this objective's form."""
        return compound._replace(columns=self.effects(compound)) if self.form == "direct" else compound

    def scores(self, point: Point, guess: Array | None) -> Float[Array, " p"]:
        """Each column's t. `guess` is where the direct form's search for z begins."""
        mixing, grid, sigma2 = self.prior(point)
        sigma = jnp.sqrt(sigma2)
        if self.form == "compound":
            return point.columns / sigma
        w = self.weighted(point).design.w
        return invert(
            jnp.where(w > 0, point.columns / sigma, 0),
            w,
            mixing,
            grid,
            None if guess is None else guess / sigma,
        )

    def posterior(self, point: Point, scores: Array) -> tuple[tuple[Array, Array], Shrunk]:
        """The coefficients, the ELBO less its log-likelihood, and the posterior at these scores."""
        design = self.weighted(point).design
        mixing, grid, sigma2 = self.prior(point)
        sigma = jnp.sqrt(sigma2)
        varies = design.w > 0
        if self.form == "direct":
            # The ELBO is stationary in t where S(t) is the effect, so its gradient needs no derivative of t.
            means = jnp.where(varies, point.columns / sigma, 0)
            shrunk = shrink(scores, design.w, mixing, grid)
            loss = scores - means
        else:
            shrunk = shrink(point.columns / sigma, design.w, mixing, grid)
            means = shrunk.mean
            loss = shrunk.loss
        coef = sigma * means * inverse(design.norms)
        return (coef, model.elbo(jnp.zeros_like(sigma), shrunk.log_marginal, loss, 1, varies)), shrunk

    def value(self, point: Point, guess: Array | None = None) -> tuple[Float[Array, ""], Evaluation]:
        """The ELBO, in a form that JAX can differentiate once in the point even if X is a function on the host."""
        held = jax.lax.stop_gradient(point)
        at = self.evaluate(held, guess)
        changes = jax.tree.map(lambda slope, new, old: jnp.sum(slope * (new - old)), at.gradient, point, held)
        return at.elbo + sum(jax.tree.leaves(changes)), at

    def evaluate(self, point: Point, guess: Array | None = None) -> Evaluation:
        """The ELBO, its gradient and an approximation to its curvature, for two products with X."""
        data = self.weighted(point)
        design = data.design
        sigma2 = self.prior(point)[2]
        sigma = jnp.sqrt(sigma2)
        scores = self.scores(point, guess)
        (coef, rest), chain_rule, shrunk = jax.vjp(
            lambda point: self.posterior(point, scores), point, has_aux=True
        )
        fitted = design.times(coef)
        products = design.products(data.y, fitted)

        def log_likelihood(point: Point) -> Array:
            data = self.weighted(point)
            return data.log_likelihood(data.design.misfit(data.y, coef, fitted), self.prior(point)[2])

        # The slope in the coefficients is Xᵀr / σ², so an operator need not be differentiable.
        likelihood, direct = jax.value_and_grad(log_likelihood)(point)
        # Under `vmap`, a plain 1 would be shared by the lanes, and XLA would transpose their tables to meet it.
        (through_coef,) = chain_rule((products * design.norms / sigma2, 1 + 0 * rest))
        effects = coef * design.norms
        return Evaluation(
            elbo=likelihood + rest,
            size=jnp.maximum(jnp.abs(likelihood + rest), data.term_size),
            gradient=jax.tree.map(jnp.add, direct, through_coef),
            compound=point._replace(columns=sigma * scores),
            effects=effects,
            estimates=effects + products,
            sigma2=sigma2,
            column_scales=sigma * jax.lax.rsqrt(shrunk.slope + LEAST_SLOPE),
            prior_factor=jnp.linalg.cholesky(self._prior_curvature(point, scores, shrunk)),
            tau_step=self._tau_step(point),
        )

    def _tau_step(self, point: Point) -> TauStep | None:
        """From the information about log τ in GBLUP's likelihood, once σ² has followed it."""
        background = self.data.design.background
        if background is None or point.log_tau is None:
            return None
        shares = 1 - background.weights(self.tau(point))  # type: ignore[arg-type]
        followed = shares.sum() / self.data.design.dof if self.sigma2 is None else 0
        size = jax.lax.rsqrt((shares @ shares - followed * shares.sum()) / 2 + PRIOR_RIDGE)
        norms, change = jax.jvp(
            lambda log_tau: self.weighted(point._replace(log_tau=log_tau)).design.norms,
            (point.log_tau,),
            (size,),
        )
        return TauStep(size, change * inverse(norms), -followed * size)

    def _prior_curvature(self, point: Point, scores: Array, shrunk: Shrunk) -> Float[Array, "K+1 K+1"]:
        """The curvature that the normal means problem has in amplitudes and width, made positive definite."""
        mixing = self.prior(point)[0]
        size = len(self.grid)
        curvature = jnp.zeros((size + 1, size + 1), scores.dtype)
        if self.mixing is None:
            slopes = 2 * point.amplitudes / jnp.linalg.norm(point.amplitudes)
            outer = jnp.outer(slopes, slopes) * (shrunk.ratios @ shrunk.ratios.T)
            bend = 2 * jnp.abs(shrunk.ratios @ (1 + 0 * scores) - len(scores))
            curvature = curvature.at[:size, :size].set(outer + jnp.diag(bend))
        if self.learns_width:
            widening = (1 - shrunk.lost) * (scores[None] ** 2 * shrunk.lost - 1) / 2
            slope = jnp.sum(mixing[:, None] * shrunk.ratios * widening, axis=0)
            curvature = curvature.at[size, size].set(slope @ slope)
        rounding = (size + 1) * jnp.finfo(scores.dtype).eps * jnp.diag(curvature)
        return curvature + jnp.diag(PRIOR_RIDGE + 4 * rounding)

    def frame(self, at: Evaluation) -> Callable[[Array], tuple[Point, Point]]:
        """The linear map from a round step to the change that it makes, in this form and in the compound one.

        In round coordinates the Hessian at an optimum is nearly −I if the columns of X are orthogonal. The
        optimiser is left with their correlations, not with curvatures that span six orders of magnitude.
        """
        p = len(at.effects)
        noise = p + len(self.grid) + 1
        to_form = jax.linearize(self.from_compound, at.compound)[1]

        def change(step: Array) -> tuple[Point, Point]:
            prior = solve_triangular(at.prior_factor, step[p:noise], lower=True, trans="T")
            compound = Point(
                columns=at.column_scales * step[:p],
                amplitudes=jnp.linalg.norm(at.compound.amplitudes) * prior[:-1],
                log_width=prior[-1],
                log_noise=jnp.sqrt(2 / self.data.design.dof) * step[noise],
            )
            if at.tau_step is not None:  # which leaves the estimates of the coefficients where they are
                compound = compound._replace(
                    columns=compound.columns + step[-1] * at.tau_step.log_norms * at.compound.columns,
                    log_noise=compound.log_noise + step[-1] * at.tau_step.log_noise,
                    log_tau=step[-1] * at.tau_step.log_tau,
                )
            return to_form(compound), compound

        return change

    def round_gradient(self, at: Evaluation) -> Float[Array, " round"]:
        """The gradient in round coordinates. Half its square is about what a Newton step would gain."""
        frame = self.frame(at)
        return jax.vjp(lambda step: frame(step)[0], jnp.zeros(self.n_coordinates, at.elbo.dtype))[1](
            at.gradient
        )[0]
