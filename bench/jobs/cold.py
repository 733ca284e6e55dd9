"""The parts that count compilation: every figure comes from a new process."""

import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

import numpy as np

from bench import harness
from bench.jobs import problems
from bench.jobs.processes import CORES, Options, Run, empty_store, judge, run

# A first call is short and the machine's speed drifts, so the median of this many is taken.
FIRST_REPEATS = 3
# jaxem and R take turns at the genes so many times, and their medians are compared.
GENE_ROUNDS = 3
# "Flat" allows the second half of the sizes to add this many per cent. One program a size would add about 100.
FLAT = 5


def _peer(X: np.ndarray, regions: list[problems.Region]) -> Run | None:
    if not harness.r_has("mr.ash.alpha"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        pieces = [X.ravel(order="F")]
        for rows, columns, y in regions:
            pieces += [[len(rows), len(columns)], rows + 1, columns + 1, y]
        np.concatenate(pieces, dtype=np.float64).tofile(path := Path(folder) / "regions.bin")
        began = time.perf_counter()
        found = harness.run_r("mrash_regions.R", path, *X.shape, len(regions))
    whole = time.perf_counter() - began - found["preparing"]
    return Run(found["seconds"], found["imports"], whole, found["elbo"], 0, [])


def genes(options: Options) -> None:
    if not harness.has_shared("chr22"):
        return
    X, regions = problems.real_genes()
    regions = regions[: options.at_most(len(regions))]
    calls = [region.call(X) for region in regions]
    widths = [len(region.columns) for region in regions]
    print(
        f"{len(calls)} genes of {len(X)} people, with {min(widths):,} to {max(widths):,} variants. "
        "Ratios count the imports."
    )

    runs: defaultdict[str, list[Run]] = defaultdict(list)

    def note(name: str, found: Run | None) -> None:
        if found:
            runs[name].append(found)

    for _ in range(options.at_most(GENE_ROUNDS)):
        with empty_store() as store:
            note("loop, store empty", run(calls, store))
            note("loop, store filled", run(calls, store))
            note("fit_many, store filled", run(calls, store, task="many"))
            if len(CORES) > 1:
                run(calls[:2], store, task="many", cores=2)  # two cores have programs of their own
                note("fit_many, two cores", run(calls, store, task="many", cores=2))
        note("mr.ash.alpha", _peer(X, regions))
    if options.release:
        with empty_store() as store:
            note("release, store empty", run(calls, store, checkout=options.release))
            note("release, store filled", run(calls, store, checkout=options.release))

    seconds = {name: median(one.with_imports for one in found) for name, found in runs.items()}
    elbo = {name: np.mean(found[0].objectives) for name, found in runs.items()}
    for name, found in runs.items():
        each = ", ".join(f"{one.with_imports:.2f}" for one in found)
        print(
            f"  {name:<24}{seconds[name]:6.2f} s with imports ({each}), "
            f"of which imports {median(one.imports for one in found):.2f}; mean ELBO {elbo[name]:.3f}; "
            f"{found[0].compilations} compilations"
        )
    if "release, store filled" in runs:
        judge(
            "mean ELBO less the release's",
            elbo["loop, store filled"] - elbo["release, store filled"],
            least=-0.05,
        )
    if "mr.ash.alpha" in runs:
        for name, target in (("loop, store empty", 6), ("loop, store filled", 17)):
            judge(f"{name}: times as fast as R", seconds["mr.ash.alpha"] / seconds[name], least=target)
        judge("mean ELBO less R's", elbo["loop, store filled"] - elbo["mr.ash.alpha"], least=0)
    if "fit_many, two cores" in runs:
        one, two = (
            median(sum(r.each) for r in runs[f"fit_many, {kind}"]) for kind in ("store filled", "two cores")
        )
        judge("fit_many: two cores against one, without the imports", one / two, least=1.7)
    else:
        print("  Skipped: there is no second core to pin.")


def sizes(options: Options) -> None:
    for model in filter(options.wants, problems.VARYING):
        with empty_store() as store:
            found = run(problems.varying(model, options.at_most(30)), store)
        ranges = ", ".join(
            f"{low:,} to {2 * low:,} {name}" for name, low in problems.VARYING[model][1].items()
        )
        print(f"{model}: {ranges}")
        print(
            f"  {len(found.each)} problems {sum(found.each):.2f} s: the first {found.each[0]:.2f} s, the median "
            f"{median(found.each):.3f} s; {found.compilations} compilations"
        )
        judge("all, in cold calls", sum(found.each) / found.each[0], most=6)


def first(options: Options) -> None:
    if options.release is None:
        print("No --release is given, so the cold calls are not compared with an earlier one's.")
    for name, call in problems.first_fits():
        if not options.wants(name):
            continue
        runs = defaultdict(list)
        for _ in range(options.at_most(FIRST_REPEATS)):
            with empty_store() as store:
                runs["store empty"].append(run([call], store))
                runs["store filled"].append(run([call], store))
            if options.release:
                with empty_store() as store:
                    runs["earlier release"].append(run([call], store, checkout=options.release))
        print(name)
        alone = {kind: median(one.each[0] for one in found) for kind, found in runs.items()}
        for kind, found in runs.items():
            print(
                f"  {kind:<16}{alone[kind]:7.3f} s the call, {median(one.with_imports for one in found):6.2f} s "
                f"with imports; {found[-1].compilations} compilations"
            )
        judge(
            "the call, store filled: times as fast as empty",
            alone["store empty"] / alone["store filled"],
            least=8,
        )
        if options.release:
            judge(
                "the cold call: times as fast as the release's",
                alone["earlier release"] / alone["store empty"],
                least=1,
            )


def memory(options: Options) -> None:
    if not Path("/proc/self/maps").exists():
        print("Skipped: this part reads /proc.")
        return
    calls = [region.call() for region in problems.distinct_regions(options.at_most(1000))]
    print(f"mrash.fit at {len(calls):,} different sizes, of 100 to 574 rows and 50 to 1,000 columns")
    with empty_store() as store:
        found = run(calls, store, True)
    for count in sorted({1, *(max(len(calls) * tenth // 10, 1) for tenth in range(1, 11))}):
        resident, maps = found.footprints[count - 1]
        print(
            f"  after {count:>5,}: {resident / 1e6:6.0f} MB, {maps:6,} maps, {sum(found.each[:count]):6.1f} s"
        )
    print(f"  {found.compilations} compilations")
    # Resident memory swings with the size of the last problem, so the peaks of the two halves are compared.
    early, late = (np.max(half, axis=0) for half in np.array_split(found.footprints, 2))
    for name, growth in zip(("resident memory", "maps"), 100 * (late / early - 1), strict=True):
        judge(f"{name}: per cent added by the second half", growth, most=FLAT)
