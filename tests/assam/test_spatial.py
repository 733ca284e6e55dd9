import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import jaxem
from jaxem import assam
from jaxem.assam import stacked
from jaxem.assam.checking.prediction import Mixture
from jaxem.assam.resampling.simulation import lay_out, simulate
from jaxem.assam.species.batches import fit_each
from jaxem.assam.survey.basis import build_basis
from jaxem.em.runtime.options import RunOptions
from jaxem.errors import DataWarning
from tests.assam.archetypes import true_order
from tests.glm.communities import ARCHETYPES, N_SITES, N_SPECIES, community

PLACES = np.random.default_rng(5).random((N_SITES, 2)) * 100
RANGE, N_BASIS = 50.0, 30


def matern(places, range_):
    scaled = np.sqrt(8) * cdist(places, places) / range_ + 1e-12
    return scaled * special.kv(1, scaled)


def survey(family, seed=0, sd=1.0):
    noise = np.random.default_rng(seed + 100).normal(size=(N_SITES, N_SPECIES))
    return community(family, seed, sd * np.linalg.cholesky(matern(PLACES, RANGE)) @ noise)


def fit_with_fields(data, places=PLACES, weights=None):
    weights = np.ones(N_SITES) if weights is None else weights
    return stacked(data.X, data.Y, coordinates=places, n_basis=N_BASIS, sample_weight=weights, **data.options)


@functools.cache
def fitted(family):
    return survey(family), fit_with_fields(survey(family))


def prior_variances(fit, scales):
    return np.exp(2 * scales[0] + np.polyval(fit.design.basis.spectrum, scales[1]))


def laplace(family, data, fit, j, outer):
    """One species' marginal log-likelihood, joint mode and joint information, the slow way."""
    basis, y, variances = fit.design.basis.at(PLACES), data.Y[:, j], prior_variances(fit, outer[-2:])
    design, precision = (
        np.c_[np.ones(N_SITES), stats.zscore(data.X), basis],
        np.r_[np.zeros(4), 1 / variances],
    )
    coef = np.zeros(design.shape[1])
    for _ in range(30):
        eta = design @ coef
        if family == "gaussian":
            weight = np.full(N_SITES, np.exp(-2 * outer[0]))
            score, density = (y - eta) * weight, stats.norm.logpdf(y, eta, np.exp(outer[0]))
        else:
            mean = special.expit(eta)
            weight, score, density = mean * (1 - mean), y - mean, stats.bernoulli.logpmf(y, mean)
        information = design.T * weight @ design + np.diag(precision)
        coef += np.linalg.solve(information, design.T @ score - precision * coef)
    determinant = np.linalg.slogdet(information[4:, 4:])[1] + np.log(variances).sum()
    return density.sum() - 0.5 * precision @ coef**2 - 0.5 * determinant, coef, information


@pytest.mark.parametrize("position", [-0.5, 0.0, 0.7, 1.0])
def test_the_basis_reproduces_the_matern_covariance(position):
    basis = build_basis(PLACES, 60, None)
    values = basis.at(PLACES)
    covariance = values * np.exp(np.polyval(basis.spectrum, position)) @ values.T
    expected = matern(PLACES, basis.range_at(np.array(position)))
    assert np.linalg.norm(covariance - expected) < 0.15 * np.linalg.norm(expected)


@pytest.mark.parametrize("family", ["bernoulli", "gaussian"])
def test_the_fit_maximises_an_independent_laplace_approximation(family):
    data, fit = fitted(family)
    q = fit.n_own - 1
    assert fit.converged and fit.df == N_SPECIES * (q + 4 + 2)
    for j in range(4):
        outer = np.r_[fit.theta[j, :q], fit.field.scales[j]]
        value, coef, _ = laplace(family, data, fit, j, outer)
        coef[0] -= fit.design.scaling.y_center[j]
        assert fit.maxima[j] == pytest.approx(value, abs=1e-3)
        np.testing.assert_allclose(np.r_[fit.theta[j, q:], fit.field.coef[j]], coef, atol=1e-3)
        for move in np.r_[np.eye(q + 2), -np.eye(q + 2)] * 0.05:
            if abs(outer[-1] + move[-1]) <= 1:
                assert laplace(family, data, fit, j, outer + move)[0] < value + 5e-4


def test_the_information_is_the_schur_complement():
    data, fit = fitted("bernoulli")
    joint = laplace("bernoulli", data, fit, 0, fit.field.scales[0])[2]
    np.testing.assert_allclose(fit.information[0], np.linalg.inv(np.linalg.inv(joint)[:4, :4]), atol=0.01)


def test_the_gaussian_marginal_is_exact_and_the_field_follows_other_slopes():
    data, fit = fitted("gaussian")
    basis = fit.design.basis.at(PLACES)
    covariance = basis * prior_variances(fit, fit.field.scales[0]) @ basis.T
    total = covariance + fit.dispersion[0] ** 2 * np.eye(N_SITES)
    mean = fit.intercept[0] + data.X @ fit.coef[0]
    assert fit.maxima[0] == pytest.approx(
        stats.multivariate_normal(mean, total).logpdf(data.Y[:, 0]), abs=1e-5
    )

    mixture = Mixture(fit.design, fit.field, fit.own, fit.theta[:, 2:] + 0.5, None)
    found = mixture.predictor(
        fit.design.read_sites(data.X, coordinates=PLACES), slice(None), np.c_[fit.own, mixture.slopes]
    )
    mean += 0.5 * stats.zscore(data.X).sum(axis=1)
    np.testing.assert_allclose(
        found[:, 0], mean + covariance @ np.linalg.solve(total, data.Y[:, 0] - mean), atol=1e-4
    )


def test_the_sd_and_range_are_recovered():
    _, fit = fitted("gaussian")
    assert np.median(fit.field_sd) == pytest.approx(1, rel=0.2)
    assert np.median(fit.field_range) == pytest.approx(RANGE, rel=0.35)


@pytest.mark.parametrize(("sd", "least_gain"), [(1.5, 0.05), (0.0, -0.005)])
def test_a_field_improves_held_out_predictions_where_there_is_one_and_does_no_harm_elsewhere(sd, least_gain):
    data, train = survey("bernoulli", sd=sd), np.arange(N_SITES) % 4 > 0
    spatial, plain = fit_with_fields(data, weights=train), stacked(data.X, data.Y, sample_weight=train)
    # The expected log score under the true probabilities: 50 sites' own responses would add as much noise.
    truth, X = special.expit(data.eta[~train]), data.X[~train]
    near, far = spatial.predict(X, coordinates=PLACES[~train]), plain.predict(X)
    gain = truth * np.log(near / far) + (1 - truth) * np.log((1 - near) / (1 - far))
    assert spatial.converged and gain.mean() > least_gain


def test_archetypes_with_fields_are_recovered_and_predict_held_out_sites_better():
    data, folds = survey("bernoulli", sd=1.5), np.arange(N_SITES) % 3
    fields = {"coordinates": PLACES, "n_basis": N_BASIS}
    fit = assam.fit(data.X, data.Y, 3, sample_weight=np.ones(N_SITES), **fields)
    assert fit.converged and fit.df == N_SPECIES * 3 + 9 + 2
    np.testing.assert_allclose(fit.coef[true_order(fit.coef, ARCHETYPES)], ARCHETYPES, atol=0.25)
    spatial, plain = (
        assam.cross_validate(assam.fit, data.X, data.Y, folds=folds, n_archetypes=3, **options)
        for options in (fields, {})
    )
    assert spatial.log_score > plain.log_score + 0.05 and spatial.auc > plain.auc + 0.05


def test_float32_in_other_units_with_a_species_never_seen_gives_the_same_fields():
    expected, data = fitted("bernoulli")[1], survey("bernoulli")
    data.Y[:, 0] = 0
    with jax.enable_x64(False), pytest.warns(DataWarning, match="1 of 24"):
        fit = fit_with_fields(data, PLACES * 1000 + 5e6)
    found = fit.predict(data.X, coordinates=PLACES * 1000 + 5e6)
    assert fit.converged and found[:, 0].max() < 0.01
    np.testing.assert_allclose(fit.maxima[1:], expected.maxima[1:], atol=0.01)
    np.testing.assert_allclose(found[:, 1:], expected.predict(data.X, coordinates=PLACES)[:, 1:], atol=0.01)


def test_a_saved_field_predicts_the_same_and_fades_far_away(tmp_path):
    data, fit = fitted("bernoulli")
    jaxem.save(fit, tmp_path / "fit.npz")
    loaded = jaxem.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(*(f.predict(data.X, coordinates=PLACES + 1) for f in (fit, loaded)))
    with pytest.warns(DataWarning, match="far outside the survey"):
        far = fit.predict(data.X, coordinates=PLACES + 1e4, scale="link")
    np.testing.assert_allclose(far, fit.intercept + data.X @ fit.coef.T, atol=1e-9)


def test_refits_of_simulated_surveys_vary_as_the_information_says():
    data, alone = fitted("gaussian")
    fit = assam.fit(data.X, data.Y, 1, family="gaussian", coordinates=PLACES, n_basis=N_BASIS)
    # With one archetype every simulated species has known slopes.
    fit = dataclasses.replace(fit, _refitted=alone.own)
    truth = np.c_[fit._own, np.tile(fit._archetypes()[0], (N_SPECIES, 1))]
    sites, model = lay_out(alone.design, alone.weights, fit.design.read_sites(data.X, coordinates=PLACES))
    surveys = simulate(fit, sites, model, [np.random.default_rng(seed) for seed in range(8)])
    refits = fit_each(fit.design.distribution, surveys, model, RunOptions(0, 0)).fits
    errors = np.sqrt(np.diagonal(np.linalg.inv(alone.information), axis1=1, axis2=2))
    gaps = (refits.theta.reshape(8, N_SPECIES, -1) - truth) / errors
    # Most of the intercept's error comes from the field, so this fails unless fields are drawn anew.
    np.testing.assert_allclose(gaps.std(axis=(0, 1)), 1, atol=0.2)
