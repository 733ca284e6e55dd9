"""Reading the responses, and the arguments that come by site or by species."""

from typing import Any

import numpy as np

from jaxem.base.messages import place, quoted
from jaxem.base.options import check_choice
from jaxem.base.types import Numbers
from jaxem.frontend.aligning import check_rows, match_columns
from jaxem.frontend.tables import Reading, Table, as_array, as_matrix, as_vector
from jaxem.glm import Family

# What describes sites besides X.
SITE_ARGUMENTS = ("offset", "trials", "species_effects", "coordinates", "time")
Y_READING: Reading = {
    "allow_nan": True,
    "if_category": "Y must hold only the species' responses: make a column that labels the sites the index, "
    "move a covariate to X, and write presence as 1 and absence as 0.",
}


def refuse_names(**arguments: Any) -> None:
    """Refuse the names of columns where their values belong."""
    for name, value in arguments.items():
        several = isinstance(value, list | tuple) and value and all(isinstance(item, str) for item in value)
        if several or isinstance(value, str):
            values = f"X[{list(value) if several else value!r}]"
            example = f"np.log({values}) for an area or an effort" if name == "offset" else values
            raise ValueError(f"{name} takes values, not the name of a column. Pass {name}={example}.")


def read_by_species(
    value: Numbers | None, name: str, sites: Table, species_names: tuple[str, ...] | None, n_species: int
) -> np.ndarray | None:
    """A number, a value a site, or a value a site and species, as (n, 1) or (n, J) in float64."""
    if value is None:
        return None
    refuse_names(**{name: value})
    if np.isscalar(value) or getattr(value, "shape", None) == ():
        return np.full(
            (len(sites), 1), as_array(np.reshape(np.asarray(value), 1), name).values[0], np.float64
        )
    table = as_matrix(value, name)
    if table.values.shape[1] not in (1, n_species):
        raise ValueError(
            f"{name} has {table.values.shape[1]} columns; it must have one, or one for each of the "
            f"{n_species} species."
        )
    if table.values.shape[1] > 1:
        table = match_columns(table, name, species_names, n_species)
    check_rows(**{"X": sites, name: table})
    return table.values.astype(np.float64, copy=False)


def read_time(value: Numbers | None, sites: Table) -> np.ndarray | None:
    """One time for all sites, or a time for each, as (n,) in float64."""
    if value is None:
        return None
    refuse_names(time=value)
    if np.ndim(value) == 0:  # type: ignore[arg-type]
        value = np.full(len(sites), value)
    table = as_vector(value, "time")
    check_rows(X=sites, time=table)
    return table.values.astype(np.float64)


def read_trials(
    value: Numbers | None, family: Family, sites: Table, species_names: tuple[str, ...] | None, n_species: int
) -> np.ndarray | None:
    """Checked binomial trials, as `read_by_species` gives them."""
    if value is not None and not family.has_trials:
        raise ValueError(f'trials is for family="binomial", but family is {family.name!r}. Leave it out.')
    trials = read_by_species(value, "trials", sites, species_names, n_species)
    if trials is not None and (bad := (trials < 0) | (trials != np.round(trials))).any():
        row, column = map(int, np.argwhere(bad)[0])
        where = place(row, column if trials.shape[1] > 1 else None, sites.rows, species_names)
        raise ValueError(f"trials must be whole numbers from 0, but is {trials[row, column]:g} in {where}.")
    return trials


def check_responses(Y: Table, family: Family, trials: np.ndarray | None, missing: str) -> np.ndarray | None:
    """Refuse responses outside the family's support. Returns where they are present; None if everywhere."""
    absent = np.isnan(Y.values)
    if check_choice("missing", missing, ("raise", "skip")) == "raise" and absent.any():
        row, column = map(int, np.argwhere(absent)[0])
        raise ValueError(
            f"Y has a missing value (NaN) in {place(row, column, Y.rows, Y.columns)}. If the species was not "
            'surveyed there, pass missing="skip"; if it was not seen, fill in 0.'
        )
    bad = ~(family.allows(Y.values, trials) | absent)
    if bad.any():
        row, column = map(int, np.argwhere(bad)[0])
        limit = "" if trials is None else f" of {np.broadcast_to(trials, bad.shape)[row, column]:g} trials"
        species = quoted(Y.columns[column] if Y.columns else column)
        others = int(bad.any(axis=0).sum()) - 1
        raise ValueError(
            f"Y is {Y.values[row, column]:g}{limit} for species {species} "
            f"in {place(row, None, Y.rows, None)}, but family {family.name!r} takes {family.support}."
            + (f" {others} other species also have such values." if others else "")
            + " Correct the data or choose another family."
        )
    return ~absent if absent.any() else None
