"""`mrash.fit(method="gradient")` beside gradvi, on one core, and trend filtering of long series.

python -m bench.gradient
"""

import importlib.util
import time
import warnings

import numpy as np

from bench import harness, regressions
from bench.jobs.processes import judge
from tests.mrash import textbook

BATCH = 32
# gradvi fits one response a call, so its mean time a fit is taken over the first few of each batch.
PEER_FITS = 8


def fit_peer(X: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """gradvi's default fit on Mr.ASH's default grid: its seconds, and its ELBO from the definition."""
    from gradvi.inference import LinearRegression
    from gradvi.priors import Ash

    centred = X - X.mean(axis=0)
    grid = (2 ** (np.arange(20) / 20) - 1) ** 2 * len(X) / np.median(np.sum(centred**2, axis=0))
    model = LinearRegression(display_progress=False)
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(centred, y, Ash(np.sqrt(grid), scaled=True))
    seconds = time.perf_counter() - began
    return seconds, textbook.elbo(X, y, model.theta, model.prior.w, grid, model.residual_var)[0]


def compare(name: str, X: np.ndarray, Y: np.ndarray, target: float | None = None) -> None:
    from jaxem import mrash

    batch = harness.timed(lambda: mrash.fit(X, Y, method="gradient"), repeats=2)
    few = Y.T[:PEER_FITS]
    alone = harness.timed(lambda: [mrash.fit(X, y, method="gradient").elbo for y in few], repeats=2)
    gap = batch.value.elbo - mrash.fit(X, Y).elbo
    print(f"\n{name}: n = {X.shape[0]}, p = {X.shape[1]}, {batch.value.n_iter.mean():.0f} evaluations a fit")
    print(f"  mean ELBO {batch.value.elbo.mean():.4f}")
    print(f"  ELBO over coordinate ascent's: {gap.mean():+.2f} on average, worst {gap.min():+.2f}")
    runs = {
        f"batch of {BATCH}": (batch, BATCH, batch.value.elbo),
        "one a call": (alone, len(few), alone.value),
    }
    for label, (run, count, _) in runs.items():
        print(
            f"  {label}: {1e3 * run.seconds / count:.0f} ms a fit, {run.first - run.seconds:.1f} s to compile"
        )
    if importlib.util.find_spec("gradvi") is None:
        print("  gradvi is not installed, so only jaxem is timed.")
        return
    seconds, elbo = np.transpose([fit_peer(X, y) for y in few])
    print(f"  gradvi: {1e3 * seconds.mean():.0f} ms a fit")
    for label, (run, count, ours) in runs.items():
        gain = np.asarray(ours)[:PEER_FITS] - elbo
        ratio = seconds.mean() * count / run.seconds
        print(f"  {label}: {ratio:.1f} times as fast; ELBO {gain.mean():+.2f}, worst {gain.min():+.2f}")
        if target and count == BATCH:
            judge("times as fast as gradvi", ratio, least=target)


def trends() -> None:
    from jaxem import mrash

    print()
    for n in (10_000, 100_000):
        x = np.linspace(0, 1, n)
        y = np.abs(x - 0.3) - 2 * np.abs(x - 0.7) + np.random.default_rng(0).normal(0, 0.1, n)
        run = harness.timed(lambda y=y: mrash.trend_filter(y, order=1), repeats=1)
        print(
            f"trend of {n:,} points: {run.seconds:.2f} s (first call {run.first:.1f} s), {run.value.status}"
        )
    print(f"peak memory of this process: {harness.peak_bytes() / 1e9:.2f} GB; the matrix would take 80 GB")


def main() -> None:
    harness.start(cores=1)
    rng = np.random.default_rng(0)
    sparse = [1, 5, 20, 100] * (BATCH // 4)
    X = rng.normal(size=(500, 1000))
    compare("independent", X, regressions.traits(X, sparse, rng))
    compare("dense", X, regressions.traits(X, [1000] * BATCH, rng))
    X, Y = regressions.genotypes()
    compare("genotypes", X, Y[:, :BATCH], target=50)
    trends()


if __name__ == "__main__":
    main()
