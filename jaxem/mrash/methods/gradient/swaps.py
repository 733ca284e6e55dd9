"""Moves from one local optimum of the ELBO to a better one, made of ordinary evaluations.

Among correlated columns a mean-field fit gives an effect to one of them, and no small step hands it on.
So once a climb has levelled off, each large effect in turn is removed. The next evaluation shows which column
would best take it up; that column gets it, the climb resumes, and the result is kept if it is higher.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxem.base.numerics import choose
from jaxem.mrash.methods.gradient.objective import Evaluation, Point

# What the next evaluation is of: a climb, a point without one effect, a swap, or the last climb.
CLIMBING, REMOVED, SWAPPED, FINAL = range(4)
# Optima are compared when they are within about this many nats of their tops. At 0.1 some are misjudged.
ROUGH_TOL = 1e-2
# A swap that costs more nats than this at once seldom recovers.
HOPELESS = 4.0
# Effects below this many standard errors are shared out smoothly, and need no swap.
SMALLEST_EFFECT = 0.7
# A partner's correlation lies between these: below it cannot stand in, and above it is a duplicate.
WEAKEST = 0.3
STRONGEST = 0.999


class Optimum(NamedTuple):
    """The top of a climb."""

    point: Point  # in the compound form
    grid: Float[Array, " K"]
    elbo: Float[Array, ""]
    effects: Float[Array, " p"]  # in standard errors
    estimates: Float[Array, " p"]


class Search(NamedTuple):
    """The best optimum so far, and which moves from it have been tried."""

    phase: Int[Array, ""]
    best: Optimum
    tried: Bool[Array, " p"]
    column: Int[Array, ""]  # whose effect was removed last
    n_moves: Int[Array, ""]

    @classmethod
    def begin(cls, point: Point, grid: Array) -> "Search":
        zeros = jnp.zeros_like(point.columns)
        best = Optimum(point, grid, jnp.asarray(-jnp.inf, grid.dtype), zeros, zeros)
        return cls(jnp.int32(CLIMBING), best, zeros > 0, jnp.int32(0), jnp.int32(0))

    def advance(
        self, at: Evaluation, grid: Array, levelled: Array, n_swaps: int
    ) -> tuple["Search", Bool[Array, ""], tuple[Point, Array]]:
        """The next state, whether the climb is broken off, and if so the point and grid to go to."""
        sigma = jnp.sqrt(at.sigma2)
        index = jnp.arange(len(self.tried), dtype=jnp.int32)
        removed = self.phase == REMOVED
        climbing = (self.phase == CLIMBING) | (self.phase == SWAPPED)
        correlations = jnp.abs(
            (at.estimates - self.best.estimates) / (sigma * self.best.effects[self.column])
        )
        suitable = (correlations > WEAKEST) & (correlations < STRONGEST)
        appeal = jnp.where(suitable, at.estimates**2 - self.best.estimates**2, 0)
        swaps = removed & (appeal.max() > 0)
        swapped = jnp.where(index == _argmax(appeal), at.estimates, at.compound.columns)

        ended = (climbing & levelled) | (removed & ~swaps & (at.elbo <= self.best.elbo))
        ended |= (self.phase == SWAPPED) & (at.elbo < self.best.elbo - HOPELESS)
        here = Optimum(at.compound, grid, at.elbo, at.effects / sigma, at.estimates)
        best = choose(ended & (at.elbo > self.best.elbo), here, self.best)

        sizes = jnp.where(self.tried, 0, jnp.abs(best.effects))
        largest = _argmax(sizes)
        revives = self.n_moves == 0
        removes = ~revives & (self.n_moves <= n_swaps) & (sizes.max() > SMALLEST_EFFECT)
        chosen = ended & removes & (index == largest)
        following = best.point._replace(columns=jnp.where(chosen, 0, best.point.columns))
        following = choose(revives, _revived(best), following)

        phase = jnp.where(swaps, SWAPPED, jnp.where(self.phase == FINAL, FINAL, CLIMBING))
        phase = jnp.where(ended, jnp.where(revives, CLIMBING, jnp.where(removes, REMOVED, FINAL)), phase)
        column = jnp.where(ended, largest, self.column)
        n_moves = self.n_moves + ended.astype(jnp.int32)
        after = Search(phase.astype(jnp.int32), best, self.tried | chosen, column, n_moves)
        target = choose(swaps, (at.compound._replace(columns=swapped), grid), (following, best.grid))
        return after, swaps | ended, target


def _argmax(values: Float[Array, " p"]) -> Int[Array, ""]:
    """As two plain reductions. XLA's own compares pairs of a value and its place, one at a time."""
    places = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.min(jnp.where(values == values.max(), places, len(values) - 1))


def _revived(best: Optimum) -> Point:
    """The first move. A weight of 0 is stationary even where it should grow, so share out one column."""
    squares = best.point.amplitudes**2
    columns = jnp.maximum(jnp.sum(best.estimates != 0, dtype=squares.dtype), 1)  # padding has no estimate
    amplitudes = jnp.sqrt(squares / squares.sum() + 1 / (columns * len(squares)))
    return best.point._replace(columns=best.estimates, amplitudes=amplitudes)
