"""`read_gwas`: association results in any of the usual layouts, as one table."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from jaxem.base.messages import listed, quoted
from jaxem.base.options import check_positive
from jaxem.base.types import PathLike
from jaxem.genetics import variants
from jaxem.genetics.files import layouts, text

# A line with this many known names is a header.
FEWEST_KNOWN = 3
# Among this many effects some are negative, unless they are odds ratios or the alleles were chosen by their signs.
MANY_EFFECTS = 30
# A beta and the log of an odds ratio that differ by more than this are not roundings of one number.
SAME_EFFECT = 0.02


def read_gwas(
    path: PathLike | Sequence[PathLike],
    *,
    columns: Mapping[str, str] | None = None,
    n: float | None = None,
    n_cases: float | None = None,
    n_controls: float | None = None,
) -> pd.DataFrame:
    """Read association results: those of plink2, regenie or BOLT-LMM, or the GWAS Catalog's layout.

    The separator and the columns are found from the header, in any letter case. Only the additive test is read, so
    plink2's rows for covariates are not. A variant without an estimate stays, for `fit_gwas` to count.

    Args:
        path: A file, or a list of them, such as one for each chromosome. A compressed one must end in `.gz`, `.bgz`,
            `.bz2`, `.xz`, `.zip` or `.zst`.
        columns: The file's names for columns that are not found by themselves. The keys are `chromosome`,
            `position`, `id`, `effect_allele`, `other_allele`, `beta`, `odds_ratio`, `se`, `z`, `p`, `neg_log10_p`,
            `n`, `n_cases`, `n_controls` and `frequency`.
        n: The number of people, in place of any column. BOLT-LMM's files lack one.
        n_cases: With `n_controls`, the same for a binary trait.
        n_controls: See `n_cases`.

    Returns:
        A row for each variant: `chromosome`, `position`, `id`, `effect_allele`, `other_allele`, `beta`, `se`, and if
        they are known, `n` and the effect allele's `frequency`. Odds ratios become their logs, and for cases and
        controls `n` is 4 / (1 / cases + 1 / controls). A file with no effect sizes has `z` for `beta` and `se`.

    Raises:
        ValueError: The file is ambiguous, lacks a column or is damaged. The message says which.

    Examples:
        >>> from pathlib import Path
        >>> from jaxem import genetics
        >>> _ = Path("results.txt").write_text("CHR BP A1 A2 OR SE\\nchr1 100 a g 1.5 0.1\\n")
        >>> print(genetics.read_gwas("results.txt", n_cases=1000, n_controls=4000).round(3))
          chromosome  position id effect_allele other_allele   beta   se       n
        0          1       100  .             A            G  0.405  0.1  3200.0
    """
    given = layouts.check_columns(columns)
    people = _check_people(n, n_cases, n_controls)
    paths = [path] if isinstance(path, str | os.PathLike) else path
    if not isinstance(paths, Sequence) or not paths:
        raise TypeError(f"path must be a file's name or a list of them, got {quoted(path)}.")
    tables = [_read_file(one, given) for one in paths]
    if people is not None:
        tables = [table.assign(n=people) for table in tables]
    for one, table in zip(paths, tables, strict=True):
        if differing := set(table.columns) ^ set(tables[0].columns):
            raise ValueError(
                f"Only one of {paths[0]} and {one} has {listed(sorted(differing))}. Read them apart."
            )
    return variants.stack(tables)


def as_gwas(gwas: object) -> pd.DataFrame:
    """The argument of `fit_gwas`: a file, or a table with any of the usual names."""
    if not isinstance(gwas, pd.DataFrame):
        if not isinstance(gwas, str | os.PathLike | list | tuple):
            raise TypeError(f"gwas must be read_gwas's table or a file's name, got {type(gwas).__name__}.")
        return read_gwas(gwas)
    names = list(map(str, gwas.columns))
    found = layouts.find_columns(names, {}, "gwas")
    return _finish([_standardise(gwas, names, found, "gwas", decimal_commas=False)], "gwas")


def effective_size(cases: np.ndarray | float, controls: np.ndarray | float) -> np.ndarray:
    """How many people a balanced study of the same power has."""
    with np.errstate(divide="ignore"):
        return 4 / (np.divide(1, cases) + np.divide(1, controls))


def _check_people(n: float | None, n_cases: float | None, n_controls: float | None) -> float | None:
    if n_cases is None and n_controls is None:
        return None if n is None else check_positive("n", n)
    if n is not None or n_cases is None or n_controls is None:
        raise ValueError("Give either n, or both n_cases and n_controls.")
    return float(effective_size(check_positive("n_cases", n_cases), check_positive("n_controls", n_controls)))


def _read_file(path: PathLike, given: dict[str, str]) -> pd.DataFrame:
    lines = text.first_lines(path)
    header = text.find_header(lines, lambda names: layouts.count_known(names, given), FEWEST_KNOWN)
    if header is None:
        first = next((line for line in lines if line.strip()), "")
        raise ValueError(
            f"{path} has no header with the usual names: it begins {quoted(first)}. Name its columns with columns=, "
            "or if it has no header, add one."
        )
    found = layouts.find_columns(header.names, given, str(path))
    chunks = (chunk.loc[:, list(range(len(header.names)))] for chunk in text.read_rows(path, header, lines))
    commas = header.separator != ","
    return _finish(
        [_standardise(chunk, header.names, found, str(path), commas) for chunk in chunks], str(path)
    )


def _standardise(
    rows: pd.DataFrame, names: Sequence[str], found: dict[str, int], source: str, decimal_commas: bool
) -> pd.DataFrame:
    """Some rows under the standard names, with their `test` if they have one."""

    def cells(role: str) -> pd.Series:
        return rows.iloc[:, found[role]]

    def numbers(role: str, least: float = -np.inf, most: float = np.inf) -> np.ndarray:
        if role not in found:
            return np.full(len(rows), np.nan)
        where = f"The column {names[found[role]]!r} of {source}"
        is_count = role in ("position", "n", "n_cases", "n_controls")  # where a comma may mark thousands
        values = text.as_numbers(cells(role), where, decimal_commas and not is_count)
        if (outside := (values < least) | (values > most)).any():
            raise ValueError(
                f"{where} cannot be the {role}, since it has {values[outside][0]:g}. Say what it is with columns=."
            )
        return values

    position = numbers("position")
    if (fractional := position % 1 > 0).any():
        raise ValueError(
            f"The column {names[found['position']]!r} of {source} has {position[fractional][0]:g}, which is no "
            "position in base pairs. Name the right one with columns={'position': ...}."
        )
    ids = cells("id") if "id" in found else np.full(len(rows), variants.UNKNOWN)
    effect = cells("effect_allele")
    other = (
        cells("other_allele") if "other_allele" in found else _not_counted(effect, cells("ref"), cells("alt"))
    )
    table = variants.variant_table(cells("chromosome"), position, ids, effect, other)

    with np.errstate(divide="ignore", invalid="ignore"):
        beta = _merge_effects(numbers("beta"), np.log(numbers("odds_ratio", 0)), source)
        table["beta"] = beta
        table["se"] = se = numbers("se", 0)
        if (np.isnan(se) | np.isnan(beta)).any():
            table["z"] = z = numbers("z")
            log_p = np.fmin(np.log(numbers("p", 0, 1)), -np.log(10) * np.abs(numbers("neg_log10_p")))
            size = np.where(np.isnan(z), -ndtri_exp(log_p - np.log(2)), np.abs(z))
            table["se"] = np.where(np.isnan(se), np.abs(beta) / size, se)
        else:
            table["z"] = np.nan
    if found.keys() >= {"n_cases", "n_controls"}:
        per_person = 2 if layouts.plain_name(names[found["n_cases"]]).endswith("ALLELE_CT") else 1
        table["n"] = effective_size(numbers("n_cases", 0), numbers("n_controls", 0)) / per_person
    elif "n" in found:
        table["n"] = numbers("n", 0)
    if "frequency" in found:
        table["frequency"] = numbers("frequency", 0, 1)
    if "test" in found:
        table["test"] = variants.respelled(cells("test"), lambda test: str(test).strip().upper())
    return table


def _not_counted(effect: pd.Series, ref: pd.Series, alt: pd.Series) -> np.ndarray:
    """plink2 counts REF or ALT, whichever is rarer. Where there are more alleles, all the others are listed."""
    counted, first, second = (
        np.asarray(variants.as_alleles(column), object) for column in (effect, ref, alt)
    )
    others = np.where(counted == first, second, first)
    for row in np.flatnonzero((counted != first) & (counted != second)):
        others[row] = ",".join(
            allele for allele in [first[row], *second[row].split(",")] if allele != counted[row]
        )
    return others


def _merge_effects(beta: np.ndarray, log_odds: np.ndarray, source: str) -> np.ndarray:
    if (differs := np.abs(beta - log_odds) > SAME_EFFECT * (1 + np.abs(beta))).any():
        raise ValueError(
            f"{source} is ambiguous: a row has the beta {beta[differs][0]:g} and the odds ratio "
            f"{np.exp(log_odds[differs][0]):g}. Name the one to use, as in columns={{'beta': ...}}."
        )
    return np.where(np.isnan(beta), log_odds, beta)


def _finish(chunks: list[pd.DataFrame], source: str) -> pd.DataFrame:
    """The additive test's rows, with only the columns that hold something."""
    if not sum(map(len, chunks)):
        raise ValueError(f"{source} has no rows.")
    table = variants.stack([chunk for chunk in chunks if len(chunk)])
    if "test" in table:
        table = _additive(table, source)
    beta = table["beta"].dropna()
    if len(beta) >= MANY_EFFECTS and np.min(beta) > 0 and abs(np.median(beta) - 1) < 0.1:
        raise ValueError(
            f"The effects in {source} are all positive and about 1, as odds ratios are. If they are, name their "
            "column with columns={'odds_ratio': ...}."
        )
    has_effects = bool((table["beta"] / table["se"]).notna().any()) or not np.any(table["z"].notna())
    empty = [name for name in ("n", "frequency") if name in table and np.all(table[name].isna())]
    return table.drop(columns=[*empty, *(["z"] if has_effects else ["beta", "se"])])


def _additive(table: pd.DataFrame, source: str) -> pd.DataFrame:
    tests = list(table["test"].cat.categories)
    # A test may have a suffix, as in ADD-CONDTL.
    additive = ["ADD"] if "ADD" in tests else [test for test in tests if test.startswith("ADD-")]
    if len(additive) != 1:
        raise ValueError(f"{source} must hold one additive test, ADD, but its tests are {listed(tests)}.")
    return table.loc[table["test"].isin(additive)].drop(columns="test").reset_index(drop=True)
