"""Tables of people, matched by identifier to genotypes in files."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxem.base.messages import listed
from jaxem.errors import DataWarning, warn
from jaxem.frontend.convert import as_frame, is_pandas
from jaxem.frontend.labels import as_text
from jaxem.mrash.inputs.stored import StoredCalls

if TYPE_CHECKING:
    import pandas as pd

IDENTIFIERS = ("FID", "IID")


def _as_texts(labels: pd.Index) -> pd.Index:
    import pandas as pd

    levels = [list(map(as_text, labels.get_level_values(k).tolist())) for k in range(labels.nlevels)]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0], dtype=object)


def labelled(table: Any, name: str) -> Any:
    """A pandas table whose index identifies people, or None for an array or a list, whose order must."""
    import pandas as pd

    if (frame := as_frame(table, name)) is None:
        return None
    if not is_pandas(frame):
        frame = frame if len(frame.shape) == 2 else frame.to_frame()
        frame = pd.DataFrame({column: frame[column].to_list() for column in frame.columns})
    if frame.ndim == 2:
        found = {str(column).strip().lstrip("#").upper(): column for column in frame.columns}
        if "IID" in found:
            frame = frame.set_index([found[column] for column in IDENTIFIERS if column in found])
    if frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        raise ValueError(
            f"{name} does not say who its people are. Give it their identifiers as its index, or in a column IID. "
            f"If its rows are known to be in the right order, pass {name}.to_numpy()."
        )
    return frame


def find_people(wanted: pd.Index, among: pd.Index, name: str) -> np.ndarray:
    """Each wanted person's place in the index of the argument `name`, or −1. A FID counts if both sides have one."""
    if wanted.nlevels != among.nlevels:
        wanted, among = (labels.get_level_values(-1) for labels in (wanted, among))
    wanted = _as_texts(wanted)
    among = _as_texts(among)
    repeats = among.duplicated()
    if (unclear := wanted.isin(among[repeats])).any():
        raise ValueError(
            f"{name} has the people {listed(wanted[unclear].unique())} more than once. Keep one row for each, or "
            "identify people by both FID and IID."
        )
    return np.append(np.flatnonzero(~repeats), -1)[among[~repeats].get_indexer(wanted)]


def find_genotyped(X: StoredCalls, labels: pd.Index, name: str) -> np.ndarray:
    """The row of X for each person of the argument `name`, or −1 with a warning."""
    people = X.people.set_index(list(IDENTIFIERS)).index
    rows = find_people(labels, people, "The set of genotypes")
    if (
        labels.nlevels > 1 and rows.max(initial=-1) < 0
    ):  # programs differ in what they write for a lacking FID
        rows = find_people(labels.get_level_values(-1), people, "The set of genotypes")
    if rows.max(initial=-1) < 0:
        raise ValueError(
            f"None of the people in {name} is genotyped: it has {listed(labels)}, and the genotypes have "
            f"{listed(X._labels())}. Identify them by IID, read as text with dtype={{'IID': str}}."
        )
    if (rows < 0).any():
        warn(
            f"{np.sum(rows < 0):,} of the {len(rows):,} people in {name} have no genotypes and were left out: "
            f"{listed(labels[rows < 0])}.",
            DataWarning,
        )
    return rows


def rows_for(people: pd.Index, table: Any, name: str) -> Any:
    """A labelled table's rows for these people, under their labels. Any other table stays as it is."""
    if np.ndim(table) == 0 and not isinstance(table, dict):
        return table
    if (frame := labelled(table, name)) is None:
        return table
    if frame.index.equals(people):  # which allows repeated records
        return frame
    if ((rows := find_people(people, frame.index, name)) < 0).any():
        raise ValueError(
            f"{name} lacks the people {listed(people[rows < 0])}. Add them, or drop them everywhere."
        )
    return frame.iloc[rows].set_axis(people, axis=0)


def match_people(X: Any, y: Any, name: str = "y", **others: Any) -> tuple[Any, ...]:
    """X, y and the others, for the people of y that X has, in y's order. Any X but stored calls leaves all alone."""
    if not isinstance(X, StoredCalls):
        return X, y, *others.values()
    frame = labelled(y, name)
    if frame is None:
        return X, y, *(rows_for(X._labels(), table, key) for key, table in others.items())
    rows = find_genotyped(X, frame.index, name)
    kept = rows >= 0
    people = frame.index[kept]

    def follow(table: Any, key: str) -> Any:
        matched = rows_for(people, table, key)
        if key == "kinship" and is_pandas(matched):
            return rows_for(people, matched.T, key).T
        if is_pandas(matched) or kept.all() or np.shape(table)[:1] != kept.shape:
            return matched
        return np.asanyarray(table)[np.ix_(kept, kept) if key == "kinship" else kept]

    return X._take(rows=rows[kept]), frame[kept], *(follow(table, key) for key, table in others.items())
