"""Choosing K from 2 to 20 on the reef data, beside the R package assam: `python -m bench.assam_select`.

jaxem's time is the whole `select`, with 8 starts at each K. assam's is the sum of its EM stages, with its
single start at each K and the species fits made beforehand. assam takes a few minutes.
"""

import numpy as np

from bench import harness, reef

COUNTS = range(2, 21)
N_STARTS = 8


def main() -> None:
    harness.start(cores=1)
    from jaxem import assam

    X, Y, _ = reef.load()
    ours = harness.timed(lambda: assam.select(X, Y, COUNTS, n_starts=N_STARTS), repeats=2)
    best = ours.value
    print(f"jaxem  {ours.seconds:.2f} s ({ours.cpu:.2f} s of CPU); with compilation {ours.first:.2f} s")
    print(f"jaxem  K = {best.n_archetypes}, BIC {best.bic:.2f}")

    peer = reef.time_assam(COUNTS)
    if peer is None:
        return
    bic = (-2 * peer.loglik + peer.df * np.log(Y.shape[1])).to_numpy()
    seconds = peer.first_seconds.sum()
    cpu = peer.first_cpu.sum()
    print(f"assam  {seconds:.1f} s ({cpu:.1f} s of CPU); {peer.seconds.sum():.1f} s with its reruns")
    print(f"assam  K = {COUNTS[bic.argmin()]}, BIC {bic.min():.2f}")
    lead = bic - best.selection.bic.to_numpy()
    print(f"assam's BIC less jaxem's, by K: {', '.join(f'{value:.1f}' for value in lead)}")
    print(
        f"{seconds / ours.seconds:.0f} times as fast ({cpu / ours.cpu:.0f} by CPU time, "
        f"{seconds / ours.first:.0f} with compilation), at a BIC {bic.min() - best.bic:.1f} lower"
    )


if __name__ == "__main__":
    main()
