"""Memory, launches and stalls on one and eight A100s, through the front doors, with no GPU. Nothing is timed.

It needs XLA's CUDA compiler, in an environment of its own:
pip install . jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12
"""

import argparse
import functools
import importlib.metadata
import importlib.util
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

COUNTS = ("launches", "stalls")
# The most that a job may have on one card.
TARGETS = {
    "Mr.ASH, the genotypes' 2 traits": {"launches": 4000, "stalls": 100},
    "Mr.ASH, fit_many on 64 genes": {"stalls": 416},
    "asSAM, 200 full replicates": {"stalls": 620},
}
BUDGET = 20 * 10**9


class Case(NamedTuple):
    name: str
    prepare: Callable[[], Callable[[], Any]]  # does on the CPU what comes before the job
    runs: bool = True  # or is too large for a CPU, and is only planned and compiled


def _regression(key: Any) -> dict[str, Any]:
    from jaxem import mrash, study

    data = study.regression(key, n=200, p=100, n_effects=10, n_test=0)
    return {"rmse": study.rmse(data.coef, mrash.solve(data.X, data.y).coef)}


def _community(key: Any) -> dict[str, Any]:
    from jaxem import assam, study

    data = study.community(key, n_sites=100, n_species=20, n_archetypes=2)
    return {"loglik": assam.solve(data.X, data.Y, 2, key=key).loglik}


def cases() -> Iterator[Case]:
    import numpy as np

    from bench import regressions
    from bench.jobs import problems
    from jaxem import assam, datasets, mrash, study

    def job(function: Callable[..., Any], *args: Any, **options: Any) -> Callable[[], Any]:
        return functools.partial(function, *args, memory_budget=BUDGET, **options)

    def tall() -> Callable[[], Any]:
        rng = np.random.default_rng(0)
        X = rng.standard_normal((20_000, 250), np.float32)
        y = regressions.traits(X, [10], rng)[:, 0]
        return job(mrash.bootstrap, mrash.fit(X, y), X, y, n_boot=2000, method="pairs")

    def genes() -> list[Any]:
        regions = (region.call().args for region in problems.simulated_genes(64))
        return list(job(mrash.fit_many, ((make_X(), y) for make_X, y in regions))())

    X, traits, _ = datasets.genotypes()
    counts, soil = datasets.mites()
    mites = job(assam.fit, soil, counts, 3, family="negative_binomial", formula="SubsDens + WatrCont")
    y = traits.iloc[:, 0]
    yield Case("Mr.ASH, the genotypes' 2 traits", lambda: job(mrash.fit, X, traits))
    yield Case("Mr.ASH, 64 traits", lambda: job(mrash.fit, *regressions.genotypes()))
    yield Case(
        "Mr.ASH, 64 residual replicates", lambda: job(mrash.bootstrap, mrash.fit(X, y), X, y, n_boot=64)
    )
    yield Case("Mr.ASH, fit_many on 64 genes", lambda: genes)
    yield Case("Mr.ASH, 2,000 pairs replicates of 20,000 x 250", tall, runs=False)
    yield Case("Mr.ASH, a study of 2,048", lambda: job(study.run, _regression, {}, n_replicates=2048))
    yield Case("asSAM, the mites", lambda: mites)
    yield Case("asSAM, 200 replicates", lambda: job(assam.bootstrap, mites(), n_boot=200))
    yield Case(
        "asSAM, 200 full replicates", lambda: job(assam.bootstrap, mites(), soil, n_boot=200, method="full")
    )
    yield Case("asSAM, a study of 2,048", lambda: job(study.run, _community, {}, n_replicates=2048))


def measure(case: Case, count: int) -> None:
    import jax
    import numpy as np

    from bench.cards import stand_in
    from bench.jobs.processes import judge

    with jax.default_device(jax.devices()[0]):
        job = case.prepare()
    result = None
    with stand_in.cards(count, run=case.runs) as ledger:
        result = job()
    called = [program for program in ledger.programs if program.calls]
    needed = max([*ledger.needed, *(program.needed() for program in called)])
    total = ledger.busiest()
    planned = f"{max(ledger.planned) / 1e6:,.0f}" if ledger.planned else "-"
    counts = " ".join(f"{total[name]:>9,.0f}" if case.runs else f"{'-':>9}" for name in COUNTS)
    uncounted = f"; {total['unseen']:,.0f} uncounted loops" if total["unseen"] else ""
    print(
        f"{case.name:<48}{count:>5}{max(ledger.widths, default='-'):>7}{planned:>9}{needed / 1e6:>9,.0f} {counts}  "
        f"{'within' if needed <= BUDGET else 'OVER'} the budget{uncounted}",
        flush=True,
    )
    if count == 1:
        for name, most in TARGETS.get(case.name, {}).items():
            judge(name, total[name], most=most)
    if count == 1 and hasattr(result, "elbo"):
        with jax.default_device(jax.devices()[0]):
            judge("mean ELBO, distance from the CPU's", abs(np.mean(result.elbo - job().elbo)), most=0.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--match", default="", help="only the jobs whose name has this text")
    parser.add_argument("--cards", type=int, choices=(1, 8), help="by default, both")
    given = parser.parse_args()
    if importlib.util.find_spec("jax_cuda12_plugin") is None:
        sys.exit("Skipped: JAX's CUDA plugin is not installed. See --help.")
    plugin = importlib.metadata.version("jax-cuda12-plugin")
    if plugin != importlib.metadata.version("jaxlib"):  # then JAX leaves out its solvers
        sys.exit(f"The CUDA plugin and jaxlib differ in version: pip install jax=={plugin} jaxlib=={plugin}")
    flags = "--xla_force_host_platform_device_count=8"
    os.environ.update(JAX_PLATFORMS="cpu", XLA_FLAGS=flags, JAXEM_CACHE_DIR="off")
    warnings.simplefilter("ignore")
    print(f"float32, memory_budget={BUDGET / 1e9:g} GB. Memory is in MB on one card.")
    print(f"{'job':<48}{'cards':>5}{'lanes':>7}{'planned':>9}{'needed':>9} {'launches':>9} {'stalls':>9}")
    for case in cases():
        if given.match.lower() in case.name.lower():
            for count in [given.cards] if given.cards else [1, 8]:
                measure(case, count)


if __name__ == "__main__":
    main()
