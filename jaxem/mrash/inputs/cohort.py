"""The X of a prediction: matched to the fit's columns, with means for what a new cohort lacks."""

from typing import NamedTuple

import numpy as np

from jaxem.base.messages import listed
from jaxem.frontend.aligning import match_columns
from jaxem.frontend.convert import as_frame, column_names
from jaxem.frontend.labels import spelling
from jaxem.frontend.tables import Reading, Table, as_array
from jaxem.mrash.designs.operators import AnyMatrix, is_operator
from jaxem.mrash.inputs.products import linear_predictor
from jaxem.mrash.inputs.sample import IF_MISSING


class Effects(NamedTuple):
    """What a fit knows of X's columns."""

    coef: np.ndarray  # (R, p)
    means: np.ndarray  # (p,) or (R, p)
    names: tuple[str, ...] | None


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


def score(
    X: AnyMatrix, effects: Effects, *, skip: bool, fill_absent: bool
) -> tuple[np.ndarray, Table | None]:
    """X b, (m, R), and the table that X was read as, if it is one."""
    coef, means, names = effects
    offset = 0.0
    rows = None
    if fill_absent:
        present = _present(X, names)
        offset = np.sum((coef * means)[:, ~present], axis=1)
        coef = coef[:, present]
        means = means[..., present]
        names = tuple(name for name, kept in zip(names or (), present, strict=True) if kept)
    count, p = coef.shape
    remedy = IF_MISSING.format("give each its mean in the fit")
    options = Reading(allow_nan=skip, compact=True, if_missing=remedy)
    if is_operator(X) or getattr(X, "ndim", 0) == 3:
        values = X if is_operator(X) else as_array(X, "X", **options).values
        if values.shape[-1] != p or values.shape[:-2] not in ((), (count,)):
            raise ValueError(
                f"X has the shape {values.shape}, but the fit needs (m, {p}) or ({count}, m, {p})."
            )
    else:
        try:
            rows = match_columns(X, "X", names, p, **{**options, "allow_sparse": True})
        except ValueError as error:
            if str(error).startswith("X lacks the column"):
                error.args = (f'{error} To take a variant that X lacks at its mean, pass absent="mean".',)
            raise
        values = rows.values
    return linear_predictor(values, coef, means if skip else None) + offset, rows
