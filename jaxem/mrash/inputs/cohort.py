"""The X of a prediction: matched to the fit's columns, with means for what a new cohort lacks."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from jaxem.base.messages import listed
from jaxem.errors import DataWarning, warn
from jaxem.frontend.aligning import match_columns
from jaxem.frontend.convert import as_frame, column_names, is_sparse
from jaxem.frontend.labels import spelling
from jaxem.frontend.missing import as_floats, is_missing
from jaxem.frontend.tables import Reading, Table, as_array
from jaxem.mrash.designs.operators import AnyMatrix, is_operator
from jaxem.mrash.inputs import calls, stored
from jaxem.mrash.inputs.products import SLAB_CELLS, linear_predictor
from jaxem.mrash.inputs.sample import IF_MISSING
from jaxem.mrash.inputs.stored import StoredCalls

# A score is warned of when it lacks more than this share of the fit's variants, or of their weight.
MANY_LACKING = 0.05
# So is a person who has a call at less than this share of the variants that the others have.
FEW_CALLS = 0.5
# A slab has at least this many rows, so that its products with a large matrix are worth reading that matrix for.
FEWEST_ROWS = 64
_IF_MISSING = IF_MISSING.format("give each its mean in the fit")


class Effects(NamedTuple):
    """What a fit knows of X's columns."""

    coef: np.ndarray  # (R, p)
    means: np.ndarray  # (p,) or (R, p)
    names: tuple[str, ...] | None
    norms: np.ndarray  # (R, p), the columns' lengths
    is_standardized: bool  # whether the columns had the mean 0 and the sd 1
    of_z_scores: bool


def _present(X: AnyMatrix, names: tuple[str, ...] | None) -> np.ndarray:
    """Which of the fit's columns X has."""
    frame = None if isinstance(X, Table) else as_frame(X, "X")
    given = X.columns if isinstance(X, Table) else None if frame is None else column_names(frame)
    if names is None or given is None:
        raise ValueError(
            f'absent="mean" finds the variants by name, but {"the fit" if names is None else "X"} has no column '
            'names. Use data frames, or fill such columns with NaN and pass missing="skip".'
        )
    known = set(given)
    present = np.array([name in known for name in names])
    if not present.any():
        raise ValueError(f"X has none of the fit's columns, {listed(names)}. Its own are {listed(given)}.")
    lacking = {spelling(name) for name in names if name not in known}
    if close := [name for name in sorted(known.difference(names)) if spelling(name) in lacking]:
        raise ValueError(
            f"X has {listed(close)}, which differs only in spaces or case from a column of the fit that it lacks. "
            "Rename or drop it."
        )
    return present


def _read(X: AnyMatrix, names: tuple[str, ...] | None, count: int, p: int, skip: bool) -> Table:
    """X with the fit's columns in the fit's order, for `count` responses."""
    options = Reading(allow_nan=skip, compact=True, if_missing=_IF_MISSING)
    if isinstance(X, Table) and isinstance(X.values, StoredCalls):  # which has only the fit's, in its order
        match_columns(Table(np.zeros((1, X.shape[1])), X.columns), "X", names, p)
        return X
    if is_operator(X) or getattr(X, "ndim", 0) == 3:
        table = Table(cast(Any, X)) if is_operator(X) else as_array(X, "X", **options)
        if table.shape[-1] != p or table.shape[:-2] not in ((), (count,)):
            raise ValueError(
                f"X has the shape {table.shape}, but the fit needs (m, {p}) or ({count}, m, {p})."
            )
        return table
    try:
        return match_columns(X, "X", names, p, **{**options, "allow_sparse": True})
    except ValueError as error:
        if str(error).startswith("X lacks the column"):
            error.args = (f'{error} To take a variant that X lacks at its mean, pass absent="mean".',)
        raise


def _count_gaps(X: AnyMatrix) -> tuple[np.ndarray, np.ndarray]:
    """The missing values in each row and in each column. With a design for each response, they are the first's."""
    if is_sparse(X):
        entries = X.tocoo()
        gaps = np.isnan(entries.data)
        return np.bincount(entries.row, gaps, X.shape[0]), np.bincount(entries.col, gaps, X.shape[1])
    if isinstance(X, StoredCalls):
        by_row, by_column = zip(*(_count_gaps(X[:, columns]) for columns in X._slabs()), strict=True)
        return np.sum(by_row, axis=0), np.concatenate(by_column)
    X = X[0] if X.ndim == 3 else X
    by_row = []
    by_column = np.zeros(X.shape[1], int)
    for gaps in map(is_missing, np.array_split(X, min(len(X), 1 + X.size // SLAB_CELLS))):
        by_row.append(gaps.sum(axis=1))
        by_column += gaps.sum(axis=0)
    return np.concatenate(by_row), by_column


def _warn_of_gaps(table: Table, effects: Effects, present: np.ndarray, skip: bool) -> None:
    """Count the variants that the scores were made from, if many are lacking, and name people with few calls."""
    used = present.copy()
    if skip and not is_operator(table.values):
        by_row, by_column = _count_gaps(table.values)
        used[present] = by_column < len(by_row)
        if (few := np.flatnonzero(present.sum() - by_row < FEW_CALLS * used.sum())).size:
            people = few.tolist() if table.rows is None else table.rows[few].tolist()
            warn(
                f"X is missing at over half of its {used.sum():,} variants in the rows {listed(people)}. Their "
                "scores are pulled towards the mean, and cannot be compared with the others'. Drop those rows.",
                DataWarning,
            )
    weights = (effects.coef * effects.norms).astype(np.float64) ** 2
    totals = weights.sum(axis=1)
    lost = np.max(weights[:, ~used].sum(axis=1) / np.where(totals > 0, totals, 1))
    if max(lost, np.mean(~used)) > MANY_LACKING:
        warn(
            f"The scores use {used.sum():,} of the fit's {len(used):,} variants: X lacks {np.sum(~used):,}, or has "
            f"only missing values for them. Those hold {'up to ' if len(weights) > 1 else ''}{lost:.0%} of the "
            "squared effects, and were taken at their means. Refit on the variants that both have.",
            DataWarning,
        )


def _own_scale(X: AnyMatrix) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and 1 / sd, without its missing values. A column that does not vary has 0 for the second."""
    if is_operator(X) or X.ndim != 2 or X.shape[0] < 2:
        raise ValueError(
            "standardize=True takes each column's mean and sd from X, which must be a table of several rows."
        )
    moments = []
    for part in np.array_split(
        np.arange(X.shape[1]), min(X.shape[1], 1 + X.shape[0] * X.shape[1] // SLAB_CELLS)
    ):
        slab = X[:, part[0] : part[-1] + 1]
        slab = np.ma.masked_invalid(as_floats(slab.toarray() if is_sparse(slab) else slab))
        varies = slab.max(axis=0) > slab.min(axis=0)
        moments.append([slab.mean(axis=0).filled(0), (varies / slab.std(axis=0, ddof=1)).filled(0)])
    means, per_sd = np.hstack(moments)
    return means, per_sd


class Cohort(NamedTuple):
    """A checked X."""

    table: Table  # the fit's columns that X has
    present: np.ndarray  # which those are
    effects: Effects
    skip: bool
    own_scale: tuple[np.ndarray, np.ndarray] | None  # the means and 1 / sd that standardise them

    @property
    def rows(self) -> Table:
        """A table with as many rows, and with their labels if they have any."""
        values = self.table.values
        is_table = not is_operator(values) and values.ndim == 2
        return self.table if is_table else Table(np.zeros(self.table.shape[-2]))

    def scores(self) -> np.ndarray:
        """X b, (m, R)."""
        coef = self.effects.coef
        means = self.effects.means
        offset = 0.0
        if not self.present.all():
            offset = np.sum((coef * means)[:, ~self.present], axis=1)
            coef = coef[:, self.present]
            means = means[..., self.present]
        if self.own_scale is not None:
            means, per_sd = self.own_scale
            coef = coef * per_sd
            offset = offset - coef @ means
        return linear_predictor(self.table.values, coef, means if self.skip else None) + offset

    def slabs(self, response: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Some rows at a time, with all the fit's columns on its scale, and means for what is lacking."""
        X: AnyMatrix = self.table.values
        if is_operator(X):
            raise ValueError(
                "Intervals need the entries of X, which an operator does not give. Pass a matrix."
            )
        X = X[response] if X.ndim == 3 else X
        X = X.tocsr() if is_sparse(X) else X
        means = np.broadcast_to(self.effects.means, self.effects.coef.shape)[response]
        step = max(FEWEST_ROWS, SLAB_CELLS // len(means))
        for rows in (slice(first, first + step) for first in range(0, X.shape[0], step)):
            values = as_floats(X[rows].toarray() if is_sparse(X) else X[rows, :])
            if self.own_scale is not None:
                values = np.nan_to_num((values - self.own_scale[0]) * self.own_scale[1])
            whole = np.full((len(values), len(means)), np.nan)
            whole[:, self.present] = values
            yield rows, np.where(np.isnan(whole), means, whole)


def read(X: AnyMatrix, effects: Effects, *, skip: bool, fill_absent: bool, standardize: bool) -> Cohort:
    """X, checked against the fit's columns."""
    if standardize and not effects.is_standardized:
        raise ValueError(
            "standardize=True is for a fit to z-scores or to standardised columns. This fit's coefficients are on "
            "the scale of the X that it was given: leave it out."
        )
    if isinstance(X, StoredCalls):
        X = stored.as_table(X, skip, _IF_MISSING)
    names = effects.names
    count, p = effects.coef.shape
    present = np.ones(p, bool)
    if fill_absent:
        present = _present(X, names)
        names = tuple(name for name, kept in zip(names or (), present, strict=True) if kept)
    table = _read(X, names, count, int(present.sum()), skip)
    calls.warn_of_coded_calls(table)
    if skip or fill_absent:
        _warn_of_gaps(table, effects, present, skip)
    own_scale = None
    if standardize:
        own_scale = _own_scale(table.values)
    elif effects.is_standardized:
        calls.check_standardized(table.values, effects.of_z_scores)
    else:
        calls.check_not_centred(table.values, effects.means[..., present])
    return Cohort(table, present, effects, skip, own_scale)
