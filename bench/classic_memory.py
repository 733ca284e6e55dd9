"""The peak memory of a fit to a million points, and to a million crowd labels. The target is 2 GB."""

import subprocess
import sys
import time

from bench import classic, harness

CASES = ("gaussian_mixture", "kmeans", "crowd")


def measure(case: str) -> None:
    harness.start(cores=1)
    from jaxem.classic import crowd, gaussian_mixture, kmeans

    if case == "crowd":
        frame = classic.simulate_labels(200_000, 2000, 4, 5)
        fit = crowd.fit
        data = (frame.item, frame.worker, frame.label)
        what = "1,000,000 labels"
    else:
        fit = kmeans.fit if case == "kmeans" else gaussian_mixture.fit
        data = (classic.simulate_points(1_000_000, 8, 5, 3.0), 5)
        what = "1,000,000 x 8, K = 5, 16 starts"
    began = time.perf_counter()
    result = fit(*data, progress=False)
    seconds = time.perf_counter() - began
    peak = harness.peak_bytes()
    print(f"{what}: {peak / 1e9:.2f} GB for the whole process, {seconds:.1f} s with compilation\n  {result}")


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1])
    else:  # a process for each, since a peak never falls
        for name in CASES:
            subprocess.run([sys.executable, "-m", "bench.classic_memory", name], check=True)
