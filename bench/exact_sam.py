"""Exact SAM on the reef data at K = 14, beside the R package ecomix: `python -m bench.exact_sam`.

Both times are of a whole default fit on one core, starts included. ecomix takes several minutes;
`python -m bench.exact_sam 3 30` is a quick check, with 3 archetypes and the first 30 species.
"""

import sys

from bench import harness, reef


def main(n_archetypes: int = 14, n_species: int | None = None) -> None:
    harness.start(cores=1)
    from jaxem import assam

    X, Y, _ = reef.load()
    Y = Y.iloc[:, :n_species]
    ours = harness.timed(lambda: assam.fit(X, Y, n_archetypes, exact=True), repeats=2)
    fit = ours.value
    print(f"jaxem   {ours.seconds:.2f} s ({ours.cpu:.2f} s of CPU); with compilation {ours.first:.2f} s")
    print(f"jaxem   log-likelihood {fit.loglik:.2f}; {fit.approximation!r}")

    peer = reef.time_peer("ecomix", n_archetypes, Y.shape[1])
    if peer is None:
        return
    print(f"ecomix  {peer['seconds']:.1f} s ({peer['cpu']:.1f} s of CPU)")
    print(f"ecomix  log-likelihood {peer['loglik']:.2f} ({peer['penalised_loglik']:.2f} with its penalties)")
    print(
        f"{peer['seconds'] / ours.seconds:.0f} times as fast ({peer['cpu'] / ours.cpu:.0f} by CPU time, "
        f"{peer['seconds'] / ours.first:.0f} with compilation); "
        f"jaxem's log-likelihood less ecomix's is {fit.loglik - peer['loglik']:.2f}"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
