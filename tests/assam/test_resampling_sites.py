"""The bootstrap by sites, against fits to repeated rows and closed forms, and the warnings of every bootstrap."""

import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxem
from jaxem import assam
from jaxem.assam.resampling.surveys import Resampler
from jaxem.assam.resampling.traced import SiteDraws
from jaxem.assam.resampling.verdicts import find_lost, order_by_species
from jaxem.base.numerics import host_generator
from jaxem.errors import ConvergenceWarning, DataWarning, FitError
from jaxem.glm import newton
from jaxem.glm.sites import Sites
from tests.assam.archetypes import COEF, N_SITES, N_SPECIES, community

X, Y, ARCHETYPE, _ = community(0, "gaussian")
# The species share an error of variance 1 at each site, beside their own.
CORRELATED = Y + np.random.default_rng(4).normal(size=(N_SITES, 1))
TRANSECT = np.arange(N_SITES) // 10
TIGHT = {"tol": 1e-9}


@pytest.fixture(scope="module")
def fit():
    return assam.fit(X, Y, 3, family="gaussian")


def rows_of(replicate, weights=None, groups=None):
    """The rows that a replicate of key 0 draws, each as often as it is drawn, and which copy each is."""
    rng = host_generator(0, replicate)
    weights = np.ones(N_SITES) if weights is None else weights
    if groups is None:
        times = np.zeros(N_SITES, int)
        times[weights > 0] = rng.multinomial(weights.sum(), weights[weights > 0] / weights.sum())
    else:
        times = np.bincount(
            rng.integers(groups.max() + 1, size=groups.max() + 1), minlength=groups.max() + 1
        )[groups]
    return np.repeat(np.arange(N_SITES), times), np.concatenate([np.arange(count) for count in times])


def survey_with(case):
    """Responses, the arguments that describe the sites, and the fit's other options."""
    rng = np.random.default_rng(1)
    eta = X @ COEF[ARCHETYPE].T / 3  # weak enough that some memberships are in doubt
    if case == "offset, effects, weights and missing cells":
        sites = {"offset": rng.normal(size=Y.shape) / 3, "species_effects": rng.normal(size=(N_SITES, 1))}
        counts = rng.negative_binomial(2, 2 / (2 + np.exp(eta + sites["offset"])))
        weights = rng.integers(3, size=N_SITES)
        options = {"family": "negative_binomial", "missing": "skip", "sample_weight": weights}
        return np.where(rng.random(Y.shape) < 0.1, np.nan, counts), sites, options
    if case == "trials and bounds":
        trials = rng.integers(1, 4, N_SITES)
        options = {"family": "binomial", "bounds": (-0.3, None)}
        return rng.binomial(trials[:, None], 1 / (1 + np.exp(-eta))), {"trials": trials}, options
    if case == "exact":
        return community(0).Y, {}, {"exact": True, "bounds": (-0.9, None)}
    slopes = 0.2 * rng.normal(size=(3, N_SPECIES))
    return Y + X @ slopes, {}, {"family": "gaussian", "hierarchical": True}


@pytest.mark.parametrize(
    ("case", "groups"),
    [
        ("offset, effects, weights and missing cells", None),
        ("trials and bounds", TRANSECT),
        ("exact", None),
        ("hierarchical", TRANSECT),
    ],
)
def test_a_replicate_is_the_fit_to_its_repeated_rows(case, groups):
    responses, sites, options = survey_with(case)
    weights = options.get("sample_weight", np.ones(N_SITES))
    rows, _ = rows_of(2, weights, groups)
    # A species' archetypes share its intercept at the mean site, so the repeated rows must have the same mean.
    change = np.bincount(rows, minlength=N_SITES) - weights
    balanced = X - np.outer(change, change @ X) / (change @ change)
    fit = assam.fit(balanced, responses, 3, **sites, **options, **TIGHT)
    boot = assam.bootstrap(
        fit, balanced, responses, method="sites", groups=groups, n_boot=3, **sites, **TIGHT
    )
    assert boot.converged.all() and boot.method == "sites"
    options.pop("sample_weight", None)
    sites = {name: values[rows] for name, values in sites.items()}
    again = assam.fit(balanced[rows], responses[rows], 3, **sites, **options, init=fit, **TIGHT)
    assert np.abs(again.coef - fit.coef).max() > 0.01
    for field in ("coef", "mixing", "posterior", "spread" if case == "hierarchical" else "intercept"):
        assert_allclose(getattr(boot, field)[2], getattr(again, field), atol=5e-4, err_msg=field)


@pytest.mark.parametrize("hierarchical", [False, True])
def test_a_level_that_is_drawn_twice_has_two_random_intercepts(hierarchical):
    rng = np.random.default_rng(3)
    transect = np.minimum(np.arange(N_SITES) // 16, 11)  # the last is larger
    frame = pd.DataFrame({"depth": rng.normal(size=12)[transect], "transect": transect})
    responses = rng.normal(frame[["depth"]].to_numpy() + rng.normal(size=(12, 6))[transect])
    options = {"family": "gaussian", "formula": "depth + (1 | transect)", "hierarchical": hierarchical}
    fit = assam.fit(frame, responses, 1, **options, **TIGHT)
    boot = assam.bootstrap(fit, frame, responses, method="sites", groups=transect, n_boot=2, **TIGHT)
    rows, copy = rows_of(1, groups=transect)
    repeated = frame.iloc[rows].reset_index(drop=True)
    apart = assam.fit(
        repeated.assign(transect=repeated.transect + 12 * copy), responses[rows], 1, **options, **TIGHT
    )
    merged = assam.fit(repeated, responses[rows], 1, **options, **TIGHT)
    assert abs(boot.coef[1] - apart.coef) < 0.1 * abs(merged.coef - apart.coef)
    assert np.isfinite(boot.predict_interval(frame)).all()
    with pytest.warns(DataWarning, match="share the random intercepts of 'transect'.*groups="):
        assam.bootstrap(fit, frame, responses, method="sites", n_boot=2)


def test_penalised_replicates_repeat_the_selection():
    presences = community(0).Y
    fit = assam.fit(X, presences, 3, penalty="bar", strength=0.01, bounds=(-0.9, None), exact=True)
    dropped = np.mean(assam.bootstrap(fit, X, presences, method="sites", n_boot=20).coef == 0, axis=0)
    assert (fit.coef == 0).any() and 0.5 < dropped[fit.coef == 0].mean() < 1
    assert not dropped[np.abs(fit.coef) > 0.5].any()


def test_widths_match_the_sandwich_when_species_share_their_sites_errors():
    responses = CORRELATED
    fit = assam.fit(X, responses, 3, family="gaussian")
    sizes = np.bincount(fit.archetype)
    # An archetype's slopes are about those of its species' mean response, which have White's sandwich variance.
    means = responses @ fit.posterior / sizes
    columns = np.c_[np.ones(N_SITES), X]
    influence = np.linalg.pinv(columns)
    variance = ((influence**2 @ (means - columns @ influence @ means) ** 2)[1:]).T
    with warnings.catch_warnings(action="error"):
        boot = assam.bootstrap(fit, X, responses, method="sites", n_boot=150)
    assert_allclose(boot.coef.std(axis=0), np.sqrt(variance), rtol=0.15)
    # With a correlation of a half, the mean of n species has (n + 1) / 2 times the variance of independent ones.
    assert_allclose(fit._correlation[0], (sizes + 1) / 2, rtol=0.2)


@pytest.mark.parametrize(("method", "hierarchical"), [("fast", False), ("full", False), ("fast", True)])
def test_parametric_bootstraps_warn_of_correlated_species_and_of_no_others(method, hierarchical, tmp_path):
    options = {"family": "gaussian", "hierarchical": hierarchical}
    jaxem.save(assam.fit(X, CORRELATED, 3, **options), tmp_path / "fit.npz")
    with pytest.warns(DataWarning, match='correlated within sites.*method="sites"'):
        assam.bootstrap(jaxem.load(tmp_path / "fit.npz"), X, method=method, n_boot=2)
    independent = assam.fit(X, Y, 3, **options)
    with warnings.catch_warnings(action="error"):
        assam.bootstrap(independent, X, method=method, n_boot=2)


def test_the_measure_of_correlation_is_standard_normal_for_independent_species():
    z = np.ravel([assam.fit(*community(seed)[:2], 3, n_starts=2)._correlation[1] for seed in range(25)])
    assert abs(z.mean()) < 0.35 and 0.75 < z.std() < 1.25


def test_archetypes_are_matched_by_their_species_and_lost_with_them():
    fitted = np.eye(3)[[0, 0, 0, 0, 1, 1, 1, 1, 2]]
    replicate = np.eye(3)[[1, 1, 1, 1, 2, 2, 0, 0, 0]]
    order = order_by_species(replicate, fitted)
    assert order.tolist() == [1, 2, 0]
    assert find_lost(replicate[None, :, order], fitted).tolist() == [[False, False, True]]


@pytest.mark.parametrize("method", ["fast", "sites"])
def test_an_archetype_that_loses_its_identity_is_named(method):
    with warnings.catch_warnings(action="ignore"):
        fit = assam.fit(X, Y, 4, family="gaussian")  # one too many, so that two split a true archetype
    with pytest.warns(DataWarning, match="lose their identity") as caught:
        boot = assam.bootstrap(fit, X, Y if method == "sites" else None, method=method, n_boot=40)
    truth = np.array([np.bincount(ARCHETYPE, members).argmax() for members in fit.posterior.T])
    is_split = np.bincount(truth)[truth] > 1
    named = np.array([f"archetype {k} (" in str(caught[0].message) for k in range(4)])
    assert named[is_split].any() and not named[~is_split].any() and not boot.lost[:, ~is_split].any()


def test_replicates_that_miss_a_rare_level_fail_and_are_counted(tmp_path):
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "rare": np.arange(N_SITES) == 7}).astype(float)
    fit = assam.fit(frame, Y, 3, family="gaussian")
    with pytest.warns(ConvergenceWarning, match="leave 'rare' constant or collinear") as caught:
        boot = assam.bootstrap(fit, frame, Y, method="sites", n_boot=12)
    missed = np.array([7 not in rows_of(replicate)[0] for replicate in range(12)])
    assert len(caught) == 1 and boot.n_failed == missed.sum() > 0
    assert_allclose(boot.interval("coef")[0], np.quantile(boot.coef[~missed], 0.025, axis=0))
    jaxem.save(boot, tmp_path / "boot.npz")
    loaded = jaxem.load(tmp_path / "boot.npz")
    assert loaded.table().equals(boot.table()) and np.array_equal(loaded.lost, boot.lost)
    key = next(
        k for k in range(99) if not host_generator(k, 0).multinomial(N_SITES, [1 / N_SITES] * N_SITES)[7]
    )
    with pytest.raises(FitError, match=r"Every replicate failed.*'rare'"):
        assam.bootstrap(fit, frame, Y, method="sites", n_boot=1, key=key)


def test_a_replicate_whose_species_stopped_short_has_not_converged(fit, monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITER", 2)
    with pytest.warns(ConvergenceWarning, match="In 2, a species' own fit stopped short"):
        boot = assam.bootstrap(fit, X, Y, method="sites", n_boot=2)
    assert not boot.converged.any()


def test_replicates_do_not_depend_on_their_number_or_on_memory(fit):
    many = assam.bootstrap(fit, X, Y, method="sites", n_boot=6)
    few = assam.bootstrap(fit, X, Y, method="sites", n_boot=3, memory_budget="2 MB")
    assert_allclose(few.coef, many.coef[:3], atol=1e-6)


def test_weights_below_1_draw_each_row_once_on_average(fit):
    sites = Sites(np.ones((N_SITES, 1)), X, Y.T, weights=np.full((1, N_SITES), 0.1))
    resampler = Resampler(fit.design, sites, fit.design.read_sites(X), None, 1, jax.random.key(0))
    assert_allclose(resampler.multipliers(0), np.bincount(rows_of(0)[0], minlength=N_SITES))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Y": None}, "needs X and Y"),
        ({"method": "fast"}, 'no use for Y.*method="sites"'),
        ({"method": "fast", "Y": None, "groups": TRANSECT}, "no use for groups"),
        ({"method": "full", "Y": None, "groups": TRANSECT}, "no use for groups"),
        ({"X": X[::-1]}, "X is not the X that was fitted"),
        ({"Y": Y[::-1]}, "Y is not the Y that was fitted"),
        ({"Y": Y[:, ::-1]}, "Y is not the Y that was fitted"),
        ({"Y": np.where(Y[3, 5] == Y, np.nan, Y)}, "missing.*column 5, row 3"),
        ({"groups": TRANSECT[1:]}, "200 rows but groups has 199"),
        ({"groups": 0 * TRANSECT}, "same label"),
        ({"groups": "transect"}, "not the name of a column"),
    ],
)
def test_bad_arguments_are_named(fit, options, message):
    with pytest.raises(ValueError, match=message):
        assam.bootstrap(fit, **{"X": X, "Y": Y, "method": "sites", **options})


def test_few_groups_and_responses_that_cannot_be_checked_are_warned_of(fit):
    with pytest.warns(DataWarning, match="only 5 groups"):
        assam.bootstrap(fit, X, Y, method="sites", groups=[f"block {t % 5}" for t in TRANSECT], n_boot=2)
    older = dataclasses.replace(fit, design=dataclasses.replace(fit.design, _fingerprints=None))
    with pytest.warns(DataWarning, match="Y cannot be checked"):
        assam.bootstrap(older, X, Y, method="sites", n_boot=2)


@pytest.mark.parametrize(("hierarchical", "groups"), [(False, 7 * TRANSECT), (True, None)])
def test_a_pure_replicate_is_the_fit_with_its_weights(hierarchical, groups):
    responses = survey_with("hierarchical")[0]
    options = {"family": "gaussian", "hierarchical": hierarchical, **TIGHT}
    key = jax.random.key(0)
    fit, boot = assam.solve_bootstrap(
        X, responses, 3, method="sites", groups=groups, n_starts=4, n_boot=2, key=key, **options
    )
    sites = Sites(np.ones((N_SITES, 1)), X, responses.T)
    labels = None if groups is None else jax.numpy.asarray(groups)
    weights = np.asarray(SiteDraws.of(sites, labels, jax.random.fold_in(key, 4)).multipliers(1))
    assert boot.converged.all() and weights.sum() == N_SITES and weights.std() > 0.5
    assert groups is None or not np.ptp(weights.reshape(-1, 10), axis=1).any()
    again = assam.fit(X, responses, 3, sample_weight=weights, init=np.asarray(fit.coef), **options)
    assert_allclose(boot.params["coef"][1], again.coef, atol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": TRANSECT}, "no use for groups"),
        ({"method": "sites", "groups": TRANSECT / 2}, "an integer"),
    ],
)
def test_the_pure_bootstrap_refuses_groups_that_it_cannot_use(options, message):
    with pytest.raises(ValueError, match=message):
        assam.solve_bootstrap(X, Y, 3, key=0, **options)
