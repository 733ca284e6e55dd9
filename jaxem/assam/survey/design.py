"""What a fit remembers of its survey: how to read new sites, and how to return to the user's units."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxem.assam.survey import own_family, slips
from jaxem.assam.survey.arguments import (
    Y_READING,
    check_responses,
    read_by_species,
    read_time,
    read_trials,
    refuse_names,
)
from jaxem.assam.survey.basis import Basis
from jaxem.assam.survey.groups import Groups
from jaxem.assam.survey.joining import join_terms, own_curves
from jaxem.assam.survey.timeline import Timeline
from jaxem.assam.survey.traits import Traits
from jaxem.assam.terms.columns import Terms, TimePlaces
from jaxem.assam.terms.structure import count_curves
from jaxem.base.messages import listed
from jaxem.base.options import check_flag
from jaxem.base.types import Numbers, TableLike
from jaxem.frontend.aligning import check_rows, match_columns
from jaxem.frontend.formula import Formula
from jaxem.frontend.results import Record, added, record
from jaxem.frontend.tables import Table
from jaxem.glm import Family, Ordinal, get_family

FAMILY_PARAMETERS = ("dispersion", "power", "zero_inflation", "cutpoints")


@record("assam.Scaling")
class Scaling(Record):
    """The centres and scales that take the user's data to the working scale, in float64."""

    x_center: np.ndarray
    x_scale: np.ndarray
    effect_center: np.ndarray
    effect_scale: np.ndarray
    y_center: np.ndarray
    offset_center: np.ndarray


class NewSites(NamedTuple):
    """Sites on the working scale, in float64. What the caller did not give is None."""

    table: Table  # the covariates as given, for their row labels
    X: np.ndarray  # (n, d)
    effects: np.ndarray | None  # (n, 1 + e), the intercept first
    offset: np.ndarray | None  # (n, 1) or (n, J), as given
    trials: np.ndarray | None  # likewise
    basis: np.ndarray | None  # (n, m)
    # (n, G), the level of each random intercept; negative if it has no data. With no columns, the intercepts are 0.
    groups: np.ndarray | None = None
    time: np.ndarray | None = None  # (n,), as given

    def rows(self, chosen: np.ndarray | slice) -> "NewSites":
        """Some of the sites."""
        arrays: list[Any] = [None if array is None else array[chosen] for array in self[1:]]
        return NewSites(Table(self.table.values[chosen], self.table.columns), *arrays)


@record("assam.Design")
class SurveyDesign(Record):
    """The layout of a survey.

    Attributes:
        family: The name of the response distribution.
        n_sites: The number of rows that were fitted.
        feature_names: The covariates that archetypes share, or None.
        effect_names: The covariates of the species' own effects, or None.
        species_names: The columns of the responses, or None.
        formula: What builds the shared covariates, or None.
        effect_formula: What builds the species effects from `X`; None if there are none or they came apart.
        scaling: The centres and scales of the data.
        has_offset: Whether the fit had an offset.
        trials: The number of trials, if it was given as one number.
        basis: The spatial basis, or None.
        dtype: The precision of the fit.
        groups: The grouping factors of the random intercepts, or None.
        timeline: The basis of the autoregression, or None.
        traits: The species' traits, or None.
    """

    family: str
    n_sites: int
    feature_names: tuple[str, ...] | None
    effect_names: tuple[str, ...] | None
    species_names: tuple[str, ...] | None
    formula: Formula | None
    effect_formula: Formula | None
    scaling: Scaling
    has_offset: bool
    trials: float | None
    basis: Basis | None
    dtype: str
    groups: Groups | None = None
    _own_family: dict[str, Any] | None = None  # what identifies a user's family
    _largest: np.ndarray | None = None  # each species' largest response, if its mean has no bound
    _fingerprints: dict[str, np.ndarray] | None = None  # of each argument that described the sites
    timeline: Timeline | None = added()
    traits: Traits | None = added()
    _classes: tuple[int, np.ndarray | None] | None = added()  # the fields of an `Ordinal` family

    @functools.cached_property
    def distribution(self) -> Family:
        """The family itself, as it was when it was fitted."""
        if self._classes is not None:
            return Ordinal(*self._classes)
        if self._own_family is None:
            return get_family(self.family)
        return own_family.restore(self.family, self._own_family)

    def _check_family(self) -> None:
        """Call this before using the family's density: code that it reads may have changed since the fit."""
        if self._own_family is not None:
            own_family.check_unchanged(self.distribution, self._own_family)

    def _warn_if_wild(self, means: np.ndarray, by: str = "species", new_sd: np.ndarray | None = None) -> None:
        """Warn of means far above every response that was seen. `new_sd` is that of new levels' random intercepts."""
        if self._largest is None or not self._largest.any():
            return
        if by == "archetype":
            slips.warn_of_wild_means(means, np.full(means.shape[1], self._largest.max()), None, by)
        else:
            largest = np.where(self._largest > 0, self._largest, self._largest.max())
            if new_sd is not None:
                means = slips.warn_of_wide_levels(means, new_sd, largest, self.species_names)
            slips.warn_of_wild_means(means, largest, self.species_names, "species")

    @property
    def n_species(self) -> int:
        """The number of species."""
        return len(self.scaling.y_center)

    @property
    def curves(self) -> np.ndarray | None:
        """Which smooth each of the last, penalised columns of X belongs to, as 1 or 0, (smooths, columns)."""
        return own_curves(self.formula, self.dtype)

    @property
    def n_curves(self) -> int:
        """How many of the columns of X those are."""
        return count_curves(self.curves)

    @property
    def n_lines(self) -> int:
        """How many columns of X come before them."""
        return len(self.scaling.x_scale) - self.n_curves

    @property
    def shifted_names(self) -> list[Any]:
        """The coefficients that traits can shift: the intercept, the species effects, and those columns' slopes."""
        effects = (f"effect_{name}" for name in self.effect_names or range(len(self.scaling.effect_scale)))
        return ["intercept", *effects, *(self.feature_names or range(self.n_lines))[: self.n_lines]]

    @property
    def n_cutpoints(self) -> int:
        """How many cutpoints all species share, besides the first, which is 0."""
        return 0 if self._classes is None else self._classes[0] - 2

    @property
    def time_places(self) -> TimePlaces:
        """Where the scales of time stand among those of the terms."""
        return TimePlaces.of(has_field=self.basis is not None)

    def _headline(self) -> dict[str, Any]:
        return {"family": self.family, "n_sites": self.n_sites, "n_species": self.n_species}

    def read_sites(
        self,
        X: TableLike,
        offset: Numbers | None = None,
        trials: Numbers | None = None,
        species_effects: TableLike | str | None = None,
        coordinates: TableLike | None = None,
        random_intercepts: bool = True,
        time: Numbers | None = None,
    ) -> NewSites:
        """Check new sites and put them on the working scale. `require` says if anything is missing."""
        scaling = self.scaling
        n_effects = len(self.scaling.effect_scale)
        if self.formula is None:
            shared = match_columns(X, "X", self.feature_names, len(scaling.x_scale))
        else:
            shared = self.formula.apply(X)
        working = (shared.values - scaling.x_center) / scaling.x_scale
        effects = basis = places = None
        refuse_names(coordinates=coordinates)
        if species_effects is not None and (self.effect_formula is not None or not n_effects):
            reason = "reads its species effects from X" if n_effects else "has no species effects"
            raise ValueError(f"The fit {reason}, so leave species_effects out.")
        if self.effect_formula is not None:
            effects = self.effect_formula.apply(X)
        elif species_effects is not None:
            refuse_names(species_effects=species_effects)
            effects = match_columns(species_effects, "species_effects", self.effect_names, n_effects)
        if coordinates is not None:
            if self.basis is None:
                raise ValueError("The fit has no spatial fields, so leave coordinates out.")
            places = match_columns(
                coordinates, "coordinates", self.basis.names, self.basis.landmarks.shape[1]
            )
            basis = self.basis.at(places.values.astype(np.float64))
        if time is not None and self.timeline is None:
            raise ValueError("The fit has no autoregression, so leave time out.")
        check_rows(X=shared, species_effects=effects, coordinates=places)
        if places is not None and self.basis is not None:
            slips.warn_of_other_units(places.values, working, self.basis)

        own = None if n_effects else np.ones((len(shared), 1))
        if effects is not None:
            own = np.c_[np.ones(len(shared)), (effects.values - scaling.effect_center) / scaling.effect_scale]
        if check_flag("random_intercepts", random_intercepts):
            levels = None if self.groups is None else self.groups.read(X)
        elif self.groups is None:
            raise ValueError("The fit has no random intercepts, so leave random_intercepts out.")
        else:
            levels = np.zeros((len(shared), 0), int)
        species = self.species_names, self.n_species
        return NewSites(
            table=shared,
            X=working,
            effects=own,
            offset=read_by_species(offset, "offset", shared, *species),
            trials=read_trials(trials, self.distribution, shared, *species),
            basis=basis,
            groups=levels,
            time=read_time(time, shared),
        )

    def field_model(
        self,
        basis: np.ndarray | None,
        codes: np.ndarray | None,
        time: np.ndarray | None = None,
        position: float = 0,
    ) -> Terms | None:
        """The species' own terms, at sites with this spatial basis, these levels and these times.

        `position` is that of the autoregression's range, which matters only at times that were not fitted.
        """
        return join_terms(
            (self.basis, basis), (self.timeline, time), (self.groups, codes), self.dtype, position
        )

    def require(self, new: NewSites) -> np.ndarray:
        """Refuse sites that lack something that species' predictions need. Returns their species effects."""
        if self.has_offset and new.offset is None:
            raise ValueError("The fit had an offset, so pass offset= for these sites; offset=0 means none.")
        if self.basis is not None and new.basis is None:
            raise ValueError("The fit has spatial fields, so pass coordinates= for these sites.")
        if self.timeline is not None and new.time is None:
            raise ValueError("The fit has an autoregression, so pass time= for these sites.")
        if self.groups is not None and new.groups is None:
            names = dict.fromkeys(name for term in self.groups.terms for name in term)
            raise ValueError(
                f"The fit has random intercepts, so X must be a data frame with the columns {listed(names)}. "
                "Give a site outside the survey a new level, or predict with random_intercepts=False."
            )
        if new.effects is None:
            raise ValueError("The fit had species_effects, so pass species_effects= for these sites.")
        return new.effects

    def trials_at(self, new: NewSites) -> np.ndarray | None:
        """The trials at new sites: as given, or the fit's if that was one number."""
        if new.trials is not None or not self.distribution.has_trials:
            return new.trials
        if self.trials is None:
            raise ValueError("The fit's trials differed between sites, so pass trials= for these sites.")
        return np.full((len(new.X), 1), self.trials)

    def read_responses(self, Y: TableLike, new: NewSites, missing: str) -> np.ndarray:
        """Checked responses at new sites, in float64, with NaN where a species was not surveyed."""
        table = match_columns(Y, "Y", self.species_names, self.n_species, **Y_READING)
        check_rows(X=new.table, Y=table)
        check_responses(table, self.distribution, self.trials_at(new), missing)
        return table.values.astype(np.float64, copy=False)

    def labelled(self, values: np.ndarray, new: NewSites, by: str, as_frame: bool) -> Any:
        """A row for each site and a column for each species or archetype, as a data frame if that is asked for."""
        if not check_flag("as_frame", as_frame):
            return values
        kind, names = ("archetype", None) if by == "archetype" else ("species", self.species_names)
        columns = pd.Index(names or range(values.shape[1]), name=kind)
        if values.ndim == 3:
            columns = pd.MultiIndex.from_product([columns, pd.RangeIndex(values.shape[2], name="class")])
        return pd.DataFrame(values.reshape(len(values), len(columns)), new.table.rows, columns)

    def own_parameters(self, own: np.ndarray, species_slopes: np.ndarray) -> dict[str, Any]:
        """The `intercept`, `species_effects`, and the family's parameters in the user's units, or None.

        `own`, (..., J, n_own), and `species_slopes`, (..., J, d), are on the working scale. Where a covariate is
        far from 0, the intercept cancels a large product. So it is in float64, and goes with the slopes as they are
        reported, rounding included.
        """
        family = self.distribution
        scaling = self.scaling
        own = np.asarray(own, np.float64)
        q = family.n_dispersion
        effects = (own[..., q + 1 :] / scaling.effect_scale).astype(self.dtype)
        shift = species_slopes / scaling.x_scale @ scaling.x_center + effects @ scaling.effect_center
        intercept = own[..., q] - (shift + scaling.offset_center - scaling.y_center)
        dispersion = np.moveaxis(own[..., :q], -1, 0)
        if isinstance(family, Ordinal):
            found = {"cutpoints": family._cutpoints(dispersion)}
        else:
            found = dict(zip(family.dispersion_names, family.natural(dispersion), strict=True))
        if "lower_cutpoint" in found:
            found["cutpoints"] = np.stack([found["lower_cutpoint"], found["upper_cutpoint"]], axis=-1)
        found = {name: values.astype(self.dtype) for name, values in found.items()}
        coefficients = {"intercept": intercept, "species_effects": effects}
        return dict.fromkeys(FAMILY_PARAMETERS) | coefficients | found


def fingerprint(values: np.ndarray | None) -> np.ndarray:
    """A few numbers that change with any value of an (n, m) array or its place, but not with its rounding."""
    if values is None or not values.size:
        return np.zeros(0)
    # Angles that never repeat, so that no pattern in the rows or columns cancels.
    rows, columns = (
        np.cos(np.arange(1, count + 1) ** 2 * np.array([[1.0], [2**0.5]])) for count in values.shape
    )
    return np.r_[np.sum((rows @ values) * columns, axis=1), np.linalg.norm(values)]
