"""The calls in a `.bed` or a `.pgen` file. A reader holds no open file, so it can be pickled and shared by threads."""

import dataclasses
import importlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxem.base.numerics import MISSING_CALL
from jaxem.frontend.missing import as_floats

_BED_SIGNATURE = b"\x6c\x1b\x01"
# pgenlib's code for a missing call or dosage.
_PGEN_MISSING = -9


def _import(module: str, ending: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.replace("_", "-")
        raise ImportError(
            f"Reading a {ending} file needs {package}. Run pip install {package}, or install jaxem[genetics]."
        ) from error


@dataclasses.dataclass(frozen=True, eq=False)
class Bed:
    """PLINK 1's file. Results are (variants, people), and count the first allele of the `.bim` file."""

    path: Path
    n_people: int
    n_variants: int

    def check(self) -> None:
        _import("bed_reader", ".bed")
        with self.path.open("rb") as file:
            if file.read(len(_BED_SIGNATURE)) != _BED_SIGNATURE:
                raise ValueError(f"{self.path} is not a PLINK .bed file. Make one with plink2 --make-bed.")
        expected = len(_BED_SIGNATURE) + -(-self.n_people // 4) * self.n_variants
        if (size := self.path.stat().st_size) != expected:
            raise ValueError(
                f"{self.path} has {size:,} bytes, but {self.n_people:,} people and {self.n_variants:,} variants take "
                f"{expected:,}. It is truncated, or its .bim or .fam file is of another set."
            )

    def calls(self, variants: np.ndarray, people: np.ndarray) -> np.ndarray:
        counts = {"iid_count": self.n_people, "sid_count": self.n_variants}
        bed = _import("bed_reader", ".bed").open_bed(self.path, skip_format_check=True, **counts)
        return bed.read((people, variants), dtype="int8", order="F", num_threads=1).T

    def dosages(self, variants: np.ndarray, people: np.ndarray) -> np.ndarray:
        return as_floats(self.calls(variants, people), np.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class Pgen:
    """PLINK 2's file. Results are (variants, people), and count the first ALT allele."""

    path: Path
    n_people: int
    n_variants: int
    allele_offsets: np.ndarray | None  # if some variant has more than two alleles

    def _open(self) -> Any:
        return _import("pgenlib", ".pgen").PgenReader(
            os.fsencode(self.path), self.n_people, self.n_variants, allele_idx_offsets=self.allele_offsets
        )

    def check(self) -> None:
        try:
            self.calls(np.array([self.n_variants - 1]), np.arange(1))
        except RuntimeError as error:
            raise ValueError(
                f"{self.path} cannot be read as {self.n_people:,} people and {self.n_variants:,} variants ({error}). "
                "It is damaged, or its .pvar or .psam file is of another set."
            ) from None

    def _read(
        self, method: str, dtype: type, missing: float, variants: np.ndarray, people: np.ndarray
    ) -> np.ndarray:
        distinct, order = np.unique(people, return_inverse=True)
        values = np.empty((len(variants), len(distinct)), dtype)
        with self._open() as reader:
            if len(distinct) < self.n_people:
                reader.change_sample_subset(distinct.astype(np.uint32))
            getattr(reader, method)(variants.astype(np.uint32), values)
        values[values == _PGEN_MISSING] = missing
        return values if np.array_equal(distinct, people) else values.take(order, axis=1)

    def calls(self, variants: np.ndarray, people: np.ndarray) -> np.ndarray:
        return self._read("read_list", np.int8, MISSING_CALL, variants, people)

    def dosages(self, variants: np.ndarray, people: np.ndarray) -> np.ndarray:
        return self._read("read_dosages_list", np.float32, np.nan, variants, people)
