import signal
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxem
from jaxem import em
from jaxem.em import Status
from jaxem.em.resampling import resample_counts
from jaxem.em.runtime import compiling, memory, plan, programs, progress, xla
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.lanes import run_lanes
from jaxem.em.runtime.options import RunOptions
from tests.em.models import DATA, NOTICES, START, TwoPoissons

pytestmark = pytest.mark.filterwarnings("error")


class Countdown(eqx.Module):
    """Takes as many iterations as its start says, and one more to notice."""

    def e_step(self, data, left):
        return None, -left + 0 * data["big"][0]

    def m_step(self, data, stats, left):
        return jnp.maximum(left - 1, 0)

    def workspace(self, data):
        return 2**16


class Countdowns(Job):
    big: jax.Array

    def begin(self, length):
        return {"big": self.big, "own": length}, length

    def finish(self, data, state):
        return data["own"]


JOB = Countdowns(Countdown(), np.zeros(10**5))


@pytest.mark.parametrize("budget", [None, "1.2 MB"])
def test_every_lane_gets_its_own_result_and_trace_in_any_chunks(budget):
    lengths = np.random.default_rng(0).integers(0, 150, 101).astype(float)
    result = run_lanes(JOB, lengths, RunOptions(tol=0.5, max_iter=120, memory_budget=budget))
    np.testing.assert_array_equal(result.params, lengths)
    np.testing.assert_array_equal(result.n_iter, np.minimum(lengths + 1, 120))
    np.testing.assert_array_equal(result.status, np.where(lengths < 120, Status.CONVERGED, Status.MAX_ITER))
    steps = np.arange(121)
    expected = np.where(steps <= result.n_iter[:, None], np.minimum(steps - lengths[:, None], 0), np.nan)
    np.testing.assert_array_equal(result.trace, expected[:, 1:])


def test_finished_lanes_stop_costing_and_a_slow_one_compiles_nothing(monkeypatch, compilations):
    monkeypatch.setattr(plan, "count_cores", lambda: 1)
    lengths = np.full(512, 3.0)
    run_lanes(JOB, lengths, RunOptions(tol=0.5, max_iter=5000))
    work, counts = [], np.empty(512, int)

    build = programs.Signature.programs

    def counted(*args):
        compiled = build(*args)

        def advance(shared, own, state, slots):
            before = counts[slots[0]]
            state, report = compiled.advance[len(slots[0])](shared, own, state, slots)
            counts[slots[0]] = report[1]
            work.append(len(slots[0]) * np.max(counts[slots[0]] - before))
            return state, report

        def begin(*args):
            counts[:] = -1
            return compiled.begin(*args)

        return compiled._replace(begin=begin, advance=dict.fromkeys(compiled.advance, advance))

    monkeypatch.setattr(programs.Signature, "programs", counted)
    lengths[5] = 2000
    with compilations() as count:
        run_lanes(JOB, lengths, RunOptions(tol=0.5, max_iter=5000))
    assert count() == 0
    assert sum(work) < 512 * 2000 / 40


def test_shared_data_are_neither_copied_by_lane_nor_compiled_in():
    signature = programs.Signature(JOB, np.zeros(()), False)
    size, _ = signature.measure()
    assert size.shared == JOB.big.nbytes and size.resident < 200
    compiled = signature.programs(plan.make_plan(512, size, 10**9, None))
    for advance in compiled.advance.values():
        assert advance.compiled.memory_analysis().argument_size_in_bytes > JOB.big.nbytes


@pytest.mark.parametrize("seed", range(50))
def test_a_plan_stays_within_its_budget_or_is_refused(seed):
    rng = np.random.default_rng(seed)
    n_lanes, *sizes = (int(10**power) for power in rng.uniform([0, 2, 2, 2, 1], [5, 8, 7, 8, 4]))
    size, budget = plan.Footprint(*sizes), int(10 ** rng.uniform(7, 10))
    fixed, active = size.shared + n_lanes * size.output, size.workspace + 3 * size.resident
    if fixed + active > budget:
        with pytest.raises(MemoryError, match=f"at least {memory.format_bytes(fixed + active)}"):
            plan.make_plan(n_lanes, size, budget, None)
    else:
        _, threads, chunk, (width, *_), load, *_ = plan.make_plan(n_lanes, size, budget, None)
        assert chunk % width == 0 and load <= chunk
        assert fixed + threads * (width * active + 2 * (chunk - width) * size.resident) <= budget


@pytest.mark.parametrize(
    ("text", "size"), [("2 GB", 2e9), ("512MiB", 2**29), (1e9, 1e9), (2e20, 2e20), (1000, 1000)]
)
def test_budgets_are_read_with_their_units(text, size):
    assert memory.budget_bytes(text) == size


def test_the_default_budget_is_half_of_a_cap_on_the_address_space(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**8, resource.RLIM_INFINITY))
    monkeypatch.setattr(memory, "_host_memory", memory._host_memory.__wrapped__)
    assert memory.budget_bytes(None) == 5 * 10**7


def test_an_interrupt_ends_an_endless_call_and_its_threads():
    run_lanes(JOB, np.ones(512), RunOptions(tol=0.5, max_iter=5))
    threads = threading.active_count()
    timer = threading.Timer(0.3, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            run_lanes(JOB, np.ones(512), RunOptions(tol=0, max_iter=2**31), keep_trace=False)
    finally:
        timer.join()
        signal.signal(signal.SIGINT, previous)
    assert threading.active_count() <= threads


@pytest.mark.parametrize(
    ("show", "delay", "visible"), [(True, 0, True), (False, 0, False), (True, 1e9, False)]
)
def test_the_bar_shows_only_on_long_work_and_when_wanted(monkeypatch, capsys, show, delay, visible):
    monkeypatch.setattr(progress, "DELAY", delay)
    run_lanes(JOB, np.arange(512.0), RunOptions(tol=0.5, max_iter=5000, progress=show))
    assert ("/512" in capsys.readouterr().err) == visible


class Unlucky(TwoPoissons):
    def __init__(self, share):
        self.share = share

    def init(self, data, key):
        params = super().init(data, key)
        return {**params, "rates": jnp.where(jax.random.uniform(key) < self.share, jnp.nan, params["rates"])}


def test_the_best_sound_start_wins_with_all_its_own_fields():
    model = Unlucky(0.5)
    result = em.restarts(model, DATA, n_starts=16, key=3, tol=1e-3)
    failed = result.starts.status == Status.NON_FINITE
    assert 0 < failed.sum() < 16
    lane = int(np.argmax(result.starts.objective))
    alone = em.run(model, DATA, model.init(DATA, jax.random.fold_in(jax.random.key(3), lane)), tol=1e-3)
    assert result.converged and result.n_iter == alone.n_iter
    np.testing.assert_allclose(result.params["rates"], alone.params["rates"])
    np.testing.assert_allclose(result.trace[: result.n_iter], alone.trace[: result.n_iter])
    traced = jax.jit(lambda key: em.restarts(model, DATA, n_starts=16, key=key, tol=1e-3))(jax.random.key(3))
    np.testing.assert_allclose(traced.starts.objective, result.starts.objective)


def test_when_every_start_fails_the_error_says_why():
    with pytest.raises(jaxem.FitError, match=r"Every start failed \(16 non_finite\).*NaN"):
        em.restarts(Unlucky(1.0), DATA, n_starts=16)


def test_resampled_counts_are_multinomial():
    weights = np.r_[NOTICES, 0]
    counts = np.asarray(
        jax.vmap(resample_counts, (0, None))(jax.random.split(jax.random.key(0), 8000), weights)
    )
    shares = weights / weights.sum()
    assert np.all(counts.sum(1) == weights.sum()) and not counts[:, -1].any()
    np.testing.assert_allclose(counts.mean(0), weights, rtol=0.03)
    np.testing.assert_allclose(
        np.cov(counts.T), weights.sum() * (np.diag(shares) - np.outer(shares, shares)), rtol=0.06, atol=7
    )


class Mean:
    def init(self, data, key):
        return {"mean": 0.0}

    def e_step(self, data, params):
        return None, -data[1] @ (data[0] - params["mean"]) ** 2 / 2

    def m_step(self, data, stats, params):
        return {"mean": data[1] @ data[0] / data[1].sum()}

    def reweight(self, data, weights):
        return data[0], weights

    def simulate(self, data, params, key):
        return params["mean"] + jax.random.normal(key, data[0].shape), data[1]


@pytest.mark.parametrize(("method", "sd"), [("nonparametric", 3), ("parametric", 1)])
def test_the_bootstrap_of_a_mean_has_its_standard_error(method, sd):
    values = np.random.default_rng(0).normal(size=100)
    values = 3 * (values - values.mean()) / values.std()
    boot = em.bootstrap(Mean(), (values, np.ones(100)), {"mean": 0.0}, n_boot=4000, method=method)
    np.testing.assert_allclose(boot.interval("mean"), np.array([-1.96, 1.96]) * sd / 10, rtol=0.07)


def test_failed_replicates_are_counted_and_left_out_of_intervals():
    class Fragile(Mean):
        def is_sound(self, data, params):
            return params["mean"] < 0.1

    data = (np.linspace(-1, 1, 100) * 1.7, np.ones(100))
    with pytest.warns(jaxem.ConvergenceWarning, match="degenerate"):
        boot = em.bootstrap(Fragile(), data, {"mean": 0.0}, n_boot=4000)
    assert boot.n_failed / 4000 == pytest.approx(0.157, abs=0.02)
    assert boot.interval("mean", 0.02)[1] == pytest.approx(-0.019, abs=0.006)  # the median of those below 0.1


def test_replicates_of_a_mixture_follow_the_fits_order():
    params = jax.tree.map(lambda leaf: leaf[::-1], START)
    rates = em.bootstrap(TwoPoissons(), DATA, params, n_boot=50, accelerate=True, tol=1e-4).params["rates"]
    assert np.all(rates[:, 0] > rates[:, 1])
    with pytest.raises(TypeError, match="simulate"):
        em.bootstrap(TwoPoissons(), DATA, params, method="parametric")


def test_only_a_job_that_loops_over_products_is_kept_from_the_library_that_fragments_memory(monkeypatch):
    class Looping(Countdowns):
        def loops_over_products(self, data):
            return data["big"].shape == (10**5,)

    asked = []
    options = xla.compiler_options
    monkeypatch.setattr(xla, "compiler_options", lambda *args: asked.append(args[1]) or options(*args))
    result = run_lanes(Looping(JOB.model, JOB.big), np.ones(1), RunOptions(tol=0.5, max_iter=5))
    assert result.converged.all() and asked == [False, True, False]  # begin, advance and finish
    assert options("gpu", True) is None and xla.EIGEN_PRODUCTS.keys().isdisjoint(options("cpu"))


def test_a_change_of_compiler_options_compiles_again(monkeypatch, compilations):
    def double(x):
        return 2 * x

    def run():
        run_lanes(JOB, np.ones(1), RunOptions(tol=0.5, max_iter=5))
        compiling.compiled(double)(np.ones(3))

    run()
    monkeypatch.setitem(xla.CPU_OPTIONS, "xla_cpu_prefer_vector_width", 128)
    with compilations() as count:
        run()
    assert count() == 4  # begin, advance, finish and the function
