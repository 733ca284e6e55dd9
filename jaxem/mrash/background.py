"""A polygenic background u_j ~ N(0, τσ²), as a weighting of a design's rows, and the update of τ.

With XXᵀ = U diag(d) Uᵀ, row i of Uᵀy has the variance σ² (1 + τ d_i) about row i of UᵀX b. So the model is plain
Mr.ASH on those rotated rows with the weights h_i = 1 / (1 + τ d_i), and its ELBO gains ½ Σ_i log h_i.

τ moves at every iteration, and the columns' weighted sums of squares move with it. A pass over X to find them would
cost as much as the sweep. So they are tabulated once, on a grid of τ that all lanes share, and interpolated.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxem.em.verdicts import rank_starts

A = TypeVar("A", Array, np.ndarray)
# τ is 0, or makes the background's variance in a typical row between these multiples of σ². Below them it is
# of no account, and above them there is no noise left to speak of.
RATIOS = np.geomspace(1e-4, 1e4, 81)
SPACING = float(np.log(RATIOS[1] / RATIOS[0]))
# A polynomial through this many neighbours on the grid gives a sum of squares to about nine digits.
NEIGHBOURS = 12
# The ELBO's peak is that of a polynomial through this many, which a few Newton steps find to rounding.
PEAK_NEIGHBOURS = 9
PEAK_STEPS = 4
# A background must raise the ELBO by this many nats, which is AIC's price for its one parameter. With p far
# above n the ELBO is nearly flat in τ, and its maximum under pure noise is often at a large background.
PRICE = 1.0


class Background(eqx.Module):
    """What a design knows of its rotated rows. Tables have a row for τ = 0 and then one for each of `RATIOS`.

    Attributes:
        eigenvalues: The d_i.
        unit: The τ whose ratio is 1.
        row_weights: The table of the h_i, or None where it would take too much memory.
        log_determinants: The table of Σ_i log(1 + τ d_i).
        column_squares: The table of Σ_i h_i x_ij².
        of_columns: Whether the background is on X's columns. Otherwise the d_i are a kinship's.
    """

    eigenvalues: Float[Array, " n"]
    unit: Float[Array, ""]
    row_weights: Float[Array, "taus n"] | None
    log_determinants: Float[Array, " taus"]
    column_squares: Float[Array, "taus p"]
    of_columns: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        eigenvalues: Float[Array, " n"],
        dof: Array,
        column_squares: Callable[[Float[Array, " taus"]], Float[Array, "taus p"]],
        *,
        of_columns: bool = True,
        keeps_weights: bool = True,
    ) -> "Background":
        total = eigenvalues.sum()
        unit = dof / jnp.where(total > 0, total, 1)
        taus = _taus(unit)
        if keeps_weights:
            weights = weight_table(taus, eigenvalues)
            log_determinants = jnp.log1p(taus[:, None] * eigenvalues[None]).sum(axis=1)
        else:
            weights = None
            log_determinants = jax.lax.map(lambda tau: jnp.log1p(tau * eigenvalues).sum(), taus)
        return cls(eigenvalues, unit, weights, log_determinants, column_squares(taus), of_columns)

    def weighted_sums(self, values: Float[Array, " n"]) -> Float[Array, " taus"]:
        """The table of Σ_i h_i values_i."""
        if self.row_weights is None:
            return jax.lax.map(lambda tau: jnp.sum(self.weights(tau) * values), _taus(self.unit))
        return self.row_weights @ values

    def weights(self, tau: Array) -> Float[Array, " n"]:
        return 1 / (1 + tau * self.eigenvalues)

    def log_determinant(self, tau: Array) -> Float[Array, ""]:
        return jnp.log1p(tau * self.eigenvalues).sum()

    def squares(self, tau: Array) -> Float[Array, " p"]:
        """Each column's weighted sum of squares."""
        return jnp.maximum(self.interpolate(self.column_squares, tau), 0)

    def within_range(self, tau: Array) -> Float[Array, ""]:
        """The nearest τ above 0 that the tables cover."""
        return jnp.clip(tau, float(RATIOS[0]) * self.unit, float(RATIOS[-1]) * self.unit)

    def interpolate(self, table: Float[Array, "taus ..."], tau: Array) -> Array:
        """A table's value at τ. One product with all of it serves all lanes, where picking rows would copy them."""
        return self.shares(tau) @ table

    def shares(self, tau: Array, every: int = 1, neighbours: int = NEIGHBOURS) -> Float[Array, " taus"]:
        """Each row's share in Lagrange's polynomial in log τ, for a table of `every` so many ratios."""
        count = len(RATIOS[::every])
        place = jnp.log(self.within_range(tau) / (float(RATIOS[0]) * self.unit)) / (every * SPACING)
        first = jnp.clip(jnp.floor(place).astype(jnp.int32) - (neighbours // 2 - 1), 0, count - neighbours)
        nodes = np.arange(neighbours)
        others = ~np.eye(neighbours, dtype=bool)
        distances = place - first.astype(place.dtype) - jnp.asarray(nodes, place.dtype)
        denominators = np.prod(np.where(others, nodes[:, None] - nodes[None], 1), axis=1)
        shares = jnp.prod(jnp.where(others, distances[None], 1), axis=1) / jnp.asarray(
            denominators, place.dtype
        )
        shares = jnp.where(tau > 0, shares, jnp.asarray(nodes == 0, place.dtype))
        first = jnp.where(tau > 0, 1 + first, 0)
        return jax.lax.dynamic_update_slice_in_dim(jnp.zeros(1 + count, place.dtype), shares, first, 0)

    def peak(self, values: Float[Array, " taus"]) -> Float[Array, ""]:
        """The τ at which a tabulated function is highest."""
        best = jnp.argmax(values).astype(jnp.int32)
        half = PEAK_NEIGHBOURS // 2
        middle = jnp.clip(best, 1 + half, len(values) - 1 - half)
        nearby = jax.lax.dynamic_slice_in_dim(values, middle - half, PEAK_NEIGHBOURS) - values[best]
        # From the nearby values to the coefficients of their polynomial's first and second derivatives.
        to_polynomial = np.linalg.inv(np.vander(np.arange(-half, half + 1.0), increasing=True))
        differentiate = np.diag(np.arange(1.0, PEAK_NEIGHBOURS), 1)
        to_slope = differentiate @ to_polynomial
        derivatives = jnp.asarray(np.stack([to_slope, differentiate @ to_slope]), values.dtype) @ nearby
        start = (best - middle).astype(values.dtype)
        place = start
        # Not a loop of XLA's, which would be compiled twice: for the M-step, and for the leap.
        for _ in range(PEAK_STEPS):
            slope, bend = _polynomials(derivatives, place)
            place -= jnp.where(bend < 0, slope, 0) / jnp.where(bend < 0, bend, 1)
            place = jnp.clip(place, start - 1, start + 1)
        place += (middle - 1).astype(values.dtype)
        return jnp.where(
            best > 0, self.within_range(float(RATIOS[0]) * self.unit * jnp.exp(place * SPACING)), 0
        )


def _taus(unit: Array) -> Float[Array, " taus"]:
    return unit * jnp.asarray(np.r_[0, RATIOS], unit.dtype)


def weight_table(taus: Float[Array, " taus"], eigenvalues: Float[Array, " n"]) -> Float[Array, "taus n"]:
    return 1 / (1 + taus[:, None] * eigenvalues[None])


@jax.jit
def _polynomials(coefficients: Float[Array, "count terms"], x: Array) -> Float[Array, " count"]:
    """Several polynomials at x, by Horner's rule. Their coefficients begin with the constant."""
    total = coefficients[:, -1]
    for coefficient in coefficients.T[-2::-1]:
        total = total * x + coefficient
    return total


class Spread(NamedTuple):
    """A posterior's share in the ELBO's terms that depend on τ. Variances are of coefficients, not of effects."""

    residuals: Float[Array, " n"]  # of the rotated rows, before weighting
    rest: Float[Array, ""]  # what line 16's squares hold beside those of the residuals and `between`
    between: Float[Array, " p"]  # each coefficient's variance between the prior's components
    within: Float[Array, " p"]  # that within them, over σ²


class Profile(NamedTuple):
    """Tables over τ, for one posterior."""

    elbo: Float[Array, " taus"]  # up to a constant
    squares: Float[Array, " taus"]  # those of line 16


def profile(
    background: Background, spread: Spread, n: Array, sigma2: Callable[[Array], Array] | Array
) -> Profile:
    """The ELBO at each τ, for a fixed σ² or for one that follows from the squares.

        −2 ELBO = Σ_i log(1 + τ d_i) + Σ_j w_j(τ) within_j + n log σ² + squares(τ) / σ² + constant
        squares(τ) = Σ_i h_i r_i² + Σ_j w_j(τ) between_j + rest

    With no effects but the background's, this is the restricted likelihood of GBLUP.
    """
    between, within = jnp.stack([spread.between, spread.within]) @ background.column_squares.T
    squares = background.weighted_sums(spread.residuals**2) + between + spread.rest
    deviance = background.log_determinants + within
    if callable(sigma2):
        deviance += n * jnp.log(sigma2(squares)) + squares / sigma2(squares)
    else:  # only the change from τ = 0 is summed: over a genome the whole would leave float32 no digits for it
        removed = _taus(background.unit) * background.weighted_sums(
            background.eigenvalues * spread.residuals**2
        )
        deviance += (between - removed) / sigma2
    return Profile(-deviance / 2, squares)


def choose_run(elbo: A, status: A, price: float) -> A:
    """Which of two runs along the last axis to keep: 0, which held τ at 0, or 1, whose τ set out from GBLUP's."""
    xp = elbo.__array_namespace__()
    return rank_starts(xp.stack([elbo[..., 0], elbo[..., 1] - price], axis=-1), status)[..., 0]
