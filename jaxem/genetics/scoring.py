"""`score`: a cohort's scores, from a fit's weights."""

from typing import Any

import numpy as np
import pandas as pd

from jaxem.base import text
from jaxem.base.messages import listed
from jaxem.em.runtime.memory import check_host
from jaxem.em.runtime.progress import Progress
from jaxem.errors import DataWarning, warn
from jaxem.frontend import results
from jaxem.genetics.genotypes import Genotypes, check_genotypes, moments
from jaxem.genetics.variants import COLUMNS
from jaxem.genetics.weights import AnyFit, find_in, weights_of
from jaxem.mrash.inputs.cohort import FEW_CALLS

# With fewer calls than this, a variant's mean in the fit is a better guess than that in the cohort.
FEWEST_CALLS = 50


@results.record("genetics.Scores")
class Scores(results.Record):
    """Each person's score, and how much of the fit it was made from.

    Attributes:
        scores: A series with the people as its index. For several genes or responses it is a data frame, and the next
            two are series.
        variants_found: The share of the fit's variants that the cohort has.
        weight_found: Their share of Σ weight² f (1 − f), where f is the frequency in the fit.
        steps: A row for each `step` of the matching, with how many variants it `dropped` and `kept`.
        dropped: The fit's variants that were not found, with the `step` that each failed.
    """

    scores: Any
    variants_found: Any
    weight_found: Any
    steps: pd.DataFrame
    dropped: pd.DataFrame

    def _headline(self) -> dict[str, Any]:
        shares = {name: float(np.mean(getattr(self, name))) for name in ("variants_found", "weight_found")}
        return {"n_people": len(self.scores), **shares}

    def table(self) -> pd.DataFrame:
        """A row for each person, with their identifier and scores."""
        return self.scores.reset_index()

    def summary(self) -> str:
        """The shares that were found, the steps and the first scores."""
        return text.summarise(self._kind, self._facts(), self.table(), [self.steps])


def score(fit: AnyFit, cohort: Genotypes, *, progress: bool | None = None) -> Scores:
    """Sum each person's weights over their copies of the effect alleles, reading the cohort a slab at a time.

    Variants are matched by position and alleles, as in `fit_gwas`. One that the cohort lacks adds nothing, and a
    missing call takes the cohort's mean, or the fit's if there are under 50 calls. Scores have no intercept, so only
    their differences within a cohort have meaning. They are the sums of `plink2 --score`.

    Args:
        fit: A result of `fit_gwas`, of `fit_genes`, or of `mrash.fit` on `read_plink`'s genotypes; or a table like
            their weights. Genes that were not fitted have no score.
        cohort: What `read_plink` returns. The dosages of a `.pgen` file are used.
        progress: Whether long work shows a bar. By default it does in a terminal or notebook.

    Raises:
        ValueError: The cohort is on another genome build, or has none of the variants.

    Examples:
        >>> import pandas as pd
        >>> import jaxem
        >>> from jaxem import genetics
        >>> cohort = genetics.read_plink(jaxem.datasets.plink_files("practice") / "cohort")
        >>> weights = cohort.variants[:2].assign(weight=[0.5, -1.0])
        >>> print(genetics.score(weights, cohort).scores[:3].to_dict())
        {'id0': -1.0, 'id1': 0.0, 'id2': 0.0}
    """
    check_genotypes("cohort", cohort)
    whole = weights_of(fit)
    found = find_in(whole, cohort)
    weights = found.weights
    check_host(
        8 * len(cohort) * len(weights.names), "The table of scores", "Score fewer people or genes at a time."
    )
    order = np.argsort(found.columns, kind="stable")
    cohort = cohort._take(columns=found.columns[order])
    known = (
        weights.variants["frequency"].to_numpy()
        if "frequency" in weights.variants
        else np.full(len(order), np.nan)
    )
    totals = np.zeros((len(weights.names), len(cohort)))
    n_missing = np.zeros(len(cohort), int)
    with Progress(len(order), progress, "variant") as bar:
        for columns in cohort._slabs():
            rows = order[columns]
            copies = cohort._dosages(columns).astype(float)
            swapped = found.signs[rows] < 0
            copies[swapped] = 2 - copies[swapped]
            if (gaps := np.isnan(copies)).any():
                n_missing += gaps.sum(axis=0)
                means, _, counts = moments(copies)
                means = np.where((counts >= FEWEST_CALLS) | np.isnan(known[rows]), means, 2 * known[rows])
                np.copyto(copies, np.nan_to_num(means)[:, None], where=gaps)
            part = weights.matrix[rows]
            touched = np.unique(part.indices)
            totals[touched] += part[:, touched].toarray().T @ copies
            bar.update(len(rows))
    people = cohort._labels()
    if (few := n_missing > (1 - FEW_CALLS) * len(order)).any():
        warn(
            f"The people {listed(people[few])} have calls at under half of the {len(order):,} variants. Their scores "
            "are pulled towards the mean, and cannot be compared with the others'.",
            DataWarning,
        )
    scores = pd.DataFrame(totals.T, people, weights.names)
    shares = [pd.Series(share, weights.names) for share in (found.variants_found, found.weight_found)]
    if not weights.is_batch:
        scores = scores.iloc[:, 0]
        shares = [float(share.iloc[0]) for share in shares]
    return Scores(
        scores=scores,
        variants_found=shares[0],
        weight_found=shares[1],
        steps=found.steps.table(),
        dropped=found.steps.dropped(whole.variants.loc[:, COLUMNS]),
    )
