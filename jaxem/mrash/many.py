"""Many regressions of any sizes in one call."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any, NamedTuple

import jax

from jaxem.base.devices import on_cpu
from jaxem.base.keywords import check_keywords, forwards, keyword_names
from jaxem.em.runtime import stream
from jaxem.em.runtime.gathering import together
from jaxem.em.runtime.memory import budget_bytes
from jaxem.em.runtime.progress import Progress
from jaxem.errors import DataWarning, Held, held_warnings, warn
from jaxem.frontend.failure import Failure
from jaxem.mrash.fitting import fit
from jaxem.mrash.result import Fit
from jaxem.mrash.settings import Settings, check_settings

# An accelerator takes up to this many problems as one batch, or as many as have this many cells of X.
GROUP_PROBLEMS = 64
GROUP_CELLS = 2**25
_PER_PROBLEM = [
    name for name in keyword_names(fit) or () if name not in ("X", "y", "progress", "memory_budget")
]


class _Ended(NamedTuple):
    result: Fit | Failure
    warnings: Held


@forwards(_PER_PROBLEM)
def fit_many(
    problems: Iterable[Any],
    *,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
    **options: Any,
) -> Iterator[Fit | Failure]:
    """Fit a stream of regressions, such as one for each gene, on every core or device.

    Each fit equals that of `fit`, up to rounding. Problems are read only a little ahead, so a generator may make any
    number. On a CPU each core fits one at a time. A GPU takes those of similar sizes as lanes of one batch.

    `fit` gives the model and its paper.

    Args:
        problems: Pairs `(X, y)` of any sizes. A third item is a dict of that problem's own arguments of `fit`,
            such as its `covariates`.
        progress: Whether long work shows a bar. By default it does in a terminal or notebook.
        memory_budget: For all the fits in progress together. The default is half of the memory.
        **options: The arguments of `fit` that all problems share.

    Returns:
        An iterator over the fits, in the problems' order. A problem that cannot be fitted gives a `Failure` and
        a warning. Every warning names its problem's position.

    Raises:
        ValueError: A shared option is unusable.
        TypeError: An item of `problems` is neither a pair nor such a triple.

    Examples:
        >>> import numpy as np
        >>> from jaxem import mrash
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 50))
        >>> y = X[:, 0] - X[:, 1] + rng.normal(size=200)
        >>> for fit in mrash.fit_many([(X, y), (X[:, 1:], y)]):
        ...     print(f"{len(fit.coef)} columns explain {fit.pve:.2f}")
        50 columns explain 0.69
        49 columns explain 0.37
    """
    if (
        not isinstance(problems, Iterable)
        or isinstance(problems, Mapping | str)
        or hasattr(problems, "shape")
    ):
        remedy = " Pass its .values()." if isinstance(problems, Mapping) else ""
        raise TypeError(
            f"problems must be a list or a generator of pairs (X, y); got {type(problems).__name__}.{remedy}"
        )
    check_settings(**{f.name: options[f.name] for f in dataclasses.fields(Settings) if f.name in options})
    devices = stream.workers()
    bar = Progress(len(problems) if isinstance(problems, Sized) else None, progress, "fit")
    sharing = len(devices) if on_cpu() else 1  # accelerators have their own memory
    shared = {
        "keep_covariance": False,  # or a list of the fits would be as large as all their X
        **options,
        "progress": False,
        "memory_budget": max(budget_bytes(memory_budget) // sharing, 1),
    }

    def solve(problem: tuple[int, Any, Any, dict[str, Any]]) -> _Ended:
        position, X, y, own = problem
        with held_warnings() as held:
            try:
                return _Ended(fit(X, y, **{**shared, **own}), held)
            except Exception as error:
                held.append((f"It was not fitted, and a Failure takes its place. {error}", DataWarning))
                return _Ended(Failure(position, _without_frames(error)), held)

    if on_cpu():  # where each X should stay in a core's cache for its whole fit
        return _report(stream.in_order(solve, _read(problems, len(devices) > 1), devices), bar)
    groups = stream.in_order(lambda group: together(solve, group), _grouped(_read(problems, True)), devices)
    return _report(itertools.chain.from_iterable(groups), bar)


def _grouped(problems: Iterator[Any]) -> Iterator[list[Any]]:
    """Runs of problems. If reading one raises, those before it come first."""
    group = []
    cells = 0
    try:
        for problem in problems:
            group.append(problem)
            cells += math.prod(getattr(problem[1], "shape", ()))
            if len(group) == GROUP_PROBLEMS or cells >= GROUP_CELLS:
                yield group
                group = []
                cells = 0
    except Exception:
        if group:
            yield group
        raise
    if group:
        yield group


def _without_frames(error: Exception) -> Exception:
    """Its frames would keep the problem's data alive."""
    error.__cause__ = error.__context__ = None
    return error.with_traceback(None)


def _read(problems: Iterable[Any], ahead: bool) -> Iterator[tuple[int, Any, Any, dict[str, Any]]]:
    """The problems. Those read `ahead` are copied, since a generator may fill the same arrays again."""

    def keep(value: Any) -> Any:
        return (
            copy.deepcopy(value)
            if ahead and hasattr(value, "copy") and not isinstance(value, jax.Array)
            else value
        )

    for position, item in enumerate(problems):
        size = len(item) if isinstance(item, tuple | list) else None
        if size != 2 and not (size == 3 and isinstance(item[2], Mapping)):
            found = f"{type(item).__name__} of {size}" if size else type(item).__name__
            raise TypeError(
                f"Item {position} of problems must be (X, y), or (X, y, dict of arguments); it is a {found}."
            )
        own = item[2] if size == 3 else {}
        check_keywords(f"For problem {position}, fit", own, _PER_PROBLEM)
        yield position, keep(item[0]), keep(item[1]), {name: keep(value) for name, value in own.items()}


def _report(ends: Iterator[_Ended], bar: Progress) -> Iterator[Fit | Failure]:
    with bar:
        for position, (result, held) in enumerate(ends):
            for message, category in held:
                warn(f"Problem {position}: {message}", category)
            bar.update(1)
            yield result
