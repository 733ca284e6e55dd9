"""Genotypes that are not what they seem: codes for missing calls, and another scale than the fit's."""

from typing import Any

import numpy as np

from jaxem.base.messages import quoted
from jaxem.errors import DataWarning, warn
from jaxem.frontend.convert import is_sparse
from jaxem.frontend.missing import as_floats
from jaxem.frontend.tables import Table
from jaxem.mrash.designs.operators import AnyMatrix
from jaxem.mrash.inputs.stored import StoredCalls

# scikit-allel and cyvcf2 write -1 for a missing call, and EIGENSTRAT 9.
CODES = (-1, 9)
# A slip in the coding shows in most columns, so this many, evenly spaced, are examined.
COLUMNS_EXAMINED = 200
ROWS_EXAMINED = 2000
# Fewer calls than this can look like anything.
FEWEST_CALLS = 30
# Centred scores from -1 to 2 have more of -1 than a study has missing calls.
MOST_MISSING = 0.2
# The mean variance of standardised columns is within this factor of 1. That of calls is at most a half, or 1 if inbred.
VARIANCE_RANGE = 2.0
# The mean of a column that was centred, after rounding to two decimals.
CENTRED = 5e-3


def spaced(length: int, most: int) -> slice:
    return slice(None, None, -(-length // most))


def examined(X: AnyMatrix) -> np.ndarray | None:
    """Some rows and columns of X as floats, or None if it has no entries to read."""
    if isinstance(X, np.ndarray):
        X = X[0] if X.ndim == 3 else X
    elif not is_sparse(X) and not isinstance(X, StoredCalls):
        return None
    part: Any = X[spaced(X.shape[0], ROWS_EXAMINED), spaced(X.shape[1], COLUMNS_EXAMINED)]
    return as_floats(part.toarray() if is_sparse(part) else part)


def warn_of_coded_calls(table: Table) -> None:
    """Warn if columns of X hold calls or dosages from 0 to 2, and beside them only -1 or only 9."""
    values = None if isinstance(table.values, StoredCalls) else examined(table.values)
    if values is None or not table.may_hold(*CODES):
        return
    for code in CODES:
        is_code = values == code
        if not is_code.any():
            continue
        is_call = (values >= 0) & (values <= 2)
        columns = is_code.any(axis=0) & np.all(is_code | is_call | np.isnan(values), axis=0)
        if 2 * columns.sum() <= is_code.any(axis=0).sum():  # most columns that have it take other values too
            continue
        calls = values[:, columns][is_call[:, columns]]
        # Without a 2, or a dosage near it, -1 is a call of the coding -1, 0, 1.
        if len(calls) < FEWEST_CALLS or (code < 0 and calls.max() <= 1):
            continue
        if code < 0 and is_code[:, columns].mean() > MOST_MISSING:
            continue
        j = int(columns.argmax()) * spaced(table.shape[-1], COLUMNS_EXAMINED).step
        name = quoted(table.columns[j]) if table.columns else j
        warn(
            f"X has {code} among calls from 0 to 2, as in column {name}. "
            "It is used as it stands. If it is a code for a missing call, replace it with NaN and pass "
            'missing="skip".',
            DataWarning,
        )
        return


def are_centred(means: np.ndarray) -> bool:
    return bool(np.all(np.abs(means) < CENTRED))


def _are_raw_calls(values: np.ndarray) -> bool:
    return np.fmin.reduce(values, axis=None) >= 0 and 1 < np.fmax.reduce(values, axis=None) <= 2


def check_standardized(X: AnyMatrix, of_z_scores: bool) -> None:
    """Refuse raw calls for a fit to z-scores, and warn of any other X that cannot have the fit's sd of 1."""
    values = examined(X)
    if values is None or np.count_nonzero(~np.isnan(values)) < FEWEST_CALLS:
        return
    source = "is to z-scores, so its coefficients are" if of_z_scores else "was"
    subject = f"The fit {source} for standardised genotypes, of sd 1"
    remedy = (
        "Pass standardize=True to scale each column by its own mean and sd, or scale them by the study's."
    )
    if _are_raw_calls(values):
        message = f"{subject}, but X holds calls from 0 to 2. {remedy}"
        if of_z_scores:
            raise ValueError(message)
        warn(message, DataWarning)
    elif of_z_scores and len(values) >= FEWEST_CALLS:
        variance = np.ma.masked_invalid(values).var(axis=0).mean()
        if not 1 / VARIANCE_RANGE < variance < VARIANCE_RANGE:
            warn(f"{subject}, but X's columns have an sd of about {variance**0.5:.2g}. {remedy}", DataWarning)


def check_not_centred(X: AnyMatrix, means: np.ndarray) -> None:
    """Warn of centred columns, if the fit's had the means of raw calls."""
    if means.min() < 0 or means.max() > 2 or np.median(means) < 10 * CENTRED:
        return
    values = examined(X)
    if values is None or values.size < FEWEST_CALLS or not np.fmin.reduce(values, axis=None) < 0:
        return
    if are_centred(np.ma.masked_invalid(values).mean(axis=0).filled(0)):
        warn(
            f"X's columns are centred or standardised, but the fit's had means of about {np.median(means):.2g}. Its "
            "coefficients are for X as it was given, even with standardize=True: pass X on that scale.",
            DataWarning,
        )
