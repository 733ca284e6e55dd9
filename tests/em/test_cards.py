"""Accelerators, with a CPU that says it is one: the planner's rules, and the front doors' other forms."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxem
from jaxem import assam, datasets, mrash
from jaxem.assam.checking.draws import Sampler
from jaxem.base import devices
from jaxem.em.runtime import cache, gathering, lanes, memory, plan
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.options import RunOptions
from jaxem.glm import get_family
from jaxem.mrash.arrangements import rows as arrangement
from jaxem.mrash.designs import gram, sweep
from jaxem.mrash.inputs import resident
from tests.mrash.textbook import simulate

pytestmark = pytest.mark.filterwarnings("ignore::jaxem.ConvergenceWarning")

GB = 10**9
CARD = 40 * GB
USABLE = memory.ACCELERATOR_SHARE * CARD
SIZE = plan.Footprint(shared=GB, resident=10**5, workspace=10**7, output=10**3)


@contextlib.contextmanager
def cards(count=None):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "_memory_limit", lambda _: CARD)
        if count:
            patch.setattr(plan, "local_devices", lambda: tuple(range(count)))
        yield


@pytest.mark.parametrize(("budget", "most"), [(1000 * GB, USABLE), (5 * GB, 5 * GB)])
def test_a_card_is_planned_from_its_own_memory_however_many_there_are(budget, most):
    plans = []
    for count in (1, 8):
        with cards(count):
            plans.append(plan.make_plan(10**6, SIZE, budget, None))
        assert len(plans[-1].devices) == count
        assert most / 2 < SIZE.shared + plans[-1].planned <= most
    assert plans[0].widths == plans[1].widths


def test_shared_data_must_fit_on_each_card():
    with cards(8), pytest.raises(MemoryError, match=r"35\.0 GB on each accelerator .* 30\.0 GB of one"):
        plan.make_plan(64, SIZE._replace(shared=35 * GB), 1000 * GB, None)


def test_results_are_charged_to_the_host_and_not_to_the_card():
    with cards(1):
        light, heavy = (
            plan.make_plan(10**4, SIZE._replace(output=x), 100 * GB, None) for x in (1, 9 * 10**6)
        )
        assert light == heavy
        with pytest.raises(MemoryError, match=r"110\.0 GB for the results"):
            plan.make_plan(10**4, SIZE._replace(output=11 * 10**6), 100 * GB, None)


@pytest.mark.parametrize("seed", range(40))
def test_a_plan_is_narrowed_until_the_compilers_need_fits_and_no_further(seed):
    rng = np.random.default_rng(seed)
    fixed, each = (int(10**power) for power in rng.uniform([5, 7], [9.5, 9.5]))
    tried = []

    def need(planned):
        tried.append(planned)
        return fixed + each * planned.widths[0] + SIZE.resident * planned.chunk

    with cards(int(rng.choice([1, 8]))) if seed % 2 else contextlib.nullcontext():
        settled = plan.settle(10**5, SIZE, 20 * GB, 128, need)
    assert len(tried) <= 4  # each is a compilation
    assert need(settled) <= settled.available
    assert settled == tried[0] or need(settled) > settled.available / 5


def test_one_run_that_a_card_cannot_hold_is_refused_and_a_host_tries_it():
    with cards(8), pytest.raises(MemoryError, match=r"51\.0 GB on each accelerator"):
        plan.settle(64, SIZE, 100 * GB, None, lambda _: 50 * GB)
    assert plan.settle(64, SIZE, 2 * GB, None, lambda _: 50 * GB).chunk == 1


class Hungry(eqx.Module):
    """It says that it needs nothing, and sorts a megabyte in every lane."""

    def e_step(self, data, x):
        return jnp.sort(data * x)[-1], -((x - 2) ** 2)

    def m_step(self, data, largest, x):
        return largest / 2 + 1

    def workspace(self, data):
        return 1


class Meals(Job):
    data: jax.Array

    def begin(self, x):
        return self.data, x


def test_a_run_narrows_a_batch_whose_model_understates_its_need(monkeypatch):
    plans, settle = [], lanes.settle
    monkeypatch.setattr(lanes, "settle", lambda *args: plans.append(settle(*args)) or plans[-1])
    job, starts = Meals(Hungry(), np.linspace(0, 1, 2**17)), np.arange(32.0)
    with cards():
        ended = lanes.run_lanes(job, starts, RunOptions(tol=0, max_iter=1, memory_budget="10 MB"))
    assert 2 <= plans[0].widths[0] <= 8
    np.testing.assert_allclose(ended.params, starts / 2 + 1)


def test_mrash_on_a_card_takes_the_steps_that_it_takes_on_a_cpu():
    X, traits, _ = datasets.genotypes()
    expected = mrash.fit(X, traits, tol=0, max_iter=5)
    with cards():
        fit = mrash.fit(X, traits, tol=0, max_iter=5)
    np.testing.assert_allclose(fit.trace, expected.trace, rtol=1e-11)
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-9)
    np.testing.assert_allclose(fit.lfsr, expected.lfsr, atol=1e-9)


def test_a_card_that_waits_for_no_block_to_settle_reaches_the_cpu_s_optimum():
    X, traits, _ = datasets.genotypes()
    expected = mrash.fit(X, traits)
    with cards():
        fit = mrash.fit(X, traits)
    assert fit.converged.all() and np.abs(fit.trace[:, 0] - expected.trace[:, 0]).max() > 1e-9
    np.testing.assert_allclose(fit.elbo, expected.elbo, atol=0.01)


def test_a_lane_that_haste_sets_back_runs_again_with_exact_sweeps(monkeypatch):
    X, traits, _ = datasets.genotypes()
    expected = mrash.fit(X, traits)
    monkeypatch.setattr(sweep, "HASTY_ROUNDS", 0)  # every column of a block moves at once, and overshoots
    cache.clear()
    with cards():
        fit = mrash.fit(X, traits)
    cache.clear()
    assert fit.converged.all()
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-8)


def test_a_card_draws_the_surveys_that_a_cpu_draws_one_by_one():
    rng = np.random.default_rng(0)
    etas = [rng.normal(size=shape) for shape in [(70, 35), (300, 30), (0, 30), (5, 30)]]
    family = get_family("bernoulli")
    no_dispersion = np.zeros((0, 1, 1))
    alone = [
        Sampler(family)(np.random.default_rng(i), eta, no_dispersion, None) for i, eta in enumerate(etas)
    ]
    with cards():
        generators = [np.random.default_rng(i) for i in range(len(etas))]
        together = Sampler(family).surveys(generators, etas, no_dispersion, None)
    for one, other in zip(alone, together, strict=True):
        np.testing.assert_array_equal(one, other)
    assert alone[1].mean() == pytest.approx(family.mean(etas[1]).mean(), rel=0.05)


def test_a_card_samples_many_problems_together():
    X, y, _ = simulate()
    problems = [(X[:, :10], y), (X[3:, :9], y[3:])]
    with cards():
        fits = list(mrash.fit_many(problems, method="gibbs", n_draws=20))
    np.testing.assert_allclose(
        fits[1].pip, mrash.fit(*problems[1], method="gibbs", n_draws=20).pip, atol=1e-6
    )


@pytest.mark.optimised
def test_a_card_fits_cases_and_controls_with_a_background():
    X, y, _ = simulate()
    options = {"family": "bernoulli", "polygenic": True, "grid": [0, 1], "mixing": [0.9, 0.1], "tol": 1e-6}
    with cards():
        fit = mrash.fit(X, y > np.median(y), **options)
    assert fit.converged
    np.testing.assert_allclose(fit.coef, mrash.fit(X, y > np.median(y), **options).coef, atol=1e-3)


def test_a_card_fits_many_problems_as_lanes_of_one_batch(monkeypatch):
    X, y, _ = simulate()
    sizes = [(len(y) - 3 * i, X.shape[1] - i) for i in range(5)]
    problems = [(X[:n, :p], y[:n]) for n, p in sizes]
    problems[1:1] = [(X, np.full(len(y), np.nan)), (X, np.ones(len(y))), (X, np.c_[y, y[::-1]])]
    batches, run = [], gathering.run_lanes
    monkeypatch.setattr(
        gathering, "run_lanes", lambda *args, **more: batches.append(args[1].n_lanes) or run(*args, **more)
    )

    def source():
        yield from problems
        raise OSError("The file ends.")

    fits = []
    with cards(), pytest.warns(jaxem.DataWarning, match="Problem [12]"), pytest.raises(OSError, match="ends"):
        fits.extend(mrash.fit_many(source()))
    assert batches == [5, 2]  # two are refused, and the one with two traits has built its design already
    assert [fit.position for fit in fits if isinstance(fit, mrash.Failure)] == [1, 2]
    for problem, fit in zip(problems, fits, strict=True):
        if not isinstance(fit, mrash.Failure):
            expected = mrash.fit(*problem)
            for name in ("coef", "intercept", "lfsr", "trace", "n_iter"):
                np.testing.assert_allclose(
                    getattr(fit, name), getattr(expected, name), atol=1e-7, strict=True
                )


def test_merged_calls_keep_their_own_data_outlive_a_failed_batch_and_end_on_an_interrupt(monkeypatch):
    def task(top):
        job, options = Meals(Hungry(), np.array([0, top])), RunOptions(tol=0, max_iter=1)
        ends = np.arange(2.0)
        for _ in range(int(top)):  # so they ask different numbers of times
            ends = lanes.run_lanes(job, ends, options).params
        return ends

    def interrupt(_):
        raise KeyboardInterrupt

    # A user's own model is never merged.
    monkeypatch.setattr(gathering._Request, "merge_key", lambda _: "alike")
    np.testing.assert_allclose(gathering.together(task, [1.0, 2.0, 0.0]), [[1, 1.5], [2, 3], [0, 1]])
    monkeypatch.setattr(gathering, "_run_merged", lambda _: 1 / 0)
    np.testing.assert_allclose(gathering.together(task, [1.0, 2.0]), [[1, 1.5], [2, 3]])
    monkeypatch.setattr(gathering, "_serve", interrupt)
    with pytest.raises(KeyboardInterrupt):
        gathering.together(task, [1.0, 2.0])


def test_a_gram_factor_from_a_card_is_in_float64_whatever_the_fit_is_in(monkeypatch):
    monkeypatch.setattr(gram, "GPU_COLUMNS", 1)
    X = simulate(n=300, p=20)[0]
    with cards(), jax.enable_x64(False):
        rows = gram.Tall(X[:, :0], X, np.ones(300), False).factor.rows(20)
    np.testing.assert_allclose(rows.T @ rows, X.T @ X, atol=1e-9)


def test_a_large_x_on_a_card_is_fitted_where_it_lies(monkeypatch):
    monkeypatch.setattr(resident, "LARGE_CELLS", 100)
    X, y, _ = simulate()
    X, weights = (X + 1e4).astype(np.float32), np.arange(len(y)) % 3
    expected = mrash.fit(X, y, sample_weight=weights, tol=0, max_iter=4)
    with cards(), monkeypatch.context() as patch:
        patch.setattr(arrangement, "fill_blocks", None)
        fit = mrash.fit(jnp.asarray(X), y, sample_weight=weights, tol=0, max_iter=4)
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-4)
    np.testing.assert_allclose(fit.column_means, expected.column_means, atol=1e-5)
    np.testing.assert_allclose(fit._signature, expected._signature, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("background", ["polygenic", "kinship"])
def test_a_large_x_on_a_card_comes_to_the_host_for_a_background(background, monkeypatch):
    monkeypatch.setattr(resident, "LARGE_CELLS", 100)
    X, y, _ = simulate()
    y = y + X @ np.random.default_rng(0).normal(size=X.shape[1])
    options = {background: True if background == "polygenic" else X @ X.T}
    expected = mrash.fit(X, y, **options)
    with cards():
        assert isinstance(resident.keep_in_place(jnp.asarray(X)), resident.Resident)
        fit = mrash.fit(jnp.asarray(X), y, **options)
    assert fit.background_pve > 0.1 and fit.elbo == pytest.approx(expected.elbo, abs=1e-6)
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-6)
    np.testing.assert_allclose(fit._signature, expected._signature, atol=1e-6)


@pytest.mark.parametrize(
    ("value", "outcome"),
    [
        (np.nan, lambda: pytest.raises(ValueError, match="row 3")),
        (1e300, lambda: pytest.raises(ValueError, match="too large")),
        (-999, lambda: pytest.warns(jaxem.DataWarning, match="-999")),
    ],
)
def test_an_x_on_a_card_still_gets_every_check(value, outcome, monkeypatch):
    monkeypatch.setattr(resident, "LARGE_CELLS", 100)
    X, y, _ = simulate()
    with cards(), outcome():
        mrash.fit(jnp.asarray(X).at[3, 2].set(value), y, max_iter=1)


def test_assam_on_a_card_reaches_the_cpus_fit():
    counts, soil = datasets.mites()
    options = {"family": "poisson", "formula": "SubsDens + WatrCont", "n_starts": 4}
    expected = assam.fit(soil, counts, 2, **options)
    with cards():
        fit = assam.fit(soil, counts, 2, **options)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-4)
    np.testing.assert_allclose(fit.coef, expected.coef, rtol=1e-4)
