"""Warnings of slips that leave the input valid: a total among the species, wrong units, a wild prediction."""

import re

import numpy as np

from jaxem.assam.survey.basis import Basis
from jaxem.base.messages import listed, quoted
from jaxem.errors import DataWarning, warn
from jaxem.frontend.tables import Table
from jaxem.glm import Family

_SUMMARY_NAME = re.compile(
    r"(grand|row|species)?[ _.]*(totals?|sum|richness)([ _.]*(count|abundance)s?)?", re.I
)
# Among sparse presences, one column can equal the sum of the others in a few rows by chance.
FEWEST_SUMS = 8
# On a log or logit scale, an offset with this sd spans a factor of 1e17 between ordinary sites.
WIDEST_OFFSET = 10.0
# Kilometres for metres shrink a map 1,000 times. Sites this much closer together cannot vary as a survey does.
SHRUNK = 100
# Fewer places than this may well be one plot.
FEWEST_PLACES = 5
# A mean this many times a species' largest response is an extrapolation gone wrong.
WILD = 1000
# On a log scale, averaging over random intercepts with this sd triples a mean.
WIDE_SD = 1.5


def warn_of_summaries(Y: Table) -> None:
    """Warn of a column of Y that sums, counts or numbers what the others hold."""
    values = np.nan_to_num(Y.values) if np.isnan(Y.values.sum()) else Y.values
    names = Y.columns or range(values.shape[1])
    suspects = {
        j: "is named like a total" for j, name in enumerate(names) if _SUMMARY_NAME.fullmatch(str(name))
    }
    top = int(values.sum(axis=0).argmax())
    if _is_total(values, top):
        suspects[top] = "is the sum of the other columns"
    elif values[:, top].max() > 1:
        # A count of species is nowhere below a presence, so it is the column with the fewest zeros.
        present = values > 0
        others = present.sum(axis=1) - 1
        seen = present.sum(axis=0)
        for j in np.flatnonzero(seen == seen.max()) if np.sum(others > 1) >= FEWEST_SUMS else ():
            if np.array_equal(values[:, j], others.clip(0)):
                suspects[int(j)] = "counts the species present in the other columns"
    if len(values) >= FEWEST_SUMS and (np.diff(values[:, 0]) == 1).all():
        suspects[0] = "numbers the rows"
    for j, reason in suspects.items():
        warn(f"Column {quoted(names[j])} of Y {reason}, yet it is fitted as a species. Drop it.", DataWarning)


def _is_total(values: np.ndarray, j: int) -> bool:
    total = values[:, j]
    # A spreadsheet's totals may be rounded apart from their terms.
    if np.count_nonzero(total) < FEWEST_SUMS or not np.allclose(values.sum(axis=1) - total, total, 1e-3, 0):
        return False
    return bool(np.count_nonzero(values.any(axis=0)) > 2)


def warn_of_raw_offset(offset: np.ndarray | None, family: Family) -> None:
    """Warn of an offset that was not put on the scale of the link."""
    if offset is not None and family.link != "identity" and offset.std(axis=0).max() > WIDEST_OFFSET:
        warn(
            f"offset runs from {offset.min():.3g} to {offset.max():.3g}, but it is added on the {family.link} "
            "scale. For an area or an effort, pass its logarithm.",
            DataWarning,
        )


def warn_of_other_units(places: np.ndarray, X: np.ndarray, basis: Basis) -> None:
    """Warn of new coordinates that seem not to be on the survey's map. `X` is on the working scale."""
    low = basis.landmarks.min(axis=0)
    high = basis.landmarks.max(axis=0)
    extent = np.linalg.norm(high - low)
    far = np.linalg.norm(places - places.clip(low, high), axis=1) > extent
    huddled = SHRUNK * np.linalg.norm(np.ptp(places, axis=0)) < extent and (X.std(axis=0) > 0.5).all()
    if 2 * far.sum() > len(far):
        finding = f"{far.sum()} of {len(far)} sites lie far outside the survey, where the fields are 0"
    elif huddled and len(np.unique(places, axis=0)) >= FEWEST_PLACES:
        finding = (
            "the sites huddle on one spot of the survey, though their covariates vary as widely as its own"
        )
    else:
        return
    warn(
        f"coordinates runs {_box(places)}, but the fit's ran {_box(basis.landmarks)}: {finding}. Check that they "
        "have the same units, projection and order of axes.",
        DataWarning,
    )


def _box(places: np.ndarray) -> str:
    low, high = (
        ", ".join(f"{value:.6g}" for value in end) for end in (places.min(axis=0), places.max(axis=0))
    )
    return f"from ({low}) to ({high})"


def warn_of_wide_levels(
    means: np.ndarray, sd: np.ndarray, largest: np.ndarray, names: tuple[str, ...] | None
) -> np.ndarray:
    """Warn of means, (n, J), that the `sd` of new levels lifts above each species' `largest` response.

    Returns the means without that lift, for other causes to be looked for.
    """
    ratio = np.where(sd > WIDE_SD, means / largest, 0)
    if (wide := np.flatnonzero((ratio > 1).any(axis=0))).size:
        row, column = np.unravel_index(np.nanargmax(ratio), ratio.shape)
        # Every name is given, since nothing in the predictions marks these species.
        found = ", ".join(f"{quoted(names[j] if names else j)} ({sd[:, j].max():.1f})" for j in wide)
        warn(
            f"At new levels, the means of some species are above the most that was seen: up to "
            f"{means[row, column]:.3g} in row {row}, against {largest[column]:.3g}. Their random intercepts have so "
            f"large an sd that rare, huge levels dominate the average: {found}. For a typical level, predict with "
            "random_intercepts=False. With hierarchical=True all species share one sd, which is better determined.",
            DataWarning,
        )
    return np.where(ratio > 1, means / np.exp(sd**2 / 2), means)


def warn_of_wild_means(
    means: np.ndarray, largest: np.ndarray, names: tuple[str, ...] | None, what: str
) -> None:
    """Warn of predictions, (n, columns), far above the `largest` response of each column."""
    ratio = means / largest
    if (wild := np.flatnonzero((ratio > WILD).any(axis=0))).size:
        row, column = np.unravel_index(np.nanargmax(ratio), ratio.shape)
        warn(
            f"Predictions for {what} {listed(names[j] if names else j for j in wild)} are over {WILD:,} times "
            f"the most that was seen: up to {means[row, column]:.3g} in row {row}, against {largest[column]:.3g}. "
            "Check the units of X and that any offset is a logarithm. Otherwise these sites lie beyond what the "
            "data can say.",
            DataWarning,
        )
