"""Models of one multinomial table, and their front door for one table or many. Each table is a lane."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxem.base.messages import listed
from jaxem.base.numerics import as_key, choose
from jaxem.base.options import check_choice, check_runs
from jaxem.base.status import status_names
from jaxem.base.types import AnyArray, KeyLike, TableLike
from jaxem.classic.common import inputs
from jaxem.classic.common.digest import check_same_data
from jaxem.classic.common.fitting import REPLICATE_OPTIONS
from jaxem.classic.common.result import LikelihoodFit
from jaxem.em import information
from jaxem.em.resampling import resample_counts, run_replicates
from jaxem.em.result import arrange
from jaxem.em.runtime.compiling import compiled
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.lanes import run_lanes
from jaxem.em.runtime.options import RunOptions
from jaxem.em.step import State
from jaxem.em.verdicts import keep_best, warn_unconverged
from jaxem.errors import DataWarning, warn
from jaxem.frontend import results
from jaxem.frontend.results import check_kind
from jaxem.frontend.tables import Table, as_array, working_dtype

# EM never leaves a boundary, so a replicate starts this share of the way from the fit to a fresh start.
_INWARD = 1e-3


def prepare(counts: Float[ArrayLike, " 4"]) -> Float[Array, " 4"]:
    """The data for `Model`: one table's counts. Traceable, and unchecked."""
    counts = jnp.asarray(counts)
    return counts.astype(jnp.result_type(counts, float))


class TableModel(eqx.Module):
    """A model whose data are the counts of its `classes`."""

    classes: ClassVar[tuple[str, ...]]

    def probabilities(self, params: PyTree) -> Float[Array, " 4"]:
        """The probability of each class."""
        raise NotImplementedError

    def estimates(self, data: Array, params: PyTree) -> dict[str, Array]:
        """The parameters as a fit reports them."""
        return params._asdict()

    def row_weights(self, data: Array) -> Array:
        return data

    def reweight(self, data: Array, weights: Array) -> Array:
        return weights

    def simulate(self, data: Array, params: PyTree, key: PRNGKeyArray) -> Array:
        return jnp.round(resample_counts(key, data.sum() * self.probabilities(params)))


class _TableJob(Job):
    counts: Float[AnyArray, "tables 4"]
    params: PyTree  # of each table, or None
    key: PRNGKeyArray

    def given(self, table: Array) -> Any:
        return jax.tree.map(lambda leaf: leaf[table], self.params)

    def finish(self, data: Array, state: State) -> Any:
        return self.model.estimates(data, state.params)


class _Starts(_TableJob):
    n_starts: Int[AnyArray, ""]

    def begin(self, lane: Array) -> tuple[Array, PyTree]:
        table, start = jnp.divmod(lane, self.n_starts)
        params = self.model.init(self.counts[table], jax.random.fold_in(self.key, start))
        counts = self.counts[table]
        if self.params is not None:
            params = choose(start == 0, self.given(table), params)
        return counts, params


class _Replicates(_TableJob):
    parametric: bool = eqx.field(static=True)

    def begin(self, lane: Array) -> tuple[Array, PyTree]:
        table = lane % len(self.counts)
        key = jax.random.fold_in(self.key, lane)
        counts = self.counts[table]
        params = self.given(table)
        counts = self.model.simulate(counts, params, key) if self.parametric else resample_counts(key, counts)
        fresh = self.model.init(counts, self.key)
        return counts, jax.tree.map(lambda fitted, other: fitted + _INWARD * (other - fitted), params, fresh)


def _delta_method(model: TableModel, counts: Array, params: PyTree) -> Any:
    return jax.vmap(lambda n, at: information.delta_method(model, n, at, model.estimates))(counts, params)


def _order_classes(given: Iterable[object] | None, classes: tuple[str, ...]) -> list[int]:
    """The position of each class. Names that only resemble the classes must not contradict their positions."""
    labels = [] if given is None else list(map(str, given))
    if set(labels) == set(classes):
        return [labels.index(name) for name in classes]
    words = [re.findall(r"[^\W_]+", label) for label in labels]
    if len(set(map(str.upper, classes))) == len(classes):  # where case tells no classes apart
        words = [list(map(str.upper, label)) for label in words]
    meant = [set(label) & set(classes) for label in words]
    agrees = [name in names for name, names in zip(classes, meant, strict=False)]
    message = f"counts has the names {listed(labels)}, which match the classes {listed(classes)} only in part"
    if any(names and not right for names, right in zip(meant, agrees, strict=True)):
        raise ValueError(f"{message}. Give it exactly those names.")
    if any(agrees) and not all(agrees):
        warn(f"{message}. They are read in that order; give it exactly those names to be sure.", DataWarning)
    return list(range(len(classes)))


@dataclasses.dataclass(frozen=True)
class Tables:
    """A model and checked counts, with a leading axis for the tables even if there is one."""

    model: TableModel
    counts: np.ndarray
    shape: tuple[int, ...]  # (n_tables,), or () if the user gave a single table
    names: tuple[str, ...] | None

    @classmethod
    def read(cls, model: TableModel, counts: TableLike) -> "Tables":
        """Classes that carry the model's names are matched by name, and others by position."""
        if isinstance(counts, Mapping) and all(np.ndim(value) == 0 for value in counts.values()):
            counts = pd.Series(counts)
        table = as_array(counts, "counts")
        n_classes = len(model.classes)
        if table.values.shape == (n_classes, 1):
            table = Table(table.values[:, 0], None, table.rows)
        values = table.values
        single = table.values.ndim == 1
        if values.ndim > 2 or values.shape[-1] != n_classes:
            raise ValueError(
                f"counts must have the shape ({n_classes},), or (n_tables, {n_classes}), for the classes "
                f"{listed(model.classes)}; its shape is {values.shape}."
            )
        inputs.check_counts(table, "counts")
        if not single and table.rows is not None and set(table.rows) == set(model.classes):
            raise ValueError(
                "counts has the classes in its rows, but each row must be a table. Pass counts.T."
            )
        values = values[..., _order_classes(table.rows if single else table.columns, model.classes)]
        values = values.reshape(-1, n_classes)
        if (empty := ~values.any(axis=1)).any():
            where = "" if single else f" in row {empty.argmax()}"
            raise ValueError(f"counts are all 0{where}: nothing to fit.")
        names = None if single or table.rows is None else tuple(map(str, table.rows))
        return cls(model, values.astype(working_dtype(table)), () if single else (len(values),), names)

    @classmethod
    def of_fit(
        cls, model: TableModel, fit: "TablesFit", kind: type[results.Record], counts: TableLike
    ) -> "Tables":
        """The tables that `fit` was made on."""
        check_kind("fit", fit, kind)
        tables = cls.read(model, counts)
        if np.shape(fit.n_obs) != tables.shape or not np.allclose(fit.n_obs, tables.counts.sum(axis=1)):
            raise ValueError("counts are not the tables that the fit was made on: their totals differ.")
        check_same_data(fit._digest, tables._digest())
        return tables

    def read_init(
        self,
        init: results.Record | Mapping[str, Any],
        kind: type[results.Record],
        name: str,
        labels: tuple[str, ...] = (),
    ) -> np.ndarray:
        """The start of each table, from one for each or one for all. `labels` name its entries, if it has several."""
        shape = (len(labels),) if labels else ()
        value = init.get(name) if isinstance(init, Mapping) else getattr(init, name, None)
        each = self.shape if np.ndim(value) > len(shape) else ()  # type: ignore[arg-type]
        given = inputs.read_init(init, kind, {name: each + shape}, {name: labels or None})
        return np.broadcast_to(given[name], self.shape + shape)

    def fit(self, init: PyTree, n_starts: int, key: KeyLike, options: RunOptions) -> dict[str, Any]:
        """The fields of a fit, from each table's best start."""
        job = _Starts(
            self.model, self.counts, self._stacked(init), as_key(key), np.asarray(n_starts, np.int32)
        )
        best = keep_best(
            arrange(run_lanes(job, len(self.counts) * n_starts, options), len(self.counts), n_starts)
        )
        best, n_obs = jax.tree.map(self._as_given, (best, self.counts.sum(axis=1, dtype=np.float64)))
        warn_unconverged(best.status, "tables")
        fields = {
            "loglik": best.objective,
            "n_obs": n_obs,
            "table_names": self.names,
            "_digest": self._digest(),
        }
        return {**fields, **results.run_fields(best), **best.params}

    def replicate(
        self, params: PyTree, n_boot: int, method: str, key: KeyLike, options: Mapping[str, Any]
    ) -> dict[str, Any]:
        """The fields of a bootstrap."""
        parametric = check_choice("method", method, ("nonparametric", "parametric")) == "parametric"
        job = _Replicates(self.model, self.counts, self._stacked(params), as_key(key), parametric)
        n_lanes = check_runs("n_boot", n_boot) * len(self.counts)
        ends = run_replicates(job, n_lanes, REPLICATE_OPTIONS.but(**{"tol": 1e-10, **options}))
        ends = arrange(ends, n_boot, *self.shape)
        estimates = {name: value.astype(np.float64) for name, value in ends.params.items()}
        return {"status": ends.status, "table_names": self.names, **estimates}

    def standard_errors(self, params: PyTree) -> dict[str, Any]:
        """The standard error of each estimate of each table."""
        errors, distance = jax.device_get(
            compiled(_delta_method)(self.model, self.counts, self._stacked(params))
        )
        information.report(errors, distance)
        return jax.tree.map(self._as_given, errors)

    def _digest(self) -> np.ndarray:
        counts = self.counts.ravel().astype(np.float64)
        return np.stack([counts, np.finfo(np.float32).eps * counts])

    def _stacked(self, params: PyTree) -> Any:
        return jax.tree.map(lambda x: np.asarray(x if self.shape else [x], self.counts.dtype), params)

    def _as_given(self, stacked: np.ndarray) -> Any:
        stacked = stacked.astype(np.float64) if stacked.dtype.kind == "f" else stacked
        if self.shape:
            return stacked
        return stacked[0] if stacked.ndim > 1 else stacked[0].item()


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TablesFit(LikelihoodFit):
    """The fit of one table or many."""

    table_names: tuple[str, ...] | None

    def _by_table(self, **columns: Any) -> pd.DataFrame:
        columns |= {"loglik": self.loglik, "status": status_names(self.status)}
        columns = {name: np.atleast_1d(value) for name, value in columns.items()}
        return pd.DataFrame({"table": self.table_names or range(np.size(self.status)), **columns})
