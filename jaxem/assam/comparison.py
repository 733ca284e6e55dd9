"""Several models cross-validated on the same folds."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxem.assam.checking.scores import SCORES
from jaxem.assam.cross_validation import CrossValidation, cross_validate
from jaxem.assam.fitting import fit, select
from jaxem.assam.folds import split_sites
from jaxem.assam.species.fitting import stacked
from jaxem.assam.survey.arguments import Y_READING, refuse_names
from jaxem.base.keywords import check_keywords, forwards, keyword_names
from jaxem.base.messages import listed, quoted
from jaxem.base.types import ColumnLike, KeyLike, TableLike
from jaxem.errors import FitError
from jaxem.frontend.aligning import as_weights
from jaxem.frontend.convert import as_frame
from jaxem.frontend.tables import as_matrix
from jaxem.glm import get_family
from jaxem.glm.family import Family

BASELINE = "intercept only"
# The default models choose K up to this. Surveys rarely support more, and the user's own models may try any.
MOST_ARCHETYPES = 8
# What decides the responses that are scored, and so must be the same for every model.
_COMMON = ("missing", "sample_weight", "trials", "folds", "held_out", "key")
# What the baseline keeps.
_BASELINE = (*_COMMON, "offset", "progress", "memory_budget")


@forwards(fit, without=("X", "Y", "key"))
def compare(
    X: TableLike,
    Y: TableLike,
    models: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    folds: int | ColumnLike = 5,
    held_out: ColumnLike | None = None,
    key: KeyLike = 0,
    **options: Any,
) -> pd.DataFrame:
    """Cross-validate several models on the same folds, beside the model with no covariates.

    With p for a model's predictive probability or density from the fit that did not see site i, it scores

        log_score = mean over species j and sites i of log p(y_ij | x_i)

    Args:
        X: The covariates of all sites.
        Y: Their responses.
        models: Each model's name and its own arguments. One number for `n_archetypes` means `fit`, several mean
            `select` within each fold, and none means `stacked`. By default: the stacked model, and asSAM and
            hierarchical asSAM with K chosen from 1 to 8. The last is left out with `exact=True`.
        folds: As in `cross_validate`.
        held_out: Likewise.
        key: For the folds and the starts.
        **options: Arguments such as `family` and `formula`, for every model that takes them and has not its own.

    Returns:
        One row a model, the best first. `log_score` is the mean over species of the held-out log predictive density
        of a site, and `difference` is that less the best model's. Their standard errors, in the columns that end in
        `_se`, take the sites as independent. `auc`, `tjur_r2` and `deviance_explained` are means over species, with
        standard errors between species. `seconds` is the time of the fits, and `converged` says whether
        every one did.

    Examples:
        >>> from jaxem import assam, datasets
        >>> mites = datasets.mites()
        >>> models = {"water": {"formula": "WatrCont"}, "density": {"formula": "SubsDens"}}
        >>> table = assam.compare(mites.environment, mites.counts, models, family="negative_binomial")
        >>> table[["model", "log_score", "difference", "difference_se"]].round(2)
                    model  log_score  difference  difference_se
        0           water      -1.66        0.00           0.00
        1  intercept only      -1.72       -0.06           0.02
        2         density      -1.73       -0.07           0.02

    References:
        Roberts et al. (2017). Cross-validation strategies for data with temporal, spatial, hierarchical, or
        phylogenetic structure. Ecography 40, 913-929.
    """
    responses = as_matrix(Y, "Y", **Y_READING)
    refuse_names(folds=folds if isinstance(folds, str) else None, sample_weight=options.get("sample_weight"))
    codes, labels = split_sites(
        folds, held_out, as_weights(options.get("sample_weight"), responses), key, responses
    )
    split = {"folds": labels[codes]} if held_out is None else {"held_out": codes >= 0}
    if models is None:
        counts = options.pop("n_archetypes", range(1, min(MOST_ARCHETYPES, responses.values.shape[1]) + 1))
        models = _default_models(counts, options)
    calls = _read_models(models, options, key)
    families = {
        (family := get_family(own.get("family", "bernoulli"))).name: family for _, own in calls.values()
    }
    if len({_kind_of_score(family, responses.values) for family in families.values()}) > 1:
        raise ValueError(
            f"The models have the families {listed(families)}, but a probability and a density do not compare. "
            "Compare only families for counts, or only those that give a probability to the same zeros and ones."
        )
    tables = dict.fromkeys(calls, X)
    for family in families.values():
        name = BASELINE if len(families) == 1 else f"{BASELINE} ({family.name})"
        if name in calls:
            raise ValueError(f"models has the name {name!r}, which is taken by the baseline. Leave it out.")
        kept = {option: value for option, value in options.items() if option in _BASELINE}
        calls[name] = stacked, kept | {"family": family, "formula": "~ 1"}
        tables[name] = pd.DataFrame({"site": codes}, responses.rows) if as_frame(X, "X") is None else X

    found: dict[str, CrossValidation] = {}
    for name, (function, own) in calls.items():
        try:
            found[name] = cross_validate(function, tables[name], Y, **split, **own)
        except (TypeError, ValueError, FitError) as error:
            error.add_note(f"This was the model {quoted(name)}.")
            raise
    ranked = sorted(
        found, key=lambda name: -np.nan_to_num(found[name].log_score, nan=-np.inf, neginf=-np.inf)
    )
    return pd.DataFrame([{"model": name, **_describe(found[name], found[ranked[0]])} for name in ranked])


def _default_models(counts: Any, options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    if "hierarchical" in options:
        raise ValueError(
            "The default models are fitted with and without hierarchical. Leave it out, or give your own models."
        )
    models = {"stacked": {}, "asSAM": {"n_archetypes": counts}}
    if not options.get("exact"):
        models["hierarchical"] = {"n_archetypes": counts, "hierarchical": True}
        if "traits" in options:
            models["hierarchical"]["traits"] = options.pop("traits")
    return models


def _kind_of_score(family: Family, Y: np.ndarray) -> tuple[bool, ...]:
    """Whether the family scores by a probability, not a density: everywhere, at Y's zeros, and at its ones."""
    has_ones = family.has_zeros and family.link == "logit"
    return (
        family.discrete,
        family.has_zeros and (Y == 0).any(),
        (family.discrete or has_ones) and (Y == 1).any(),
    )


def _read_models(models: Any, options: dict[str, Any], key: KeyLike) -> dict[str, tuple[Any, dict[str, Any]]]:
    """Each model's function and arguments."""
    if (
        not isinstance(models, Mapping)
        or not models
        or not all(isinstance(m, Mapping) for m in models.values())
    ):
        raise TypeError(
            'models must map names to arguments, as in {"stacked": {}, "three": {"n_archetypes": 3}}; '
            f"got {models!r}."
        )
    calls = {}
    used = set(options) & set(_BASELINE)
    for name, own in models.items():
        if common := [option for option in own if option in _COMMON]:
            raise ValueError(
                f"models[{name!r}] has {common[0]}, which must be the same for every model. Pass it to compare."
            )
        count = own.get("n_archetypes", options.get("n_archetypes"))
        function = stacked if count is None else select if isinstance(count, Iterable) else fit
        known = keyword_names(function) or []
        own = dict(own)
        if count is None:
            own.pop("n_archetypes", None)
            if needy := [
                option for option in own if option not in known and option in (keyword_names(fit) or ())
            ]:
                raise ValueError(f"models[{name!r}] has {needy[0]}, so it needs n_archetypes too.")
        check_keywords("compare", own, known)
        taken = {option: value for option, value in (options | {"key": key}).items() if option in known}
        calls[name] = (function, taken | own)
        used = used | (set(taken) - set(own))
    if unused := [option for option in options if option not in used]:
        raise ValueError(f"No model uses {unused[0]}: each has its own, or does not take it. Leave it out.")
    return calls


def _describe(held_out: CrossValidation, best: CrossValidation) -> dict[str, Any]:
    assert held_out._site_errors is not None and best._site_errors is not None
    row = {
        "log_score": held_out.log_score,
        "log_score_se": np.linalg.norm(held_out._site_errors),
        "difference": held_out.log_score - best.log_score,
        "difference_se": np.linalg.norm(held_out._site_errors - best._site_errors),
    }
    for column in SCORES[1:]:
        values = held_out.scores[column].to_numpy()[held_out._counted(column)]
        error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
        row |= {column: held_out._mean(column), f"{column}_se": error}
    return row | {"seconds": held_out.folds.seconds.sum(), "converged": bool(held_out.folds.converged.all())}
