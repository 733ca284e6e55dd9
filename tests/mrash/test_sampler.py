"""The Gibbs sampler, against posteriors that are enumerated and against its own prior."""

import itertools
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxem
from jaxem import mrash, plot
from jaxem.em import Status
from jaxem.mrash.methods.gibbs import moves
from jaxem.mrash.signals import find_signals
from jaxem.sklearn import MrASHRegressor
from tests.mrash.regions import t_statistics

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(0)
N, P = 60, 6
X = rng.normal(size=(N, P)) * [1, 1, 2, 0.5, 1, 1]
X[:, 1] = X[:, 0] + 0.15 * rng.normal(size=N)  # no sweep moves an effect between these two
Z = rng.normal(size=(N, 2))
y = X[:, 0] + 0.5 * X[:, 3] + 0.1 * X[:, 2] + rng.normal(size=N)
GRID = np.array([0, 0.1, 1])
LONG = {"method": "gibbs", "grid": GRID, "n_draws": 1000}


def enumerated(X, y, fixed, scale=1.0, background=0.0, sigma2=None):
    """The exact inclusion probabilities, means, sds and σ², from every assignment of components."""
    Q = np.linalg.svd(fixed)[0][:, fixed.shape[1] :].T if fixed.size else np.eye(len(y))
    X, y, n = Q @ X, Q @ y, len(Q)
    ends = []
    for components in map(np.array, itertools.product(range(3), repeat=P)):
        s = (GRID[components] + background) * scale**2
        covariance = np.eye(n) + (X * s) @ X.T
        weighted = np.linalg.solve(covariance, np.c_[y, X])
        squares = y @ weighted[:, 0]
        log_prior = special.gammaln(np.add(np.bincount(components, minlength=3), [1, 0.25, 0.25])).sum()
        deviance = n * np.log(squares) if sigma2 is None else squares / sigma2
        noise = squares / (n - 2) if sigma2 is None else sigma2
        mean = s * (X.T @ weighted[:, 0])
        variance = noise * (s - s**2 * np.sum(X * weighted[:, 1:], axis=0))
        log_weight = log_prior - (np.linalg.slogdet(covariance)[1] + deviance) / 2
        ends.append(np.r_[log_weight, noise, components > 0, mean, variance + mean**2])
    ends = np.array(ends)
    noise, *rest = special.softmax(ends[:, 0]) @ ends[:, 1:]
    pip, mean, square = np.reshape(rest, (3, P))
    return {"pip": pip, "coef": mean, "posterior_sd": np.sqrt(square - mean**2), "sigma2": noise}


def matches(fit, exact, names=("pip", "coef", "posterior_sd", "sigma2")):
    for name in names:
        np.testing.assert_allclose(getattr(fit, name), exact[name], atol=0.02, err_msg=name)


def test_it_gives_the_enumerated_posterior_where_the_variational_fit_does_not(dtype):
    exact = enumerated(X, y, np.ones((N, 1)))
    fit = mrash.fit(X, y, **LONG)
    assert fit.converged and fit.coef.dtype == dtype
    matches(fit, exact)
    assert np.abs(mrash.fit(X, y, grid=GRID).posterior_sd - exact["posterior_sd"]).max() > 0.2


def test_covariates_missing_rows_and_a_prior_scale_keep_it_exact():
    scale = np.linspace(0.5, 2, P)
    traits = np.c_[y, np.r_[[np.nan] * 10, y[10:]]]
    fit = mrash.fit(X, traits, covariates=Z, missing="skip", prior_scale=scale, order="random", **LONG)
    for r, rows in enumerate([slice(None), slice(10, None)]):
        exact = enumerated(X[rows], y[rows], np.c_[np.ones(N), Z][rows], scale)
        matches(pd.Series({name: getattr(fit, name)[r] for name in exact}), exact)


def test_a_background_is_integrated_out_at_the_variational_fits_tau():
    trait = X @ [1, 0, 0.3, 0.6, -0.5, 0.5] + rng.normal(size=N)
    options = {"polygenic": True, "grid": GRID, "init": "zero", "sigma2": 1.0}
    tau = mrash.fit(X, trait, **options).background_variance
    fit = mrash.fit(X, trait, **(options | LONG))
    assert fit.background_variance == pytest.approx(tau)
    matches(fit, enumerated(X, trait, np.ones((N, 1)), background=tau, sigma2=1.0), ["pip", "coef"])


def test_blocks_of_z_scores_give_the_posterior_of_their_rows():
    # Columns of different blocks are made exactly uncorrelated.
    first = X[:, :3] - X[:, :3].mean(axis=0)
    span = np.c_[np.ones(N), first]
    standard = stats.zscore(np.c_[first, X[:, 3:] - span @ np.linalg.lstsq(span, X[:, 3:])[0]], ddof=1)
    blocks = [np.corrcoef(part.T) for part in np.split(standard, 2, axis=1)]
    fit = mrash.fit_z_scores(t_statistics(standard, y), blocks, N, sigma2=0.5, **LONG)
    matches(fit, enumerated(standard, stats.zscore(y, ddof=1), np.ones((N, 1)), sigma2=0.5))
    assert sorted(fit.credible_sets(0.9).groupby("set").feature.apply(sorted)) == [[0, 1], [3]]


def test_an_accelerators_sweep_takes_the_same_draws(monkeypatch):
    expected = mrash.solve(X, y, method="gibbs", n_chains=2, n_draws=10, n_warmup=0)
    monkeypatch.setattr("jaxem.mrash.settings.on_cpu", lambda: False)
    found = mrash.solve(X, y, method="gibbs", n_chains=2, n_draws=10, n_warmup=0)
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-8)
    with pytest.raises(TypeError, match="no derivative"):
        jax.jvp(
            lambda y: mrash.solve(X, y, method="gibbs", n_chains=2, n_draws=10, n_warmup=0).coef, [y], [y]
        )


@pytest.mark.optimised
def test_it_passes_simulation_based_calibration():
    """A truth drawn from the prior has a uniform rank among the draws. So has σ², whose prior has no scale."""
    rng = np.random.default_rng(1)
    count = 400
    components = np.array([rng.choice(3, P, p=rng.dirichlet([1, 0.25, 0.25])) for _ in range(count)])
    coef = np.sqrt(GRID[components]) * rng.normal(size=(count, P))
    traits = X @ coef.T + rng.normal(size=(N, count))
    with warnings.catch_warnings(
        action="ignore"
    ):  # of the few truths at the grid's edge, and of short chains
        fit = mrash.fit(X, traits, method="gibbs", grid=GRID, n_chains=1, n_draws=150, keep_draws=True)
    kept = slice(None, None, 15)
    pairs = [(fit.draws.coef[:, 0, kept, j], coef[:, j]) for j in (0, 1, 3)]
    pairs += [(fit.draws.sigma2[:, 0, kept], np.ones(count))]
    pairs += [(fit.draws.n_effects[:, 0, kept], np.sum(components > 0, axis=1))]
    for draws, truth in pairs:
        below, tied = (np.sum(compare(draws, truth[:, None]), axis=1) for compare in (np.less, np.equal))
        ranks = (below + rng.uniform(size=count) * (tied + 1)) / (draws.shape[1] + 1)
        assert stats.kstest(ranks, "uniform").pvalue > 0.002


@pytest.mark.parametrize("shape", [0.25, 1, 7.5, 5000])
def test_gamma_variates_have_their_distribution(shape):
    uniforms = np.random.default_rng(2).uniform(size=(20_000, moves.UNIFORMS_PER_GAMMA))
    variates = jax.jit(moves.gamma)(np.full(len(uniforms), float(shape)), uniforms)
    assert stats.kstest(variates, stats.gamma(shape).cdf).pvalue > 0.002


def region(seed=3, n=300, p=40):
    """Two effects, each in a run of four nearly equal variants."""
    rng = np.random.default_rng(seed)
    X = np.repeat(rng.normal(size=(n, p // 4)), 4, axis=1) + 0.03 * rng.normal(size=(n, p))
    return pd.DataFrame(X).add_prefix("v"), X[:, 5] - 0.7 * X[:, 30] + rng.normal(size=n)


@pytest.fixture(scope="module")
def mapped():
    return mrash.fit(*region(), method="gibbs")


def test_credible_sets_hold_one_effect_each_with_their_purity(mapped):
    X, _ = region()
    sets = mapped.credible_sets()
    assert mapped.converged and sets.set.nunique() == 2 and {"v5", "v30"} <= set(sets.feature)
    for _, members in sets.groupby("set"):
        assert len({int(name[1:]) // 4 for name in members.feature}) == 1
        assert members.coverage.iloc[0] >= 0.95 and len(members) == members["size"].iloc[0]
        assert members.purity.iloc[0] == pytest.approx(X[members.feature].corr().abs().min(axis=None))
    assert len(mapped.credible_sets(0.5)) < len(sets)
    assert len(plot.credible_sets(mapped).lines) == 3
    with pytest.raises(ValueError, match=r"level must be at least 0\.5"):
        mapped.credible_sets(0.3)
    with pytest.raises(ValueError, match='method="gibbs"'):
        mrash.fit(*region()).credible_sets()


def test_two_effects_among_correlated_variants_make_two_signals():
    clear = np.array([[0, 2], [0, 3], [1, 2], [0, 2], [1, 3], [0, -1]])
    signals = find_signals(clear, lambda variants: lambda place: np.where(variants == place, 1, 0.8))
    assert [signal.variants.tolist() for signal in signals] == [[0, 1], [2, 3]]
    np.testing.assert_allclose([signal.coverage for signal in signals], [[4 / 6, 1], [3 / 6, 5 / 6]])


def test_intervals_and_predictions_come_from_the_draws(mapped):
    X, y = region()
    whole = mrash.fit(X, y, method="gibbs", keep_draws=True)
    np.testing.assert_allclose(whole.coef, mapped.coef)
    draws = whole.draws.coef.reshape(-1, 40)
    assert draws.shape == (1600, 40) and mapped.draws.coef.shape == (16, 10, 40)
    np.testing.assert_allclose(draws.mean(axis=0), whole.coef, atol=0.03)
    np.testing.assert_allclose(
        whole.lfsr, np.minimum(np.mean(draws >= 0, 0), np.mean(draws <= 0, 0)), atol=0.04
    )
    np.testing.assert_allclose(whole.interval(0.8), np.quantile(draws, [0.1, 0.9], axis=0), atol=0.02)
    assert mapped.sample(5).shape == (5, 40)
    lower, upper = whole.predict_interval(X[:5], genetic=True)
    np.testing.assert_allclose(
        upper - lower, 2 * 1.96 * np.std(X[:5].to_numpy() @ draws.T, axis=1), rtol=1e-3
    )


def test_chains_that_disagree_are_not_converged():
    rng = np.random.default_rng(4)
    X, _ = region()
    y = X.to_numpy()[:, ::4] @ rng.normal(scale=3, size=10) + rng.normal(size=len(X))
    with pytest.warns(jaxem.ConvergenceWarning, match="chains disagree.*n_draws"):
        fit = mrash.fit(X, y, method="gibbs", n_draws=4, n_warmup=0)
    assert not fit.converged and np.nanmax(fit.rhat) > 1.2


def test_the_diagnostics_agree_with_arviz(mapped):
    arviz = pytest.importorskip("arviz")
    converted = mapped.to_arviz()
    ours = mapped.draws.table().set_index("parameter")
    for name in ("sigma2", "n_effects"):
        assert ours.rhat[name] == pytest.approx(float(arviz.rhat(converted, method="split")[name]))
        assert 0.5 < ours.ess[name] / float(arviz.ess(converted, method="mean")[name]) < 2


def test_every_route_gives_the_same_chains(mapped, tmp_path):
    X, y = region()
    with pytest.warns(jaxem.ConvergenceWarning, match="1 degenerate"):
        batch = mrash.fit(X, np.c_[y, np.ones(len(y))], method="gibbs")
    assert list(batch.status) == [Status.CONVERGED, Status.DEGENERATE]
    jaxem.save(mapped, tmp_path / "fit.npz")
    loaded = jaxem.load(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(loaded.credible_sets(), mapped.credible_sets())
    for coef in (
        batch.coef[0],
        next(mrash.fit_many([(X, y)], method="gibbs")).coef,
        mrash.solve(X.to_numpy(), y, method="gibbs").coef,
    ):
        np.testing.assert_allclose(coef, mapped.coef, atol=1e-6)
    assert not np.allclose(mrash.fit(X, y, method="gibbs", key=1).coef, mapped.coef, atol=1e-6)
    estimator = MrASHRegressor(method="gibbs").fit(X, y)
    np.testing.assert_allclose(estimator.predict(X), mapped.predict(X), atol=0.1)
    assert len(pickle.dumps(mapped)) < 8 * 1600 * 40 / 4


def test_a_fold_is_sampled_without_its_rows():
    folds = np.arange(N) % 2
    cv = mrash.cross_validate(X, y, folds=folds, **LONG)
    exact = enumerated(X[folds == 1], y[folds == 1], np.ones((N // 2, 1)))
    np.testing.assert_allclose(cv.coef[0], exact["coef"], atol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_chains": 4}, 'n_chains has no meaning for method="accelerated"'),
        ({"keep_draws": True, "method": "em"}, "keep_draws has no meaning"),
        ({"method": "gibbs", "n_draws": 3}, "n_draws"),
        ({"method": "gibbs", "n_warmup": -1}, "n_warmup"),
    ],
)
def test_unusable_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mrash.fit(X, y, **options)


@pytest.mark.parametrize("polygenic", [False, True])
def test_it_lowers_for_accelerators_and_promotes_no_dtype_or_rank(polygenic):
    def whole(X, y):
        return mrash.solve(X, y, method="gibbs", polygenic=polygenic, prior_scale=X[0] ** 2).pip

    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        text = jax.export.export(jax.jit(whole), platforms=["cuda"])(
            np.float32(X), np.float32(y)
        ).mlir_module()
    assert "callback" not in text and "xf64>" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
