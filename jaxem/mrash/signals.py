"""Credible sets: groups of correlated variants that each hold one effect.

A signal begins at the variant that most often has an effect. It grows by the variant that has one in the most
draws where no member yet does, among those correlated with all the members. So the share of draws that the first
few members cover is the posterior probability that they hold an effect, and any level cuts a set from that order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxem.frontend.results import Record, record

# Any two variants of a set have at least this absolute correlation, as in SuSiE.
LEAST_PURITY = 0.5
LOWEST_LEVEL = 0.5
# No signal begins at a variant that has an effect in less than this share of the draws.
LEAST_LEAD = 0.005

# From a place among some variants to its correlations with them all.
Correlations = Callable[[int], np.ndarray]


@record("mrash.Signal")
class Signal(Record):
    """Variants in the order in which they join a set, with the set's coverage and purity once each has."""

    variants: np.ndarray
    coverage: np.ndarray
    purity: np.ndarray

    def size(self, level: float) -> int:
        """How many variants the credible set has, or 0 if they all fall short of the level."""
        return int(np.argmax(self.coverage >= level)) + 1 if self.coverage[-1] >= level else 0


class _Member(NamedTuple):
    place: int
    draws: np.ndarray  # those that it was the first to cover
    purity: float


def _grow(lead: int, draws: list[np.ndarray], n_draws: int, correlations: Correlations) -> list[_Member]:
    """The members of the signal that begins here, or none if it cannot reach the lowest level."""
    closeness = np.abs(correlations(lead))
    near = np.flatnonzero(closeness >= LEAST_PURITY)
    theirs = [draws[place] for place in near.tolist()]
    counts = list(map(len, theirs))
    if sum(counts) < LOWEST_LEVEL * n_draws:
        return []
    uncovered = np.zeros((len(near), n_draws), bool)
    uncovered[np.repeat(np.arange(len(near)), counts), np.concatenate(theirs)] = True
    if uncovered.any(axis=0).mean() < LOWEST_LEVEL:
        return []
    members = []
    closeness = closeness[near]
    gains = np.array(counts)
    best = int(np.searchsorted(near, lead))
    while gains[best]:
        covered = np.flatnonzero(uncovered[best])
        members.append(_Member(near[best], covered, closeness[best]))
        closeness = np.minimum(closeness, np.abs(correlations(near[best])[near]))
        gains = np.where(closeness >= LEAST_PURITY, gains - uncovered[:, covered].sum(axis=1), 0)
        uncovered[:, covered] = False
        best = int(gains.argmax())
    return members if sum(len(member.draws) for member in members) >= LOWEST_LEVEL * n_draws else []


def find_signals(largest: np.ndarray, correlate: Callable[[np.ndarray], Correlations]) -> tuple[Signal, ...]:
    """From the places of each draw's effects, which −1 pads. No effect counts for two signals."""
    rows, slots = np.nonzero(largest >= 0)
    variants, places, counts = np.unique(largest[rows, slots], return_inverse=True, return_counts=True)
    if not len(variants):
        return ()
    draws = np.split(rows[np.argsort(places, kind="stable")], np.cumsum(counts)[:-1])
    correlations = correlate(variants)
    signals = []
    for lead in np.argsort(-counts, kind="stable").tolist():
        if len(draws[lead]) < max(LEAST_LEAD * len(largest), 1):
            continue
        if members := _grow(lead, draws, len(largest), correlations):
            for member in members:
                draws[member.place] = np.setdiff1d(draws[member.place], member.draws, assume_unique=True)
            signals.append(
                Signal(
                    variants=variants[[member.place for member in members]],
                    coverage=np.cumsum([len(member.draws) for member in members]) / len(largest),
                    purity=np.minimum.accumulate(np.minimum([member.purity for member in members], 1)),
                )
            )
    return tuple(signals)
