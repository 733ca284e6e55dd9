"""The real surveys in ../shared, which may not ship."""

import numpy as np
import pandas as pd

FORMULAS = {
    "ants": "Bare.ground + Canopy.cover + Shrub.cover",
    "bci": "UTM.EW + UTM.NS + EnvHet",
    "beetle": "pH + Moist + Elevation + Management",
    "fungi": "DBH.CM + poly(AVERDP, 2) + CONNECT10 + TEMPR + PRECIP",
    "kelp": "KELP_FRONDS + PERCENT_ROCKY",
    "microbes": "pH + SOM + Phosp",
    "shore": "Elevation + Year",
    "spider": "soil.dry + moss + herb.layer",
}


def load(shared, name):
    """The sites, the responses and the formula."""
    folder = shared / "data" / "surveys"
    X, Y = (pd.read_csv(folder / f"{name}_{part}.csv.gz", index_col="site") for part in ("sites", "species"))
    return X, Y, FORMULAS.get(name)


def traits(shared, name):
    return pd.read_csv(shared / "data" / "surveys" / f"{name}_traits.csv.gz", index_col="species")


def class_frequencies(Y, folds):
    """The held-out log score of each species' frequencies of its classes, with half a count added to each."""
    is_class = Y.to_numpy()[..., None] == np.arange(Y.max(axis=None) + 1)
    counts = np.stack([is_class[folds != fold].sum(axis=0) + 0.5 for fold in range(folds.max() + 1)])[folds]
    return np.log(counts / counts.sum(axis=2, keepdims=True))[is_class].mean()
