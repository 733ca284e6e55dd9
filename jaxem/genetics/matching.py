"""Finding one table's variants among another's, by position and alleles."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxem.base.messages import listed, quoted
from jaxem.genetics.genotypes import Genotypes
from jaxem.genetics.steps import Steps
from jaxem.genetics.variants import UNKNOWN, chromosome_codes, own_places, places

COMPLEMENTS = {"A": "T", "T": "A", "C": "G", "G": "C"}
# If under this share of the plain pairs are on one strand, the A/T and C/G pairs are taken to be on the other.
ONE_STRAND = 0.01
# Otherwise frequencies tell their strand, if both lie this far from a half.
TELLING = 0.1
# Two builds share under this part of their positions, by chance and at the start of some chromosomes.
FEW_SHARED = 0.05
# With fewer variants than this on either side, so small a part says nothing.
ENOUGH = 20


class Match(NamedTuple):
    """For each of our variants. The entries of those that were dropped mean nothing."""

    columns: np.ndarray  # its place among theirs
    signs: np.ndarray  # 1 if they count the same allele, and −1 if the other
    flipped: np.ndarray  # whether they are on the other strand


def match(ours: pd.DataFrame, genotypes: Genotypes, steps: Steps, name: str, other: str) -> Match:
    """Match the variants that `steps` still keeps, and note there why the others went.

    Args:
        ours: Variants, with any `frequency` of their effect allele.
        genotypes: Those to find them among.
        steps: Of `ours`.
        name: What messages call our side.
        other: What they call the genotypes.
    """
    theirs = genotypes.variants
    codes = chromosome_codes(ours["chromosome"].array, theirs)
    rows = np.flatnonzero(steps.kept & (codes >= 0) & (ours["position"].to_numpy() > 0))
    pairs = pd.merge(
        pd.DataFrame({"row": rows, "place": places(codes[rows], ours["position"].to_numpy()[rows])}),
        pd.DataFrame({"column": np.arange(len(theirs)), "place": own_places(theirs)}),
    )
    steps.keep(f"position in {other}", _marked(pairs["row"], len(ours)))
    pairs = _compare_alleles(pairs, ours, theirs)
    _check_build(ours, theirs, codes, pairs, name, other)
    steps.keep("same alleles", _marked(pairs["row"], len(ours)))

    pairs, is_unclear = _choose(pairs, ours, theirs)
    found = Match(np.zeros(len(ours), int), np.ones(len(ours), np.int8), np.zeros(len(ours), bool))
    for values, column in zip(found, ("column", "sign", "flipped"), strict=True):
        values[pairs["row"]] = pairs[column]
    steps.keep(f"one variant in {other}", ~is_unclear)
    is_ambiguous = _marked(pairs["row"][pairs["ambiguous"]], len(ours)) & steps.kept
    steps.keep(
        "strand known", _settle_strands(found, is_ambiguous, steps.kept & ~is_ambiguous, ours, genotypes)
    )
    return found


def _marked(rows: object, count: int) -> np.ndarray:
    return np.bincount(np.asarray(rows, int), minlength=count) > 0


def _compare_alleles(pairs: pd.DataFrame, ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """The pairs whose alleles agree, with their `sign`, and whether they are `flipped` or `ambiguous`."""
    sides = [table[name].array for table in (ours, theirs) for name in ("effect_allele", "other_allele")]
    alleles = pd.Index(sorted(set(COMPLEMENTS).union(*(side.categories for side in sides))))  # type: ignore[attr-defined]
    complement = alleles.get_indexer([COMPLEMENTS.get(allele) for allele in alleles])
    a, b, x, y = (
        alleles.get_indexer(side.categories)[side.codes[pairs[index]]]  # type: ignore[attr-defined]
        for side, index in zip(sides, ("row", "row", "column", "column"), strict=True)
    )
    # PLINK 1 leaves the counted allele unknown where nobody has it. Then the other allele alone must agree.
    unknown = alleles.get_indexer([UNKNOWN])[0]
    direct = np.select(
        [((a == x) | (x == unknown)) & (b == y), (a == y) & ((b == x) | (x == unknown))], [1, -1], 0
    )
    a_turned = complement[a]
    b_turned = complement[b]
    turned = np.select([(a_turned == x) & (b_turned == y), (a_turned == y) & (b_turned == x)], [1, -1], 0)
    pairs = pairs.assign(
        sign=np.where(direct != 0, direct, turned),
        flipped=direct == 0,
        ambiguous=(direct != 0) & (turned != 0),
        is_single_base=(a_turned >= 0) & (b_turned >= 0),
    )
    pairs = pairs.loc[pairs["sign"] != 0]
    # At a site with several alleles, what matches as it stands is no other variant's flip.
    plain = pairs.loc[~pairs["flipped"]]
    is_taken = pairs["row"].isin(plain["row"]) | pairs["column"].isin(plain["column"])
    return pairs.loc[~(pairs["flipped"] & is_taken)]


def _choose(pairs: pd.DataFrame, ours: pd.DataFrame, theirs: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """One pair for each of our variants, and which of those could as well be another variant.

    Of several, that with the same identifier is taken, or else the first. But A/AT and AT/A at one place are an
    insertion and a deletion, and nothing else tells them apart.
    """
    repeated = pairs.loc[pairs["row"].duplicated(keep=False)]
    ids = ours["id"].to_numpy()[repeated["row"]]
    repeated = repeated.assign(
        is_other=(ids != theirs["id"].to_numpy()[repeated["column"]]) | (ids == UNKNOWN)
    )
    by_row = repeated.groupby("row")
    is_unclear = by_row["is_other"].all() & (by_row["sign"].nunique() > 1) & ~by_row["is_single_base"].all()
    chosen = repeated.sort_values(["is_other", "column"]).drop_duplicates("row").drop(columns="is_other")
    pairs = pd.concat([pairs.drop(repeated.index), chosen])
    return pairs, _marked(is_unclear.index[is_unclear], len(ours))


def _settle_strands(
    found: Match, is_ambiguous: np.ndarray, is_plain: np.ndarray, ours: pd.DataFrame, genotypes: Genotypes
) -> np.ndarray:
    """Turn, in place, the A/T and C/G pairs that are on the other strand. Returns whose strand is known."""
    is_known = np.ones(len(ours), bool)
    share = found.flipped[is_plain].mean() if is_plain.any() else 0
    rows = np.flatnonzero(is_ambiguous)
    if share < ONE_STRAND or not rows.size:
        return is_known
    if share <= 1 - ONE_STRAND:
        if "frequency" not in ours:
            return ~is_ambiguous
        own = ours["frequency"].to_numpy()[rows] - 0.5
        other = found.signs[rows] * (genotypes._take(columns=found.columns[rows]).frequencies() - 0.5)
        is_known[rows] = (np.abs(own) >= TELLING) & (np.abs(other) >= TELLING)
        rows = rows[own * other < 0]
    found.signs[rows] *= -1
    found.flipped[rows] = True
    return is_known


def _check_build(
    ours: pd.DataFrame, theirs: pd.DataFrame, codes: np.ndarray, pairs: pd.DataFrame, name: str, other: str
) -> None:
    """Refuse tables whose identifiers lie elsewhere, or that share hardly a variant where both have many."""
    remedy = "Lift one over to the other's build, as with UCSC's liftOver."
    spans = theirs.groupby(theirs["chromosome"].cat.codes.to_numpy())["position"].agg(["min", "max"])
    if not np.isin(codes, spans.index).any():
        raise ValueError(
            f"{name} and {other} share no chromosome: the first has {listed(ours['chromosome'].unique())}, and the "
            f"second {listed(theirs['chromosome'].unique())}."
        )
    matched = len(pairs["row"].unique())
    if matched > min(len(ours), len(theirs)) / 2:
        return
    named = [
        table.loc[(table["id"] != UNKNOWN) & (table["position"] > 0), ["id", "position"]]
        for table in (ours, theirs)
    ]
    both = pd.merge(*(table.drop_duplicates("id", keep=False) for table in named), on="id")
    moved = both[both["position_x"] != both["position_y"]]
    if len(moved) > len(both) / 2:
        identifier, here, there = moved.iloc[0]
        raise ValueError(
            f"{name} and {other} are on different genome builds: {len(moved):,} of the {len(both):,} identifiers that "
            f"they share lie at other positions, as {quoted(identifier)} does, at {here:,} and {there:,}. {remedy}"
        )
    spans = spans.reindex(codes)
    positions = ours["position"].to_numpy()
    is_within = (positions >= np.asarray(spans["min"])) & (positions <= np.asarray(spans["max"]))
    possible = min(is_within.sum(), theirs["chromosome"].cat.codes.isin(np.unique(codes)).sum())
    if not matched or (possible >= ENOUGH and matched < FEW_SHARED * possible and len(both) < ENOUGH):
        raise ValueError(
            f"{name} and {other} are probably on different genome builds: only {matched:,} of {len(ours):,} variants "
            f"agree in position and alleles. {remedy}"
        )
