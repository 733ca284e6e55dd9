"""The reef survey that the asSAM benchmarks use: the synthetic data that come with the R package assam."""

from typing import Any

import pandas as pd

from bench import harness

COVARIATES = [
    "GBR_BATHY",
    "GBR_TS_BSTRESS",
    "GA_CRBNT",
    "GA_GRAVEL",
    "GA_MUD",
    "CRS_O2_AV",
    "CRS_S_AV",
    "CRS_T_AV",
    "SW_CHLA_AV",
]
FILES = ("reef_presence.csv.gz", "reef_environment.csv.gz")


def load() -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The covariates, the presences and the coordinates."""
    presence, sites = (pd.read_csv(harness.shared_file(name)) for name in FILES)
    return sites[COVARIATES], presence, sites[["GRD_LON", "GRD_LAT"]]


def time_peer(package: str, *args: Any) -> Any:
    """What the R package's script in `bench/peers` reports on these data; None where it is not installed."""
    if not harness.r_has(package):
        return None
    return harness.run_r(f"{package}.R", *map(harness.shared_file, FILES), ",".join(COVARIATES), *args)


def time_assam(counts: Any) -> pd.DataFrame | None:
    """A row for each K with the time and result of assam's EM stage."""
    rows = time_peer("assam", ",".join(map(str, counts)))
    return None if rows is None else pd.DataFrame(rows)
