"""Mr.ASH from z-scores: correlations from a reference panel, and a genome in blocks.

python -m bench.panels [simulated] [mice] [flips] [memory] [sweeps]

A region has 200 variants, of which 3 explain 0.03 of the variance in 50,000 people. The share predicted is
1 − (b̂ − b)ᵀR(b̂ − b) / h with the sample's R, and a hit has an lfsr below 0.05. The mice stand for a population:
sample and panels are drawn from them with replacement, so the correlations are real.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from bench import harness, real_traits
from tests.mrash.regions import PEOPLE, Region, draw_region, haplotypes

PANELS = (500, 150)
TRAITS = 20
VARIANTS = 200
BLOCK = 500


def simulated() -> Iterator[Region]:
    for rng in map(np.random.default_rng, range(TRAITS)):
        yield draw_region(lambda count, rng=rng: haplotypes(rng, count, VARIANTS), PANELS, rng)


def mice() -> Iterator[Region]:
    X = real_traits.mice()[0]
    for rng in map(np.random.default_rng, range(TRAITS)):
        part = X[:, (first := rng.integers(X.shape[1] - VARIANTS)) : first + VARIANTS]
        yield draw_region(lambda count, rng=rng, part=part: rng.choice(part, count), PANELS, rng)


def show_panels(regions: Iterator[Region]) -> None:
    from jaxem import mrash

    rows = []
    for region in regions:
        for size, R in {PEOPLE: region.R, **region.panels}.items():
            for given in [None] if size == PEOPLE else [None, size]:
                row = {"R from": size, "panel_size": bool(given), "refused": 0, "warned": 0}
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    try:
                        fit = mrash.fit_z_scores(region.z, R, PEOPLE, panel_size=given)
                        row |= {"share": region.share(fit.coef), "hits": np.sum(fit.lfsr < 0.05)}
                        row |= {"unconverged": not fit.converged}
                    except ValueError:
                        row["refused"] = 1
                rows.append(row | {"warned": any("panel_size" in str(one.message) for one in caught)})
    groups = pd.DataFrame(rows).groupby(["R from", "panel_size"], sort=False)
    print(groups.mean().assign(worst=groups.share.min()).astype(float).round(3).to_string())


def show_flips() -> None:
    """The diagnostic, on each region as it is and with the allele of its fifth strongest variant flipped."""
    from jaxem import mrash

    rows = []
    for name, regions in (("simulated", simulated()), ("mice", mice())):
        for region in regions:
            j = np.argsort(-np.abs(region.z))[4]
            z = region.z.copy()
            z[j] *= -1
            for size, R in {None: region.R, **region.panels}.items():
                clean, flipped = (mrash.check_z_scores(x, R, PEOPLE, panel_size=size) for x in (region.z, z))
                found = j in set(flipped.feature)
                rows.append((name, size or PEOPLE, len(clean), found, len(flipped) - found))
    table = pd.DataFrame(rows, columns=["data", "R from", "listed with no flip", "found", "others listed"])
    print(table.groupby(["data", "R from"], sort=False).mean().round(2).to_string())


def genome(n_blocks: int, n: int = 300_000) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """z, float64 blocks with correlations ρ^|i − j|, and the effects: 1 in 200, which explain 0.001 a block."""
    rng = np.random.default_rng(0)
    scores = []
    blocks = []
    coef = rng.normal(size=(n_blocks, BLOCK)) * (rng.random((n_blocks, BLOCK)) < 0.005) * np.sqrt(0.2 / BLOCK)
    for b, rho in zip(coef, rng.uniform(0.5, 0.95, n_blocks), strict=True):
        blocks.append((rho ** np.arange(BLOCK))[np.abs(np.arange(BLOCK) - np.arange(BLOCK)[:, None])])
        scores.append(np.sqrt(n) * blocks[-1] @ b + np.linalg.cholesky(blocks[-1]) @ rng.normal(size=BLOCK))
    return np.concatenate(scores), blocks, coef


def show_memory() -> None:
    from jaxem import mrash

    z, blocks, coef = genome(400)
    began = time.process_time()
    fit = mrash.fit_z_scores(z, blocks, 300_000)
    seconds = time.process_time() - began
    errors = fit.coef.reshape(coef.shape) - coef
    left, whole = (sum(b @ R @ b for b, R in zip(x, blocks, strict=True)) for x in (errors, coef))
    print(
        f"{len(z):,} variants in 400 blocks: {fit.status.name.lower()} after {fit.n_iter} sweeps and {seconds:.0f} s, "
        f"{1 - left / whole:.3f} of h predicted, peak {harness.peak_bytes() / 1e9:.2f} GB with "
        f"{sum(R.nbytes for R in blocks) / 1e9:.2f} GB of R"
    )


def show_sweeps() -> None:
    """The difference between runs of 5 and 25 sweeps, which leaves out the reading of R and the start."""
    from jaxem.base.numerics import as_key
    from jaxem.mrash.arrangements.blocks import BlockArrangement
    from jaxem.mrash.batch import Batch
    from jaxem.mrash.inputs import starts
    from jaxem.mrash.inputs.statistics import read_statistics
    from jaxem.mrash.settings import check_settings

    settings = check_settings(sigma2=1, tol=0)
    times = {}
    for n_blocks in (40, 400):
        z, blocks, _ = genome(n_blocks)
        options = settings._run_options(False, None)
        statistics = read_statistics(z, blocks, 300_000, options.budget)
        arrangement = BlockArrangement(statistics, settings, options.budget, as_key(0), None, False, False)
        batch = Batch(arrangement, options, 0, None)
        runs = []
        for count in (5, 25):
            batch.options = options.but(max_iter=count)
            zero = starts.check_start("zero", arrangement)
            runs.append(harness.timed(lambda batch=batch, zero=zero: batch.solve(1, zero), repeats=2))
        sweeps = (runs[1].value.n_iter - runs[0].value.n_iter).item()
        times[n_blocks] = (runs[1].cpu - runs[0].cpu) / sweeps
        print(f"{n_blocks} blocks: {1e3 * times[n_blocks]:.1f} ms a sweep, over {sweeps} sweeps")
    print(f"ratio {times[400] / times[40]:.1f}")


def main(parts: list[str]) -> None:
    harness.start(1, x64=False)
    shows: dict[str, Callable[[], None]] = {
        "memory": show_memory,  # first, since it reports the process's peak
        "simulated": lambda: show_panels(simulated()),
        "mice": lambda: show_panels(mice()),
        "flips": show_flips,
        "sweeps": show_sweeps,
    }
    for part in parts or shows:
        print(f"\n{part}")
        shows[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
