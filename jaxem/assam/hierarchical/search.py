"""The search for the best prior, in three rounds of lanes that cover every fold.

1. One archetype is fitted on the true likelihood. Its prior keeps every species' mode finite.
2. Every start at every K runs on the species' quadratics at those modes, at no cost in sites.
3. The best of each K are finished on the true likelihood.

The variances of curves and of traits' effects are estimated after rough runs of the first round, and after the second.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxem.assam.hierarchical import ascent, starts
from jaxem.assam.hierarchical.layout import Layout, lay_out
from jaxem.assam.hierarchical.model import FROM_AFAR, FROM_NEAR, Model, Params
from jaxem.assam.hierarchical.prior import Data, Prior, Starts
from jaxem.assam.hierarchical.shared import ROUGH_RUNS, ROUGH_TOL, Renewal, renew
from jaxem.assam.search.arguments import Choices
from jaxem.assam.search.lanes import FEW_LANES
from jaxem.assam.search.optima import Given, distinct
from jaxem.assam.search.sizes import Sizes, arrange
from jaxem.assam.survey.reading import Survey
from jaxem.assam.terms.columns import Terms
from jaxem.assam.terms.posterior import Quadratic
from jaxem.base.numerics import choose
from jaxem.base.status import is_sound
from jaxem.em import result
from jaxem.em.result import Result, stack, take
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.lanes import Inputs, run_lanes
from jaxem.em.runtime.options import RunOptions
from jaxem.em.step import State
from jaxem.em.verdicts import rank_starts, require_sound
from jaxem.frontend.results import run_fields
from jaxem.glm.expansion import count_pair_cells
from jaxem.glm.sites import Sites, count_distinct, with_tally


class HierarchicalOptimum(NamedTuple):
    """One fitted model on the lanes' scale, in float64."""

    prior: Prior
    quadratic: Quadratic
    run: dict[str, Any]  # n_iter, status, trace and starts
    cost: float = 0.0  # as in `Renewal`


class Searched(NamedTuple):
    """What the search found in one fold."""

    layout: Layout
    sites: tuple[Sites, Terms | None]  # as its lanes take them
    optima: list[HierarchicalOptimum | None]  # for each number of archetypes; None where every start failed


class Lane(NamedTuple):
    """What a lane brings."""

    data: Data
    prior: Prior
    damping: Array | np.ndarray

    @classmethod
    def of(cls, layout: Layout, data: Data, prior: Prior, damping: float) -> "Lane":
        """A lane that starts at a trimmed prior."""
        return cls(data, layout.prior(prior), layout.cast(np.asarray(damping)))


class End(NamedTuple):
    """What a lane returns."""

    prior: Prior  # its best
    quadratic: Quadratic | None
    renewal: Renewal | None
    following: Prior | None  # one step on, under the renewed variances

    @classmethod
    def of(cls, data: Data, state: State) -> "End":
        """The end of a lane that stopped in this state."""
        prior = state.stepped.best
        stats = state.stepped.at_best
        if (renewal := renew(data, prior, stats.derivatives)) is None:
            return cls(prior, stats.quadratic, None, None)
        damping = jax.numpy.asarray(FROM_NEAR, prior.mean.dtype)
        following = ascent.propose(data, renewal.of(prior), stats.derivatives, damping).prior
        return cls(prior, stats.quadratic, renewal, following)


class FromPriors(Job):
    """Lanes that each bring a `Lane`."""

    def begin(self, lane: Lane) -> tuple[Data, Params]:
        return lane.data, self.model.start_at(*lane)

    def loops_over_products(self, data: Data) -> bool:
        width = data.quadratic.center.shape[2]
        return data.sites is not None and not count_pair_cells(data.sites.X.shape[0], width)

    def finish(self, data: Data, state: State) -> End:
        return End.of(data, state)


class _Screen(FromPriors):
    key: PRNGKeyArray

    def begin(self, lane: tuple[Data, Array, Array]) -> tuple[Data, Params]:  # type: ignore[override]
        data, start, is_given = lane
        assert data.starts is not None
        drawn = self.model.init(data, jax.random.fold_in(self.key, start)).prior
        prior = choose(is_given, data.starts.base, drawn)
        return data._replace(starts=None), self.model.start_at(data, prior, FROM_AFAR)


def run_batch(
    job: Job,
    n_lanes: int,
    describe: Callable[[int], PyTree],
    options: RunOptions,
    driver: Callable[..., Result] = run_lanes,
) -> Result:
    """Run the lanes that `describe` makes, in batches as wide as suit the device, like those of a plain fit."""

    def make(lanes: np.ndarray) -> PyTree:
        return stack(describe(int(lane)) for lane in lanes)

    width = 1 if n_lanes <= FEW_LANES else None  # only a CPU heeds it
    return driver(job, Inputs(n_lanes, make), options.but(accelerate=False), width=width)


def search(surveys: Sequence[Survey], inits: Sequence[str | Given], choices: Choices) -> list[Searched]:
    """Each fold's best optimum for each number of archetypes."""
    counts = choices.counts
    guesses = [lay_out(survey, max(counts), choices.bounds) for survey in surveys]
    n_distinct = [count_distinct(survey.family, survey.sites) for survey in surveys]
    folds = []
    for survey, (layout, _, _) in zip(surveys, guesses, strict=True):
        sites, terms = layout.sites(survey.sites, survey.terms)
        sites = with_tally(sites, max(n_distinct) if all(n_distinct) else 0)
        folds.append(Searched(layout, (sites, terms), [None] * len(counts)))

    def finish(lanes: list[tuple[Searched, Prior, Quadratic]], damping: float, tol: float = 0) -> Result:
        def describe(lane: int) -> Lane:
            (layout, sites, _), prior, quadratic = lanes[lane]
            return Lane.of(layout, layout.data(quadratic, len(prior.mean), sites), prior, damping)

        options = choices.options.but(tol=max(choices.options.tol, tol))
        return run_batch(FromPriors(Model(surveys[0].family)), len(lanes), describe, options)

    lanes = [(fold, *guess[1:]) for fold, guess in zip(folds, guesses, strict=True)]
    damping = FROM_AFAR
    for _ in range(ROUGH_RUNS if folds[0].layout.curves or folds[0].layout.traits else 0):
        ends = finish(lanes, damping, ROUGH_TOL)
        damping = FROM_NEAR
        for index, fold in enumerate(folds):
            require_sound(ends.status[index : index + 1])
            _, quadratic, _, prior = take(ends.params, index)
            lanes[index] = (
                fold,
                fold.layout.trim_prior(prior, 1),
                fold.layout.trim_quadratic(quadratic, 1),
            )
    ends = finish(lanes, damping)
    singles = []
    for index, fold in enumerate(folds):
        require_sound(ends.status[index : index + 1])
        singles.append(best_of(fold.layout, take(ends, [index]), 1))
        if counts[0] == 1:
            fold.optima[0] = singles[-1]
    if max(counts) == 1:
        return folds

    quadratics = [starts.pooled(one.quadratic, np.ones_like(one.quadratic.value)) for one in singles]
    problems = list(itertools.product(range(len(folds)), [count for count in counts if count > 1]))
    screened = _screen(folds, singles, quadratics, inits, problems, choices)
    lanes = []
    owners = []
    for problem, (index, count) in enumerate(problems):
        chosen = [
            take(screened.params, (problem, start))
            for start in distinct(take(screened, problem))[: starts.FINISHED]
        ]
        for prior, _, renewal, _ in chosen:
            # All take the first one's variances, so that their objectives compare.
            prior = prior if renewal is None else chosen[0].renewal.of(prior)
            lanes.append((folds[index], folds[index].layout.trim_prior(prior, count), quadratics[index]))
            owners.append(problem)
    if lanes:
        ends = finish(lanes, FROM_NEAR)
    for problem, (index, count) in enumerate(problems):
        mine = take(ends, np.flatnonzero(np.equal(owners, problem)))
        tried = result.Starts(screened.objective[problem], screened.status[problem], screened.n_iter[problem])
        if is_sound(mine.status).any():
            folds[index].optima[counts.index(count)] = best_of(folds[index].layout, mine, count, tried)
        elif len(counts) == 1:
            require_sound(mine.status if mine.status.size else tried.status)
    return folds


def best_of(
    layout: Layout, ends: Result, count: int, tried: result.Starts | None = None
) -> HierarchicalOptimum:
    """The best of these lanes. `tried` is how the starts ended, if they were other lanes."""
    best = take(ends, rank_starts(ends.objective, ends.status)[0])
    prior, quadratic, renewal, _ = best.params
    run = run_fields(best._replace(starts=tried or result.Starts(ends.objective, ends.status, ends.n_iter)))
    cost = 0.0 if renewal is None else float(renewal.cost)
    return HierarchicalOptimum(
        layout.trim_prior(prior, count), layout.trim_quadratic(quadratic, count), run, cost
    )


def _screen(
    folds: list[Searched],
    singles: list[HierarchicalOptimum],
    quadratics: list[Quadratic],
    inits: Sequence[str | Given],
    problems: list[tuple[int, int]],
    choices: Choices,
) -> Result:
    """Every start on the quadratics, for each problem: a fold and a K. The results have those two axes."""
    datas = [
        _with_starts(fold.layout, single.prior, quadratic, init)
        for fold, single, quadratic, init in zip(folds, singles, quadratics, inits, strict=True)
    ]

    def describe(lane: int) -> tuple[Data, np.int32, np.bool_]:
        problem, start = divmod(lane, choices.n_starts)
        fold, count = problems[problem]
        data = datas[fold]
        assert data.starts is not None
        active = np.arange(len(data.active)) < count
        points = dataclasses.replace(data.starts.points, active=active)
        data = data._replace(active=active, starts=data.starts._replace(points=points))
        return data, np.int32(start), np.bool_(start == 0 and isinstance(inits[fold], Given))

    job = _Screen(Model(by_medoids=not isinstance(inits[0], str) or inits[0] == "kmedoids"), choices.key)
    ends = run_batch(job, len(problems) * choices.n_starts, describe, choices.options)
    return result.arrange(ends, len(problems), choices.n_starts)


def _with_starts(layout: Layout, single: Prior, quadratic: Quadratic, init: str | Given) -> Data:
    """One fold's data for the starts. A start of the user's takes the place of the base prior."""
    n_species, count, p, _ = layout.capacities
    data = layout.data(quadratic, count)
    slopes = starts.shrunken_slopes(
        layout.community(quadratic, single).posterior, layout.n_own, len(layout.scale)
    )
    points = arrange(*slopes, 0, Sizes(n_species, 0, p, count), data.shift.dtype)
    base = starts.narrowed(single, layout.n_own, layout.curves)
    if isinstance(init, Given):
        own = np.tile(base.mean[:, : layout.n_own], (len(init.coef), 1))
        base = base._replace(mean=np.c_[own, init.coef / layout.unit], log_weight=np.log(init.mixing))
    return data._replace(starts=Starts(layout.prior(base), points))
