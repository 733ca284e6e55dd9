"""asSAM on the reef data at K = 14, beside the R package assam: `python -m bench.assam`.

jaxem's time is the whole default `fit`, input checks and species fits included. It is given as it is, and divided by
its 32 starts. assam's is one run of its EM stage, from species fits made beforehand.
"""

import functools

from bench import harness, reef
from bench.jobs.processes import judge

N_ARCHETYPES = 14
KEYS = range(20)


def main() -> None:
    harness.start(cores=1)
    from jaxem import assam

    X, Y, _ = reef.load()
    first = harness.timed(functools.partial(assam.fit, X, Y, N_ARCHETYPES), repeats=0)
    runs = [
        harness.timed(functools.partial(assam.fit, X, Y, N_ARCHETYPES, key=key), repeats=2) for key in KEYS
    ]
    n_starts = len(runs[0].value.starts.objective)
    seconds, cpu = (sum(getattr(run, clock) for run in runs) / len(runs) for clock in ("seconds", "cpu"))
    logliks = [run.value.loglik for run in runs]
    print(f"jaxem  first fit, with compilation: {first.first:.2f} s ({first.cpu:.2f} s of CPU)")
    print(
        f"jaxem  default, {n_starts} starts: {seconds:.3f} s ({cpu:.3f} s of CPU), the mean over {len(runs)} keys"
    )
    one = harness.timed(functools.partial(assam.fit, X, Y, N_ARCHETYPES, n_starts=1))
    print(f"jaxem  a whole fit of one start: {one.seconds:.3f} s ({one.cpu:.3f} s of CPU)")
    print(f"jaxem  log-likelihood: mean {sum(logliks) / len(logliks):.3f}, least {min(logliks):.3f}")

    peer = reef.time_assam([N_ARCHETYPES])
    if peer is None:
        return
    row = peer.iloc[0]
    print(f"assam  one start: {row.first_seconds:.2f} s ({row.first_cpu:.2f} s of CPU)")
    print(f"assam  log-likelihood: {row.loglik:.2f}")
    print(
        f"the default call is {row.first_seconds / seconds:.1f} times as fast as assam's "
        f"({row.first_cpu / cpu:.1f} by CPU time), and a whole fit of one start {row.first_seconds / one.seconds:.0f}"
    )
    print(
        f"a start among {n_starts} is {row.first_seconds * n_starts / seconds:.0f} times as fast "
        f"({row.first_cpu * n_starts / cpu:.0f} by CPU time); the best of {n_starts} is "
        f"{min(logliks) - row.loglik:.1f} to {max(logliks) - row.loglik:.1f} higher"
    )
    judge("the default call: times as fast as assam", row.first_seconds / seconds, least=30)
    break_even = max(1, int((first.first - seconds) // (row.first_seconds - seconds)) + 1)
    print(f"with compilation, fits of {n_starts} starts beat assam's fits of one from fit {break_even} on")


if __name__ == "__main__":
    main()
