"""Chains as lanes, which set out from the ends of a batch's variational fits."""

from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxem.base.status import Status, is_sound
from jaxem.em.result import Result, arrange, shorten, take
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.lanes import Inputs, run_lanes
from jaxem.em.runtime.options import RunOptions
from jaxem.em.runtime.sizes import capacity
from jaxem.em.step import State
from jaxem.em.verdicts import rank_starts
from jaxem.mrash.arrangements.arrangement import Group
from jaxem.mrash.job import DETAILS, Lane, Regressions
from jaxem.mrash.methods.gibbs.chain import CLEAR, Chain, Target
from jaxem.mrash.methods.gibbs.pooling import DRAWS, pool
from jaxem.mrash.methods.variational import Outcome
from jaxem.mrash.settings import Settings

# Unless all are asked for, a fit keeps about this many draws of the coefficients, for their intervals.
KEPT_DRAWS = 160
# A draw has room for this many of its largest effects, or for so many times the variational fit's clear ones.
FEWEST_LARGEST = 32
LARGEST_ROOM = 3


class ChainLane(NamedTuple):
    own: PyTree
    origin: Outcome
    stream: np.ndarray
    stride: np.ndarray


class Chains(Job):
    """Chains of the problems of some `Regressions`."""

    start_counts: ClassVar[bool] = True

    regressions: Regressions

    def begin(self, lane: ChainLane) -> tuple[Target, Chain]:
        data = self.regressions.data(Lane(lane.own, None, None, None))
        target = Target(data, lane.origin, lane.stream, lane.stride)  # type: ignore[arg-type]
        return target, self.model.init(target)

    def finish(self, target: Target, state: State) -> dict[str, Array]:
        return self.model.report(target, state.stepped)


def sample(
    job: Regressions,
    group: Group,
    ends: Result,
    n_responses: int,
    settings: Settings,
    options: RunOptions,
    key: PRNGKeyArray,
) -> Result:
    """A group's `ends`, with the posterior's estimates and the chains' status in place of the variational ones.

    A response's starts share the chains of the best. Every other problem has random numbers of its own.
    """
    origins = ends.params.pop("_outcome")
    repeats, responses = np.divmod(group.problems, n_responses)
    numbers = responses if job.detailed else group.problems
    chosen, sources = _choose(ends, repeats, are_starts=job.detailed)
    n_chains = settings.n_chains
    assert n_chains is not None
    n_kept = n_largest = 0
    if job.detailed:
        n_kept = min(settings._draws, settings._draws if settings.keep_draws else -(-KEPT_DRAWS // n_chains))
        n_largest = capacity(LARGEST_ROOM * _count_clear(take(ends.params, chosen)), FEWEST_LARGEST)
    sampler = settings._sampler(key, n_kept, n_largest)

    def run(places: np.ndarray, stride: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
        def make(lanes: np.ndarray) -> ChainLane:
            own = places[lanes // n_chains]
            streams = np.stack([numbers[own], lanes % n_chains], axis=1)
            strides = np.full(len(lanes), stride, np.int32)
            return ChainLane(group.own(own), take(origins, own), streams.astype(np.int32), strides)

        chains = run_lanes(
            Chains(sampler, job),
            Inputs(len(places) * n_chains, make),
            options.but(tol=1.0, max_iter=stride * sampler.n_steps + 1, accelerate=False),
            width=group.width,
            keep_trace=False,
        )
        chains = arrange(chains, len(places), n_chains)
        with np.errstate(all="ignore"):  # a failed lane's values mean nothing
            fields, status = pool(chains.params)
        return fields, np.where(is_sound(chains.status).all(axis=1), status, Status.NON_FINITE)

    fields, status = run(chosen, 1)
    for stride in settings._strides[1:]:
        if (again := np.flatnonzero((status == Status.MAX_ITER) & is_sound(ends.status[chosen]))).size:
            longer, status[again] = run(chosen[again], stride)
            for name, values in longer.items():
                fields[name][again] = values
    # The variant comes first, as in other fields.
    fields["effect_draws"] = np.moveaxis(fields["effect_draws"], -1, 1)
    unwanted = () if job.detailed else (*DETAILS, *DRAWS, "rhat", "ess")
    fields = {name: values[sources] for name, values in fields.items() if name not in unwanted}
    status = np.where(is_sound(ends.status), status[sources], ends.status).astype(ends.status.dtype)
    return shorten(ends._replace(params=ends.params | fields, status=status), group.lengths)


def _choose(ends: Result, repeats: np.ndarray, are_starts: bool) -> tuple[np.ndarray, np.ndarray]:
    """The problems to sample, and which of those serves each problem."""
    places = np.arange(len(repeats))
    if not are_starts:
        return places, places
    objective, status, places = (
        part.reshape(repeats.max() + 1, -1).T for part in (ends.objective, ends.status, places)
    )
    responses = np.arange(len(places))
    return places[responses, rank_starts(objective, status)[:, 0]], np.resize(responses, len(repeats))


def _count_clear(fields: dict[str, np.ndarray]) -> int:
    effects = (fields["coef"] - fields.get("background_coef", 0)) * fields["column_norms"]
    return int(np.sum(effects**2 > CLEAR**2 * fields["sigma2"][:, None], axis=1).max())
