"""The asSAM paper's study on the synthetic reef data, on two cores: `python -m bench.reef_study`.

BIC chooses K on all sites. Four models are then compared by 5-fold spatial block cross-validation. The
table is printed as Markdown.
"""

import time

import numpy as np

from bench import harness, reef

COUNTS = range(2, 21)
N_FOLDS = 5


def main() -> None:
    began = time.perf_counter()
    cpu = time.process_time()
    harness.start(cores=2)
    from jaxem import assam

    X, Y, coordinates = reef.load()
    best = assam.select(X, Y, COUNTS, penalty="bar")
    ranked = best.selection.nsmallest(3, "bic")
    print("lowest BIC: " + ", ".join(f"K = {row.n_archetypes}: {row.bic:.1f}" for row in ranked.itertuples()))
    print(
        f"BAR sets {np.sum(best.coef == 0)} of {best.coef.size} coefficients to 0, and keeps "
        f"{best.coef.any(axis=0).sum()} of {X.shape[1]} covariates in some archetype; "
        f"{np.sum(best.posterior.max(axis=1) > 0.9)} of {Y.shape[1]} species have a membership above 0.9"
    )

    folds = assam.spatial_blocks(coordinates, N_FOLDS)
    chosen = {"n_archetypes": best.n_archetypes}
    models = {
        "stacked": (assam.stacked, {}),
        "asSAM": (assam.fit, chosen),
        "penalised asSAM": (assam.fit, chosen | {"penalty": "bar"}),
        "exact SAM": (assam.fit, chosen | {"exact": True}),
    }
    results = {
        name: assam.cross_validate(fit, X, Y, folds=folds, **options)
        for name, (fit, options) in models.items()
    }
    print("| model | log score | AUC | Tjur's R² | species that beat stacked | seconds a fold |")
    print("| --- " * 6 + "|")
    for name, result in results.items():
        better = np.sum(result.scores.log_score > results["stacked"].scores.log_score)
        print(
            f"| {name} | {result.log_score:.4f} | {result.auc:.3f} | {result.tjur_r2:.3f} | "
            f"{'' if name == 'stacked' else better} | {result.folds.seconds.mean():.2f} |"
        )
    converged = np.concatenate([result.folds.converged for result in results.values()])
    print(f"{converged.sum()} of {len(converged)} fits converged")
    print(f"the whole study: {time.perf_counter() - began:.0f} s ({time.process_time() - cpu:.0f} s of CPU)")


if __name__ == "__main__":
    main()
