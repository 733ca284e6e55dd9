"""Random intercepts, and the ordered beta family, beside glmmTMB and closed forms."""

import functools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxem
from jaxem import assam, plot
from jaxem.assam.survey.groups import split_formula
from jaxem.assam.survey.reading import read_survey
from tests.assam import mixed
from tests.reference import answers

X = mixed.survey("bernoulli")[0]
FORMULA = "depth + (1 | site)"


@pytest.mark.parametrize("case", mixed.CASES)
def test_each_species_fit_is_glmmtmb_s(case):
    family, _, formula = mixed.CASES[case]
    fit, theirs = (
        assam.stacked(*mixed.survey(family), family=family, formula=formula),
        answers("glmmtmb_species"),
    )
    theirs = {name: np.array([species[name] for species in theirs[case]]) for name in theirs[case][0]}
    assert fit.converged
    assert_allclose(fit.maxima, theirs["loglik"], atol=1e-3)
    assert_allclose(np.c_[fit.intercept, fit.coef], theirs["coef"], atol=1e-2)
    if fit.group_sd is not None:
        assert_allclose(fit.group_sd, theirs["sd"], atol=1e-2)
    if fit.dispersion is not None:
        assert_allclose(fit.dispersion, theirs["dispersion"], rtol=1e-2)
    if fit.cutpoints is not None:
        assert_allclose(fit.cutpoints, theirs["shape"], atol=1e-2)
    assert fit.df == sum(theirs[name].size for name in ("coef", "sd", "shape")) + 3 * (family != "bernoulli")


@functools.cache
def measurements():
    rng = np.random.default_rng(0)
    Y = (
        np.outer(X.depth, [1, 1, -1, -1])
        + rng.normal(size=(12, 4)).repeat(10, axis=0)
        + rng.normal(size=(120, 4))
    )
    return Y, assam.stacked(X, Y, family="gaussian", formula=FORMULA)


def test_a_gaussian_fit_has_the_closed_form_likelihood_and_intercepts():
    Y, fit = measurements()
    Z = pd.get_dummies(X.site).astype(float)
    mean, between = fit.intercept[0] + fit.coef[0, 0] * X.depth, fit.group_sd[0, 0] ** 2
    total = between * (Z @ Z.T).to_numpy() + fit.dispersion[0] ** 2 * np.eye(len(X))
    assert fit.maxima[0] == pytest.approx(stats.multivariate_normal(mean, total).logpdf(Y[:, 0]), abs=1e-6)
    expected = between * Z.T @ np.linalg.solve(total, Y[:, 0] - mean)
    found = fit.random_intercepts().query("species == 0").set_index("level").estimate
    assert_allclose(found[expected.index], expected, atol=1e-4)
    assert_allclose(fit.predict(X)[:, 0], mean + Z @ expected, atol=1e-4)


def test_a_new_level_is_named_and_averaged_over():
    Y, fit = measurements()
    new, mean = X.assign(site="elsewhere"), fit.intercept + np.outer(X.depth, fit.coef)
    with pytest.warns(jaxem.DataWarning, match="levels of site .* 'elsewhere'"):
        means, scores, draws = fit.predict(new), fit.score(new, Y), fit.simulate(new, n_draws=300)
    assert_allclose(means, mean, atol=1e-9)
    sd = np.hypot(fit.dispersion, fit.group_sd[:, 0])
    assert_allclose(scores.log_score, stats.norm(mean, sd).logpdf(Y).mean(axis=0), atol=1e-8)
    assert_allclose((draws - mean).mean(axis=1).std(axis=0), fit.group_sd[:, 0], rtol=0.15)
    with pytest.raises(ValueError, match=r"random intercepts.*'site'"):
        fit.predict(X[["depth"]])


def test_predictions_can_put_the_random_intercepts_at_zero():
    Y, fit = measurements()
    expected = fit.intercept + np.outer(X.depth, fit.coef)
    for sites in (X, X[["depth"]], X.assign(site="elsewhere")):
        assert_allclose(fit.predict(sites, random_intercepts=False), expected, atol=1e-9)
    archetypes = assam.fit(X, Y, 2, family="gaussian", formula=FORMULA)
    expected = archetypes.intercept + np.outer(X.depth, archetypes.posterior @ archetypes.coef)
    assert_allclose(archetypes.predict(X, random_intercepts=False), expected, atol=1e-9)
    with pytest.raises(ValueError, match="no random intercepts"):
        assam.stacked(X[["depth"]], Y, family="gaussian").predict(X, random_intercepts=False)


def test_a_mean_that_a_huge_sd_inflates_at_new_levels_is_named():
    rng = np.random.default_rng(0)
    patchy = rng.poisson(np.where(X.site.isin(["s0", "s7"]), 40, 0))
    Y = pd.DataFrame({"even": rng.poisson(3, len(X)), "patchy": patchy})
    options = {"family": "poisson", "formula": FORMULA}
    fit, new = assam.stacked(X, Y, **options), X.assign(site="elsewhere")
    boot = assam.bootstrap(assam.fit(X, Y, 1, **options), n_boot=20)
    for call in (
        lambda: fit.predict(new),
        lambda: fit.simulate(new),
        lambda: assam.fit(X, Y, 1, **options).predict(new),
        lambda: boot.predict_interval(new),
        lambda: boot.predict(new),
        lambda: assam.cross_validate(assam.stacked, X, Y, folds=X.index // 40, **options),
    ):
        with pytest.warns(jaxem.DataWarning) as caught:
            call()
        (text,) = (str(each.message) for each in caught if "has not seen" not in str(each.message))
        assert "large an sd" in text and "average: 'patchy' (5.0). " in text
    with warnings.catch_warnings(action="error"):
        assert (fit.predict(X, random_intercepts=False) < Y.max().to_numpy()).all()
        assert (boot.predict_interval(X, random_intercepts=False)[0] < Y.max().to_numpy()).all()
        fit.predict(X)


SITES = X.assign(row=np.arange(120), region=np.arange(120) // 40, copy=X.site + "a", level=X.index // 10 % 2)
PRESENT = mixed.survey("bernoulli")[1]
ONE_VISIT = np.arange(120) % 10 == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "site + (1 | region)"}, r"^\(1 \| region\) is confounded with the fixed"),
        ({"formula": "I(level * 0.1 + 1e4) + (1 | level)"}, r"level\) is confounded with the fixed"),
        ({"species_effects": "~ site"}, "confounded with the fixed"),
        ({"sample_weight": X.site == "s3"}, "confounded with the fixed"),
        ({"formula": "(1 | site/copy)"}, r"site\) and \(1 \| site:copy\) group the sites in the same way"),
        ({"formula": "(1 | row)", "family": "binomial", "trials": 1}, "a single presence or absence"),
        ({"formula": "(1 | row)", "family": "negative_binomial"}, "confounded with the dispersion"),
        ({"sample_weight": ONE_VISIT}, "one row for each level"),
        ({"Y": PRESENT.assign(b=PRESENT.b[ONE_VISIT]), "missing": "skip"}, "^For species 'b', .*one row"),
        ({"formula": "(1 | row)", "family": "binomial", "trials": 2}, None),
        ({"formula": "(1 | row)", "family": "poisson"}, None),
        ({"formula": "C(region) + level + (1 | site) + (1 | year)"}, None),
        ({"formula": "(1 | region/site)"}, None),
    ],
)
def test_random_intercepts_that_cannot_be_identified_are_named(options, message, dtype):
    with warnings.catch_warnings(record=True, action="always") as caught:
        read_survey(**{"X": SITES, "Y": PRESENT, "formula": FORMULA, **options})
    assert len(caught) == (message is not None)
    assert message is None or re.search(message, str(caught[0].message))


@pytest.mark.parametrize("options", [{}, {"hierarchical": True}])
def test_archetype_fits_name_them_too(options):
    with warnings.catch_warnings(action="error"), pytest.raises(jaxem.DataWarning, match="confounded"):
        assam.fit(SITES, PRESENT, 1, formula="site + (1 | site)", **options)


def test_a_held_out_site_is_predicted_as_a_new_level():
    Y, held = measurements()[0], (X.index < 40)
    found = assam.cross_validate(assam.stacked, X, Y, folds=held, family="gaussian", formula=FORMULA)
    fit = assam.stacked(X[~held], Y[~held], family="gaussian", formula=FORMULA)
    with pytest.warns(jaxem.DataWarning, match="has not seen"):
        expected = fit.score(X[held], Y[held]).log_score.mean()
    assert found.folds.log_score[1] == pytest.approx(expected, abs=1e-3)


def test_archetypes_take_random_intercepts_through_the_bootstrap_and_a_file(tmp_path):
    Y, alone = measurements()
    fit = assam.fit(X, Y, 2, family="gaussian", formula=FORMULA)
    assert_allclose(fit.coef[fit.archetype, 0], [1, 1, -1, -1], atol=0.2)
    assert_allclose(fit.table("species").sd_site, alone.group_sd[:, 0])
    lower, upper = assam.bootstrap(fit, X, method="full", n_boot=20).interval("intercept")
    assert (upper - lower > 2 * fit.group_sd[:, 0] / np.sqrt(12)).all()
    with pytest.raises(ValueError, match="grouping is not the grouping"):
        assam.bootstrap(fit, X.assign(site=X.site[::-1].to_numpy()), method="full")
    jaxem.save(fit, tmp_path / "fit.npz")
    assert_allclose(jaxem.load(tmp_path / "fit.npz").predict(X), fit.predict(X))


def test_random_intercepts_add_to_a_spatial_field():
    Y, alone = measurements()
    places = np.random.default_rng(1).random((len(X), 2))
    options = {"family": "gaussian", "formula": FORMULA, "coordinates": places, "n_basis": 8}
    field = 2 * np.sin(4 * places[:, :1])
    fit = assam.stacked(X, Y + field, **options)
    assert_allclose(fit.group_sd, alone.group_sd, rtol=0.15)
    basis, (log_sd, position, _), Z = (
        fit.design.basis,
        fit.field.scales[0],
        pd.get_dummies(X.site).to_numpy(float),
    )
    B = basis.at(places) * np.exp(log_sd + np.polyval(basis.spectrum, position) / 2)
    random = B @ B.T + fit.group_sd[0, 0] ** 2 * Z @ Z.T
    total, y = random + fit.dispersion[0] ** 2 * np.eye(len(X)), (Y + field)[:, 0]
    mean = fit.intercept[0] + fit.coef[0, 0] * X.depth
    assert fit.maxima[0] == pytest.approx(stats.multivariate_normal(mean, total).logpdf(y), abs=1e-6)
    assert_allclose(
        fit.predict(X, coordinates=places)[:, 0], mean + random @ np.linalg.solve(total, y - mean), atol=1e-4
    )
    assert fit.df == alone.df + 2 * 4


@pytest.mark.parametrize(
    ("formula", "rest", "terms"),
    [
        ("~ (1|a) + x", "~ 1 + x", [("a",)]),
        ("x + ( 1 | a/`b c` ) + (1|a)", "x + 1 + 1", [("a",), ("a", "b c")]),
        ("(1 | a:b)", "1", [("a", "b")]),
        ("I((x > 1) | (x < 0)) + `(1|a)`", "I((x > 1) | (x < 0)) + `(1|a)`", []),
    ],
)
def test_the_terms_are_read_as_in_lme4(formula, rest, terms):
    assert split_formula(formula) == (rest, tuple(terms))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "(depth | site)"}, "only random effects are intercepts"),
        ({"formula": "depth * (1 | site)"}, "only random effects are intercepts"),
        ({"formula": "depth + (1 | sight)"}, "sight"),
        ({"formula": "depth + (1 | one)"}, "only the level"),
        ({"formula": "depth + (1 | gap)"}, "gap"),
        ({"formula": "depth", "species_effects": "~ (1 | site)"}, "in formula, not in species_effects"),
        ({"formula": FORMULA, "exact": True}, "exact=True cannot be used with random intercepts"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(options, message):
    sites = X.assign(one="a", gap=X.site.where(X.index > 0))
    with pytest.raises(ValueError, match=message):
        assam.fit(sites, mixed.survey("bernoulli")[1], 2, **options)


@pytest.mark.filterwarnings("ignore::jaxem.DataWarning")
def test_cover_that_never_reaches_an_end_or_never_leaves_it_has_a_finite_fit(dtype):
    Y = mixed.survey("ordered_beta")[1]
    Y = Y.assign(a=Y.a.clip(0.01, 0.99), b=Y.b.clip(0, 0.99), none=0.0, all=1.0, binary=Y.c.round())
    fit = assam.stacked(X[["depth"]], Y, family="ordered_beta")
    assert fit.converged
    assert fit.maxima[0] == pytest.approx(
        assam.stacked(X[["depth"]], Y[["a"]], family="beta").loglik, abs=1e-2
    )
    assert_allclose(fit.predict(X).mean(axis=0), Y.mean(), atol=0.03)
    assert np.isfinite(fit.score(X, Y).log_score).all()


def test_a_species_with_random_intercepts_and_no_field_can_be_mapped():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"x": rng.normal(size=60), "site": np.arange(60) % 10})
    fit = assam.stacked(sites, rng.poisson(3, (60, 3)), family="poisson", formula="x + (1 | site)")
    dots = plot.prediction_map(fit, sites, rng.random((60, 2)), species=1).collections[0]
    np.testing.assert_array_equal(dots.get_array(), fit.predict(sites)[:, 1])
