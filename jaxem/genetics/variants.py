"""Tables of variants, with chromosomes and alleles spelled one way."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from jaxem.frontend.labels import as_text

COLUMNS = ["chromosome", "position", "id", "effect_allele", "other_allele"]
# What stands for a lacking identifier, chromosome or allele, as in PLINK 2.
UNKNOWN = "."
# What a number may stand for. PLINK's 25 is the region that X and Y share, and the GWAS Catalog's is MT.
_NUMBERED = {"23": ("X",), "24": ("Y",), "25": ("XY", "MT"), "26": ("MT",)}
_LACKING = frozenset(["", ".", "0", "NA", "NAN", "#NA", "N/A", "NONE", "<NA>"])


def chromosome_name(label: object) -> str:
    """Without any `chr`, in capitals. Numbers stay numbers, since 23 is X only in some species."""
    name = re.sub(r"^CHR(OM(OSOME)?)?[_ ]?", "", as_text(label).strip().upper())
    if re.fullmatch(r"\d+(\.0*)?", name):
        name = str(int(float(name)))
    return UNKNOWN if name in _LACKING else {"M": "MT"}.get(name, name)


def _allele_name(label: object) -> str:
    name = as_text(label).strip().upper()
    return UNKNOWN if name in _LACKING else {"TRUE": "T"}.get(name, name)  # R reads a column of T as TRUE


def respelled(labels: Any, spell: Callable[[object], str]) -> pd.Categorical:
    """Categories, with each distinct label spelled only once."""
    codes, distinct = pd.factorize(np.asarray(labels, object), use_na_sentinel=False)
    merged, names = pd.factorize(np.array([spell(label) for label in distinct], object), sort=True)
    return pd.Categorical.from_codes(merged[codes], pd.Index(names, dtype=object))


def as_chromosomes(labels: Any) -> pd.Categorical:
    return respelled(labels, chromosome_name)


def as_alleles(labels: Any) -> pd.Categorical:
    return respelled(labels, _allele_name)


def variant_table(
    chromosome: Any, position: Any, ids: Any, effect_allele: Any, other_allele: Any
) -> pd.DataFrame:
    """A table with the `COLUMNS`. A position that is not known is 0."""
    names = pd.Series(np.asarray(ids, object), dtype=object).fillna("").astype(str).str.strip()
    return pd.DataFrame(
        {
            "chromosome": as_chromosomes(chromosome),
            "position": np.maximum(np.nan_to_num(np.asarray(position, float)), 0).astype(np.int64),
            "id": names.mask(names.str.upper().isin(_LACKING - {"0"}), UNKNOWN).astype(object),
            "effect_allele": as_alleles(effect_allele),
            "other_allele": as_alleles(other_allele),
        }
    )


def stack(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One table below another. pandas would turn columns whose categories differ into text."""
    columns = {}
    for name, dtype in tables[0].dtypes.items():
        parts: Any = [table[name] for table in tables]
        is_category = isinstance(dtype, pd.CategoricalDtype)
        if is_category:  # pandas infers a type for some categories, and joins only those of one type
            parts = [part.cat.set_categories(part.cat.categories.astype(object)) for part in parts]
        columns[name] = union_categoricals(parts) if is_category else pd.concat(parts, ignore_index=True)
    return pd.DataFrame(columns)


def in_terms_of(ours: Iterable[str], theirs: Iterable[str]) -> dict[str, str]:
    """The other side's name for each of our chromosomes, where one side writes 23 and the other X."""
    names = {name: name for name in ours}
    theirs = set(theirs)
    for number, letters in _NUMBERED.items():
        for letter in letters:
            for own, other in ((number, letter), (letter, number)):
                if names.get(own) == own and own not in theirs and other in theirs and other not in names:
                    names[own] = other
    return names


def chromosome_codes(labels: Any, variants: pd.DataFrame) -> np.ndarray:
    """The code among the variants' chromosomes of each of these names, or −1."""
    ours = labels if isinstance(labels, pd.Categorical) else as_chromosomes(labels)
    theirs = variants["chromosome"].cat.categories.drop(UNKNOWN, errors="ignore")
    names = in_terms_of(ours.categories, theirs)
    codes = variants["chromosome"].cat.categories.get_indexer([names[name] for name in ours.categories])
    return np.where(ours.categories == UNKNOWN, -1, codes)[ours.codes]


def places(codes: Any, positions: Any) -> np.ndarray:
    """One number for a chromosome's code and a position on it, which sorts as they do."""
    return (np.asarray(codes, np.int64) << 40) + np.clip(np.asarray(positions, np.int64), 0, 2**40 - 1)


def own_places(variants: pd.DataFrame) -> np.ndarray:
    return places(variants["chromosome"].cat.codes, variants["position"])
