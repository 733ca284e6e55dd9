"""Held-out log scores on real surveys, as the table that opens the asSAM page: `python -m bench.assam_surveys`.

Each row is one `assam.compare`: five random folds, with K chosen from 1 to 8 by BIC within each fold.
Name some surveys to run only those.
"""

import sys
import warnings

import numpy as np

from bench import harness

SURVEYS = ("mites", "spider", "ants", "beetle", "bci", "fungi")
MODELS = ("intercept only", "stacked", "asSAM", "hierarchical, K = 1", "hierarchical")


def main(*names: str) -> None:
    harness.start(cores=1)
    from jaxem import DataWarning, assam, datasets
    from tests.assam import surveys

    warnings.simplefilter("ignore", DataWarning)  # the other models' ridges, and their choices of K = 8
    print(f"| survey | sites × species | {' | '.join(MODELS)} |\n{'| --- ' * 7}|")
    counts = {"n_archetypes": range(1, 9)}
    hierarchies = ({"n_archetypes": 1, "hierarchical": True}, counts | {"hierarchical": True})
    models = dict(zip(MODELS[1:], ({}, counts, *hierarchies), strict=True))
    rows = []
    for name in names or SURVEYS:
        if name == "mites":
            Y, X = datasets.mites()
            formula = "SubsDens + WatrCont"
        else:
            X, Y, formula = surveys.load(harness.shared_file("data").parent, name)
        for kind, family in (("presences", "bernoulli"), ("counts", "negative_binomial")):
            if kind == "counts" and Y.max(axis=None) == 1:
                continue
            table = assam.compare(X, Y if kind == "counts" else Y > 0, models, formula=formula, family=family)
            rows.append(scores := table.set_index("model").log_score[list(MODELS)].to_numpy())
            cells = " | ".join(f"{score:.3f}".replace("-", "−") for score in scores)
            note = "" if table.converged.all() else f" not converged: {list(table.model[~table.converged])}"
            print(f"| {name}, {kind} | {len(Y)} × {Y.shape[1]} | {cells} |{note}", flush=True)
    leads = np.array(rows)[:, -1:] - np.array(rows)[:, :-1]
    for model, lead in zip(MODELS, leads.T, strict=False):
        print(f"hierarchical less {model}: least {lead.min():.4f}, median {np.median(lead):.4f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
