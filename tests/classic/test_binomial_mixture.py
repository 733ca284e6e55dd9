import numpy as np
import pytest
from scipy import integrate, stats

import jaxem
from jaxem.classic import binomial_mixture
from tests.classic.cases import CASES

pytestmark = pytest.mark.filterwarnings("error")

CASE = CASES["binomial_mixture"]
HEADS = np.array([5, 9, 8, 4, 7])


def test_known_coins_are_held_and_give_the_order(dtype):
    rates = CASE.data["successes"] / CASE.data["trials"]
    known = np.where(np.arange(300) < 60, 2 - np.digitize(rates, [0.3, 0.7]), -1)
    fit = CASE.fit(known=np.where(known < 0, np.nan, known))
    np.testing.assert_array_equal(fit.posterior[:60], np.eye(3)[known[:60]])
    best, loglik = CASE.maximise(known=np.where(known < 0, -1, 2 - known))
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    np.testing.assert_allclose(fit.probs[::-1], CASE.unpack(best)["probs"], atol=1e-3)


def test_fixed_weights_stay_and_restarts_avoid_the_saddle():
    fit = binomial_mixture.fit(HEADS, 10, 2, mixing=[0.5, 0.5])
    np.testing.assert_allclose(fit.probs, [0.51958312, 0.79678907], atol=1e-6)
    assert fit.mixing.tolist() == [0.5, 0.5] and fit.df == 2
    joint = stats.binom.pmf([[3], [12]], [[7], [15]], fit.probs)
    np.testing.assert_allclose(fit.predict_proba([3, 12], [7, 15]), joint / joint.sum(axis=1, keepdims=True))


def test_a_million_trials_a_row_cost_no_digits(dtype):
    trials = np.full(300, 10**6)
    successes = np.random.default_rng(0).binomial(trials, np.tile([0.2, 0.5, 0.7], 100))
    fit = CASE.fit(successes=successes, trials=trials)
    np.testing.assert_allclose(fit.probs, successes.reshape(100, 3).mean(axis=0) / 1e6, rtol=1e-6)
    assert fit.loglik == pytest.approx(CASE.loglik(fit.probs, fit.mixing, successes, trials), rel=1e-5)


def test_coins_that_never_or_always_land_heads_are_found(dtype):
    fit = CASE.fit(successes=np.tile([0, 20, 40], 100), trials=40)
    np.testing.assert_allclose(fit.probs, [0, 0.5, 1], atol=1e-6)


def test_single_tosses_cannot_identify_a_mixture():
    with pytest.warns(jaxem.DataWarning, match="cannot identify"):
        CASE.fit(successes=np.arange(300) % 3 == 0, trials=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trials": 3}, "successes must not exceed trials.* row"),
        ({"trials": 60.5}, "trials must hold whole numbers"),
        ({"mixing": [0.5, 0.4, 0.3]}, "mixing must sum to 1"),
        ({"known": 3}, "known must hold a component from 0 to 2"),
    ],
)
def test_impossible_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        CASE.fit(**changes)


def assert_within_monte_carlo_error(draws, expected):
    """Chains are independent, so the spread of their means gives the error."""
    means = draws.mean(axis=1)
    error = means.std(axis=0, ddof=1) / np.sqrt(len(means))
    assert (error < 0.002).all() and (np.abs(means.mean(axis=0) - expected) < 4 * error).all()


@pytest.mark.parametrize("method", ["augmentation", "hmc"])
def test_a_sampler_gives_the_posterior_means_of_quadrature(method):
    if method == "hmc":
        pytest.importorskip("blackjax")

    def sample(**options):
        return binomial_mixture.sample_posterior(
            HEADS, 10, 2, mixing=[0.5, 0.5], method=method, n_chains=16, n_draws=2000, **options
        )

    assert_within_monte_carlo_error(sample().probs, [0.504602, 0.770091])

    # Each coin has its own prior.
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 201)] * 2))
    density = stats.binom.pmf(HEADS, 10, grid[..., None]).mean(axis=0).prod(axis=-1)
    density *= stats.beta.pdf(grid[0], 12, 3) * stats.beta.pdf(grid[1], 4, 6)
    totals = integrate.simpson(integrate.simpson([density, *(grid * density)]))
    assert_within_monte_carlo_error(sample(prior=[[12, 3], [4, 6]]).probs, totals[1:] / totals[0])


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")  # ArviZ's own
def test_weights_that_are_not_fixed_have_their_dirichlet_posterior():
    arviz = pytest.importorskip("arviz")
    draws = binomial_mixture.sample_posterior(
        HEADS, 10, 2, known=[0, 1, 1, 0, 1], mixing_prior=2, n_chains=16, n_draws=2000
    )
    assert_within_monte_carlo_error(draws.mixing, np.array([2 + 2, 2 + 3]) / 9)
    assert_within_monte_carlo_error(draws.probs, [10 / 22, 25 / 32])
    summary, table = arviz.summary(draws.to_arviz(), round_to="none"), draws.table()
    np.testing.assert_allclose(summary["mean"], table["mean"])
    np.testing.assert_allclose(summary["r_hat"], table["rhat"], atol=0.005)
