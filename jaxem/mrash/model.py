"""Mr.ASH's equations, for any design and either method.

    y = Xb + e,    e ~ N(0, σ²I),    b_j ~ Σ_k π_k N(0, σ² s_k)

The numbered lines are those of the coordinate ascent algorithm of Kim, Wang, Carbonetto and Stephens (2024):

     1   r = y − Xb                                                     `Design.times`
     3   for j = 1, ..., p:                                             `Design.sweep`
    4-5      z_j = b_j + x_jᵀr
     7       φ_jk ∝ π_k N(z_j; 0, σ² / a_jk)                            `Posterior.of`
     8       μ_jk = (1 − a_jk) z_j                                      `Update`
    10       b_j = Σ_k φ_jk μ_jk                                        `Update`
    11       r = y − Xb                                                 `Design.sweep`
    14   π_k = Σ_j φ_jk / p                                             `update_mixing`
    16   σ² = (‖r‖² + bᵀ(z − b) + σ² p (1 − π_1)) / (n + p (1 − π_1))   `update_sigma2`

As there, columns have unit length. A coefficient of such a column is called its *effect*. If the column's
sum of squares was w_j, component k takes the share a_jk = 1 / (1 + w_j s_k) away from the estimate z_j.
"""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxem.mrash.designs.rule import Arithmetic, Prepared

Sigma2Rule = Literal["package", "paper"]
# The longer steps of `update_mixing` are raised to this power. Up to 2, such an EM step still converges.
LONGER_STEP = 2


class Posterior(NamedTuple):
    """The responsibilities φ_k = π_k L_k / Σ_l π_l L_l, for one estimate or for a last axis of them.

    The L_k are densities over that of the widest component's exponential, so none overflows or all underflow.
    """

    mixing: Float[Array, "K ..."]
    likelihoods: Float[Array, "K ..."]
    marginal: Float[Array, "..."]
    arithmetic: Arithmetic

    @classmethod
    def of(
        cls, z: Array, root_a: Float[Array, "K ..."], mixing: Array, sigma2: ArrayLike, arithmetic: Arithmetic
    ) -> "Posterior":
        """Line 7, with L_k = √a_k exp((a_K − a_k) z² / 2σ²)."""
        exponents = (z**2 * (0.5 / sigma2))[None] * (root_a[-1:] ** 2 - root_a**2)
        likelihoods = arithmetic.times_exp(root_a, exponents)
        return cls(mixing, likelihoods, arithmetic.total(mixing, likelihoods), arithmetic)

    def expect(self, *factors: Prepared) -> Float[Array, "..."]:
        """Σ_k φ_k times the product of the factors' k-th entries."""
        return self.arithmetic.total(self.mixing, self.likelihoods, *factors) / self.marginal


def log_marginal(marginal: Array, z: Array, widest_a: Array, sigma2: ArrayLike) -> Array:
    """ℓ(z) = log Σ_k π_k √a_k exp(−a_k z² / 2σ²), from a `Posterior`'s marginal."""
    return jnp.log(marginal) - z**2 * widest_a / (2 * sigma2)


class Moments(NamedTuple):
    """What an update notes of a column's posterior."""

    marginal: Array
    mean_a: Array
    mean_a2: Array | None  # only where the posterior's variance is wanted

    def shrunk(self, z: Array) -> Array:
        """z − b. As that difference it would have no digits left for a large effect."""
        return z * self.mean_a

    def variances(self, z: Array) -> tuple[Array, Array]:
        """The effect's variance between the components, and within them over σ²."""
        assert self.mean_a2 is not None
        return z**2 * jnp.maximum(self.mean_a2 - self.mean_a**2, 0), 1 - self.mean_a


@dataclasses.dataclass(frozen=True)
class Update:
    """Lines 7 to 10, as the rule of a sweep."""

    with_variance: bool

    def prepare(self, arithmetic: Arithmetic, w: Array, mixing: Array, grid: Array, sigma2: Array) -> Array:
        """A column's √a_k."""
        return arithmetic.inverse_root(1 + w[None] * grid)

    def __call__(
        self, arithmetic: Arithmetic, z: Array, root_a: Prepared, mixing: Array, grid: Array, sigma2: Array
    ) -> tuple[Array, Moments, Float[Array, "K ..."]]:
        q = Posterior.of(z, arithmetic.read(root_a), mixing, sigma2, arithmetic)
        mean_a = q.expect(root_a, root_a)
        mean_a2 = q.expect(root_a, root_a, root_a, root_a) if self.with_variance else None
        return z - z * mean_a, Moments(q.marginal, mean_a, mean_a2), q.likelihoods


def elbo(
    log_likelihood: Float[Array, ""],
    log_marginals: Float[Array, " p"],
    shrunk: Float[Array, " p"],
    sigma2: ArrayLike,
    varies: Bool[Array, " p"],
) -> Float[Array, ""]:
    """The evidence lower bound of the posterior that has these z: log p(y | b) + Σ_j [ℓ(z_j) + (z_j − b_j)² / 2σ²]."""
    # A column's two terms nearly cancel. Over a genome, float32 could not add up each kind first.
    return log_likelihood + jnp.sum(jnp.where(varies, log_marginals + shrunk**2 / (2 * sigma2), 0))


def update_mixing(
    mean_ratios: Callable[[Array], Array], mixing: Float[Array, " K"], n_longer: int
) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
    """Line 14, and the weights after `n_longer` further steps with the same likelihoods.

    `mean_ratios(π)` is the mean over the columns of L_jk / Σ_l π_l L_jl, so π_k times it is the mean φ_jk.
    """

    def step(mixing: Array, power: int) -> Array:
        mixing = mixing * mean_ratios(mixing) ** power
        return mixing / mixing.sum()

    plain = step(mixing, 1)
    return plain, jax.lax.fori_loop(0, n_longer, lambda _, mixing: step(mixing, LONGER_STEP), plain)


def update_sigma2(squares: Array, n: Array, sigma2: Array, n_effects: Array, rule: Sigma2Rule) -> Array:
    """Line 16, from `squares` = ‖r‖² + bᵀ(z − b) and `n_effects` = p (1 − π_1).

    The package's rule goes straight to the value that this line leaves unchanged.
    """
    if rule == "package":
        return squares / n
    return (squares + sigma2 * n_effects) / (n + n_effects)


def update_width(second_moments: Float[Array, " p"], sigma2: Array, n_effects: Array) -> Float[Array, ""]:
    """The point-normal prior's s_2 = Σ_j E[b_j²] / (σ² p π_2), for columns at their own length."""
    return second_moments.sum() / (sigma2 * n_effects)
