"""Penalty paths. Every strength is a lane that starts from the unpenalised fit."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxem.assam.quadratic.approximation import Data
from jaxem.assam.quadratic.penalties import Penalty, path_weights
from jaxem.assam.quadratic.steps import Params
from jaxem.assam.search.lanes import ArchetypeJob, Optimum, Quadratics
from jaxem.base.status import status_names
from jaxem.em.runtime.sizes import pad, trim
from jaxem.em.verdicts import rank_starts, require_sound, take_start

T = TypeVar("T")

N_STRENGTHS = 60  # neighbours then differ by about a fifth over the usual five orders of magnitude
LEAST_CURVATURE = 1e-6  # of the weakest species' information: what an empty archetype is credited with


@dataclasses.dataclass(frozen=True)
class Path(Generic[T]):
    """A path and the point chosen on it."""

    best: T
    strength: float
    table: pd.DataFrame
    slopes: Float[np.ndarray, "strengths K d"]
    curvature: Float[np.ndarray, "K d"]

    def fields(
        self, kind: str | None, order: np.ndarray, in_user_units: Callable[[np.ndarray], np.ndarray]
    ) -> dict[str, Any]:
        """The fields of a penalised `Fit`, whose archetypes are in this order."""
        return {
            "penalty": kind,
            "strength": self.strength,
            "path": self.table,
            "path_coef": in_user_units(self.slopes[:, order]),
            "curvature": self.curvature[order],
        }


class _Path(ArchetypeJob):
    start: Params
    curvature: Float[Array, "K d"]
    kind: str = eqx.field(static=True)

    def begin(self, lane: Float[Array, ""]) -> tuple[Data, Params]:
        assert self.data is not None
        return dataclasses.replace(self.data, penalty=Penalty(self.kind, lane, self.curvature)), self.start


def plan_path(
    kind: str,
    strengths: np.ndarray | None,
    slopes: Float[np.ndarray, "K d"],
    membership: Float[np.ndarray, "J K"],
    information: Float[np.ndarray, "J d"],
    score_at_zero: Float[np.ndarray, "J d"],
) -> tuple[np.ndarray, Float[np.ndarray, "K d"]]:
    """The strengths, as given or a path of our own, and the penalty's curvature, from the unpenalised fit.

    `information` is each species' on each slope, and `score_at_zero` its gradient where all slopes are 0.
    """
    least = information.min(axis=0)
    curvature = np.maximum(membership.T @ information, LEAST_CURVATURE * least)
    if strengths is None:
        gradient = np.maximum(np.abs(membership.T @ score_at_zero), np.abs(curvature * slopes))
        # An empty archetype has almost no information, and would stretch the path to no purpose.
        strengths = path_weights(kind, gradient, np.maximum(curvature, least), N_STRENGTHS) / len(membership)
    return strengths, curvature


def choose_strength(
    strengths: np.ndarray,
    scores: list[dict[str, Any]],
    slopes: np.ndarray,
    status: np.ndarray,
    criterion: str,
) -> tuple[pd.DataFrame, int]:
    """The table of a path, and its sound row with the lowest `criterion`."""
    require_sound(status, "penalty strength")
    table = pd.DataFrame(scores)
    table.insert(0, "strength", strengths)
    table.insert(1, "n_nonzero", np.count_nonzero(slopes, axis=(1, 2)))
    table["status"] = list(status_names(status))
    return table, rank_starts(-table[criterion].to_numpy(), status)[0]


def follow_path(
    quadratics: Quadratics, free: Optimum, kind: str, strengths: np.ndarray | None, criterion: str
) -> Path[Optimum]:
    """Fit at every strength, or along a path of our own, and keep the lowest `criterion`."""
    count, d = free.slopes.shape
    n_species = len(free.own)
    information = trim(np.diagonal(quadratics.data.profile, axis1=1, axis2=2), n_species, d)
    score_at_zero = trim(quadratics.data.score_at_zero, n_species, d)
    strengths, curvature = plan_path(kind, strengths, free.slopes, free.posterior, information, score_at_zero)
    start = quadratics.params(free.slopes, free.own, free.mixing)
    filled = quadratics.cast(pad(curvature, quadratics.sizes.archetypes, quadratics.sizes.slopes, fill=1))
    job = _Path(quadratics.model(), quadratics.with_count(count), start, filled, kind)
    lanes = quadratics.trim(quadratics.run(job, quadratics.cast(strengths * n_species)), count)

    ends = [quadratics.solution(take_start(lanes, lane)) for lane in range(len(strengths))]
    slopes = np.stack([end.slopes for end in ends])
    scores = [quadratics.scores(end) for end in ends]
    table, best = choose_strength(strengths, scores, slopes, lanes.status, criterion)
    chosen = ends[best]._replace(run={**ends[best].run, "starts": free.run["starts"]})
    return Path(chosen, float(strengths[best]), table, slopes, curvature)
