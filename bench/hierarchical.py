"""Hierarchical asSAM and cover data, on one core: `python -m bench.hierarchical [part ...]`.

beetle   one archetype on the beetles' presences, beside glmmTMB
reef     a whole fit of one start at K = 14, and the default fit, beside ecomix
scale    the time of an iteration on the true likelihood, with ten times the species or sites
tweedie  a stacked Tweedie fit of the kelp's first 200 sites; with --release, beside that checkout
kelp     the whole kelp survey cross-validated with (1 | SITE), in float32
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

from bench import harness

PARTS = ("beetle", "reef", "scale", "tweedie", "kelp")
# Run as text, so that an earlier release can run it too.
TWEEDIE = """
import sys, time, warnings, jax, pandas as pd
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
from jaxem import assam
X, Y = pd.read_pickle(sys.argv[1])
for call in ("first", "warm"):
    began = time.process_time()
    fit = assam.stacked(X, Y, family="tweedie", missing="skip")
    print(f"  {call} call {time.process_time() - began:.2f} s of CPU: {fit!r}")
"""


def load(name: str) -> Any:
    """A survey's sites that have every covariate, their responses and the formula."""
    from tests.assam import surveys

    X, Y, formula = surveys.load(harness.shared_file("data").parent, name)
    return X, Y, formula, X[formula.split(" + ")].notna().all(axis=1)


def beetle(_: Any) -> None:
    from jaxem import assam

    X, Y, formula, _ = load("beetle")
    X = X[formula.split(" + ")]
    X = (X - X.mean()) / X.std()
    Y = (Y > 0).astype(int)
    ours = harness.timed(lambda: assam.fit(X, Y, 1, hierarchical=True), repeats=5)
    print(
        f"jaxem    {ours.cpu:.3f} s of CPU, first call {ours.first:.1f} s; log-likelihood {ours.value.loglik:.3f}"
    )
    if harness.r_has("glmmTMB"):
        with tempfile.TemporaryDirectory() as folder:
            long = X.join(Y).melt(list(X), var_name="species", value_name="y")
            long.to_csv(path := Path(folder) / "long.csv")
            peer = harness.run_r(
                "glmmtmb.R", path, f"y ~ {formula} + diag(1 + {formula} | species)", "binomial"
            )
        print(f"glmmTMB  {peer['cpu']:.2f} s of CPU; log-likelihood {peer['loglik']:.3f}")
        print(f"{peer['cpu'] / ours.cpu:.0f} times as fast")


def reef(_: Any) -> None:
    from bench import reef
    from jaxem import assam

    X, Y, _ = reef.load()
    one = harness.timed(lambda: assam.fit(X, Y, 14, hierarchical=True, n_starts=1), repeats=1)
    print(f"one start  {one.cpu:.2f} s of CPU, first call {one.first:.1f} s: {one.value!r}")
    default = harness.timed(lambda: assam.fit(X, Y, 14, hierarchical=True), repeats=0)
    print(f"32 starts  {default.cpu:.2f} s of CPU: {default.value!r}")
    if (peer := reef.time_peer("ecomix", 14, Y.shape[1])) is not None:
        print(f"ecomix     {peer['cpu']:.0f} s of CPU; a start is {peer['cpu'] / one.cpu:.0f} times as fast")


def scale(_: Any) -> None:
    from bench.assam_scale import simulate
    from jaxem import assam

    def iteration(n_species: int, n_sites: int) -> float:
        """One iteration of each round: of one archetype, of a start on the quadratics, and of its finish."""
        X, Y, _ = simulate(n_species, n_sites)
        options: Any = {"hierarchical": True, "n_starts": 1, "tol": 0}
        assam.fit(X, Y, 4, max_iter=0, **options)
        short, long = (
            harness.timed(lambda n=n: assam.fit(X, Y, 4, max_iter=n, **options), 0).cpu for n in (1, 5)
        )
        return (long - short) / 4

    base = iteration(200, 500)
    print(f"200 species, 500 sites, K = 4: {1e3 * base:.0f} ms an iteration")
    for what, size in {"species": (2000, 500), "sites": (200, 5000)}.items():
        print(f"ten times the {what}: {iteration(*size) / base:.1f} times the time")


def tweedie(release: Path | None) -> None:
    import pandas as pd

    X, Y, formula, whole = load("kelp")
    with tempfile.TemporaryDirectory() as folder:
        kept = whole.index[:200][whole.iloc[:200]]
        pd.to_pickle((X.loc[kept, formula.split(" + ")], Y.loc[kept]), path := Path(folder) / "kelp.pickle")
        for checkout in filter(None, (harness.ROOT, release)):
            print("now" if checkout == harness.ROOT else "the release", flush=True)
            environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
            subprocess.run([sys.executable, "-c", TWEEDIE, path], cwd=checkout, env=environment, check=True)


def kelp(_: Any) -> None:
    import jax

    from jaxem import assam

    X, Y, formula, whole = load("kelp")
    jax.config.update("jax_enable_x64", False)
    options = {"formula": f"{formula} + (1 | SITE)", "missing": "skip"}
    for family in ("ordered_beta", "tweedie"):
        began = time.process_time()
        found = assam.cross_validate(assam.stacked, X[whole], Y[whole], family=family, **options)
        print(
            f"{family} in float32, {whole.sum()} sites, {time.process_time() - began:.0f} s of CPU: {found!r}",
            flush=True,
        )
        scores = found.scores.log_score
        print(f"  the species' log scores: median {scores.median():.4f}, least {scores.min():.3g}")
        print(f"  {found.folds.converged.sum()} of 5 folds converged for every species")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="part", help="by default, all")
    parser.add_argument("--release", type=Path, help="the checkout of an earlier release")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}")
    harness.start(cores=1)
    from jaxem import DataWarning

    warnings.simplefilter("ignore", DataWarning)
    for name in (name for name in PARTS if name in (given.parts or PARTS)):  # the last one turns float64 off
        print(f"== {name}", flush=True)
        with warnings.catch_warnings():
            if name == "scale":
                warnings.simplefilter("ignore")
            globals()[name](given.release)


if __name__ == "__main__":
    main()
