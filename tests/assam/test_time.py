"""Autoregressions over time, fields that change, and forecasts."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.special import k1
from scipy.stats import multivariate_normal

import jaxem
from jaxem import assam
from jaxem.assam.survey.timeline import build_timeline

RNG = np.random.default_rng(0)
YEARS, PLOTS, J = 20, 12, 12
X = pd.DataFrame({"depth": RNG.normal(size=YEARS * PLOTS), "year": 2000 + np.arange(YEARS).repeat(PLOTS)})


def ar1(years, correlation):
    return correlation ** np.abs(np.subtract.outer(years, years))


PATHS = RNG.multivariate_normal(np.zeros(YEARS), ar1(np.arange(YEARS), 0.8), J).T
SIGNS = np.where(np.arange(J) % 2, -1, 1)
Y = np.outer(X.depth, SIGNS) + PATHS[X.year - 2000] + RNG.normal(size=(len(X), J))
MODELS = {
    "stacked": assam.stacked,
    "plain": functools.partial(assam.fit, n_archetypes=2, n_starts=4),
    "hierarchical": functools.partial(assam.fit, n_archetypes=2, n_starts=4, hierarchical=True),
}


@functools.cache
def fitted(kind):
    return MODELS[kind](X, Y, family="gaussian", formula="depth", time=X.year)


@pytest.mark.parametrize("years", [np.arange(20.0), np.array([0, 1, 2, 4, 5, 9, 10, 11, 12, 15.0])])
@pytest.mark.parametrize("position", [-0.9, -0.5, 0, 0.5, 0.9])
def test_the_basis_has_nearly_the_covariance_of_an_autoregression_and_its_exact_forecasts(years, position):
    timeline = build_timeline(years, None)
    correlation = timeline.correlation(1.0, np.array([position]))[0]
    variances = np.exp(np.polyval(timeline.spectrum, position))
    ours = timeline.functions * variances @ timeline.functions.T
    ratio = np.linalg.solve(ar1(years, correlation), ours)
    assert 0.5 * (np.trace(ratio) - len(years) - np.linalg.slogdet(ratio)[1]) < 0.1  # nats between the two

    new = np.array([-2, 2, 3.5, 7.25, 21, 22.0])
    both = ar1(np.r_[years, new], correlation)
    kriging = np.linalg.solve(both[:-6, :-6], both[:-6, -6:]).T
    left = both[-6:, -6:] - kriging @ both[:-6, -6:]
    np.testing.assert_allclose(timeline.at(new, None, position), kriging @ timeline.functions, atol=1e-9)
    np.testing.assert_allclose(
        timeline.bridge(new, np.array([position])).unexplained[:, 0], np.diag(left), atol=1e-9
    )
    drawn = timeline.draw_unexplained(np.random.default_rng(0), new, position, 40_000)
    np.testing.assert_allclose(np.cov(drawn), left, atol=0.025)


def test_a_species_likelihood_and_forecast_are_nearly_those_of_the_exact_gaussian_model():
    fit = fitted("stacked")
    years = np.r_[X.year, 2021]
    forecasts = fit.predict({"depth": [0.0]}, time=2021)[0]
    for j in range(J):
        both = fit.time_sd[j] ** 2 * ar1(years, fit.time_correlation[j]) + fit.dispersion[j] ** 2 * np.eye(
            len(years)
        )
        errors = Y[:, j] - fit.intercept[j] - fit.coef[j, 0] * X.depth
        assert fit.maxima[j] == pytest.approx(multivariate_normal(cov=both[:-1, :-1]).logpdf(errors), abs=0.4)
        exact = fit.intercept[j] + both[-1, :-1] @ np.linalg.solve(both[:-1, :-1], errors)
        assert forecasts[j] == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize("kind", MODELS)
def test_a_forecast_fades_to_the_mean_and_grows_less_certain(kind, tmp_path):
    jaxem.save(fitted(kind), tmp_path / "fit.npz")
    fit = jaxem.load(tmp_path / "fit.npz")
    assert (
        fit.converged
        and np.corrcoef(fit.predict_term("time", X, time=X.year).ravel(), PATHS[X.year - 2000].ravel())[0, 1]
        > 0.8
    )
    last, later, far = fit.predict_term("time", X[:3], time=[2019, 2022, 3000])
    np.testing.assert_allclose(later, last * fit.time_correlation**3, atol=1e-9)
    np.testing.assert_allclose(far, 0, atol=1e-6)
    drawn = fit.simulate(X[:2], time=3000, n_draws=400)
    shared = np.mean(np.prod(drawn - drawn.mean(axis=0), axis=1))
    assert shared == pytest.approx(np.mean(fit.time_sd**2), rel=0.25)
    assert np.std(fit.residuals(X, Y, time=X.year + 50)) == pytest.approx(1, abs=0.05)


def test_a_hierarchy_finds_the_shared_correlation_and_forecasts_better_than_without_it():
    fit = fitted("hierarchical")
    assert (fit.time_correlation[0], fit.time_sd[0]) == pytest.approx((0.8, 1), abs=0.15)
    for method, data in (("full", (X,)), ("sites", (X, Y))):
        boot = assam.bootstrap(fit, *data, method=method, time=X.year, n_boot=4)
        assert boot.converged.all() and np.isfinite(boot.predict_interval(X[:2], time=2025)).all()
    models = {"time": {"time": X.year}, "none": {}}
    table = assam.compare(X, Y, models, held_out=X.year > 2017, family="gaussian", formula="depth")
    assert table.model.tolist() == ["time", "none", "intercept only"]
    solved = assam.solve(X[["depth"]], Y, 2, family="gaussian", time=X.year, n_starts=4)
    assert solved.loglik == pytest.approx(fitted("plain").loglik, abs=0.01)


def test_held_out_sites_are_scored_as_by_a_fit_that_never_saw_them():
    late = X.year > 2017
    options = {"family": "gaussian", "formula": "depth"}
    checked = assam.cross_validate(assam.stacked, X, Y, held_out=late, time=X.year, **options)
    early = assam.stacked(X[~late], Y[~late], time=X.year[~late], **options)
    assert np.isnan(checked.predictions[~late]).all() and checked.folds.n_sites.tolist() == [late.sum()]
    np.testing.assert_allclose(
        checked.predictions[late], early.predict(X[late], time=X.year[late]), atol=1e-6
    )
    scores = early.score(X[late], Y[late], time=X.year[late])
    pd.testing.assert_frame_equal(checked.scores, scores, atol=1e-6)


def test_a_field_that_changes_is_found_and_carried_forward():
    rng = np.random.default_rng(1)
    places = rng.uniform(-1, 1, (240, 2))
    year = np.arange(8).repeat(30)
    tilts = rng.multivariate_normal(np.zeros(8), 2 * ar1(np.arange(8), 0.7), J).T
    field = places[:, :1] * tilts[year]
    Y = field + 0.5 * rng.normal(size=field.shape)
    sites = {"coordinates": places, "time": year}
    fit = assam.fit(X[["depth"]], Y, 1, family="gaussian", hierarchical=True, n_basis=24, **sites)
    assert fit.converged and fit.table("spread").term.tolist()[-3:] == ["field", "time", "changing field"]
    found = fit.predict_term("field", X[["depth"]], **sites) + fit.predict_term(
        "time", X[["depth"]], time=year
    )
    assert np.std(found - field) < 0.35 * field.std()
    # Exact kriging, with the true correlation in time and the true noise.
    scaled = np.maximum(8**0.5 * cdist(places, places) / fit.field_range[0], 1e-12)
    covariance = scaled * k1(scaled) * ar1(year, 0.7)
    kriged = covariance @ np.linalg.solve(covariance + 0.25 * np.eye(len(Y)), Y)
    assert np.std(found - field) < 1.05 * np.std(kriged - field)
    lasting, last, later = (
        fit.predict_term("field", X[["depth"]], coordinates=places, time=t) for t in (None, 7, 8)
    )
    np.testing.assert_allclose(later - lasting, (last - lasting) * fit.time_correlation, atol=1e-9)
    assert np.std(fit.residuals(X[["depth"]], Y, **sites)) == pytest.approx(1, abs=0.05)
    assert np.isfinite(fit.simulate(X[["depth"]], coordinates=places, time=9)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitted("stacked").predict(X), "pass time="),
        (lambda: fitted("plain").predict(X, by="archetype", time=2000), "no use for time"),
        (lambda: fitted("stacked").predict_term("time", X), "needs time="),
        (lambda: assam.stacked(X, Y > 0, time="year"), r"Pass time=X\['year'\]"),
        (lambda: assam.stacked(X, Y > 0, time=X.year % 2), "at least 3"),
        (lambda: assam.stacked(X, Y > 0, time=X.year[1:]), "time has 239"),
        (lambda: assam.stacked(X, Y > 0, time=X.year.where(X.index > 0)), "time has a missing"),
        (lambda: assam.bootstrap(fitted("plain"), X, method="full", time=X.year + 1), "not the time"),
        (lambda: assam.cross_validate(assam.stacked, X, Y > 0, held_out=X.year), "True at some"),
        (
            lambda: assam.cross_validate(assam.stacked, X, Y > 0, held_out=X.year > 2010, folds=3),
            "leave folds out",
        ),
    ],
)
def test_slips_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
