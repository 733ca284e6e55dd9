"""What association programs call their columns."""

import re
from collections.abc import Mapping, Sequence

from jaxem.base.messages import listed, suggestion
from jaxem.base.options import check_choice

# For each role, the names that it goes by. The first string that a file has a name from decides, and a file with
# two names from one string is ambiguous.
NAMES = {
    "chromosome": ("CHROMOSOME CHROM CHR CHR_NAME",),
    # BOLT-LMM's GENPOS is a genetic distance, beside its BP. regenie's is the position.
    "position": ("BASE_PAIR_LOCATION POSITION POS BP CHR_POSITION", "GENPOS"),
    "id": ("RSID", "RS_ID", "ID", "SNP", "VARIANT_ID", "SNPID", "MARKERNAME", "MARKERID"),
    "effect_allele": ("EFFECT_ALLELE EA", "A1 ALLELE1"),
    "other_allele": ("OTHER_ALLELE NON_EFFECT_ALLELE NEA", "OMITTED", "AX", "ALLELE0 A0 A2"),
    "ref": ("REF",),
    "alt": ("ALT", "ALT1"),
    "beta": ("BETA LOG_OR LOGOR EFFECT",),
    "odds_ratio": ("OR ODDS_RATIO", "HAZARD_RATIO HR"),
    "se": ("SE STANDARD_ERROR LOG_OR_SE STDERR SEBETA",),
    "z": ("Z", "Z_STAT", "T_STAT", "ZSCORE", "Z_SCORE"),
    "p": ("P", "P_VALUE", "PVALUE", "PVAL", "P_BOLT_LMM_INF"),
    "neg_log10_p": ("LOG10P", "NEG_LOG_10_P_VALUE", "NEG_LOG10_P", "LOG10_P"),
    "n": ("N_EFF NEFF", "N OBS_CT NMISS SAMPLE_SIZE"),
    "n_cases": ("N_CASES N_CASE NCAS NCASE", "CASE_ALLELE_CT"),
    "n_controls": ("N_CONTROLS N_CONTROL N_CTRL NCON NCONTROL", "CTRL_ALLELE_CT"),
    "frequency": ("EFFECT_ALLELE_FREQUENCY EAF A1FREQ A1_FREQ AF1 FREQ1", "FREQUENCY"),
    "test": ("TEST",),
}
# The GWAS Catalog's older harmonised files have these beside the authors' own, which may count the other allele.
HARMONISED = {
    "chromosome": ("HM_CHROM",),
    "position": ("HM_POS",),
    "id": ("HM_RSID", "HM_VARIANT_ID"),
    "effect_allele": ("HM_EFFECT_ALLELE",),
    "other_allele": ("HM_OTHER_ALLELE",),
    "beta": ("HM_BETA",),
    "odds_ratio": ("HM_ODDS_RATIO",),
    "z": (),
    "frequency": ("HM_EFFECT_ALLELE_FREQUENCY",),
}
_KNOWN = {
    name for table in (NAMES, HARMONISED) for ranks in table.values() for name in " ".join(ranks).split()
}


def plain_name(name: object) -> str:
    """A column's name in capitals, with one underscore for any run of other marks."""
    return re.sub(r"[^A-Z0-9]+", "_", str(name).upper()).strip("_")


def check_columns(columns: Mapping[str, str] | None) -> dict[str, str]:
    if columns is not None and not isinstance(columns, Mapping):
        raise TypeError(f"columns must be a dict such as {{'beta': 'Effect'}}, got {type(columns).__name__}.")
    return {check_choice("Each key of columns", role, NAMES): name for role, name in (columns or {}).items()}


def count_known(names: Sequence[str], given: Mapping[str, str]) -> int:
    return len(set(map(plain_name, names)) & (_KNOWN | set(map(plain_name, given.values()))))


def find_columns(names: Sequence[str], given: Mapping[str, str], source: str) -> dict[str, int]:
    """The place of each role that the table has a column for."""
    plain = list(map(plain_name, names))

    def among(role: str, wanted: Sequence[str], taken: Sequence[int] = ()) -> int | None:
        matches = [j for j, name in enumerate(plain) if name in wanted and j not in taken]
        if len(matches) > 1:
            raise ValueError(
                f"{source} is ambiguous: each of {listed(names[j] for j in matches)} could be the {role}. "
                f"Name one, as in columns={{{role!r}: {names[matches[0]]!r}}}."
            )
        return matches[0] if matches else None

    found = {}
    for role, name in given.items():
        found[role] = names.index(name) if names.count(name) == 1 else among(role, [plain_name(name)])
        if found[role] is None:
            raise ValueError(
                f"{source} has no column {name!r}, which columns= names.{suggestion(name, names)}"
            )
    taken = list(found.values())
    is_harmonised = "HM_EFFECT_ALLELE" in plain and "effect_allele" not in given
    for role, ranks in (NAMES | HARMONISED if is_harmonised else NAMES).items():
        for rank in ranks:
            if role not in found and (place := among(role, rank.split(), taken)) is not None:
                found[role] = place
    if given.keys() & {"beta", "odds_ratio", "z"}:  # the others may be another trait's
        found = {
            role: j for role, j in found.items() if role in given or role not in ("beta", "odds_ratio", "z")
        }
    _check_alleles(found, plain, given, source)
    _check_complete(found, names, source)
    return found


def _check_alleles(found: dict[str, int], plain: list[str], given: Mapping[str, str], source: str) -> None:
    remedy = "Name both, as in columns={{'effect_allele': {!r}, 'other_allele': {!r}}}."
    if "effect_allele" not in found and found.keys() >= {"ref", "alt"}:
        raise ValueError(
            f"{source} is ambiguous: it has REF and ALT, but does not say whose effects it gives. "
            + remedy.format("ALT", "REF")
        )
    if (
        "effect_allele" not in given
        and "ALLELE2" in plain
        and plain[found.get("effect_allele", 0)] == "ALLELE1"
    ):
        raise ValueError(
            f"{source} is ambiguous: METAL gives the effects of Allele1, and SAIGE those of Allele2. "
            + remedy.format("Allele2", "Allele1")
        )


def _check_complete(found: dict[str, int], names: Sequence[str], source: str) -> None:
    roles = found.keys()
    has_effect = bool(roles & {"beta", "odds_ratio"})
    needs = {
        "chromosome": "chromosome" in roles,
        "position": "position" in roles,
        "effect_allele": "effect_allele" in roles,
        "other_allele": "other_allele" in roles or roles >= {"ref", "alt"},
        "beta": has_effect or "z" in roles,
        "se": bool(roles & {"se", "z", "p", "neg_log10_p"}),
    }
    if lacking := [role for role, is_met in needs.items() if not is_met]:
        raise ValueError(
            f"{source} has no column that is known as {listed(lacking)}. Its columns are {', '.join(map(str, names))}. "
            f"Name it, as in columns={{{lacking[0]!r}: ...}}."
        )
