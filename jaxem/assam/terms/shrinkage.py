"""Normal priors on coefficients that species share: the archetypes' curves, and the effects of traits.

A lane holds their variances fixed, so they are a ridge. Between lanes the variances are estimated by integrating the
coefficients out of a quadratic. All of it works on NumPy arrays and on traced ones.
"""

from typing import NamedTuple

import jax
from jaxtyping import Float

from jaxem.assam.terms.posterior import Quadratic, condition
from jaxem.glm.special import Either, namespace

# The limits of a variance, in squared units of the linear predictor. Other coefficients have the greatest, as if flat.
LEAST_VARIANCE = 1e-6
GREATEST_VARIANCE = 1e3
# Steps of MacKay's rule. A variance that is well determined needs five, and one that is not hardly matters.
STEPS = 20


class Shrinkage(NamedTuple):
    """Rows of p coefficients, some of which belong to one of T terms. Each term's have a normal prior."""

    owners: Float[Either, "T p"]  # 1 where a coefficient belongs to a term
    anchor: Float[Either, "#rows p"]  # the prior's mean: 0, except in a bootstrap replicate

    @classmethod
    def of(cls, owners: Float[Either, "T p"]) -> "Shrinkage":
        """Shrinkage towards 0."""
        return cls(owners, 0 * owners[:1])

    def precision(self, variance: Float[Either, " T"]) -> Float[Either, "1 p"]:
        """The ridge on each coefficient."""
        return (1 / variance[None]) @ self.owners

    def cost(self, variance: Float[Either, " T"], coef: Float[Either, "rows p"]) -> Float[Either, " rows"]:
        """What the ridge takes off the log-likelihood."""
        return 0.5 * (self.precision(variance) * (coef - self.anchor) ** 2).sum(axis=1)

    def drawn(
        self, variance: Float[Either, " T"], noise: Float[Either, "rows p"], around: Either
    ) -> "Shrinkage":
        """A replicate's prior, with its mean drawn from the prior, so that intervals allow for the shrinkage."""
        return self._replace(anchor=around + noise * (variance[None] ** 0.5 @ self.owners))

    def estimate(
        self, at: Quadratic, variance: Float[Either, " T"], unit: Either = 1.0
    ) -> Float[Either, " T"]:
        """The variances that maximise the marginal likelihood of each row's quadratic, by MacKay's rule."""
        xp = namespace(at.center)
        is_owned = self.owners.sum(axis=0, keepdims=True) > 0

        def step(_: object, variance: Either) -> Either:
            posterior = condition(at, xp.where(is_owned, 0, at.center), self._variances(variance, unit))
            seen = self.owners @ (posterior.score**2).sum(axis=0)
            expected = self.owners @ xp.diagonal(posterior.information, axis1=1, axis2=2).sum(axis=0)
            ratio = xp.where(expected > 0, seen / xp.where(expected > 0, expected, 1), 1)
            return (variance * ratio).clip(LEAST_VARIANCE * unit**2, GREATEST_VARIANCE * unit**2)

        if isinstance(at.center, jax.Array):
            return jax.lax.fori_loop(0, STEPS, step, variance)
        for index in range(STEPS):
            variance = step(index, variance)
        return variance

    def total_cost(
        self,
        variance: Float[Either, " T"],
        coef: Float[Either, "rows p"],
        information: Float[Either, "rows p p"],
        unit: Either = 1.0,
    ) -> Float[Either, ""]:
        """The log-likelihood at the ridge's optimum, less its value with the terms' coefficients integrated out."""
        xp = namespace(coef)
        zeros = xp.zeros_like(coef)
        flat = Quadratic(zeros, zeros[:, 0], zeros, information, zeros)
        held, free = (
            condition(flat, zeros, self._variances(each, unit)).marginal
            for each in (xp.full_like(variance, LEAST_VARIANCE**2) * unit**2, variance)
        )
        return (self.cost(variance, coef) + held - free).sum()

    def _variances(self, variance: Float[Either, " T"], unit: Either) -> Float[Either, "1 p"]:
        is_free = 1 - self.owners.sum(axis=0, keepdims=True)
        return variance[None] @ self.owners + is_free * GREATEST_VARIANCE * unit**2
