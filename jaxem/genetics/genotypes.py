"""Genotypes that stay in their files."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxem.base import text
from jaxem.base.keywords import guarded
from jaxem.base.messages import listed, quoted
from jaxem.base.options import check_nonnegative
from jaxem.base.types import ColumnLike
from jaxem.em.runtime.memory import check_host
from jaxem.errors import DataWarning, warn
from jaxem.frontend.missing import as_floats
from jaxem.genetics.files.readers import Bed, Pgen
from jaxem.genetics.variants import chromosome_codes
from jaxem.mrash.inputs.calls import spaced
from jaxem.mrash.inputs.people import find_genotyped, labelled
from jaxem.mrash.inputs.stored import StoredCalls

# Imputed files have dosages at most variants, so this many are examined for them.
VARIANTS_EXAMINED = 50


class Moments(NamedTuple):
    """Of each variant's dosages, without the missing ones. One with no calls has the mean NaN."""

    means: np.ndarray
    sds: np.ndarray
    counts: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Genotypes(StoredCalls):
    """People by variants, as `read_plink` opens them. A genotype counts copies of the `effect_allele`.

    That is the first allele of a `.bim` file, and the ALT of a `.pvar`. `mrash.fit` takes these as its X.
    """

    _readers: tuple[Bed | Pgen, ...]
    _all_people: pd.DataFrame
    _all_variants: pd.DataFrame
    _rows: np.ndarray
    _columns: np.ndarray

    @classmethod
    def _of(cls, readers: Sequence[Bed | Pgen], people: pd.DataFrame, variants: pd.DataFrame) -> Self:
        return cls(tuple(readers), people, variants, np.arange(len(people)), np.arange(len(variants)))

    @functools.cached_property
    def people(self) -> pd.DataFrame:  # pyright: ignore[reportIncompatibleMethodOverride]
        """A row for each person, with `FID` and `IID`."""
        return self._all_people.iloc[self._rows].reset_index(drop=True)

    @functools.cached_property
    def variants(self) -> pd.DataFrame:  # pyright: ignore[reportIncompatibleMethodOverride]
        """A row for each variant: `chromosome`, `position`, `id`, `effect_allele` and `other_allele`."""
        return self._all_variants.iloc[self._columns].reset_index(drop=True)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of people and of variants."""
        return len(self._rows), len(self._columns)

    def __repr__(self) -> str:
        return text.one_line("Genotypes", {"n_people": self.shape[0], "n_variants": self.shape[1]})

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("These genotypes are still in their files. Call their read() for a table of them.")

    @guarded
    def select(
        self,
        *,
        region: str | int | Sequence[str | int] | None = None,
        variants: ColumnLike | None = None,
        people: ColumnLike | None = None,
        min_frequency: float | None = None,
    ) -> Genotypes:
        """The part that meets all the given conditions. Only `min_frequency` reads any calls.

        Args:
            region: A chromosome, as `"22"`; a stretch with both its ends, as `"chr22:16,000,000-17,000,000"`; or a
                list of those.
            variants: Identifiers, or a flag for each variant. The file's order stays.
            people: IIDs, a table with those as its index or a column, or a flag for each person. They come in the
                order given.
            min_frequency: The least frequency of the rarer allele, among the people selected.
        """
        keep = np.ones(self.shape[1], bool)
        if region is not None:
            regions = [region] if np.ndim(region) == 0 else region
            keep &= np.any([self._within(one) for one in regions], axis=0)  # type: ignore[union-attr]
        if variants is not None:
            keep &= self._named(variants)
        chosen = self._take(... if people is None else self._rows_of(people), keep)
        if min_frequency is not None and keep.any():
            if check_nonnegative("min_frequency", min_frequency) > 0.5:
                raise ValueError(
                    f"min_frequency is of the rarer allele, so at most 0.5; got {min_frequency}."
                )
            chosen = chosen._take(columns=rarer(chosen.frequencies()) >= min_frequency)
        if 0 in chosen.shape:
            raise ValueError(f"The selection leaves {chosen.shape[0]} people and {chosen.shape[1]} variants.")
        return chosen

    def read(self) -> pd.DataFrame:
        """The genotypes in float32, with NaN where they are missing. A `.pgen` file gives its dosages."""
        check_host(4 * self.shape[0] * self.shape[1], "Reading these genotypes", "Select fewer first.")
        return pd.DataFrame(self._dosages().T, self._labels(), list(self._names()), copy=False)

    def frequencies(self) -> np.ndarray:
        """That of each variant's `effect_allele`, or NaN if it has no calls."""
        return self._moments().means / 2

    def _within(self, region: str | int) -> np.ndarray:
        found = re.fullmatch(r"([^:]+)(?::(\d+)-(\d+))?", re.sub(r"[\s,]", "", str(region)))
        if found is None:
            raise ValueError(f'region must be like "22" or "22:16000000-17000000", got {quoted(region)}.')
        chromosomes = self.variants["chromosome"]
        within = (chromosomes.cat.codes == chromosome_codes([found[1]], self.variants)[0]).to_numpy()
        if not within.any():
            raise ValueError(
                f"region names the chromosome {found[1]!r}, but the genotypes have {listed(chromosomes.unique())}."
            )
        if found[2] is None:
            return within
        return within & self.variants["position"].between(int(found[2]), int(found[3])).to_numpy()

    def _named(self, variants: ColumnLike) -> np.ndarray:
        given = np.ravel(np.asarray(variants, object if isinstance(variants, str) else None))
        if given.dtype == bool:
            return _check_flags(given, self.shape[1], "variants")
        names = pd.Index(given.astype(str))
        if (absent := ~names.isin(self.variants.loc[:, "id"])).any():
            warn(
                f"{absent.sum():,} of the variants are not among the genotypes: {listed(names[absent])}.",
                DataWarning,
            )
        return self.variants.loc[:, "id"].isin(names).to_numpy()

    def _rows_of(self, people: Any) -> np.ndarray:
        if isinstance(people, pd.DataFrame):
            labels = labelled(people, "people").index
        elif np.asarray(people).dtype == bool:
            return _check_flags(np.asarray(people), self.shape[0], "people")
        else:
            labels = pd.Index([people] if np.ndim(people) == 0 else list(people))
        rows = find_genotyped(self, labels, "people")
        return rows[rows >= 0]

    def _take(self, rows: Any = ..., columns: Any = ...) -> Self:
        return dataclasses.replace(self, _rows=self._rows[rows], _columns=self._columns[columns])

    def _read(self, method: str, dtype: type, columns: Any) -> np.ndarray:
        wanted = self._columns[columns]
        if len(self._readers) == 1:
            return getattr(self._readers[0], method)(wanted, self._rows)
        values = np.empty((len(wanted), len(self._rows)), dtype)
        for reader in self._readers:
            if (own := (wanted >= 0) & (wanted < reader.n_variants)).any():
                values[own] = getattr(reader, method)(wanted[own], self._rows)
            wanted = wanted - reader.n_variants
        return values

    def _calls(self, columns: Any = ...) -> np.ndarray:
        return self._read("calls", np.int8, columns)

    def _dosages(self, columns: Any = ...) -> np.ndarray:
        """Some variants' in float32, (variants, people), with NaN where they are missing."""
        return self._read("dosages", np.float32, columns)

    def _has_dosages(self) -> bool:
        if all(isinstance(reader, Bed) for reader in self._readers):
            return False
        some = spaced(self.shape[1], VARIANTS_EXAMINED)
        return not np.array_equal(self._dosages(some), as_floats(self._calls(some)), equal_nan=True)

    def _moments(self) -> Moments:
        return Moments(*np.hstack([moments(self._dosages(columns)) for columns in self._slabs()]))


def moments(dosages: np.ndarray) -> Moments:
    """Those of rows of dosages."""
    is_called = ~np.isnan(dosages)
    counts = is_called.sum(axis=1)
    filled = np.where(is_called, dosages, 0).astype(np.float64)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = filled.sum(axis=1) / counts
        variances = np.einsum("ij,ij->i", filled, filled) / counts - means**2
    return Moments(means, np.sqrt(np.maximum(variances, 0)), counts)


def rarer(frequencies: np.ndarray) -> np.ndarray:
    """The frequency of the rarer allele, rounded so that it is the same whichever was counted."""
    return np.minimum(frequencies, 1 - frequencies).round(12)


def check_genotypes(name: str, value: object) -> Genotypes:
    if not isinstance(value, Genotypes):
        raise TypeError(f"{name} must be what genetics.read_plink returns, got {type(value).__name__}.")
    return value


def _check_flags(flags: np.ndarray, count: int, name: str) -> np.ndarray:
    if flags.shape != (count,):
        raise ValueError(f"{name} has {flags.size:,} flags, but the genotypes have {count:,} {name}.")
    return flags
