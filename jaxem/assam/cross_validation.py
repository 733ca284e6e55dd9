"""Cross-validation over sites."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxem.assam.checking import distribution
from jaxem.assam.checking.community import CommunityFit
from jaxem.assam.checking.deviance import deviance_explained
from jaxem.assam.checking.prediction import predict
from jaxem.assam.checking.scores import SCORES, score_species
from jaxem.assam.folds import fit_folds, split_sites
from jaxem.assam.survey.arguments import SITE_ARGUMENTS, Y_READING, refuse_names
from jaxem.base.keywords import check_keywords, keyword_names
from jaxem.base.options import check_choice
from jaxem.base.types import ColumnLike, TableLike
from jaxem.frontend.aligning import as_weights
from jaxem.frontend.results import Record, record
from jaxem.frontend.tables import as_matrix


@record("assam.CrossValidation")
class CrossValidation(Record):
    """Held-out predictions and their scores. Higher scores are better.

    Attributes:
        predictions: Each site's mean responses, from the fit that did not see it, (N, J). NaN if it was never held out.
        scores: One row a species: the `log_score`, `auc`, `tjur_r2` and `deviance_explained` of all its held-out
            predictions.
        folds: One row a fold: its label, `n_sites`, mean `log_score`, and the fit's `converged` and
            `seconds`. Folds that were fitted together share their time equally.
    """

    predictions: np.ndarray
    scores: pd.DataFrame
    folds: pd.DataFrame
    _defined: np.ndarray | None = None  # which of each species' `SCORES` its responses define
    _site_errors: np.ndarray | None = None  # their squares sum to the variance of `log_score`
    _site_labels: Any = None

    @property
    def log_score(self) -> float:
        """The mean over the surveyed species of the mean log predictive density of a site."""
        return self._mean("log_score")

    @property
    def auc(self) -> float:
        """The mean AUC of presence, over the species for which it is defined."""
        return self._mean("auc")

    @property
    def tjur_r2(self) -> float:
        """The mean of Tjur's R², over the species for which it is defined."""
        return self._mean("tjur_r2")

    @property
    def deviance_explained(self) -> float:
        """The mean share of the deviance that is explained, over the species whose responses vary."""
        return self._mean("deviance_explained")

    def _counted(self, column: str) -> np.ndarray:
        if self._defined is not None:
            return self._defined[:, SCORES.index(column)]
        return self.scores[column].notna().to_numpy() | (column == "log_score")

    def _mean(self, column: str) -> float:
        if column not in self.scores:  # an earlier release saved this result
            return math.nan
        values = self.scores[column].to_numpy()[self._counted(column)]
        return float(values.mean()) if len(values) else math.nan

    def _headline(self) -> dict[str, Any]:
        facts = {"n_folds": len(self.folds), **{column: self._mean(column) for column in SCORES[:3]}}
        undefined = {f"n_without_{column}": int(np.sum(~self._counted(column))) for column in SCORES[:2]}
        return facts | {name: count for name, count in undefined.items() if count}

    def table(self, by: str = "species") -> pd.DataFrame:
        """The scores, one row a species; or with `by="site"` the predictions, with site and species names."""
        if check_choice("by", by, ("species", "site")) == "species":
            return self.scores.copy()
        return pd.DataFrame(self.predictions, self._site_labels, pd.Index(self.scores.species), copy=True)

    def summary(self) -> str:
        """The mean scores and the top of `table()`, as text."""
        return self._summarise(self.scores)


def cross_validate(
    fit: Callable[..., CommunityFit],
    X: TableLike,
    Y: TableLike,
    *,
    folds: int | ColumnLike = 5,
    held_out: ColumnLike | None = None,
    **options: Any,
) -> CrossValidation:
    """Hold out each fold of sites in turn, and score the predictions for it.

    With p for the predictive probability or density from the fit that did not see site i, species j scores

        log_score_j = mean over sites i of log p(y_ij | x_i)

    A column that only a held-out fold can estimate, such as a factor's level, is left out of that fit with a
    warning.

    Args:
        fit: `assam.fit`, `assam.select` or `assam.stacked`.
        X: The covariates of all sites.
        Y: Their responses.
        folds: How many random folds, drawn with `key`; or each site's fold, as labels of any kind, such as
            those from `spatial_blocks`.
        held_out: In place of `folds`, True at the sites of one fold, such as `year > 2020` to score a forecast. Only
            those are predicted and scored.
        **options: Passed to `fit`. Those that describe sites are given for all sites.

    Returns:
        The held-out predictions and their scores.

    Examples:
        >>> from jaxem import assam, datasets
        >>> mites = datasets.mites()
        >>> X, Y = mites.environment[["SubsDens", "WatrCont"]], mites.counts
        >>> folds = assam.spatial_blocks(mites.environment[["x", "y"]], n_folds=5)
        >>> checked = assam.cross_validate(assam.stacked, X, Y, folds=folds, family="negative_binomial")
        >>> checked.scores.head(3).round(2)
          species  log_score   auc  tjur_r2  deviance_explained
        0  Brachy      -3.17  0.63     0.03                0.09
        1    PHTH      -1.40  0.84     0.32                0.18
        2    HPAV      -3.23  0.72     0.03               -0.07

    References:
        Roberts et al. (2017). Cross-validation strategies for data with temporal, spatial, hierarchical, or
        phylogenetic structure. Ecography 40, 913-929.
    """
    if not callable(fit):
        raise TypeError(
            f"fit must be a function such as assam.fit or assam.stacked, not a {type(fit).__name__}."
        )
    known = keyword_names(fit)
    check_keywords("cross_validate", options, known and [*known, "folds", "held_out", "key"])
    refuse_names(folds=folds if isinstance(folds, str) else None, sample_weight=options.get("sample_weight"))
    responses = as_matrix(Y, "Y", **Y_READING)
    weights = as_weights(options.pop("sample_weight", None), responses)
    # A model without random starts takes no key, which then only draws the folds.
    only_folds = known is not None and "key" not in known
    if only_folds and "key" in options and (np.ndim(folds) or held_out is not None):  # type: ignore[arg-type]
        raise ValueError(
            "key has nothing to draw: the folds are given, and this fit has no random start. Leave it out."
        )
    key = options.pop("key", 0) if only_folds else options.get("key", 0)
    codes, labels = split_sites(folds, held_out, weights, key, responses)
    sites = {name: options.get(name) for name in SITE_ARGUMENTS}
    values = responses.values.astype(np.float64, copy=False)
    if held_out is not None:
        values = np.where(codes[:, None] >= 0, values, np.nan)

    predictions = []
    log_density = []
    presence = []
    dispersions = []
    new_sds = []
    rows = []
    design: Any = None
    everywhere: Any = None
    for label, held, fitted, seconds, adjust in fit_folds(fit, X, Y, options, weights, codes, labels):
        design = fitted.design
        mixture = fitted._mixture()
        if design.effect_formula is not None or not design.scaling.effect_scale.size:
            sites["species_effects"] = None  # they are read from X, or there are none
        everywhere = design.read_sites(X, **sites)
        new = adjust(everywhere).rows(held)
        dispersions.append(fitted._own.T[: design.distribution.n_dispersion])
        predictions.append(predict(mixture, new))
        new_sd = mixture.unknown_sd(new)
        new_sds.append(np.zeros(predictions[-1].shape) if new_sd is None else new_sd)
        log_density.append(distribution.log_predictive(mixture, new, values[held]))
        presence.append(distribution.presence_probability(mixture, new))
        counted = ~np.isnan(values[held]) * weights[held, None]
        used = counted > 0
        log_score = np.average(log_density[-1][used], weights=counted[used]) if used.any() else np.nan
        rows.append((label, int(held.sum()), log_score, seconds, fitted.converged))

    def by_site(parts: list[Any]) -> np.ndarray:
        whole = np.full(values.shape, np.nan, parts[0].dtype)
        for code, part in enumerate(parts):
            whole[codes == code] = part
        return whole

    chance = None if presence[0] is None else by_site(presence)
    density = by_site(log_density)
    given = np.stack(dispersions, axis=1)[:, codes], everywhere.offset, design.trials_at(everywhere)
    explained = deviance_explained(design.distribution, values, density, weights, *given)
    scores, defined = score_species(values, density, chance, explained, weights, responses.columns)
    means = by_site(predictions)
    if design.distribution.link == "log":
        whole = dataclasses.replace(design, _largest=np.nan_to_num(responses.values).max(axis=0))
        whole._warn_if_wild(means[codes >= 0], new_sd=by_site(new_sds)[codes >= 0])
    table = pd.DataFrame(rows, columns=["fold", "n_sites", "log_score", "seconds", "converged"])
    return CrossValidation(
        predictions=means,
        scores=scores,
        folds=table,
        _defined=defined,
        _site_errors=_site_errors(density, np.isnan(values), weights * (codes >= 0)),
        _site_labels=everywhere.table.rows if responses.rows is None else responses.rows,
    )


@np.errstate(invalid="ignore", divide="ignore")  # a score that is not finite has no error
def _site_errors(log_density: np.ndarray, missing: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each site's influence on the mean over species of their mean log densities."""
    used = ~missing & (weights > 0)[:, None]
    totals = weights @ used
    density = np.where(used, log_density, 0)
    influence = np.where(used, (density - weights @ density / totals) / totals, 0).sum(axis=1)
    count = max(weights.sum(), np.count_nonzero(weights))
    return influence / np.count_nonzero(totals) * np.sqrt(weights * weights.sum() / (count - 1))
