"""What the model asks of X, whatever its form, and one regression on it."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxem.mrash.background import Background
from jaxem.mrash.designs.rule import Form, Rule, Swept

T = TypeVar("T")
# The noise sd stays above this many roundings of y, and above this share of it, so that a perfect fit converges.
NOISE_ROUNDINGS = 100
SMALLEST_NOISE = 1e-8


def inverse(lengths: Array) -> Array:
    """1 / lengths, and 0 for a length of 0."""
    return jnp.where(lengths == 0, 0, 1 / jnp.where(lengths == 0, 1, lengths))


def root(squares: Array) -> Array:
    """The square root, with the derivative 0 at 0."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def positive_median(values: Float[Array, " p"]) -> Float[Array, ""]:
    """The median of the values above 0, or 1 if there are none."""
    # Numbers from 0 up are in the order of their bits, and XLA sorts integers several times as fast.
    positive = jax.lax.stop_gradient(jnp.where(values > 0, values, 0))
    bits = jax.lax.bitcast_convert_type(positive, np.dtype(f"int{8 * values.dtype.itemsize}"))
    count = jnp.sum(values > 0)
    middle = jax.lax.sort(bits, is_stable=False)[len(values) - count + jnp.stack([count - 1, count]) // 2]
    return jnp.where(count > 0, values[jnp.argmax(bits[None] == middle[:, None], axis=1)].mean(), 1)


class Design(eqx.Module):
    """The side of the data that responses share.

    A design chooses what stands for the response, `y`, and for Xb, `fitted`. The model only passes them back, and
    takes linear combinations of `fitted`.

    Attributes:
        norms: Each column's length. It is 0 for a constant column or padding, which take no part.
        w: What multiplies the grid in each column: `norms**2`, or `dof` − 1 if columns are standardised, times
            the square of any prior scale.
        n_obs: The total weight of the rows.
        dof: The n of the likelihood: `n_obs` less the covariates' rank beyond the intercept.
        base_grid: The default grid's unit, dof / median(w).
        background: The rotated rows' side of a polygenic background, or None.
    """

    # The lasso start takes the residual variance to be at least this share of the response's.
    least_residual: ClassVar[float] = 0.0

    norms: Float[Array, " p"]
    w: Float[Array, " p"]
    n_obs: Float[Array, ""]
    dof: Float[Array, ""]
    base_grid: Float[Array, ""]
    background: Background | None

    @property
    def n_varying(self) -> Float[Array, ""]:
        """The columns that take part, or 1 if none does."""
        return jnp.maximum(jnp.sum(self.w > 0, dtype=self.w.dtype), 1)

    @property
    def least_noise(self) -> float:
        """The smallest σ², as a share of the response's variance."""
        return max(NOISE_ROUNDINGS * float(jnp.finfo(self.w.dtype).eps), SMALLEST_NOISE) ** 2

    @property
    def n_temporaries(self) -> int:
        """How many numbers a product holds beside its result."""
        return 0

    @abc.abstractmethod
    def times(self, coef: Float[Array, " p"]) -> Array:
        """Xb."""

    def column(self, j: Int[Array, ""]) -> Array:
        """Xb for a b that is 1 at j and 0 elsewhere."""
        return self.times(jax.nn.one_hot(j, len(self.w), dtype=self.w.dtype))

    @abc.abstractmethod
    def misfit(self, y: PyTree, coef: Float[Array, " p"], fitted: Array) -> Float[Array, ""]:
        """‖y − Xb‖², less the data's `leftover`."""

    @abc.abstractmethod
    def products(self, y: PyTree, fitted: Array) -> Float[Array, " p"]:
        """Xᵀ(y − Xb), for columns of unit length."""

    @abc.abstractmethod
    def fitted_squares(self, coef: Float[Array, " p"], fitted: Array) -> Float[Array, ""]:
        """‖Xb‖²."""

    @abc.abstractmethod
    def covariance(self, y: PyTree, coef: Float[Array, " p"], fitted: Array) -> Float[Array, ""]:
        """That of y and Xb."""

    def covariate_coef(self, y: PyTree, fitted: Array) -> Float[Array, " c"]:
        """The least squares coefficients of the covariates, given Xb."""
        return jnp.zeros(0, fitted.dtype)

    def sweep(
        self,
        y: PyTree,
        effects: Array,
        fitted: Array,
        form: Form,
        rule: Rule,
        values: PyTree,
        *parameters: Array,
    ) -> Swept:
        """Update every effect in turn by the rule, which gets each column's entry of `values` and the parameters."""
        raise TypeError("Coordinate ascent needs the columns of X, which an operator does not give.")

    def update_mixing(self, likelihoods: PyTree, mixing: Array, n_longer: int) -> tuple[Array, Array]:
        """`model.update_mixing`, on the likelihoods that this design's sweep laid out."""
        raise TypeError("Only a design that sweeps has a table of likelihoods.")

    def without_drift(self, coef: Array, fitted: Array) -> Array:
        """A sweep's running Xb, found afresh if its rounding could pass for a gain in the ELBO."""
        return fitted

    def mixing_surplus(self, mixing: Array) -> Array | float:
        """What the ELBO gains because rounded weights do not sum to 1, where that could pass for progress."""
        return 0.0

    def by_column(self, function: Callable[..., T], *vectors: Float[Array, " p"]) -> T:
        """An elementwise function of the columns' values. It may give 0 for padding."""
        return function(*vectors)

    def scaled(self, prior_scale: Float[Array, " p"] | None) -> Self:
        """The design whose prior takes each column to be so many times as long."""
        if prior_scale is None:
            return self
        w = self.w * prior_scale**2
        base_grid = self.base_grid * positive_median(self.w) / positive_median(w)
        return dataclasses.replace(self, w=w, base_grid=base_grid)

    def weighted(self, tau: Array) -> Self:
        """The design whose rotated rows have the background's weights."""
        assert self.background is not None
        w = self.background.squares(tau)
        base_grid = self.base_grid * positive_median(self.w) / positive_median(w)
        return dataclasses.replace(self, norms=root(w), w=w, base_grid=base_grid)

    def residuals(self, y: PyTree, fitted: Array) -> tuple[Float[Array, " n"], Array | float]:
        """The rotated rows' residuals before weighting, and what `misfit` holds beside their weighted squares."""
        raise TypeError("Only a design with rows can have a background.")

    def transposed(self, rows: Float[Array, " n"]) -> Float[Array, " p"]:
        """Xᵀ times values of the rotated rows."""
        raise TypeError("Only a design with rows can have a background.")


class Unshrunk(eqx.Module):
    """How the intercept and then the covariates' coefficients follow from b: as `alone - per_column @ b`."""

    alone: Float[Array, " 1+c"]
    per_column: Float[Array, "1+c p"]
    scales: Float[Array, " p"] | None  # a user's coefficient over the design's, where they differ


class Data(eqx.Module):
    """One regression.

    Attributes:
        design: X and what is known from it alone.
        y: The response, in the design's form.
        leftover: The part of ‖y − Xb‖² that the design leaves out, and that no b changes.
        variance: The residual variance with no effects. It is 0 for a constant response.
        unshrunk: What `prepare` took out of X and y.
        holds_tau: Whether a background's τ is held at 0.
        log_determinant: That of the rows' variances, at the τ whose weights the design has.
        omits_constant: Whether the ELBO leaves out its value with no effects, for a σ² that is held at 1. Over a
            genome that would cost float32 most of its digits.
        omits_baseline: Whether the ELBO leaves out `baseline`, for the same reason, where σ² may move.
    """

    design: Design
    y: PyTree
    leftover: Float[Array, ""]
    variance: Float[Array, ""]
    unshrunk: Unshrunk | None = None
    holds_tau: Bool[Array, ""] | None = None
    log_determinant: Float[Array, ""] | None = None
    omits_constant: bool = eqx.field(static=True, default=False)
    omits_baseline: bool = eqx.field(static=True, default=False)

    @property
    def dtype(self) -> jnp.dtype:
        return self.variance.dtype

    @property
    def noise_floor(self) -> Float[Array, ""]:
        """The smallest σ²."""
        return self.design.least_noise * jnp.where(self.variance > 0, self.variance, 1)

    def at(self, tau: Array | None) -> "Data":
        """The plain regression that is left when a background with this τ is integrated out."""
        if tau is None or self.design.background is None:
            return self
        log_determinant = self.design.background.log_determinant(tau)
        return dataclasses.replace(self, design=self.design.weighted(tau), log_determinant=log_determinant)

    def or_zero(self, tau: Array) -> Array:
        """τ, or 0 if it is held there."""
        return tau if self.holds_tau is None else jnp.where(self.holds_tau, 0, tau)

    def nothing_fitted(self) -> Array:
        """Xb for b = 0."""
        return jnp.zeros_like(eqx.filter_eval_shape(self.design.times, self.design.w))

    def residual_variance(self, coef: Array, fitted: Array) -> Float[Array, ""]:
        """‖y − Xb‖² / n."""
        return (self.design.misfit(self.y, coef, fitted) + self.leftover) / self.design.dof

    @property
    def _has_baseline(self) -> Bool[Array, ""]:
        return (2 * self.leftover > self.variance * self.design.dof) & (not self.omits_constant)

    @property
    def baseline(self) -> Float[Array, ""]:
        """The highest log-likelihood of `leftover`, if that is most of y's squares and the ELBO omits it."""
        dof = self.design.dof
        if not self.omits_baseline:
            return jnp.zeros_like(dof)
        variance = jnp.where(self._has_baseline, self.leftover / dof, 1)
        return jnp.where(self._has_baseline, -dof * (jnp.log(2 * math.pi * variance) + 1) / 2, 0)

    @property
    def term_size(self) -> Float[Array, ""]:
        """About ‖r‖² / 2σ², if the ELBO holds that. It is rounded as coarsely, even where its terms cancel."""
        is_omitted = self.omits_constant | (self.omits_baseline & self._has_baseline)
        return jnp.where(is_omitted, 0, self.design.dof / 2)

    def log_likelihood(self, misfit: Array, sigma2: Array) -> Float[Array, ""]:
        """log p(y | b, σ², τ), from the design's `misfit` at b."""
        deviance = misfit / sigma2
        if self.log_determinant is not None:
            deviance += self.log_determinant
        if self.omits_constant:
            return -deviance / 2
        dof = self.design.dof
        rest = self.leftover / sigma2 + dof * jnp.log(2 * math.pi * sigma2)
        if self.omits_baseline:
            variance = jnp.where(self._has_baseline, self.leftover / dof, sigma2)
            excess = (variance - sigma2) / sigma2
            rest = jnp.where(self._has_baseline, dof * (excess - jnp.log1p(excess)), rest)
        return -(deviance + rest) / 2
