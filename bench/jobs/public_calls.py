"""The whole jobs that `bench.against` times. Each takes its data, and returns one number that says what it found.

An earlier release runs this file too, so it uses only jaxem's public interface and imports nothing of `bench`.
Each job imports its own part of jaxem, which then counts towards its first call.
"""

from typing import Any

import numpy as np


def mrash_fit(X: np.ndarray, Y: np.ndarray, **options: Any) -> float:
    from jaxem import mrash

    return np.mean(mrash.fit(X, Y, **options).elbo)


def mrash_loop(X: np.ndarray, regions: list[tuple[np.ndarray, ...]]) -> float:
    from jaxem import mrash

    return np.mean([mrash.fit(X[rows][:, columns], y).elbo for rows, columns, y in regions])


def mrash_many(X: np.ndarray, regions: list[tuple[np.ndarray, ...]]) -> float:
    from jaxem import mrash

    problems = ((X[rows][:, columns], y) for rows, columns, y in regions)
    return np.mean([fit.elbo for fit in mrash.fit_many(problems)])


def mrash_bootstrap(X: np.ndarray, y: np.ndarray, **options: Any) -> float:
    from jaxem import mrash

    return mrash.bootstrap(mrash.fit(X, y), X, y, **options).coef.std(axis=0).sum()


def mrash_held_out(X: np.ndarray, Y: np.ndarray, **options: Any) -> float:
    from jaxem import mrash

    predictions = mrash.cross_validate(X, Y, **options).predictions
    return np.mean(1 - np.mean((Y - predictions) ** 2, axis=0) / Y.var(axis=0))


def trend_filter(y: np.ndarray) -> float:
    from jaxem import mrash

    return mrash.trend_filter(y, order=1).elbo


def z_scores(problems: list[tuple[np.ndarray, Any]], n: int, **options: Any) -> float:
    from jaxem import mrash

    return np.mean([mrash.fit_z_scores(z, R, n, **options).elbo for z, R in problems])


def assam_fit(X: Any, Y: Any, n_archetypes: int, **options: Any) -> float:
    from jaxem import assam

    return assam.fit(X, Y, n_archetypes, **options).loglik


def assam_stacked(X: Any, Y: Any, **options: Any) -> float:
    from jaxem import assam

    return np.sum(assam.stacked(X, Y, **options).loglik)


def assam_bootstrap(X: Any, Y: Any, n_archetypes: int, method: str, n_boot: int, **options: Any) -> float:
    from jaxem import assam

    fit = assam.fit(X, Y, n_archetypes, **options)
    boot = assam.bootstrap(fit, X if method == "full" else None, method=method, n_boot=n_boot)
    return np.median(boot.coef[boot.converged].std(axis=0))


def assam_select(X: Any, Y: Any, counts: range, **options: Any) -> float:
    from jaxem import assam

    return assam.select(X, Y, counts, **options).bic


def assam_held_out(X: Any, Y: Any, **options: Any) -> float:
    from jaxem import assam

    return assam.cross_validate(assam.fit, X, Y, **options).log_score


def gaussian_mixture(X: np.ndarray, n_components: int, n_starts: int) -> float:
    from jaxem.classic import gaussian_mixture

    return gaussian_mixture.fit(X, n_components, n_starts=n_starts).loglik


def crowd(items: np.ndarray, workers: np.ndarray, labels: np.ndarray) -> float:
    from jaxem.classic import crowd

    return crowd.fit(items, workers, labels).loglik


def ash_fit(estimates: np.ndarray, standard_errors: np.ndarray) -> float:
    from jaxem import ash

    return np.mean(ash.fit(estimates, standard_errors).loglik)


def _regression(key: Any) -> dict[str, Any]:
    from jaxem import mrash, study

    data = study.regression(key, n=200, p=100, n_effects=10, n_test=0)
    return {"result": study.rmse(data.coef, mrash.solve(data.X, data.y).coef)}


def _community(key: Any) -> dict[str, Any]:
    from jaxem import assam, study

    data = study.community(key, n_sites=100, n_species=20, n_archetypes=2)
    return {"result": assam.solve(data.X, data.Y, 2, key=key).loglik}


def compiled_study(model: str, n_replicates: int) -> float:
    from jaxem import study

    experiment = {"mrash": _regression, "assam": _community}[model]
    return study.run(experiment, n_replicates=n_replicates, traceable=True)["result"].mean()
