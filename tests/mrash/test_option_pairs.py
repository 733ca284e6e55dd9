"""Every pair of options works, or is refused for a reason that the manual gives.

Each fit takes as many options as go together, so a few dozen fits try all the pairs.
"""

import itertools
from pathlib import Path

import numpy as np
import optax
import pytest
from sklearn.linear_model import LogisticRegression

from jaxem import mrash
from jaxem.base.keywords import keyword_names
from tests.mrash.regions import t_statistics

pytestmark = pytest.mark.filterwarnings("error", "ignore:The grid is too narrow")

rng = np.random.default_rng(0)
N, P = 300, 24
X = rng.normal(size=(N, P))
X -= X.mean(axis=0)
TRUTH = np.r_[0.6, np.zeros(P - 2), -0.6]
y = X @ TRUTH + 0.5 * rng.normal(size=N)
y -= y.mean()
FAMILIES = np.repeat(np.eye(30), N // 30, axis=0)
BLOCKS = [np.corrcoef(part.T) for part in np.split(X, [15], axis=1)]

# The values to try of each option, beside its default.
SHARED = {
    "method": ["em", "gradient", "gibbs"],
    "init": ["zero", TRUTH / 2],
    "polygenic": [True],
    "standardize": [True],
    "prior_scale": [np.linspace(0.7, 1.4, P)],
    "grid": [[0, 1]],
    "mixing": [[0.9, 0.1]],
    "sigma2": [0.3],
    "sigma2_rule": ["paper"],
    "order": ["random", "lasso"],
    "prior": ["point_normal"],
    "form": ["direct"],
    "optimizer": [optax.sgd(0.3)],
    "n_chains": [2],
    "n_draws": [60],
    "n_warmup": [10],
    "keep_draws": [True],
    "n_starts": [2],
    "key": [7],
    "tol": [1e-3],
    "max_iter": [2000],
    "keep_covariance": [True],
    "progress": [False],
    "memory_budget": ["1 GB"],
}
OF_ROWS = {
    "kinship": [FAMILIES @ FAMILIES.T],
    "covariates": [rng.normal(size=(N, 2))],
    "sample_weight": [rng.uniform(0.5, 1.5, N)],
    "intercept": [False],
    "missing": ["skip"],
}
OF_Z_SCORES = {"panel_size": [3000], "R": [BLOCKS], "drop_disagreeing": [False]}
OPTIONS = {"fit": SHARED | OF_ROWS, "fit_z_scores": SHARED | OF_Z_SCORES}
GRADIENT = ("method", 1)
OF_CHAINS = ("n_chains", "n_draws", "n_warmup", "keep_draws")
# The pairs that are refused, by their options' names and the places of their values, with the message.
REFUSED = {
    (GRADIENT, ("sigma2_rule", 0)): "no meaning",
    (GRADIENT, ("order", 0)): "no meaning",
    (GRADIENT, ("order", 1)): "no meaning",
    (("method", 0), ("form", 0)): "no meaning",
    (("method", 0), ("optimizer", 0)): "used only by",
    (("sigma2", 0), ("sigma2_rule", 0)): "holds it fixed",
    (("sigma2_rule", 0), ("R", 0)): "hold it fixed",
    **{
        (coordinate, (name, 0)): "no meaning|used only by"
        for coordinate in [("sigma2_rule", 0), ("order", 0), ("order", 1), ("method", 2)]
        for name in ("form", "optimizer")
    },
    **{
        (other, (name, 0)): "no meaning|used only by"
        for other in [("method", 0), GRADIENT, ("form", 0), ("optimizer", 0)]
        for name in OF_CHAINS
    },
}


def choices(call):
    return [(name, place) for name, values in OPTIONS[call].items() for place in range(len(values))]


def go_together(one, other):
    return one[0] != other[0] and (one, other) not in REFUSED and (other, one) not in REFUSED


def cover(call):
    """Sets of choices among which every pair that goes together occurs, also under the default method."""
    every = choices(call)
    left = [pair for pair in itertools.combinations(every, 2) if go_together(*pair)]
    while left:
        chosen = list(left[0])
        while others := [c for c in every if all(go_together(c, one) for one in chosen)]:
            gains = [sum((c, one) in left or (one, c) in left for one in chosen) for c in others]
            if max(gains) == 0:
                break
            chosen.append(others[np.argmax(gains)])
        left = [pair for pair in left if not set(pair) <= set(chosen)]
        yield chosen
    yield [
        (name, 0)
        for name in OPTIONS[call]
        if name not in ("method", "form", "optimizer", "sigma2_rule", "mixing", *OF_CHAINS)
    ]


def run(call, chosen, y=y, **others):
    options = {name: OPTIONS[call][name][place] for name, place in chosen} | others
    if {"form", "optimizer"} & options.keys():
        options.setdefault("method", "gradient")
    if options.keys() & set(OF_CHAINS):
        options.setdefault("method", "gibbs")
    if "mixing" in options and "prior" not in options:  # two weights need two variances
        options.setdefault("grid", SHARED["grid"][0])
    if call == "fit":
        return options, mrash.fit(X, np.r_[np.nan, y[1:]] if "missing" in options else y, **options)
    return options, mrash.fit_z_scores(t_statistics(X, y), **{"R": np.corrcoef(X.T), "n": N, **options})


def test_every_option_is_tried():
    assert set(keyword_names(mrash.fit)) == {"X", "y", "family", *OPTIONS["fit"]}
    assert set(keyword_names(mrash.fit_z_scores)) == {"z", "n", "family", *OPTIONS["fit_z_scores"], *OF_ROWS}


@pytest.mark.parametrize(
    ("call", "chosen"),
    [
        pytest.param(call, chosen, id=f"{call}-{k}")
        for call in OPTIONS
        for k, chosen in enumerate(cover(call))
    ],
)
def test_options_that_go_together_find_the_effects_and_keep_what_they_hold(call, chosen):
    options, fit = run(call, chosen)
    assert fit.converged and list(np.flatnonzero(fit.lfsr < 1e-3)) == [0, P - 1]
    np.testing.assert_allclose(fit.coef, TRUTH, atol=0.12)
    for name in options.keys() & {"grid", "mixing", "sigma2"}:
        np.testing.assert_allclose(getattr(fit, name), options[name])
    assert fit.starts.objective.shape == (options.get("n_starts", 1),)


@pytest.mark.parametrize(
    "names",
    [
        ["polygenic", "standardize", "prior_scale", "init", "order", "n_starts", "covariates", "missing"],
        ["kinship", "sample_weight", "grid", "mixing", "intercept", "keep_covariance", "method", "tol"],
        ["form", "prior", "standardize", "prior_scale", "covariates", "sample_weight"],
        [*OF_CHAINS, "prior_scale", "standardize", "covariates", "missing", "grid"],
    ],
    ids=lambda names: names[0],
)
def test_a_binary_trait_goes_with_the_other_options(names):
    options, fit = run("fit", [(name, 0) for name in names], np.where(y > 0, 1.0, 0), family="bernoulli")
    assert fit.converged and list(np.flatnonzero(fit.lfsr < 1e-3)) == [0, P - 1]
    per_probit = {"logit": 1, "probit": 1.75}[fit.link]
    oracle = LogisticRegression(C=1e6).fit(X * (TRUTH != 0), y > 0, options.get("sample_weight"))
    np.testing.assert_allclose(fit.coef * per_probit, oracle.coef_[0], rtol=0.15, atol=0.1)
    for name in options.keys() & {"grid", "mixing"}:
        np.testing.assert_allclose(getattr(fit, name), options[name])


@pytest.mark.parametrize("call", OPTIONS)
def test_the_other_pairs_are_refused_and_the_manual_says_why(call):
    manual = (Path(__file__).parents[2] / "docs" / "mrash.md").read_text(encoding="utf-8")
    rows = manual.partition("## Options that do not go together")[2].partition("\n## ")[0].splitlines()
    for pair, message in REFUSED.items():
        if set(pair) <= set(choices(call)):
            with pytest.raises(ValueError, match=message):
                run(call, pair)
            assert any(all(f"`{name}" in row for name, _ in pair) for row in rows), pair
    for name, (value,) in OF_ROWS.items():
        with pytest.raises(TypeError, match="needs the rows themselves"):
            mrash.fit_z_scores(np.ones(2), np.eye(2), N, **{name: value})
        assert any(f"`{name}`" in row and "summary statistics" in row for row in rows)
