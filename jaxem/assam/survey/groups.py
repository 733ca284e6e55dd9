"""Random intercepts: the `(1 | site)` terms of a formula, and which level of each a site has."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxem.base.messages import listed, quoted
from jaxem.base.types import TableLike
from jaxem.errors import DataWarning, warn
from jaxem.frontend.aligning import select_columns
from jaxem.frontend.convert import as_frame, column_names
from jaxem.frontend.labels import as_text, is_declared, warn_of_alike
from jaxem.frontend.results import Record, record
from jaxem.frontend.tables import as_labels

_NAME = r"`[^`]+`|[\w.]+"
# Quoted text, or a bracket that belongs to no call and holds a bar.
_BARRED = re.compile(
    r"""`[^`]*`|'[^']*'|"[^"]*"|[\w.]\((?:[^()]|\([^()]*\))*\)|(\([^()|]*\|(?:[^()]|\([^()]*\))*\))"""
)
_INTERCEPT = re.compile(rf"\(\s*1\s*\|\s*((?:{_NAME})(?:\s*[:/]\s*(?:{_NAME}))*)\s*\)")


@record("assam.Groups")
class Groups(Record):
    """The grouping factors of a fit's random intercepts.

    Attributes:
        terms: For each, the columns of `X` whose combinations are its levels.
        levels: For each, its levels as text.
        fitted: Whether each level, term after term, had a site with any weight.
    """

    terms: tuple[tuple[str, ...], ...]
    levels: tuple[tuple[str, ...], ...]
    fitted: np.ndarray

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(":".join(term) for term in self.terms)

    @property
    def owners(self) -> np.ndarray:
        """The term of each level."""
        return np.repeat(np.arange(len(self.terms)), [len(levels) for levels in self.levels])

    def read(self, X: TableLike) -> np.ndarray | None:
        """Each site's level of each term, (n, terms), negative for one without data. None if `X` lacks a column."""
        frame = as_frame(X, "X")
        if frame is None or not {name for term in self.terms for name in term} <= {
            *(column_names(frame) or ())
        }:
            return None
        found = []
        first = 0
        for name, term, known in zip(self.names, self.terms, self.levels, strict=True):
            codes, levels = _read_term(frame, term)
            places = pd.Index(known).get_indexer(levels)
            if (places < 0).any():
                warn(
                    f"X has levels of {name} that the fit has not seen: {listed(levels[places < 0])}. Their random "
                    f"intercepts are unknown, so predictions average over them. The fit's are {listed(known)}.",
                    DataWarning,
                )
            found.append(
                np.where(
                    (places >= 0) & self.fitted[first + places], first + places, -1 - np.arange(len(levels))
                )[codes]
            )
            first += len(known)
        return np.stack(found, axis=1)

    def present_in(self, codes: np.ndarray) -> tuple["Groups", np.ndarray]:
        """Groups whose levels are just those in `codes`, fitted or not, and the sites' levels among them."""
        levels = []
        found = []
        for column in codes.T:
            distinct, places = np.unique(column, return_inverse=True)
            found.append(sum(map(len, levels)) + places)
            levels.append(tuple(map(str, distinct)))
        fitted = np.ones(sum(map(len, levels)), bool)
        return Groups(terms=self.terms, levels=tuple(levels), fitted=fitted), np.stack(found, axis=1)

    def indicators(self, codes: np.ndarray) -> np.ndarray:
        """A column for each level, with 1 at its sites."""
        return (codes[:, :, None] == np.arange(len(self.fitted))).any(axis=1).astype(np.float64)


def split_formula(formula: Any) -> tuple[Any, tuple[tuple[str, ...], ...]]:
    """The formula without its random intercepts, and their terms. `a/b` is `a` and `a:b`."""
    terms: list[tuple[str, ...]] = []

    def take(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        before = formula[: match.start()].rstrip()[-1:]
        after = formula[match.end() :].lstrip()[:1]
        if not (term := _INTERCEPT.fullmatch(match[1])) or before not in "~+" or after not in "+-":
            raise ValueError(
                f"formula has {match[1]}, but the only random effects are intercepts, added as + (1 | site), "
                "+ (1 | site:year) or + (1 | site/transect). For slopes that vary by species, use hierarchical=True."
            )
        names: list[str] = []
        for name, joint in re.findall(rf"({_NAME})\s*([:/]?)", term[1]):
            names.append(name.strip("`"))
            if joint != ":" and not any({*names} == {*other} for other in terms):
                terms.append(tuple(names))
        return "1"

    return (_BARRED.sub(take, formula) if isinstance(formula, str) else formula), tuple(terms)


def read_groups(X: TableLike, terms: tuple[tuple[str, ...], ...], most: int) -> tuple[Groups, np.ndarray]:
    """The groups of a survey, with at most `most` levels in all, and its sites' levels."""
    frame = as_frame(X, "X")
    found = []
    for term in terms:
        levels = _read_term(frame, term)[1]
        if len(levels) < 2:
            raise ValueError(
                f"(1 | {':'.join(term)}) has only the level {listed(levels)}, so it has no variance. Leave it out."
            )
        found.append(tuple(levels.tolist()))
    if (total := sum(map(len, found))) > most:
        raise ValueError(
            f"The formula's random intercepts have {total:,} levels, and the limit is {most:,}. Group more coarsely."
        )
    groups = Groups(terms=terms, levels=tuple(found), fitted=np.ones(total, bool))
    codes = groups.read(frame)
    assert codes is not None
    return groups, codes


def _read_term(frame: Any, term: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each site's level from 0, and the levels as text."""
    codes = []
    texts = []
    for variable in term:
        column = select_columns(frame, "X", [variable])
        name = f"Column {quoted(variable)} of X"
        own, levels = as_labels(column, name)
        if not is_declared(column[column.columns[0]]):
            warn_of_alike(levels, name)
        codes.append(own)
        texts.append([as_text(level) for level in levels])
    combinations, joint = np.unique(np.stack(codes, axis=1), axis=0, return_inverse=True)
    names = [":".join(text[code] for text, code in zip(texts, row, strict=True)) for row in combinations]
    if len(set(names)) < len(names):
        raise ValueError(f"Different levels of {':'.join(term)} in X are the same as text. Rename them.")
    return joint.ravel(), np.array(names, object)
