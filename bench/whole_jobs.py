"""Whole jobs, compilation included: each in new processes, on one core, in float64, with the defaults.

genes    a loop over the 304 real genes of chromosome 22, and `fit_many`, beside mr.ash.alpha
sizes    30 problems of varying sizes for each of four models, against one cold call
first    a new process's first fit, with the store of programs empty and filled
release  warm calls beside an earlier release
memory   memory and maps over 1,000 different sizes

An earlier release is a folder: `mkdir old && git archive a344342 | tar -x -C old`, then `--release old`.
`bench.against` compares every kind of job with a release.
"""

import argparse
import time
from pathlib import Path

from bench import harness
from bench.jobs.processes import Options

PARTS = ("genes", "sizes", "first", "release", "memory")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="part", help="by default, all")
    parser.add_argument("--release", type=Path, help="the checkout of an earlier release")
    parser.add_argument("--count", type=int, help="a trial run, with at most this many problems and repeats")
    parser.add_argument("--match", default="", help="only the models or data sets whose name has this text")
    parser.add_argument(
        "--all-peers", action="store_true", help="run R on the wheat and mice too, for minutes"
    )
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}")
    if given.release and not (given.release / "jaxem").is_dir():
        parser.error(f"{given.release} is not a checkout of jaxem")
    if given.count is not None and given.count < 2:
        parser.error("--count must be at least 2")

    harness.start(cores=1)
    from bench.jobs import cold, warm  # they import NumPy, which must wait for the cores to be set

    if given.count:
        print(f"A trial run of at most {given.count}: the targets are for the full counts.")
    options = Options(given.release, given.count, given.match, given.all_peers)
    for name in given.parts or PARTS:
        began = time.perf_counter()
        print(f"\n== {name}")
        getattr(warm if name == "release" else cold, name)(options)
        print(f"({time.perf_counter() - began:.0f} s for this part)")


if __name__ == "__main__":
    main()
