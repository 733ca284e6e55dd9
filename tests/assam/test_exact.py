import warnings

import numpy as np
import pytest
from scipy import special, stats

from jaxem import assam
from jaxem.assam.exact.fitting import fit_exact
from jaxem.assam.search.lanes import Optimum, Quadratics
from jaxem.assam.species.fitting import fit_stacked
from jaxem.assam.survey.reading import read_survey
from jaxem.em import Status
from jaxem.em.runtime.options import RunOptions
from jaxem.errors import DataWarning
from tests.glm import communities
from tests.glm.communities import ARCHETYPES, community
from tests.reference import survey


def solve(X, Y, slopes, bounds=None, free=None, mixing=None, **options):
    survey = read_survey(X, Y, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        species = fit_stacked(survey)
    mixing = np.full(len(slopes), 1 / len(slopes)) if mixing is None else mixing
    bounds = bounds and tuple(end / survey.design.scaling.x_scale for end in bounds)
    quadratics = Quadratics.of(species, len(slopes), bounds, RunOptions(1e-8, 200, True))
    start = Optimum(slopes, species.own, mixing, None, 0, {})
    return fit_exact(survey, quadratics, [start], start, free)


def true_loglik(family, X, Y, own, slopes, mixing):
    eta = own[:, -1] + (slopes @ stats.zscore(X).T)[:, :, None]
    values = communities.log_density(family, Y, eta, np.exp(own[:, 0])).sum(axis=1)
    return special.logsumexp(values, b=mixing[:, None], axis=0).sum()


def assert_is_a_maximum(family, X, Y, found, lower=-np.inf, upper=np.inf):
    own, slopes, mixing = (np.asarray(a, float) for a in (found.own, found.slopes, found.mixing))
    best, rng = true_loglik(family, X, Y, own, slopes, mixing), np.random.default_rng(0)
    assert found.run["status"] == Status.CONVERGED
    assert found.loglik == pytest.approx(best, abs=0.01 if found.own.dtype == np.float32 else 1e-7)
    for _ in range(10):
        moves = rng.normal(0, 1e-3, own.shape), rng.normal(0, 1e-3, slopes.shape), rng.normal(0, 1e-3, 3)
        for sign in (-1, 1):
            moved = np.clip(slopes + sign * moves[1], lower, upper)
            weights = special.softmax(np.log(mixing) + sign * moves[2])
            assert true_loglik(family, X, Y, own + sign * moves[0], moved, weights) < best + 1e-3


def test_a_poor_start_reaches_a_maximum_of_the_true_likelihood(dtype):
    data = community("bernoulli")
    found, start_loglik = solve(data.X, data.Y, 6 * ARCHETYPES)
    assert_is_a_maximum("bernoulli", data.X, data.Y, found)
    assert start_loglik < found.loglik - 1000
    np.testing.assert_allclose(found.slopes, ARCHETYPES, atol=0.2)


def test_bounds_and_held_zeros_are_kept_at_a_constrained_maximum():
    data, free = community("bernoulli"), ARCHETYPES != 0
    found, _ = solve(data.X, data.Y, 0.1 * ARCHETYPES, (-0.45, 0.5), free)
    assert (found.slopes[~free] == 0).all()
    np.testing.assert_allclose([found.slopes.min(), found.slopes.max()], [-0.45, 0.5], rtol=1e-15)
    assert_is_a_maximum("bernoulli", data.X, data.Y, found, -0.45 * free, 0.5 * free)


def test_runaway_species_and_an_empty_archetype_leave_a_finite_fit(dtype):
    data = community("bernoulli")
    data.Y[:, 0], data.Y[:, 1] = 0, data.X[:, 0] > 0
    found, _ = solve(data.X, data.Y, ARCHETYPES, mixing=np.array([0.5, 0.5, 0.0]))
    assert found.run["status"] == Status.CONVERGED and found.mixing[2] == 0
    assert np.abs(found.own).max() < 10
    np.testing.assert_allclose(found.slopes[2], ARCHETYPES[2])
    assert found.loglik == pytest.approx(
        true_loglik("bernoulli", data.X, data.Y, found.own, found.slopes, found.mixing), abs=0.01
    )


def test_the_mites_reach_the_log_likelihood_of_ecomix():
    X, Y, options, _ = survey("mite_negative_binomial")
    fit = assam.fit(X, Y, **options, exact=True)
    assert fit.loglik > -3896.36
    found = Optimum(fit.coef * X.std(ddof=0).to_numpy(), fit.own, fit.mixing, None, fit.loglik, vars(fit))
    assert_is_a_maximum("negative_binomial", X.to_numpy(), Y.to_numpy(), found)


def test_spatial_fields_are_refused():
    data = community("bernoulli")
    with pytest.raises(ValueError, match="exact=True cannot be used with coordinates"):
        assam.fit(data.X, data.Y, 3, coordinates=data.X[:, :2], exact=True)
