"""The default `mrash.fit` beside the R package mr.ash.alpha, on one core.

python -m bench.mrash [genotypes] [breeding] [designs] [paper]
"""

import sys

import numpy as np

from bench import harness, regressions


def compare(name: str, X: np.ndarray, Y: np.ndarray) -> None:
    """Time all responses in one call, then one a call, then the peer."""
    from jaxem import mrash

    count = Y.shape[1]
    batch = harness.timed(lambda: mrash.fit(X, Y), repeats=5)
    first = harness.timed(lambda: mrash.fit(X, Y[:, 0]), repeats=1)
    loop = harness.timed(lambda: [mrash.fit(X, y).elbo for y in Y.T], repeats=2)
    print(f"\n{name}: n = {X.shape[0]}, p = {X.shape[1]}, {count} responses")
    print(f"  jaxem, one call:    {batch.seconds:.3f} s, {batch.value.n_iter.mean():.0f} sweeps a fit")
    print(f"  jaxem, one a call:  {loop.seconds:.3f} s")
    print(
        f"  first calls, with compilation: {batch.first:.2f} s for the batch, then {first.first:.2f} s for one"
    )
    peer = regressions.time_peer(X, Y)
    if peer is None:
        return
    theirs = peer.seconds.sum()
    print(f"  mr.ash.alpha:       {theirs:.2f} s, {peer.sweeps.mean():.0f} sweeps a fit")
    for label, run, elbo, compiling in (
        ("one call", batch, batch.value.elbo, batch.first - batch.seconds),
        ("one a call", loop, loop.value, first.first - first.seconds),
    ):
        gain = np.asarray(elbo) - peer.elbo.to_numpy()
        even = int(compiling / ((theirs - run.seconds) / count)) + 1
        print(
            f"  {label}: {theirs / run.seconds:.1f} times as fast; ELBO {gain.mean():+.2f} on average "
            f"({np.sum(gain > 0.1)} higher and {np.sum(gain < -0.1)} lower by over 0.1, worst {gain.min():+.1f}); "
            f"ahead with compilation from {even} fits"
        )


def genotypes() -> None:
    compare("genotypes", *regressions.genotypes())


def breeding() -> None:
    """Real markers with their real traits, filled up to a batch with simulated ones."""
    from bench.jobs import problems

    for name, load in (("wheat", problems.wheat), ("mouse chromosome 1", problems.mice)):
        if (found := load()) is not None:
            compare(name, *found)


def designs() -> None:
    """Simulated problems, to check that the gains are not peculiar to the genotypes."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 1000))
    sparse = [1, 5, 20, 100] * 8
    compare("independent", X, regressions.traits(X, sparse, rng))
    compare("dense", X, regressions.traits(X, [1000] * 32, rng))
    X = np.sqrt(0.5) * (X + rng.normal(size=(500, 1)))
    compare("equicorrelated at 0.5", X, regressions.traits(X, sparse, rng))


def paper() -> None:
    """The size of Kim et al.'s simulations, each data set with its own X."""
    from jaxem import mrash

    rng = np.random.default_rng(0)
    n = 500
    p = 10_000
    effects = [1, 5, 20, 100, 500] * 4
    X = rng.normal(size=(len(effects), 2 * n, p))
    Y = np.hstack([regressions.traits(x, [count], rng) for x, count in zip(X, effects, strict=True)])
    ours = harness.timed(lambda: mrash.fit(X[:, :n], Y[:n]), repeats=1)

    def error(coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """Each test RMSE, over that of predicting the mean."""
        residuals = Y[n:] - np.einsum("rij,rj->ir", X[:, n:], coef) - intercept
        return np.sqrt(np.mean(residuals**2, axis=0)) / Y[n:].std(axis=0)

    errors = error(ours.value.coef, ours.value.intercept)
    print(f"\npaper's size: n = {n}, p = {p}, {len(effects)} data sets with their own X")
    print(
        f"  jaxem:         {ours.seconds:.2f} s (first call {ours.first:.2f} s), test RMSE {errors.mean():.5f}"
    )
    peer = regressions.time_peer(X[:, :n], Y[:n])
    if peer is None:
        return
    theirs = error(np.stack(peer.coef.tolist()), peer.intercept.to_numpy())
    print(f"  mr.ash.alpha:  {peer.seconds.sum():.2f} s, test RMSE {theirs.mean():.5f}")
    print(
        f"  {peer.seconds.sum() / ours.seconds:.1f} times as fast; RMSE {np.mean(errors - theirs):+.5f} "
        f"(standard error {np.std(errors - theirs, ddof=1) / np.sqrt(len(errors)):.5f}); "
        f"ELBO {np.mean(ours.value.elbo - peer.elbo):+.2f}"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (genotypes, breeding, designs, paper)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    harness.start(cores=1)
    for name in sys.argv[1:] or parts:
        parts[name]()
