"""The species' traits: read, matched to the species by name, and standardised."""

from typing import Any

import numpy as np
import pandas as pd

from jaxem.base.messages import listed
from jaxem.base.scaling import standardise
from jaxem.base.types import TableLike
from jaxem.frontend.aligning import match_columns
from jaxem.frontend.convert import as_frame, column_names, is_pandas
from jaxem.frontend.formula import Formula, build_design
from jaxem.frontend.labels import as_text
from jaxem.frontend.results import Record, record
from jaxem.frontend.tables import Table, as_matrix

# A column of this name, in any letter case, holds the species' names.
NAME_COLUMN = "species"
# Each trait shifts each slope, and the M-step solves for all those effects at once.
MOST_EFFECTS = 2000


@record("assam.Traits")
class Traits(Record):
    """The traits of a survey's species.

    Attributes:
        names: The columns, with a factor's levels coded, or None.
        formula: What codes them; None if they came as a bare array.
        center: Their means over the survey's species.
        scale: Their standard deviations.
        values: The standardised traits, (J, traits).
    """

    names: tuple[str, ...] | None
    formula: Formula | None
    center: np.ndarray
    scale: np.ndarray
    values: np.ndarray

    def read(self, traits: TableLike) -> tuple[np.ndarray, tuple[str, ...] | None]:
        """Other species' standardised traits, and their names."""
        traits, species = _split_names(traits)
        if self.formula is None:
            table = match_columns(traits, "traits", self.names, len(self.scale))
        else:
            table = self.formula.apply(traits, "traits")
        return (table.values - self.center) / self.scale, species


def read_traits(traits: TableLike, responses: Table, n_responses: int) -> Traits:
    """The traits of Y's species, each of which has `n_responses` coefficients. Rows of other species may be there."""
    traits, species = _split_names(traits)
    formula = None
    if as_frame(traits, "traits") is None:
        table = as_matrix(traits, "traits")
    else:
        table, formula = build_design("~ .", traits, "traits")
    if table.shape[1] * n_responses > MOST_EFFECTS:
        raise ValueError(
            f"traits has {table.shape[1]:,} columns once its factors are coded, and each shifts {n_responses} "
            f"coefficients; the limit is {MOST_EFFECTS:,} effects. Leave some out, such as identifiers."
        )
    values = table.values[_rows_of(responses, species, len(table))].astype(np.float64)
    values, center, scale = standardise(values, np.ones(len(values)))
    if not values.any():
        raise ValueError("traits is the same for every species of Y, so it explains nothing. Leave it out.")
    return Traits(names=table.columns, formula=formula, center=center, scale=scale, values=values)


def _split_names(traits: TableLike) -> tuple[Any, tuple[str, ...] | None]:
    """The table without its column of names, and the names: from that column, or else from its row labels."""
    frame = as_frame(traits, "traits")
    if frame is None:
        return traits, None
    frame = frame.to_frame() if len(frame.shape) == 1 else frame
    frame = frame if is_pandas(frame) else pd.DataFrame(frame.to_dict(as_series=False))
    for name, label in zip(column_names(frame) or (), frame.columns, strict=False):
        if name.lower() == NAME_COLUMN:
            frame = frame.set_index(label)
            break
    is_unlabelled = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    return frame.rename(columns=str), None if is_unlabelled else tuple(map(as_text, frame.index))


def _rows_of(responses: Table, species: tuple[str, ...] | None, n_rows: int) -> np.ndarray:
    wanted = responses.columns
    if species is None or wanted is None:
        if n_rows != responses.shape[1]:
            raise ValueError(
                f"traits has {n_rows} rows, but Y has {responses.shape[1]} species. Give a row for each, in Y's "
                f"order, or name them in a column {NAME_COLUMN!r}."
            )
        return np.arange(n_rows)
    index = pd.Index(species)
    if index.has_duplicates:
        raise ValueError(
            f"traits has several rows for {listed(index[index.duplicated()].unique())}. Keep one."
        )
    rows = index.get_indexer(pd.Index(wanted))
    if (rows < 0).any():
        raise ValueError(
            f"traits has no row for the species {listed(np.array(wanted, object)[rows < 0])} of Y. Its rows are "
            f"{listed(species)}. Name them in its index, or in a column {NAME_COLUMN!r}."
        )
    return rows
