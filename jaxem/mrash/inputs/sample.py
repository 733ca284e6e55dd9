"""The user's X, y, covariates and weights, checked against each other."""

from typing import Any, NamedTuple

import numpy as np

from jaxem.base.messages import listed, quoted
from jaxem.base.types import ColumnLike, TableLike
from jaxem.em.runtime.memory import check_fits
from jaxem.errors import DataWarning, warn
from jaxem.frontend.aligning import as_weights, check_rows
from jaxem.frontend.columns import collinear
from jaxem.frontend.convert import is_sparse
from jaxem.frontend.tables import Reading, Table, as_array, as_matrix, refuse, working_dtype
from jaxem.mrash.designs.operators import AnyMatrix, is_operator
from jaxem.mrash.designs.rows import SPAN_ROUNDINGS
from jaxem.mrash.inputs import stored
from jaxem.mrash.inputs.calls import warn_of_coded_calls
from jaxem.mrash.inputs.centring import centre_filled
from jaxem.mrash.inputs.covariates import Coding, encode, read_covariates
from jaxem.mrash.inputs.names import Names
from jaxem.mrash.inputs.resident import Resident
from jaxem.mrash.inputs.stored import StoredCalls
from jaxem.mrash.settings import Settings

# A covariate with less than this share of its length outside the earlier ones' span adds nothing.
REDUNDANT = 1e-7
# Within this factor of 1, y's variance is finite in float64, and its effects in the precision of this many bytes.
RANGES = {4: 1e30, 8: 1e150}
IF_MISSING = 'Pass missing="skip" to {}, or fill in the values.'


class Sample(NamedTuple):
    """Checked observations. Arrays may be views of the user's own."""

    X: AnyMatrix  # (n, p) or (R, n, p), of floats or small integers, with gaps; or sparse, stored or an operator
    Y: np.ndarray  # (R, n) in float64, with NaN where missing
    covariates: np.ndarray  # (n, c), where c may be 0
    weights: np.ndarray | None
    batched: bool  # whether results get a leading axis for the response
    dtype: np.dtype
    names: Names
    coding: Coding | None = None

    @property
    def is_dense(self) -> bool:
        return isinstance(self.X, np.ndarray | Resident | StoredCalls)

    @property
    def has_own_designs(self) -> bool:
        return self.is_dense and self.X.ndim == 3

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(self.Y.shape[1]) if self.weights is None else self.weights

    def response_weights(self, responses: int | slice | np.ndarray) -> np.ndarray:
        """The rows' weights for these responses: 0 where one is missing."""
        return self.row_weights * ~np.isnan(self.Y[responses])


def reading(name: str, settings: Settings) -> Reading:
    """How X or y is read for a fit."""
    remedy = "give each its column's mean" if name == "X" else "leave such rows out"
    encode = "Encode the column, or pass it among the covariates"
    if name == "y" and settings._is_binary:
        encode = 'Give 1 for a case and 0 for a control, as y == "case" does'
    return Reading(
        allow_nan=settings.missing == "skip",
        allow_sparse=name == "X" and settings.method == "gradient",
        compact=name == "X",
        if_missing=IF_MISSING.format(remedy),
        if_category=f"{name} must hold numbers. {encode}.",
    )


def read_predictors(X: TableLike, settings: Settings, budget: int) -> Table:
    values: Any = X.values if isinstance(X, Table) else X
    gradient = settings.method == "gradient"
    if isinstance(values, Resident):
        return Table(values)  # type: ignore[arg-type]
    if isinstance(values, StoredCalls):
        remedy = IF_MISSING.format("give each its variant's mean")
        return stored.as_table(values, settings.missing == "skip", remedy)
    if is_sparse(values) and not gradient:
        small = values.dtype.kind in "biu" and values.dtype.itemsize <= 2
        size = values.dtype.itemsize + 4 if small else 2 * (4 if values.dtype == np.float32 else 8)
        check_fits(
            values.shape[0] * values.shape[1] * size,
            budget,
            "X made dense, for coordinate ascent",
            'keep X sparse with method="gradient"',
        )
        X = values.toarray() if small else X
    elif is_operator(values):
        if not gradient:
            raise ValueError('X is an operator, which only method="gradient" can use. Set that.')
        return Table(values)
    table = (as_array if getattr(values, "ndim", 0) == 3 else as_matrix)(X, "X", **reading("X", settings))
    warn_of_coded_calls(table)
    return table


def check_sample(
    X: TableLike,
    y: TableLike,
    covariates: TableLike | None,
    sample_weight: ColumnLike | None,
    settings: Settings,
    budget: int,
) -> Sample:
    predictors = read_predictors(X, settings, budget)
    responses = as_matrix(y, "y", **reading("y", settings))
    given = None if covariates is None else read_covariates(covariates, settings.missing == "skip")
    n, count = responses.values.shape
    own = len(predictors.values.shape) == 3
    if own and predictors.values.shape[:2] != (count, n):
        raise ValueError(
            f"X holds {len(predictors)} designs of {predictors.values.shape[1]} rows, so y must have the shape "
            f"{predictors.values.shape[1::-1]}, with a column for each design; it has {(n, count)}."
        )
    check_rows(X=None if own else predictors, y=responses, covariates=None if given is None else given.codes)
    weights = None
    if sample_weight is not None:
        weights = as_weights(sample_weight, predictors if predictors.rows is not None else responses)
    if n < 2:
        raise ValueError(f"X and y have {n} row (1 sample), but a fit needs at least 2.")
    others = np.zeros((n, 0))
    coding = None
    if given is not None:
        if (gaps := np.isnan(given.codes.values).any(axis=1)).any():
            weights = np.where(gaps, 0.0, 1.0 if weights is None else weights)
            if not weights.any():
                raise ValueError(
                    "covariates has a missing value in every row used, which leaves nothing to fit."
                )
        others, coding = encode(given, np.ones(n) if weights is None else weights, settings.intercept, budget)
    sample = Sample(
        X=predictors.values,
        Y=np.ascontiguousarray(responses.values.T, np.float64),
        covariates=others,
        weights=weights,
        batched=own or count > 1,
        dtype=working_dtype(predictors if hasattr(predictors.values, "dtype") else None, responses),
        names=Names(predictors.columns, responses.columns, None if coding is None else coding.names),
        coding=coding,
    )
    if settings._is_binary:
        _check_cases(responses, weights, settings)
    check_range(responses, sample.dtype)
    _check_spread(sample, predictors)
    if not sample.batched:
        _require_variation(sample, settings.intercept or settings._is_binary)
    return sample


def _check_cases(y: Table, weights: np.ndarray | None, settings: Settings) -> None:
    values = y.values
    refuse(
        y,
        (values != 0) & (values != 1) & ~np.isnan(values),
        'With family="bernoulli", y must be 1 for a case and 0 for a control (from PLINK\'s 2 and 1, subtract 1)',
    )
    if weights is not None and settings.method == "gibbs":
        refuse(
            Table(weights),
            (weights != 0) & (weights != 1),
            "The sampler draws a liability for each case and control, so repeat rows or use another method: "
            "sample_weight must be 0 or 1",
        )


def check_range(y: Table, dtype: np.dtype) -> None:
    """Refuse responses whose variance or effects would overflow, or round to 0."""
    sizes = np.fmax.reduce(np.abs(y.values), axis=0).astype(np.float64)
    limit = RANGES[dtype.itemsize]
    if (outside := np.flatnonzero((sizes > limit) | ((sizes > 0) & (sizes < 1 / limit)))).size:
        r = outside[0]
        where = f" in column {quoted(y.columns[r]) if y.columns else r}" if len(sizes) > 1 else ""
        raise ValueError(
            f"y is too {'large' if sizes[r] > 1 else 'small'} for {dtype}: its largest size{where} is "
            f"{sizes[r]:.3g}, and must lie between {1 / limit:g} and {limit:g}. Rescale it."
        )


def _check_spread(sample: Sample, predictors: Table) -> None:
    """Refuse a column of X whose squares would overflow."""
    X = sample.X
    limit = float(np.finfo(sample.dtype).max) ** 0.5
    if not isinstance(X, np.ndarray) or X.dtype.kind != "f" or not predictors.may_hold(-limit / 2, limit / 2):
        return
    if float(np.fmax.reduce(X, axis=None)) - float(np.fmin.reduce(X, axis=None)) > limit:
        halves = [end.reduce(X, axis=tuple(range(X.ndim - 1))) / 2 for end in (np.fmax, np.fmin)]
        if (wide := np.flatnonzero(halves[0] - halves[1] > limit / 2)).size:
            names = sample.names.features
            j = wide[0]
            raise ValueError(
                f"X is too large for {sample.dtype}: column {quoted(names[j]) if names else j} runs from "
                f"{2 * halves[1][j]:.3g} to {2 * halves[0][j]:.3g}, so its squares overflow. Rescale it."
            )


def _require_variation(sample: Sample, intercept: bool) -> None:
    values = sample.Y[0, sample.response_weights(0) > 0]
    if values.size == 0:
        raise ValueError("y is missing, or has weight 0, in every row, which leaves nothing to fit.")
    if np.all(values == (values[0] if intercept else 0)):
        raise ValueError(
            f"y is constant: it is {values[0]:g} in every row used, which leaves nothing to fit. Check that "
            "the right column was passed."
        )


def centred_covariates(sample: Sample, intercept: bool) -> tuple[np.ndarray, np.ndarray]:
    """The covariates and what was taken from them. Any that adds nothing to those before it is 0, with a warning."""
    covariates, means = centre_filled(sample.covariates, sample.row_weights, intercept)
    least = max(REDUNDANT, SPAN_ROUNDINGS * float(np.finfo(sample.dtype).eps))
    if covariates.size and (found := [k for k, _ in collinear(covariates, sample.row_weights, least)]):
        covariates[:, found] = 0  # exactly, so that no lane counts one for its rounding
        names = sample.names.covariates
        warn(
            f"In covariates, {listed(found if names is None else [names[k] for k in found])}: constant, or a "
            "combination of earlier columns. The fit is unaffected and gives each a coefficient of 0. Drop them to "
            "silence this.",
            DataWarning,
        )
    return covariates, means
