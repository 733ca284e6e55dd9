"""An X of genotypes that stay in their files, and are read a slab of variants at a time."""

from __future__ import annotations

import abc
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jaxem.base.messages import listed, quoted
from jaxem.base.numerics import MISSING_CALL
from jaxem.errors import DataWarning, warn
from jaxem.frontend.tables import Table

if TYPE_CHECKING:
    import pandas as pd

# Calls read at a time.
SLAB_CELLS = 2**21
# Up to this many calls are simply read, since floats then take little memory and share the programs of any other X.
FEW_CELLS = 2**24


class StoredCalls(abc.ABC):
    """What Mr.ASH asks of `genetics.Genotypes`."""

    ndim = 2
    dtype = np.dtype(np.int8)

    @property
    @abc.abstractmethod
    def people(self) -> pd.DataFrame:
        """A row for each person, with `FID` and `IID`."""

    @property
    @abc.abstractmethod
    def variants(self) -> pd.DataFrame:
        """A row for each variant: `chromosome`, `position`, `id`, the counted `effect_allele`, and `other_allele`."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of people and of variants."""

    @abc.abstractmethod
    def _take(self, rows: Any = ..., columns: Any = ...) -> Self:
        """Some people and variants, by position. Nothing is read."""

    @abc.abstractmethod
    def _calls(self, columns: Any = ...) -> np.ndarray:
        """Some variants' hard calls in int8, (variants, people)."""

    @abc.abstractmethod
    def _has_dosages(self) -> bool:
        """Whether the files hold more than hard calls."""

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: tuple[Any, Any]) -> np.ndarray:
        """The hard calls of some rows and columns, with −127 where they are missing."""
        if not isinstance(key, tuple) or len(key) != 2 or any(np.isscalar(part) for part in key):
            raise TypeError("Genotypes take two slices or lists of positions. Use select or read for more.")
        return self._take(*key)._calls().T

    def _slabs(self) -> Iterator[slice]:
        n, p = self.shape
        step = max(1, SLAB_CELLS // n)
        return (slice(first, min(first + step, p)) for first in range(0, p, step))

    def _labels(self) -> pd.Index:
        """The people's IID, or both identifiers where that repeats."""
        index = self.people.set_index("IID").index
        return index if index.is_unique else self.people.set_index(["FID", "IID"]).index

    def _names(self) -> tuple[str, ...]:
        return name_variants(self.variants)


def name_variants(variants: pd.DataFrame) -> tuple[str, ...]:
    """Their identifiers. One that is lacking or repeats gives way to the position and alleles, and then a number."""
    names = variants["id"].astype(object).reset_index(drop=True)
    if (unfit := (names.duplicated(keep=False) | (names == ".")).to_numpy()).any():
        parts = variants.loc[unfit, ["chromosome", "position", "other_allele", "effect_allele"]]
        names[unfit] = [":".join(map(str, row)) for row in parts.itertuples(index=False)]
        repeats = names.groupby(names, sort=False).cumcount()
        names[repeats > 0] += "_" + (repeats[repeats > 0] + 1).astype(str)
    return tuple(names)


def as_table(X: StoredCalls, allow_missing: bool, remedy: str) -> Table:
    """X with its names, and read if it is small. Its people are matched already, so the rows have no labels."""
    names = X._names()
    if X._has_dosages():
        warn(
            "X holds dosages, but only its hard calls are used, and uncertain ones count as missing. To use the "
            "dosages, pass X.read().",
            DataWarning,
        )
    for columns in () if allow_missing else X._slabs():
        if (calls := X._calls(columns)).min() == MISSING_CALL:
            j, i = np.unravel_index(calls.argmin(), calls.shape)
            raise ValueError(
                f"X has a missing call, for the person {quoted(X._labels()[i])} at the variant "
                f"{quoted(names[columns.start + j])}. {remedy}"
            )
    return Table(X[:, :] if X.shape[0] * X.shape[1] <= FEW_CELLS else X, names)  # type: ignore[arg-type]


def of_fit(X: StoredCalls, names: tuple[str, ...] | None, variants: pd.DataFrame | None) -> StoredCalls:
    """Those of X's variants that a fit has, in its order. They must count the same alleles, if it knows them."""
    if names is None:
        return X
    place = {name: j for j, name in enumerate(X._names())}
    columns = np.array([place.get(name, -1) for name in names])
    if not (present := columns >= 0).any():
        raise ValueError(
            f"X has none of the fit's variants, {listed(names)}. genetics.score matches them by position instead."
        )
    X = X._take(columns=columns[present])
    if variants is not None:
        alleles = ["effect_allele", "other_allele"]
        if (
            differs := np.any(X.variants[alleles].to_numpy() != variants[alleles].to_numpy()[present], axis=1)
        ).any():
            raise ValueError(
                f"X counts other alleles than the fit did at {listed(X.variants['id'][differs])}. Use "
                "genetics.score(fit, X), which matches them."
            )
    return X
