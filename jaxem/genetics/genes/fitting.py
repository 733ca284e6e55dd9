"""`fit_genes`."""

from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxem.base.keywords import forwards
from jaxem.base.messages import listed
from jaxem.base.numerics import as_key
from jaxem.base.options import check_count, check_nonnegative, check_positive
from jaxem.base.types import ColumnLike, KeyLike, PathLike, TableLike
from jaxem.em.runtime.memory import budget_bytes
from jaxem.em.runtime.progress import Progress
from jaxem.errors import ConvergenceWarning, DataWarning, held_warnings, warn
from jaxem.frontend.aligning import check_rows
from jaxem.frontend.columns import collinear
from jaxem.frontend.convert import column_names
from jaxem.frontend.folds import read_folds
from jaxem.frontend.tables import as_matrix, working_dtype
from jaxem.genetics.genes import resuming
from jaxem.genetics.genes.problems import Gene, conclude, unfitted
from jaxem.genetics.genes.result import GeneFit, GeneFits
from jaxem.genetics.genes.windows import find_windows, read_genes
from jaxem.genetics.genotypes import Genotypes, check_genotypes, moments, rarer
from jaxem.mrash.inputs.covariates import encode, read_covariates
from jaxem.mrash.inputs.people import labelled, match_people
from jaxem.mrash.inputs.sample import REDUNDANT
from jaxem.mrash.many import fit_many

_OPTIONS = "method polygenic standardize prior grid mixing n_starts n_chains n_draws n_warmup tol max_iter"


@forwards(_OPTIONS.split())
def fit_genes(
    genotypes: Genotypes,
    expression: TableLike,
    genes: TableLike,
    *,
    covariates: TableLike | None = None,
    window: int = 500_000,
    distance_scale: float | None = 10_000,
    min_frequency: float = 0.01,
    folds: int | ColumnLike | None = 5,
    path: PathLike | None = None,
    key: KeyLike = 0,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
    **options: Any,
) -> GeneFits:
    """Regress each gene's expression on the variants around it, on every core, and cross-validate each fit.

    The model is that of `mrash.fit`. A missing call takes its variant's mean, and a person whose expression or
    covariate is missing is left out of that gene. A gene that cannot be fitted gets a status, and the rest go on.

    Args:
        genotypes: What `read_plink` returns.
        expression: A row for each person, identified by the index or a column `IID`, and a column for each gene.
            It is fitted as it is given, so transform skewed counts first.
        genes: A row for each gene to fit: `gene`, `chromosome`, and `start` and `end`, or a `position`.
        covariates: A row for each person, identified likewise. Text and categorical columns are factors.
        window: How many base pairs to take on either side of a gene.
        distance_scale: The prior sd of an effect d base pairs from the gene is in proportion to
            (1 + d / distance_scale)^(−½). None treats all variants alike.
        min_frequency: The least frequency of a variant's rarer allele.
        folds: How many random folds, or each person's label. None spares their fits, and leaves `cv_r2` NaN.
        path: A folder in which each gene is kept as it ends. A later call takes from there every gene whose data
            and options are the same, so an interrupted run goes on where it stopped.
        key: An int or a JAX key, for the folds and the sampler.
        progress: Whether long work shows a bar. By default it does in a terminal or notebook.
        memory_budget: As in `mrash.fit_many`.
        **options: Those of `mrash.fit` that choose the method and the prior, such as `method="gibbs"`.

    Examples:
        >>> import pandas as pd
        >>> import jaxem
        >>> from jaxem import genetics
        >>> folder = jaxem.datasets.plink_files("practice")
        >>> expression, genes = (pd.read_csv(folder / f"{name}.csv") for name in ("expression", "genes"))
        >>> fits = genetics.fit_genes(genetics.read_plink(folder / "cohort"), expression, genes, window=100_000)
        >>> print(fits.genes[["gene", "n_variants", "cv_r2"]].round(2))
          gene  n_variants  cv_r2
        0    A         142   0.15
        1    B         192   0.10
        2    C         197  -0.00
    """
    check_genotypes("genotypes", genotypes)
    window = check_count("window", window, minimum=0)
    min_frequency = check_nonnegative("min_frequency", min_frequency)
    distance_scale = None if distance_scale is None else check_positive("distance_scale", distance_scale)
    run = {"key": key, "progress": False, "memory_budget": memory_budget, **options}
    fit_many([], **run)  # which checks them
    table = read_genes(genes, genotypes.variants)
    genotypes, expression, covariates, folds = match_people(
        genotypes,
        _columns_of(expression, table.loc[:, "gene"]),
        "expression",
        covariates=covariates,
        folds=folds,
    )
    Y = as_matrix(expression, "expression", allow_nan=True).values
    fixed, is_complete = _read_covariates(covariates, expression, budget_bytes(memory_budget))
    codes = (
        None if folds is None else read_folds(folds, is_complete.astype(float), key, expression=expression)[0]
    )
    windows = find_windows(table, genotypes.variants, window)
    positions = genotypes.variants["position"].to_numpy()
    frequencies = np.full(len(positions), np.nan)
    dtype = working_dtype()

    def read_gene(k: int) -> Gene:
        """It also narrows the gene's window to the common variants, and notes their frequencies."""
        dosages = genotypes._dosages(windows[k]) if len(windows[k]) else np.zeros((0, len(Y)), np.float32)
        means, sds, _ = moments(dosages)
        is_common = (rarer(means / 2) >= min_frequency) & (sds > 0)
        frequencies[windows[k]] = means / 2
        windows[k] = windows[k][is_common]
        people = is_complete & ~np.isnan(Y[:, k])
        X = np.where(np.isnan(dosages), means[:, None], dosages)[is_common][:, people].T.astype(dtype)
        own = positions[windows[k]]
        distances = np.maximum(np.maximum(table["start"][k] - own, own - table["end"][k]), 0)
        scale = None if distance_scale is None else (1 + distances / distance_scale) ** -0.5
        return Gene(
            X, Y[people, k].astype(float), fixed[people], None if codes is None else codes[people], scale
        )

    folder = resuming.Folder(path, (sorted(options.items()), np.asarray(jax.random.key_data(as_key(key)))))
    with Progress(len(table), progress, "gene") as bar:
        fits = _run(read_gene, len(table), folder, run, bar)
    result = _collect(table, fits, windows, genotypes.variants.assign(frequency=frequencies), options)
    _warn_of_genes(result.genes)
    return result


def _columns_of(expression: TableLike, names: pd.Series) -> pd.DataFrame:
    frame = labelled(expression, "expression")
    if frame is None:
        raise TypeError(
            "expression must be a table with a row for each person and a named column for each gene."
        )
    frame = frame.to_frame() if frame.ndim == 1 else frame
    frame = frame.set_axis(column_names(frame) or frame.columns.astype(str), axis=1)
    if (lacking := ~names.isin(frame.columns)).any():
        is_transposed = names.isin(frame.index).any()
        remedy = "Its genes are rows: pass expression.T." if is_transposed else "Drop them from genes."
        raise ValueError(f"expression has no column for the genes {listed(names[lacking])}. {remedy}")
    return frame[names.tolist()]


def _read_covariates(
    covariates: TableLike | None, expression: Any, budget: int
) -> tuple[np.ndarray, np.ndarray]:
    """Their independent columns, and which people have them all."""
    if covariates is None:
        return np.zeros((len(expression), 0)), np.ones(len(expression), bool)
    given = read_covariates(covariates, True)
    check_rows(expression=expression, covariates=given.codes)
    is_complete = ~np.isnan(given.codes.values).any(axis=1)
    if not is_complete.any():
        raise ValueError("covariates has a missing value for every person, which leaves nothing to fit.")
    columns = encode(given, is_complete.astype(float), True, budget)[0]
    columns -= columns[is_complete].mean(axis=0)
    redundant = [k for k, _ in collinear(columns, is_complete.astype(float), REDUNDANT)]
    return np.delete(columns, redundant, axis=1), np.asarray(is_complete)


def _run(
    read_gene: Callable[[int], Gene],
    count: int,
    folder: resuming.Folder,
    options: dict[str, Any],
    bar: Progress,
) -> list[GeneFit]:
    """All the genes' regressions go through `fit_many` as one stream."""
    done: dict[int, GeneFit] = {}
    waiting: deque[tuple[int, Gene, Path | None]] = deque()

    def regressions() -> Iterator[Any]:
        for k in range(count):
            gene = read_gene(k)
            file = folder.file(*gene)
            obstacle = gene.obstacle()
            if known := unfitted(len(gene.y), obstacle) if obstacle else resuming.recall(file):
                done[k] = known
                bar.update(1)
            else:
                waiting.append((k, gene, file))
                yield from gene.regressions()

    stream = fit_many(regressions(), **options)
    fits = []
    notes = []
    while True:
        with held_warnings() as held:
            fit = next(stream, None)
        for message, category in held:
            if message.startswith("Problem "):
                notes.append(("In a fold: " if fits else "") + message.partition(": ")[2])
            else:
                warn(message, category)
        if fit is None:
            return [done[k] for k in range(count)]
        fits.append(fit)
        if len(fits) == len(waiting[0][1].held_out()):
            k, gene, file = waiting.popleft()
            done[k] = conclude(gene, fits, notes)
            if len(done[k].weight):  # a failure may be for want of memory, which the next run can have
                resuming.store(file, done[k])
            bar.update(1)
            fits = []
            notes = []


def _collect(
    genes: pd.DataFrame,
    fits: list[GeneFit],
    windows: list[np.ndarray],
    variants: pd.DataFrame,
    options: dict[str, Any],
) -> GeneFits:
    columns = np.concatenate([window[: len(fit.weight)] for window, fit in zip(windows, fits, strict=True)])
    is_used = np.bincount(columns, minlength=len(variants)) > 0
    arrays = {
        name: np.concatenate([getattr(fit, name) for fit in fits])
        for name in ("weight", "pip", "lfsr", "sets")
    }
    arrays["set"] = arrays.pop("sets")
    by_gene = ("n_people", "pve", "cv_r2", "cv_p", "status", "note")
    return GeneFits(
        genes=genes.assign(
            n_variants=[len(fit.weight) for fit in fits],
            **{name: [getattr(fit, name) for fit in fits] for name in by_gene},
        ),
        variants=variants.loc[is_used].reset_index(drop=True),
        method=options.get("method", "accelerated"),
        _by_weight={"variant": (is_used.cumsum(dtype=np.int32) - 1)[columns], **arrays},
    )


def _warn_of_genes(genes: pd.DataFrame) -> None:
    is_unfitted = genes["status"] == "not_fitted"
    is_unconverged = ~is_unfitted & (genes["status"] != "converged")
    is_noted = (genes["status"] == "converged") & (genes["note"] != "")
    for chosen, what, category in (
        (is_unfitted, "were not fitted", DataWarning),
        (is_unconverged, "did not converge", ConvergenceWarning),
        (is_noted, "gave warnings", DataWarning),
    ):
        if np.any(chosen):
            warn(
                f"{chosen.sum():,} of the {len(genes):,} genes {what}: {listed(genes['gene'][chosen])}. The column "
                f"note of the result's genes says why. The first is: {genes.loc[chosen, 'note'].iloc[0]}",
                category,
            )
