"""The weights of any fit, in one form for scoring and for writing."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxem.base.messages import listed
from jaxem.base.status import is_sound
from jaxem.errors import DataWarning, warn
from jaxem.genetics.files.text import as_numbers
from jaxem.genetics.genes.result import GeneFits
from jaxem.genetics.genotypes import Genotypes
from jaxem.genetics.gwas.result import GwasFit
from jaxem.genetics.matching import match
from jaxem.genetics.steps import Steps
from jaxem.genetics.variants import COLUMNS, UNKNOWN, variant_table
from jaxem.mrash.result import Fit

AnyFit = GwasFit | GeneFits | Fit | pd.DataFrame
# A warning tells when a cohort lacks more than this share of a score's weight.
MUCH_LACKING = 0.05


class Weights(NamedTuple):
    """One score or several."""

    variants: pd.DataFrame  # with any `frequency` of the effect allele
    matrix: Any  # sparse, with a row for each variant and a column for each score
    names: list[str]
    is_batch: bool


class Found(NamedTuple):
    """Weights in a cohort's terms."""

    weights: Weights  # of the variants that it has
    columns: np.ndarray  # their places in the cohort
    signs: np.ndarray  # −1 where it counts the other allele
    variants_found: np.ndarray  # for each score, the share of its variants
    weight_found: np.ndarray  # and of its Σ weight² f (1 − f)
    steps: Steps


def weights_of(fit: AnyFit) -> Weights:
    if isinstance(fit, GwasFit | pd.DataFrame):
        return _of_table(fit.weights if isinstance(fit, GwasFit) else fit)
    if isinstance(fit, GeneFits):
        entries = fit._by_weight["weight"], (fit._by_weight["variant"], fit._owners())
        matrix = sparse.csc_array(entries, (len(fit.variants), len(fit.genes)), float)
        fitted = np.flatnonzero(fit.genes["n_variants"] > 0)
        if not fitted.size:
            raise ValueError("None of these genes was fitted, so there are no weights.")
        return Weights(fit.variants, matrix[:, fitted].tocsr(), fit.genes["gene"].iloc[fitted].tolist(), True)
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must be a result of fit_gwas, fit_genes or mrash.fit, or a table of weights; "
            f"got {type(fit).__name__}."
        )
    if fit.variants is None:
        raise ValueError(
            "This fit does not know its variants' positions and alleles. Give mrash.fit what read_plink returns as "
            "its X, or use the fit's predict."
        )
    if fit._kinship_coef is not None:
        raise ValueError(
            "A kinship's background has no weights. Fit with polygenic=True, or use the fit's predict."
        )
    coef = np.atleast_2d(fit.coef).astype(float)
    names = list(fit.response_names or (map(str, range(len(coef))) if fit.is_batch else ["score"]))
    if (failed := ~np.ravel(is_sound(np.asarray(fit.status)))).any():
        raise ValueError(
            f"The fits of {listed(np.array(names)[failed])} failed. Fit the other responses without them."
        )
    return Weights(
        fit.variants.assign(frequency=fit.column_means / 2), sparse.csr_array(coef.T), names, fit.is_batch
    )


def _of_table(table: pd.DataFrame) -> Weights:
    if lacking := [name for name in (*COLUMNS, "weight") if name not in table and name != "id"]:
        raise ValueError(
            f"A table of weights needs the columns {listed(lacking)}. This has {listed(table.columns)}."
        )
    position, weight = (
        as_numbers(table.loc[:, name], f"The column {name!r} of fit") for name in ("position", "weight")
    )
    if not len(table) or not np.isfinite(weight).all():
        raise ValueError("A table of weights needs at least one row, and a finite weight in each.")
    ids = table["id"] if "id" in table else np.full(len(table), UNKNOWN)
    variants = variant_table(
        table["chromosome"], position, ids, table["effect_allele"], table["other_allele"]
    )
    if "frequency" in table:
        variants["frequency"] = as_numbers(table.loc[:, "frequency"], "The column 'frequency' of fit")
    if "gene" not in table:
        return Weights(variants, sparse.csr_array(weight[:, None]), ["score"], False)
    owners, names = pd.factorize(table["gene"].astype(str))
    rows = variants.groupby(COLUMNS, sort=False, observed=True).ngroup().to_numpy()
    distinct = variants.drop_duplicates(COLUMNS, ignore_index=True)
    return Weights(distinct, sparse.csr_array((weight, (rows, owners))), list(names), True)


def find_in(weights: Weights, cohort: Genotypes) -> Found:
    """The variants of the weights that the cohort has, with a warning if it lacks much."""
    variants = weights.variants
    steps = Steps(len(variants), "in the fit")
    found = match(variants, cohort, steps, "The fit", "the cohort")
    kept = steps.kept
    if not kept.any():
        raise ValueError(
            f"The cohort has none of the fit's variants. They were dropped so: {steps.losses()}."
        )
    frequency = (
        variants["frequency"].fillna(0.5).to_numpy() if "frequency" in variants else np.full(len(kept), 0.5)
    )

    def share(matrix: Any, sizes: np.ndarray) -> np.ndarray:
        whole = sizes @ matrix
        return np.divide((sizes * kept) @ matrix, whole, out=np.ones(len(whole)), where=whole > 0)

    variants_found = share((weights.matrix != 0).astype(float), np.ones(len(kept)))
    weight_found = share(weights.matrix.power(2), frequency * (1 - frequency))
    if (poor := weight_found < 1 - MUCH_LACKING).any():
        which = f" for {listed(np.array(weights.names)[poor])}" if weights.is_batch else ""
        warn(
            f"The cohort has {'as little as' if poor.sum() > 1 else 'only'} {weight_found.min():.0%} of the "
            f"weight{which}. Variants were dropped so: {steps.losses()}. Fit again on those that the cohort has.",
            DataWarning,
        )
    present = weights._replace(variants=variants[kept].reset_index(drop=True), matrix=weights.matrix[kept])
    return Found(present, found.columns[kept], found.signs[kept], variants_found, weight_found, steps)
