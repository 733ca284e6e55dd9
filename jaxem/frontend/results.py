"""What every result has in common: saving, a short repr, tidy tables and a summary."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, dataclass_transform

import numpy as np

from jaxem.base import text
from jaxem.base.keywords import guarded
from jaxem.base.status import Status, status_names
from jaxem.em.intervals import Intervals
from jaxem.em.result import Result

if TYPE_CHECKING:
    import pandas as pd

R = TypeVar("R", bound="Record")

KINDS: dict[str, type["Record"]] = {}
"""Every savable class, by the name under which files know it."""


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
def record(kind: str) -> Callable[[type[R]], type[R]]:
    """Make a `Record` subclass a frozen, keyword-only dataclass that can be saved.

    Args:
        kind: The class's name in saved files, such as "assam.Fit". It must never change. A field added
            later is declared with `added`, so that older files still load.
    """

    def register(cls: type[R]) -> type[R]:
        known = KINDS.get(kind, cls)
        if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
            raise ValueError(f"The kind {kind!r} already names {known.__module__}.{known.__qualname__}.")
        cls = dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)
        cls._kind = kind
        for name, method in inspect.getmembers_static(cls, inspect.isfunction):
            if not name.startswith("_"):
                setattr(cls, name, guarded(method))
        KINDS[kind] = cls
        return cls

    return register


def added(default: bool | str | None = None) -> Any:
    """A field that an earlier release lacks. At its default it is no part of the record's pickled state.

    A study knows the values that its function reads by that state, so the study's folder can still be continued.
    """
    return dataclasses.field(default=default, metadata={"added": True})


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Record:
    """Anything that `jaxem.save` can write.

    Fields hold None, bools, numbers, text, statuses, NumPy arrays, pandas frames and indexes, other records,
    and tuples, lists or dicts of those.
    """

    _kind: ClassVar[str] = "Record"

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.metadata.get("added") and type(value) is type(field.default) and value == field.default:
                state.pop(field.name, None)
        return state

    def _headline(self) -> dict[str, Any]:
        """The few facts that identify this result, for its repr and summary."""
        state = self.__getstate__()  # which lacks the added fields that are at their defaults
        return {field.name: state[field.name] for field in dataclasses.fields(self) if field.name in state}

    def _facts(self) -> dict[str, Any]:
        return self._headline()

    def __repr__(self) -> str:
        return text.one_line(self._kind, self._facts())

    def _summarise(self, table: "pd.DataFrame") -> text.Summary:
        return text.summarise(self._kind, self._facts(), table)


@record("Starts")
class Starts(Record):
    """How each start of a fit ended. With several responses, each field has a leading axis for them.

    Attributes:
        objective: Each start's final objective.
        status: Each start's `Status` code.
        n_iter: Each start's number of E-steps.
    """

    objective: np.ndarray
    status: np.ndarray
    n_iter: np.ndarray

    def _headline(self) -> dict[str, Any]:
        return {"n_starts": self.status.shape[-1], "status": text.tally(self.status)}

    def table(self) -> "pd.DataFrame":
        """One row a start, with its objective, status and number of iterations."""
        import pandas as pd

        axes = ("response", "start")[-self.status.ndim :]
        columns: dict[str, Any] = dict(
            zip(axes, np.indices(self.status.shape).reshape(len(axes), -1), strict=True)
        )
        columns["objective"] = self.objective.ravel()
        columns["status"] = list(status_names(self.status.ravel()))
        columns["n_iter"] = self.n_iter.ravel()
        return pd.DataFrame(columns)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Record):
    """The fields and methods that every fitted model has.

    A fit of several responses has arrays here, with a leading axis for the responses.

    Attributes:
        n_iter: The number of E-steps that the best start took.
        status: Why the best start stopped.
        trace: Its objective by iteration; with several responses, padded with NaN.
        starts: The objective, status and number of iterations of every start.
    """

    n_iter: Any
    status: Any
    trace: np.ndarray
    starts: Starts
    _shown: ClassVar[tuple[str, ...]] = ()  # the attributes of the default headline

    @property
    def converged(self) -> Any:
        """Whether the run met its tolerance: a bool, or one for each response."""
        converged = np.asarray(self.status) == Status.CONVERGED
        return converged if converged.ndim else bool(converged)

    def _headline(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._shown}

    def _facts(self) -> dict[str, Any]:
        if np.ndim(self.status):
            return {**self._headline(), "status": text.tally(self.status)}
        return {**self._headline(), "n_iter": self.n_iter, "status": Status(self.status)}

    def table(self) -> "pd.DataFrame":
        """The estimates as a tidy data frame."""
        raise NotImplementedError

    def summary(self) -> str:
        """The main facts and the top of `table()`, as text."""
        return self._summarise(self.table())


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Bootstrap(Intervals, Record):
    """Bootstrap replicates: the fit's fields, each with a leading axis for the replicate.

    Attributes:
        status: Each replicate's `Status` code.
    """

    status: np.ndarray
    _ids: ClassVar[tuple[str, ...]] = ()  # fields that could pass for estimates if they are floats

    def _parameters(self) -> dict[str, np.ndarray]:
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name not in self._ids}
        return {
            name: value
            for name, value in fields.items()
            if isinstance(value, np.ndarray)
            and value.dtype.kind == "f"
            and value.shape[: self.status.ndim] == self.status.shape
        }


class Criteria:
    """A base of likelihood fits, which have `loglik`, `df` and `n_obs`."""

    @property
    def aic(self: Any) -> Any:
        """Akaike's information criterion, −2 loglik + 2 df; lower is better."""
        return 2 * self.df - 2 * self.loglik

    @property
    def bic(self: Any) -> Any:
        """The Bayesian information criterion, −2 loglik + df log n_obs; lower is better."""
        return self.df * np.log(self.n_obs) - 2 * self.loglik


def check_kind(name: str, value: object, *kinds: type[Record]) -> None:
    """Refuse a result of another model."""
    if not isinstance(value, kinds):
        wanted = " or ".join(kind._kind for kind in kinds)
        raise TypeError(f"{name} must be a {wanted}, got {getattr(value, '_kind', type(value).__name__)}.")


def run_fields(best: Result) -> dict[str, Any]:
    """A `Fit`'s `n_iter`, `status`, `trace` and `starts`, from what `keep_best` returns."""
    n_iter = np.asarray(best.n_iter)
    status = np.asarray(best.status)
    assert best.starts is not None
    starts = Starts(**best.starts._asdict())
    trace = np.array(best.trace[..., : int(n_iter.max())])
    if status.ndim:
        return {"n_iter": n_iter, "status": status, "trace": trace, "starts": starts}
    return {"n_iter": int(n_iter), "status": Status(int(status)), "trace": trace, "starts": starts}


def plain(values: dict[str, Any]) -> dict[str, Any]:
    """The same estimates, with Python floats for those that are single numbers."""
    return {name: value if np.ndim(value) else float(value) for name, value in values.items()}
