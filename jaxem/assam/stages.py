"""The stages of a fit, in order: species, starts and K, penalty, exact likelihood, refit, result."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxem.assam.checking.correlation import measure_correlation
from jaxem.assam.exact.fitting import fit_exact
from jaxem.assam.hierarchical.fitting import fit_hierarchical
from jaxem.assam.result import Approximation, Fit, is_empty, largest_first
from jaxem.assam.search.arguments import Choices, read_choices, read_init
from jaxem.assam.search.lanes import Optimum, Quadratics
from jaxem.assam.search.optima import search
from jaxem.assam.search.path import follow_path
from jaxem.assam.search.verdicts import warn_of_result
from jaxem.assam.species.fields import Fields
from jaxem.assam.species.fitting import fit_stacked
from jaxem.assam.species.refit import Alone, Refitted, refit_own
from jaxem.assam.survey.reading import Survey, read_survey, split_arguments
from jaxem.base.matching import nearest_order
from jaxem.base.messages import listed
from jaxem.base.status import Status
from jaxem.errors import ConvergenceWarning, warn


def analyse(**arguments: Any) -> Fit:
    """What `fit` and `select` do with their arguments."""
    survey, rest = split_arguments(arguments)
    return fit_surveys([read_survey(**survey)], **rest)[0]


def fit_surveys(surveys: Sequence[Survey], **arguments: Any) -> Sequence[Fit]:
    """Fit one survey, or several folds of one. Every argument is checked before any work."""
    choices = read_choices(surveys[0].design, **arguments)
    counts = choices.counts
    options = choices.options
    inits = [read_init(choices.init, counts[0], survey.design) for survey in surveys]
    if choices.hierarchical:
        return fit_hierarchical(surveys, inits, choices)
    stacked = (
        fit_stacked(s, memory_budget=options.memory_budget, progress=options.progress) for s in surveys
    )
    folds = [Quadratics.of(species, max(counts), choices.bounds, options) for species in stacked]
    found = search(folds, counts, inits, choices.n_starts, choices.key, needs_runners_up=choices.exact)
    return [_finish(*fold, choices) for fold in zip(surveys, folds, found, strict=True)]


def _finish(survey: Survey, quadratics: Quadratics, found: list[list[Optimum]], choices: Choices) -> Fit:
    design = quadratics.species.design  # which now holds any cutpoints
    survey = survey._replace(family=design.distribution, design=design)
    rows = [_describe(quadratics, *pair) for pair in zip(choices.counts, found, strict=True)]
    optima = found[np.nanargmin([row.get(choices.criterion, np.nan) for row in rows])]
    path = None
    if choices.penalty is not None:
        path = follow_path(quadratics, optima[0], choices.penalty, choices.strengths, choices.criterion)
        optima = [path.best]
    best = optima[0]
    refitted = _refit(survey, quadratics, optima[0])
    extras: dict[str, Any] = {"bounds": choices.bounds, "_dispersion_limits": refitted.limits}
    if (variance := quadratics.data.curve_variance) is not None:
        extras["smooth_sd"] = np.sqrt(variance)
    if choices.exact:
        best, extras["approximation"] = _make_exact(survey, quadratics, optima, refitted, path is not None)
    else:
        extras["_refitted"] = refitted.own
        if not refitted.converged.all():
            names = np.array(survey.design.species_names or range(len(best.own)), object)[~refitted.converged]
            warn(
                f"The own parameters of these species did not converge: {listed(names)}.", ConvergenceWarning
            )

    is_given = not isinstance(choices.init, str)
    order = np.arange(len(best.mixing)) if is_given else largest_first(best.posterior)
    if choices.selecting:
        extras["selection"] = pd.DataFrame(rows)
    if approximation := extras.get("approximation"):
        extras["approximation"] = dataclasses.replace(approximation, coef=approximation.coef[order])
    if path is not None:
        extras |= path.fields(choices.penalty, order, quadratics.coef)
    best = best.reorder(order)
    species = quadratics.species
    theta = species.theta if species.field is None else np.c_[species.theta, species.field.coef]
    extras["_correlation"] = tuple(measure_correlation(survey, theta, best.posterior))
    result = _assemble(quadratics, best, extras)
    warn_of_result(result, [each[0].run["status"] if each else Status.NON_FINITE for each in found], choices)
    return result


def _refit(survey: Survey, quadratics: Quadratics, solution: Optimum) -> Refitted:
    species = quadratics.species
    field = quadratics.species.field
    terms = survey.terms
    fields: Any = field and (field.scales, field.coef, field.shift)
    alone = Alone(species.theta, species.ridged, fields and Fields(*fields))
    mixture = solution.own, solution.slopes[None], solution.posterior
    return refit_own(survey.family, survey.sites, terms and terms.basis, alone, mixture, quadratics.options)


def _make_exact(
    survey: Survey, quadratics: Quadratics, optima: list[Optimum], refitted: Refitted, hold_zeros: bool
) -> tuple[Optimum, Approximation]:
    """Maximise the true likelihood from each optimum, and compare the result with the first."""
    first = optima[0]
    refits = [refitted, *(_refit(survey, quadratics, other) for other in optima[1:])]
    # A quadratic can leave a dispersion where the true likelihood is too flat for EM to bring it back.
    starts = [start._replace(own=refit.own) for start, refit in zip(optima, refits, strict=True)]
    best, start_loglik = fit_exact(
        survey, quadratics, starts, first, first.slopes != 0 if hold_zeros else None
    )
    if len(optima) > 1:  # the winner may come from another start, whose archetypes have another order
        best = best.reorder(nearest_order(best.slopes, first.slopes))
    coef = quadratics.coef(first.slopes)
    return best, Approximation(
        loglik=first.loglik,
        exact_loglik=start_loglik,
        gain=best.loglik - start_loglik,
        coef=coef,
        coef_error=float(np.abs(coef - quadratics.coef(best.slopes)).max(initial=0)),
        n_reassigned=int(np.sum(first.posterior.argmax(axis=1) != best.posterior.argmax(axis=1))),
    )


def _describe(quadratics: Quadratics, count: int, optima: list[Optimum]) -> dict[str, Any]:
    """One row of the selection table."""
    if not optima:
        return {"n_archetypes": count, "status": "failed"}
    n_empty = int(is_empty(optima[0].mixing, quadratics.species.n_obs).sum())
    status = str(optima[0].run["status"])
    return {"n_archetypes": count, **quadratics.scores(optima[0]), "n_empty": n_empty, "status": status}


def _assemble(quadratics: Quadratics, solution: Optimum, extras: dict[str, Any]) -> Fit:
    scores = quadratics.scores(solution)
    species = quadratics.species
    field = quadratics.species.field
    if field is not None:
        # A field's coefficients move with the distance of a species' parameters from `field.theta`. The refit held
        # them still, so `field.theta` moves as far as the refit moved those parameters.
        theta = field.theta.astype(np.float64)
        theta[:, : species.n_own] += extras["_refitted"] - solution.own
        field = dataclasses.replace(field, theta=quadratics.cast(theta))
    return Fit(
        coef=quadratics.coef(solution.slopes),
        mixing=quadratics.cast(solution.mixing),
        posterior=quadratics.cast(solution.posterior),
        own=quadratics.cast(solution.own),
        loglik=scores["loglik"],
        df=scores["df"],
        bic=scores["bic"],
        species=species,
        design=species.design,
        field=field,
        **solution.run,
        **extras,
    )
