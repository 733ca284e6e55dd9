"""Every pair of options of `assam.fit` works, or is refused for a reason that the manual gives.

Each pair alone goes through all the checks. To spare a compilation for each, the fits themselves take as many
options at once as go together, and every option must then change the answer.
"""

import inspect
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxem import assam
from jaxem.assam.search.arguments import read_choices
from jaxem.assam.survey.reading import read_survey, split_arguments
from jaxem.em import Status

RNG = np.random.default_rng(0)
N, J = 60, 12
X = pd.DataFrame(RNG.normal(size=(N, 3)), columns=["a", "b", "effort"]).assign(site=np.arange(N) % 6)
X["other"] = np.arange(N) // 10
SLOPES = np.repeat([[1, -0.3], [-1, 0.3]], J // 2, axis=0) + 0.2 * RNG.normal(size=(J, 2))
PLACES = RNG.random((N, 2))
ETA = X[["a", "b"]].to_numpy() @ SLOPES.T + RNG.normal(0, 0.5, (6, J))[X.site] + np.sin(5 * PLACES[:, :1])
Y = RNG.binomial(5, 1 / (1 + np.exp(-ETA))).astype(float)

# Each option's value, another that must change the fit (or None), and the options that it needs.
OPTIONS = {
    "family": ("binomial", None, ["trials"]),
    "trials": (5, 6, ["family"]),
    "formula": ("a + b", "a + I(b ** 3)", []),
    "random intercepts": ("site", "other", ["formula"]),
    "offset": (RNG.normal(0, 0.2, N), RNG.normal(0, 0.2, N), []),
    "species_effects": (X[["effort"]].to_numpy(), RNG.normal(size=(N, 1)), []),
    "coordinates": (PLACES, PLACES[::-1], []),
    "n_basis": (6, 4, ["coordinates"]),
    "time": (np.arange(N) // 20, np.arange(N) // 7 % 3, []),
    "traits": (RNG.normal(size=(J, 1)), RNG.normal(size=(J, 1)), ["hierarchical"]),
    "missing": ("skip", None, []),
    "sample_weight": (1 + np.arange(N) % 2, 2 - np.arange(N) % 2, []),
    "bounds": ((-0.7, None), (-0.5, None), []),
    "penalty": ("lasso", None, []),
    "strength": ([0.01, 0.1], [30, 40], ["penalty"]),
    "criterion": ("aic", None, ["penalty"]),
    "exact": (True, None, []),
    "hierarchical": (True, None, []),
    "init": (np.array([[1.0, 0], [-1, 0]]), np.array([[-1.0, 0], [1, 0]]), []),
    "n_starts": (1, None, []),
    "key": (1, None, []),
    "tol": (1e-4, 0, []),
    "max_iter": (30, 0, []),
    "progress": (False, None, []),
    "memory_budget": ("2 GB", None, []),
}
WITHOUT_EXACT_LIKELIHOOD = {"coordinates", "n_basis", "time", "random intercepts", "hierarchical", "traits"}
REFUSED = {frozenset(["exact", name]) for name in WITHOUT_EXACT_LIKELIHOOD}
TOGETHER = {
    "plain": OPTIONS.keys() - {"exact", "hierarchical", "traits"},
    "hierarchical": OPTIONS.keys() - {"exact"},
    "exact": OPTIONS.keys() - WITHOUT_EXACT_LIKELIHOOD,
}


def arguments(names, changed=None):
    names = {*names, *(needed for name in names for needed in OPTIONS[name][2])}
    given = {name: OPTIONS[name][1 if name == changed else 0] for name in names}
    if group := given.pop("random intercepts", None):
        given["formula"] += f" + (1 | {group})"
    responses = Y.copy() if "family" in given else (Y > 2).astype(float)
    if "missing" in given:
        responses[np.eye(N, J, dtype=bool)] = np.nan
    return {"X": X if "formula" in given else X[["a", "b"]], "Y": responses, "n_archetypes": 2, **given}


def test_the_table_has_every_option_and_the_fits_have_every_pair():
    parameters = inspect.signature(assam.fit).parameters.values()
    assert {p.name for p in parameters if p.kind is p.KEYWORD_ONLY} == OPTIONS.keys() - {"random intercepts"}
    tried = {frozenset(pair) for names in TOGETHER.values() for pair in itertools.combinations(names, 2)}
    assert tried == set(map(frozenset, itertools.combinations(OPTIONS, 2))) - REFUSED


def test_only_an_exact_fit_of_what_is_integrated_out_is_refused():
    for pair in itertools.combinations(OPTIONS, 2):
        if frozenset(pair) in REFUSED:
            with pytest.raises(ValueError, match=r"exact=True cannot be used with .* no exact likelihood"):
                assam.fit(**arguments(pair))
            continue
        bound = inspect.signature(assam.fit).bind(**arguments(pair))
        bound.apply_defaults()
        survey, rest = split_arguments(bound.arguments)
        assert read_choices(read_survey(**survey).design, **rest, selecting=False).counts == [2]
    manual = (Path(__file__).parents[2] / "docs" / "assam.md").read_text(encoding="utf-8")
    reason = next(part for part in manual.split("\n\n") if "no exact likelihood" in part)
    assert all(
        word in reason
        for word in ("`coordinates`", "`time`", "smooths", "random intercepts", "`hierarchical=True`")
    )


@pytest.mark.filterwarnings("ignore::jaxem.DataWarning", "ignore::jaxem.ConvergenceWarning")
@pytest.mark.parametrize("kind", TOGETHER)
def test_all_that_go_together_fit_and_each_takes_effect(kind):
    given = arguments(TOGETHER[kind])
    fit = assam.fit(**given)
    assert fit.converged and fit.exact == (kind == "exact")
    assert isinstance(fit, assam.HierarchicalFit) == (kind == "hierarchical")
    np.testing.assert_array_equal(fit.labels, np.repeat([0, 1], J // 2))
    assert fit.coef.min() == pytest.approx(-0.7, abs=1e-12)
    assert fit.strength == fit.path.strength[fit.path.aic.argmin()]
    sites = {
        name: given[name] for name in ("offset", "species_effects", "coordinates", "time") if name in given
    }
    assert fit.score(X, given["Y"], missing="skip", **sites).deviance_explained.mean() > 0.2
    for name in sorted(name for name in TOGETHER[kind] if OPTIONS[name][1] is not None):
        other = assam.fit(**arguments(TOGETHER[kind], name))
        if name in ("tol", "max_iter"):
            assert other.status == Status.MAX_ITER, name
        else:
            assert np.abs(other.coef - fit.coef).max() > 1e-5, name
    if kind == "hierarchical":
        assert assam.bootstrap(fit, n_boot=4).converged.all()
        chosen = {name: value for name, value in given.items() if name not in ("n_archetypes", "init")}
        assert assam.select(**chosen, n_archetypes=[1, 2]).n_archetypes == 2
        held_out = assam.cross_validate(assam.fit, folds=2, **given)
        assert held_out.folds.converged.all() and held_out.scores.deviance_explained.mean() > 0.1


@pytest.mark.filterwarnings("ignore::jaxem.DataWarning")
@pytest.mark.parametrize("kind", ["plain", "hierarchical"])
def test_a_smooth_goes_with_all_but_a_penalty(kind):
    given = arguments(TOGETHER[kind] - {"penalty", "strength", "criterion", "init", "n_starts"})
    given |= {"formula": "a + s(b, k=5) + (1 | site)", "bounds": {"a": (-0.7, None)}, "n_starts": 4}
    fit = assam.fit(**given)
    np.testing.assert_array_equal(fit.labels, np.repeat([0, 1], J // 2))
    assert fit.converged and fit.coef[1, 0] == pytest.approx(-0.7, abs=1e-12)
    sites = {name: given[name] for name in ("offset", "species_effects", "coordinates", "time")}
    assert fit.score(X, given["Y"], missing="skip", **sites).deviance_explained.mean() > 0.2
    boot = assam.bootstrap(fit, X, given["Y"], method="sites", n_boot=2, **sites)
    assert boot.converged.all() and (boot.coef[:, 0, 0] > 0).all()
