"""The real surveys in ../shared, which may not ship."""

import pandas as pd

FORMULAS = {
    "ants": "Bare.ground + Canopy.cover + Shrub.cover",
    "bci": "UTM.EW + UTM.NS + EnvHet",
    "beetle": "pH + Moist + Elevation + Management",
    "fungi": "DBH.CM + poly(AVERDP, 2) + CONNECT10 + TEMPR + PRECIP",
    "kelp": "KELP_FRONDS + PERCENT_ROCKY",
    "microbes": "pH + SOM + Phosp",
    "spider": "soil.dry + moss + herb.layer",
}


def load(shared, name):
    """The sites, the responses and the formula."""
    folder = shared / "data" / "surveys"
    X, Y = (pd.read_csv(folder / f"{name}_{part}.csv.gz", index_col="site") for part in ("sites", "species"))
    return X, Y, FORMULAS[name]
