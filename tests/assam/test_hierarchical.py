"""Hierarchical asSAM beside slow, obvious computations, and on communities whose truth is known."""

import functools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxem
from jaxem import assam
from jaxem.base.matching import nearest_order
from jaxem.em import Status
from tests.assam import surveys
from tests.glm import communities
from tests.glm.communities import ARCHETYPES, DISPERSION, FAMILIES, TRIALS

N, J = 120, 60


def simulate(family, seed=0, spread=0.2, n_sites=N, n_species=J, intercept_sd=0.5):
    rng = np.random.default_rng(seed)
    X = stats.zscore(rng.normal(size=(n_sites, 3)))
    slopes = 1.5 * ARCHETYPES[np.arange(n_species) % 3] + spread * rng.normal(size=(n_species, 3))
    eta = rng.normal(0, intercept_sd, n_species) + X @ slopes.T
    dispersion = DISPERSION.get(family, 1) * np.exp(0.3 * rng.normal(size=n_species))
    Y = communities.draw(family, rng, eta, dispersion)
    return X, Y.clip(1e-12, 1 - 1e-12) if family == "beta" else Y, slopes


def hierarchical(X, Y, count, family, **options):
    trials = {"trials": TRIALS} if family == "binomial" else {}
    return assam.fit(X, Y, count, family=family, hierarchical=True, **{"n_starts": 4, **trials, **options})


@functools.cache
def small(family):
    """One covariate, and so few sites that the approximation matters."""
    X, Y, _ = simulate(family, n_sites=25, n_species=12, spread=0.6, intercept_sd=1.2)
    return X[:, :1], Y, hierarchical(X[:, :1], Y, 2, family, tol=1e-9)


def priors(fit):
    """Each archetype's means, and the sds, with the covariates already standardised."""
    mean = fit._lanes["prior"][0] * fit._lanes["scale"]
    assert_allclose(mean[:, -1:], fit.coef)
    return mean, fit.table("spread").sd.to_numpy()


def log_joint(family, x, y, mean, sd, theta):
    """At any array of parameters (..., p): any log dispersion, the intercept and the slope."""
    eta = theta[..., -2, None] + theta[..., -1, None] * x
    likelihood = communities.log_density(family, y, eta, np.exp(theta[..., :1])).sum(axis=-1)
    return likelihood + stats.norm.logpdf(theta, mean, sd).sum(axis=-1)


def laplace(density, mean, sd):
    """The log integral, mode and covariance, by Newton's method on central differences."""
    steps, mode = 1e-3 * np.diag(sd), mean
    for _ in range(50):
        sums, gaps = steps[:, None] + steps, steps[:, None] - steps
        corners = density(mode + np.stack([sums, -sums, gaps, -gaps]))
        information = (corners[2] + corners[3] - corners[0] - corners[1]) / np.outer(2e-3 * sd, 2e-3 * sd)
        move = np.linalg.solve(
            information, np.subtract(*density(mode + np.stack([steps, -steps]))) / (2e-3 * sd)
        )
        mode = mode + move / max(1, np.abs(move).max())
        if np.abs(move).max() < 1e-8:
            break
    covariance = np.linalg.inv(information)
    return density(mode) + 0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1], mode, covariance


def marginals(family, X, Y, mean, sd, nodes=1):
    """(J, K), by adaptive Gauss-Hermite quadrature. With one node that is Laplace's method."""
    z, weight = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.indices([nodes] * len(sd)).reshape(len(sd), -1).T
    log_weight = np.sum(np.log(weight[grid]) + z[grid] ** 2 / 2, axis=1)

    def one(y, center):
        density = functools.partial(log_joint, family, X[:, 0], y, center, sd)
        _, mode, covariance = laplace(density, center, sd)
        root = np.linalg.cholesky(covariance)
        return special.logsumexp(density(mode + z[grid] @ root.T) + log_weight) + np.log(np.diag(root)).sum()

    return np.array([[one(y, center) for center in mean] for y in Y.T])


@pytest.mark.parametrize(("family", "gap"), [("bernoulli", 0.024), ("negative_binomial", 0.325)])
def test_the_likelihood_is_laplace_s_and_near_that_of_quadrature(family, gap):
    X, Y, fit = small(family)
    joint = marginals(family, X, Y, *priors(fit)) + np.log(fit.mixing)
    assert fit.loglik == pytest.approx(special.logsumexp(joint, axis=1).sum(), abs=1e-4)
    assert_allclose(fit.posterior, special.softmax(joint, axis=1), atol=1e-4)
    exact = special.logsumexp(
        marginals(family, X, Y, *priors(fit), nodes=9) + np.log(fit.mixing), axis=1
    ).sum()
    assert exact - fit.loglik == pytest.approx(gap, abs=0.005)  # as the manual gives it
    assert fit.df == 2 + 1 + 1 + 2 * (1 + (family != "bernoulli"))
    assert fit.bic == pytest.approx(fit.df * np.log(12) - 2 * fit.loglik)


def test_the_fit_is_a_maximum_of_laplace_s_likelihood():
    family = "negative_binomial"
    X, Y, fit = small(family)
    (mean, sd), rng = priors(fit), np.random.default_rng(0)
    for _ in range(2):
        move, widen, tip = (
            0.02 * rng.normal(size=(2, 3)),
            0.02 * rng.normal(size=3),
            0.02 * rng.normal(size=2),
        )
        move[1, :2], ends = move[0, :2], []
        for sign in (1, -1):
            joint = marginals(family, X, Y, mean + sign * move, sd * np.exp(sign * widen))
            ends.append(
                special.logsumexp(joint + special.log_softmax(np.log(fit.mixing) + sign * tip), axis=1).sum()
            )
        assert max(ends) < fit.loglik
        assert abs(ends[0] - ends[1]) < 0.1 * (fit.loglik - max(ends))


@pytest.mark.optimised
def test_predictions_and_scores_average_over_each_species_posterior():
    family, rng = "negative_binomial", np.random.default_rng(0)
    X, Y, fit = small(family)
    parts = [
        rng.multivariate_normal(*pair, 40_000)
        for pair in zip(fit._means[3], fit._covariances[3], strict=True)
    ]
    theta = np.where(rng.random((40_000, 1)) < fit.posterior[3, 0], *parts)
    eta = theta[:, 1:2] + theta[:, 2:] * X.T
    assert_allclose(fit.predict(X)[:, 3], np.exp(eta).mean(axis=0), rtol=0.02)
    assert_allclose(fit.predict(X, scale="link")[:, 3], eta.mean(axis=0), atol=0.02)
    density = np.exp(communities.log_density(family, Y[:, 3], eta, np.exp(theta[:, :1]))).mean(axis=0)
    assert fit.score(X, Y).log_score[3] == pytest.approx(np.log(density).mean(), abs=2e-3)
    assert fit.species_coef[3, 0] == pytest.approx(theta[:, 2].mean(), abs=0.01)
    assert fit.species_coef_sd[3, 0] == pytest.approx(theta[:, 2].std(), rel=0.02)
    draws = fit.simulate(X, n_draws=300)
    assert_allclose(draws.mean(axis=(0, 1)), fit.predict(X).mean(axis=0), rtol=0.1)


def test_the_beetles_have_glmmtmb_s_likelihood(shared, dtype):
    X, Y, formula = surveys.load(shared, "beetle")
    assert hierarchical(X, Y > 0, 1, "bernoulli", formula=formula).loglik == pytest.approx(-2598.12, abs=0.05)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_finds_the_archetypes_and_the_spread(family):
    X, Y, slopes = simulate(family)
    fit = hierarchical(X, Y, 3, family)
    assert fit.converged
    assert_allclose(fit.coef[nearest_order(fit.coef, ARCHETYPES)], 1.5 * ARCHETYPES, atol=0.22)
    assert fit.spread.mean() == pytest.approx(0.2, abs=0.07)
    assert 0.88 < np.mean(np.abs(fit.species_coef - slopes) < 1.96 * fit.species_coef_sd) < 0.99
    assert stats.kstest(fit.residuals(X, Y).ravel(), "norm").statistic < 0.02


@pytest.mark.parametrize("spread", [0, 0.3])
def test_the_true_number_and_spread_are_found_and_intervals_cover(spread):
    fits, covered = [], []
    for seed in range(10):
        X, Y, slopes = simulate("bernoulli", seed, spread)
        fits.append(fit := assam.select(X, Y, [1, 2, 3, 4], hierarchical=True, n_starts=4))
        covered.append(np.abs(fit.species_coef - slopes) < 1.96 * fit.species_coef_sd)
    assert [fit.n_archetypes for fit in fits].count(3) >= 9
    assert np.mean([fit.spread for fit in fits]) == pytest.approx(spread, abs=0.05)
    assert 0.9 < np.mean(covered) < 0.98


def test_species_never_seen_always_seen_or_separated_need_no_warning(dtype):
    X, Y, _ = simulate("bernoulli")
    Y[:, :4] = np.c_[np.zeros(N), np.ones(N), X[:, 0] > 0, np.arange(N) == 0]
    fit = hierarchical(X, Y, 3, "bernoulli")
    assert fit.converged
    # In the exact posterior, the presences that a species lacks are the prior's pull on its intercept.
    pull = (fit.intercept - fit.intercept.mean()) / fit.table("spread").sd[0] ** 2
    assert_allclose(Y.sum(axis=0) - fit.predict(X).sum(axis=0), pull, atol=0.3)
    assert np.isfinite(fit.score(X, Y).log_score).all()


def test_counts_with_no_overdispersion_get_the_poisson_fit():
    X, Y, _ = simulate("poisson")
    plain, fit = (hierarchical(X, Y, 1, family) for family in ("poisson", "negative_binomial"))
    assert -0.01 < fit.loglik - plain.loglik < 3
    assert_allclose(fit.species_coef, plain.species_coef, atol=0.01)


def test_weights_repeat_sites_and_missing_responses_drop_them():
    X, Y, _ = simulate("bernoulli", n_sites=60)
    weights = np.arange(60) % 3
    rows, fit = (
        np.repeat(np.arange(60), weights),
        functools.partial(hierarchical, count=3, family="bernoulli"),
    )
    weighted = fit(X, Y, sample_weight=weights)
    assert weighted.loglik == pytest.approx(fit(X[rows], Y[rows]).loglik, abs=1e-3)
    holed = fit(X, np.where(weights[:, None] > 0, Y, np.nan), missing="skip")
    assert_allclose(holed.species_coef, fit(X[weights > 0], Y[weights > 0]).species_coef, atol=1e-3)


def test_a_gaussian_fit_with_an_offset_and_effects_is_the_same_in_other_units():
    X, Y, _ = simulate("gaussian")
    rng = np.random.default_rng(1)
    effects, offset, own = (
        rng.normal(size=(N, 1)),
        rng.normal(size=(N, J)) + np.arange(J),
        rng.normal(2, 0.5, J),
    )
    Y = Y + effects * own
    fit = hierarchical(X, Y, 3, "gaussian", species_effects=effects)
    other = hierarchical(
        10 * X + 5, 1e3 * (Y + offset) + 7, 3, "gaussian", species_effects=effects, offset=1e3 * offset
    )
    assert other.loglik == pytest.approx(fit.loglik - Y.size * np.log(1e3), abs=1e-3)
    assert_allclose(other.spread, 100 * fit.spread, rtol=1e-2)
    assert_allclose(
        other.predict(10 * X + 5, species_effects=effects, offset=0),
        1e3 * fit.predict(X, species_effects=effects) + 7,
        atol=1,
    )
    assert_allclose(fit.species_effects[:, 0], own, atol=0.4)
    assert_allclose(fit.table("spread").sd[:3], [0.3, 0.5, 0.5], atol=0.12)


def test_folds_as_lanes_are_the_separate_fits():
    (X, Y, _), held = simulate("bernoulli"), np.arange(N) % 2 == 0
    found = assam.cross_validate(assam.fit, X, Y, folds=held, n_archetypes=3, hierarchical=True, n_starts=4)
    assert_allclose(
        found.predictions[held], hierarchical(X[~held], Y[~held], 3, "bernoulli").predict(X[held]), atol=1e-3
    )


def test_a_start_of_one_s_own_keeps_its_order():
    X, Y, _ = simulate("bernoulli")
    for order in ([0, 1, 2], [2, 0, 1]):
        fit = hierarchical(X, Y, 3, "bernoulli", init=ARCHETYPES[order], n_starts=1)
        assert_allclose(fit.coef, 1.5 * ARCHETYPES[order], atol=0.22)


@pytest.mark.parametrize("method", ["fast", "full"])
def test_the_bootstrap_has_the_widths_of_normal_theory(method, tmp_path):
    X, Y, _ = simulate("bernoulli")
    jaxem.save(hierarchical(X, Y, 3, "bernoulli"), tmp_path / "fit.npz")
    fit = jaxem.load(tmp_path / "fit.npz")
    boot = assam.bootstrap(fit, X, method=method, n_boot=100)
    errors = assam.stacked(X, Y).table().std_error.to_numpy().reshape(J, 4)[:, 1:]
    expected = (fit.posterior.T @ (1 / (fit.spread**2 + errors**2))) ** -0.5
    assert np.mean(boot.coef.std(axis=0) / expected) == pytest.approx(1.05, abs=0.15)
    assert np.mean(boot.species_coef.std(axis=0) / fit.species_coef_sd) == pytest.approx(1, abs=0.15)
    lower, upper = boot.interval("spread")
    assert ((lower < fit.spread) & (fit.spread < upper)).all()
    lower, upper = boot.predict_interval(np.eye(3), scale="link")
    assert (
        (lower < fit.predict(np.eye(3), scale="link")) & (fit.predict(np.eye(3), scale="link") < upper)
    ).all()


@pytest.mark.parametrize("seed", [14, 19, 26])
def test_sparse_and_very_overdispersed_counts_fit_no_worse_with_two_archetypes(seed):
    rng = np.random.default_rng(seed)
    X, depth = rng.normal(size=(38, 2)), rng.normal(9.5, 0.5, 38)
    mean = np.exp(depth[:, None] + rng.normal(-9, 2.5, 8) + X @ rng.normal(0, 0.7, (2, 8)))
    size = 0.02 * rng.lognormal(0, 1, 8)
    Y = rng.poisson(mean * rng.gamma(size, 1 / size, mean.shape))
    with warnings.catch_warnings(action="ignore", category=jaxem.DataWarning):  # of the choice of K
        table = assam.select(
            X, Y, [1, 2], family="negative_binomial", hierarchical=True, offset=depth
        ).selection
    assert (table.status == "converged").all()
    assert table.loglik[0] - 0.01 < table.loglik[1] < table.loglik[0] + 10


@pytest.mark.optimised
def test_the_microbes_fit_no_worse_with_two_archetypes(shared):
    X, Y, formula = surveys.load(shared, "microbes")
    options = {"family": "negative_binomial", "formula": formula, "offset": np.log(Y.sum(axis=1))}
    with warnings.catch_warnings(action="ignore", category=jaxem.DataWarning):  # of the choice of K
        fit = assam.select(X, Y, [1, 2], hierarchical=True, **options)
    assert (fit.selection.status == "converged").all() and (fit.starts.status == Status.CONVERGED).all()
    assert fit.selection.loglik[0] < fit.selection.loglik[1]
    zeros = (fit.simulate(X, offset=options["offset"]) == 0).mean()
    assert zeros == pytest.approx((Y == 0).mean(axis=None), abs=0.02)


def test_a_constant_measurement_is_refused_by_name():
    X, Y, _ = simulate("gaussian")
    Y[:, 7] = 2
    with pytest.raises(ValueError, match="constant for the species 7"):
        hierarchical(X, Y, 2, "gaussian")
