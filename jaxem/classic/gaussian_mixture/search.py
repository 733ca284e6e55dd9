"""The search for the best start. Every start of every number of components is a lane."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxem.base.numerics import choose
from jaxem.base.status import is_sound
from jaxem.classic.common.centers import Data
from jaxem.classic.gaussian_mixture.model import Params
from jaxem.classic.gaussian_mixture.padding import Padded
from jaxem.em.result import Result, arrange
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.lanes import Inputs, run_lanes
from jaxem.em.runtime.options import RunOptions
from jaxem.em.verdicts import rank_starts, require_sound, take_start


class _Starts(Job):
    """A lane is a number of components, the number of a start, and any parameters given for start 0."""

    data: Data
    key: PRNGKeyArray
    only_given: bool = eqx.field(static=True)

    def begin(self, lane: tuple[Array, Array, Params | None]) -> tuple[Data, Params]:
        count, number, given = lane
        if given is not None and self.only_given:
            return self.data, given
        params = self.model.with_components(count).init(self.data, jax.random.fold_in(self.key, number))
        return self.data, params if given is None else choose(number == 0, given, params)


@dataclasses.dataclass(frozen=True)
class Search:
    """How the best start is found, on padded data. `given` is the user's start, if there is one.

    With a `search_tol` above 0, only the start that leads at that tolerance goes on to the end.
    """

    model: Padded
    data: Data
    given: Params | None
    n_starts: int
    key: PRNGKeyArray
    options: RunOptions
    search_tol: float

    def run(self, counts: Sequence[int]) -> list[Result]:
        """The best run for each number of components, at its true size. Collapse is allowed as a last resort."""
        found = dict(zip(counts, self._best(counts), strict=True))
        if failed := [count for count, run in found.items() if not is_sound(run.status)]:
            lenient = dataclasses.replace(self, model=self.model.allowing_collapse())
            found.update(zip(failed, lenient._best(failed), strict=True))
        for count, run in found.items():
            assert run.starts is not None
            require_sound(run.starts.status)
            found[count] = run._replace(params=self.model.with_components(count).trim(run.params))
        return [found[count] for count in counts]

    def _best(self, counts: Sequence[int]) -> list[Result]:
        if not self.search_tol or self.n_starts == 1:
            return self._restart(counts, self.given, self.n_starts, self.options)
        # Early EM steps gain much, so SQUAREM's extra E-steps would only delay this loose stop.
        rough = self.options.but(tol=self.search_tol, accelerate=False)
        leaders = self._restart(counts, self.given, self.n_starts, rough)
        return [
            self._continue_best(count, leader) if is_sound(leader.status) else leader
            for count, leader in zip(counts, leaders, strict=True)
        ]

    def _continue_best(self, count: int, first: Result) -> Result:
        rest = self.options.but(max_iter=self.options.max_iter - int(first.n_iter))
        [last] = self._restart([count], first.params, 1, rest)
        starts = first.starts
        if not is_sound(last.status):  # a collapsing start has the highest objective, so run all to the end
            return self._restart([count], self.given, self.n_starts, self.options)[0]
        assert starts is not None
        best = rank_starts(starts.objective, starts.status)[0]
        n_iter = first.n_iter + last.n_iter
        starts.objective[best] = last.objective
        starts.status[best] = last.status
        starts.n_iter[best] = n_iter
        trace = np.concatenate([first.trace[: first.n_iter], last.trace])
        return last._replace(n_iter=n_iter, trace=trace, starts=starts)

    def _restart(
        self, counts: Sequence[int], given: Params | None, n_starts: int, options: RunOptions
    ) -> list[Result]:
        def make(lanes: np.ndarray) -> Any:
            candidate, number = np.divmod(lanes.astype(np.int32), n_starts)
            copies = jax.tree.map(lambda leaf: np.repeat(leaf[None], len(lanes), axis=0), given)
            return np.array(counts, np.int32)[candidate], number, copies

        job = _Starts(self.model, self.data, self.key, only_given=given is not None and n_starts == 1)
        ends = arrange(run_lanes(job, Inputs(len(counts) * n_starts, make), options), len(counts), n_starts)
        best = take_start(ends, rank_starts(ends.objective, ends.status)[:, 0])
        return [jax.tree.map(lambda leaf, row=row: leaf[row], best) for row in range(len(counts))]
