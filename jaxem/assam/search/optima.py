"""The search over starts and numbers of archetypes. Every pair, in every fold, is a lane of one compiled program."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxem.assam.quadratic import steps
from jaxem.assam.quadratic.approximation import Data
from jaxem.assam.quadratic.penalties import clip
from jaxem.assam.search.lanes import FEW_LANES, ArchetypeJob, Optimum, Quadratics
from jaxem.base.devices import on_cpu
from jaxem.base.numerics import choose
from jaxem.base.status import Status, is_sound
from jaxem.em.result import Result, arrange, put, stack, take
from jaxem.em.runtime.lanes import Inputs
from jaxem.em.runtime.progress import Progress
from jaxem.em.runtime.sizes import pad
from jaxem.em.step import State
from jaxem.em.verdicts import rank_starts, require_sound, take_start
from jaxem.glm.special import Either, namespace

SAME_OPTIMUM = 0.01  # starts that end within this many nats of each other found the same optimum
KEPT_OPTIMA = 4  # exact SAM starts from each, since its best optimum need not lie by asSAM's best
# A start is given up when it trails the best of the earlier ones by this many times its latest gain.
HOPELESS = 300
# So many starts run first. Each later wave doubles the count, and has the best of all the earlier ones to beat.
FIRST_WAVE = 2


class Given(NamedTuple):
    """A start of the user's, on the working scale. Memberships, (K, J), come with an earlier fit."""

    coef: Either
    mixing: Either
    membership: Either | None = None


class _Search(ArchetypeJob):
    key: PRNGKeyArray
    given: Given | None
    to_beat: Float[Either, " K+1"]  # for each number of archetypes; −inf lets all its starts run to the end

    def tolerance(self, data: Data, state: State, tol: Array) -> Array:
        assert data.active is not None
        to_beat = jnp.asarray(self.to_beat)[data.active.sum()]
        return jnp.maximum(tol, jnp.where(to_beat > state.objective, to_beat - state.objective, 0) / HOPELESS)

    def begin(self, lane: PyTree) -> tuple[Data, steps.Params]:
        n_active, start, own = lane
        data, given = own or (self.data, self.given)  # folds bring their own
        assert data is not None
        data = dataclasses.replace(data, active=jnp.arange(self.model.n_archetypes) < n_active)
        params = self.model.init(data, jax.random.fold_in(self.key, start))
        if given is None:
            return data, params
        coef, mixing, membership = given
        first = steps.settle(data, clip(coef, data.bounds), mixing)
        if membership is not None:
            first = first._replace(own=steps.best_own(data, membership.T @ first.coef))
        return data, choose(start == 0, first, params)


def search(
    folds: Sequence[Quadratics],
    counts: Sequence[int],
    inits: Sequence[str | Given],
    n_starts: int,
    key: PRNGKeyArray,
    needs_runners_up: bool = False,
) -> list[list[list[Optimum]]]:
    """For each fold and number of archetypes, the best few distinct optima, best first.

    `inits` holds a `Given` for each fold, or the name of a kind of start. Unless the caller
    `needs_runners_up`, hopeless starts may stop early, with the status `MAX_ITER`.

    Raises:
        FitError: In some fold every start failed, for every number.
    """
    first = folds[0]
    shape = (len(folds), len(counts), n_starts)
    # A lone start of the user's needs no K-medoids compiled.
    start = inits[0] if isinstance(inits[0], str) else "kmedoids" if n_starts > 1 else "random"
    own = [(fold.data, _filled(fold, init)) for fold, init in zip(folds, inits, strict=True)]
    data, given = own[0] if len(folds) == 1 else (None, None)

    def describe(lanes: np.ndarray) -> PyTree:
        fold, count, start = np.unravel_index(lanes, shape)
        brought = stack(own[f] for f in fold) if data is None else None
        return np.asarray(counts, np.int32)[count], start.astype(np.int32), brought

    job = _Search(
        first.model(start), data, key, given, first.cast(np.full(first.sizes.archetypes + 1, -np.inf))
    )
    every_lane = Inputs(math.prod(shape), describe)
    # Lanes of one batch would wait for each other anyway, and `tol=0` asks for every iteration.
    one_by_one = on_cpu() and every_lane.n_lanes <= FEW_LANES
    if one_by_one and len(folds) == 1 and first.options.tol > 0 and not needs_runners_up:
        lanes = _in_waves(first, job, describe, counts, n_starts)
    else:
        lanes = first.run(job, every_lane)
    lanes = arrange(lanes, *shape)
    found = []
    for f, fold in enumerate(folds):
        require_sound(lanes.status[f])
        ends = (take(lanes, (f, c)) for c in range(len(counts)))
        found.append([_best(fold, fold.trim(end, count)) for end, count in zip(ends, counts, strict=True)])
    return found


def _in_waves(
    quadratics: Quadratics,
    job: _Search,
    describe: Callable[[np.ndarray], PyTree],
    counts: Sequence[int],
    n_starts: int,
) -> Result:
    """All the lanes' ends. What a start must beat depends only on its number, so cores cannot change the answer."""
    numbers = np.arange(len(counts) * n_starts).reshape(len(counts), n_starts)
    quiet = dataclasses.replace(quadratics, options=quadratics.options.but(progress=False))
    to_beat = job.to_beat.copy()
    ends = None
    done = 0
    with Progress(numbers.size, quadratics.options.progress) as bar:
        while done < n_starts:
            wave = numbers[:, done : max(FIRST_WAVE, 2 * done)]
            lanes = wave.ravel()
            inputs = Inputs(len(lanes), lambda some, lanes=lanes: describe(lanes[some]))
            found = quiet.run(dataclasses.replace(job, to_beat=to_beat.copy()), inputs)
            gaps = np.repeat(to_beat[list(counts)], wave.shape[1]) - np.nan_to_num(found.objective)
            found.status[(found.status == Status.CONVERGED) & (gaps > SAME_OPTIMUM)] = Status.MAX_ITER
            reached = np.where(is_sound(found.status), found.objective, -np.inf).reshape(wave.shape)
            np.maximum.at(to_beat, list(counts), reached.max(axis=1))
            ends = put(take(found, np.zeros(numbers.size, int)) if ends is None else ends, lanes, found)
            done += wave.shape[1]
            bar.update(len(lanes))
    assert ends is not None
    return ends


def _filled(quadratics: Quadratics, init: str | Given) -> Given | None:
    if isinstance(init, str):
        return None
    n_species, _, d, k = quadratics.sizes
    membership = None if init.membership is None else pad(init.membership, k, n_species)
    return quadratics.cast(Given(pad(init.coef, k, d), pad(init.mixing, k), membership))


def rank_optima(ends: Result) -> tuple[Int[Either, " starts"], Bool[Either, " starts"]]:
    """The starts from the best down, and whether each of those is sound and the first to find its optimum."""
    ranked = rank_starts(ends.objective, ends.status)
    with np.errstate(invalid="ignore"):  # failed starts may have infinite objectives
        drops = namespace(ranked).diff(ends.objective[ranked], prepend=np.inf)
    return ranked, is_sound(ends.status[ranked]) & (drops < -SAME_OPTIMUM)


def distinct(ends: Result) -> np.ndarray:
    """One sound start for each optimum that the starts found, best first."""
    ranked, is_distinct = rank_optima(ends)
    return ranked[is_distinct]


def _best(quadratics: Quadratics, ends: Result) -> list[Optimum]:
    return [quadratics.solution(take_start(ends, lane)) for lane in distinct(ends)[:KEPT_OPTIMA]]
