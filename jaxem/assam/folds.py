"""The fits of a cross-validation, each without one fold of sites."""

import inspect
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxem.assam import fitting
from jaxem.assam.checking.community import CommunityFit
from jaxem.assam.species.fitting import fit_stacked, stacked
from jaxem.assam.stages import fit_surveys
from jaxem.assam.survey.arguments import refuse_names
from jaxem.assam.survey.covariates import column_labels
from jaxem.assam.survey.design import NewSites
from jaxem.assam.survey.reading import Survey, Tables, build_survey, read_tables, split_arguments
from jaxem.base.keywords import guarded
from jaxem.base.messages import listed, quoted
from jaxem.base.types import ColumnLike, KeyLike, TableLike
from jaxem.em.runtime.memory import budget_bytes
from jaxem.errors import DataWarning, FitError, warn
from jaxem.frontend.aligning import check_rows, select_columns
from jaxem.frontend.convert import as_frame
from jaxem.frontend.folds import read_folds
from jaxem.frontend.tables import Table, as_labels, as_vector
from jaxem.glm.special import Either

# Each fold holds a copy of the survey. Leaving one site out at a time must not hold them all.
MOST_AT_ONCE = 20
# Copies of the responses that a fold may hold while it is fitted, weights included.
COPIES = 8
# The default number of folds.
N_FOLDS = 5


class Fold(NamedTuple):
    """The fit without one fold."""

    label: Hashable
    held: np.ndarray
    fit: CommunityFit
    seconds: float
    adjust: Callable[[NewSites], NewSites]  # takes all sites to what this fit can predict


def split_sites(
    folds: int | ColumnLike, held_out: ColumnLike | None, weights: np.ndarray, key: KeyLike, responses: Table
) -> tuple[np.ndarray, np.ndarray]:
    """Each site's fold from 0, or −1 if it is never held out, and the folds' labels."""
    if held_out is None:
        return read_folds(folds, weights, key, Y=responses)
    refuse_names(held_out=held_out)
    if np.ndim(folds) or folds != N_FOLDS:  # type: ignore[arg-type]
        raise ValueError("held_out names the only fold, so leave folds out.")
    table = as_vector(held_out, "held_out")
    check_rows(Y=responses, held_out=table)
    if not np.isin(table.values, (0, 1)).all() or len(np.unique(table.values[weights > 0])) < 2:
        raise ValueError(
            "held_out must be True at some sites that count and False at the others, as year > 2020 is."
        )
    return table.values.astype(int) - 1, np.array(["held out"])


def fit_folds(
    fit: Callable[..., Any],
    X: TableLike,
    Y: TableLike,
    options: dict[str, Any],
    weights: np.ndarray,
    codes: np.ndarray,
    labels: Either,
) -> Iterator[Fold]:
    """Fit without each fold: together if `fit` is one of asSAM's own calls, and otherwise one by one."""
    name = _own_name(fit)
    if name is None:
        for code, label in enumerate(labels):
            held = codes == code
            began = time.perf_counter()
            fitted = _noting(label, fit, X, Y, sample_weight=weights * ~held, **options)
            yield Fold(label, held, fitted, time.perf_counter() - began, lambda new: new)
        return

    bound = inspect.signature(fit).bind(X, Y, **options)
    bound.apply_defaults()
    given, rest = split_arguments(bound.arguments)
    tables = read_tables(**given)._replace(weights=weights)
    # What is wrong with all sites is no fold's fault.
    build_survey(tables._replace(places=None, n_basis=None))
    affordable = budget_bytes(rest["memory_budget"]) // (COPIES * tables.responses.values.nbytes)
    most = min(max(affordable, 1), MOST_AT_ONCE)
    for group in np.array_split(np.arange(len(labels)), -(-len(labels) // most)):
        began = time.perf_counter()
        without = [tables._replace(weights=weights * (codes != code)) for code in group]
        surveys = [
            _noting(labels[c], build_survey, t, lenient=True) for c, t in zip(group, without, strict=True)
        ]
        adjusts = [_adjustment(X, t, s, labels[c]) for c, t, s in zip(group, without, surveys, strict=True)]
        if name == "stacked":
            fits = [_noting(labels[c], fit_stacked, s, **rest) for c, s in zip(group, surveys, strict=True)]
        else:
            fits = fit_surveys(surveys, **rest, selecting=name == "select")
        seconds = (time.perf_counter() - began) / len(group)
        for code, fitted, adjust in zip(group, fits, adjusts, strict=True):
            yield Fold(labels[code], codes == code, fitted, seconds, adjust)


def _own_name(fit: Callable[..., CommunityFit]) -> str | None:
    """The name of one of asSAM's own calls, with or without the guard that the package puts around it."""
    if getattr(fit, "__code__", None) is guarded(stacked).__code__:  # a user's own wrapper is not looked into
        fit = vars(fit)["__wrapped__"]
    return fit.__name__ if fit in (fitting.fit, fitting.select, stacked) else None


def _noting(label: Hashable, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    try:
        return function(*args, **keywords)
    except (ValueError, FitError) as error:
        error.add_note(f"This was the fit without fold {quoted(label)}.")
        raise


def _adjustment(
    X: TableLike, tables: Tables, survey: Survey, label: Hashable
) -> Callable[[NewSites], NewSites]:
    """Warn of what only the held-out fold could estimate, and put those covariates at the other sites' mean."""
    if not survey.idle.any():
        return lambda new: new
    names = column_labels(tables.shared, tables.effects)
    d = tables.shared.values.shape[1]
    blank = np.tile(survey.idle, (len(tables.shared), 1))
    explained = np.zeros(len(names), bool)
    findings = []
    for factor, variable, levels, rows in _unseen_levels(X, tables):
        columns = np.array([f":{factor}[" in f":{name}" for name in names])
        blank[np.ix_(rows, columns)] = True
        explained = explained | columns
        noun = "levels" if len(levels) > 1 else "level"
        findings.append(f"the {noun} {listed(levels)} of {variable}")
    if (others := survey.idle & ~explained).any():
        findings.append(f"what sets {listed(names[others])} apart, such as a rare level")
    warn(
        f"Only fold {quoted(label)} has {' and '.join(findings)}, so the fit without it cannot estimate that. Its "
        "sites are predicted with those columns at the other sites' mean. Merge rare levels, or choose other folds.",
        DataWarning,
    )

    def adjust(new: NewSites) -> NewSites:
        assert new.effects is not None
        effects = np.c_[new.effects[:, :1], new.effects[:, 1:] * ~blank[:, d:]]
        return new._replace(X=new.X * ~blank[:, :d], effects=effects)

    return adjust


def _unseen_levels(X: TableLike, tables: Tables) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """Each factor with levels that no fitted site has: its label, its variable, those levels and their rows."""
    from jaxem.frontend.expressions import variables  # slow to import

    assert tables.weights is not None
    for formula in filter(None, tables.formulas):
        for factor in formula.levels:
            variable = variables(formula.factors[factor])[0]
            codes, levels = as_labels(select_columns(as_frame(X, "X"), "X", [variable]), variable)
            unseen = np.setdiff1d(codes, codes[tables.weights > 0])
            # A factor that is computed from a variable, as by a threshold, has fewer levels than its values.
            if unseen.size and len(levels) == len(formula.levels[factor]):
                yield factor, variable, levels[unseen], np.isin(codes, unseen)
