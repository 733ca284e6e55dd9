"""A survey as the front door's lanes see it, filled up to capacities, and the way back to a fit's working scale."""

import dataclasses
import functools
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxem.assam.hierarchical import starts
from jaxem.assam.hierarchical.prior import Community, Data, Prior, TraitData, condition_all
from jaxem.assam.hierarchical.shared import with_first_variances
from jaxem.assam.quadratic.penalties import Penalty
from jaxem.assam.survey.design import SurveyDesign
from jaxem.assam.survey.reading import Survey
from jaxem.assam.terms.columns import Terms
from jaxem.assam.terms.posterior import Quadratic
from jaxem.assam.terms.shrinkage import Shrinkage
from jaxem.base.messages import listed
from jaxem.em.runtime.sizes import capacity, pad
from jaxem.glm.ordinal import shares_dispersion
from jaxem.glm.sites import Sites, padded
from jaxem.glm.species import set_up

T = TypeVar("T")

# The lowest capacities, which all small surveys share.
LEAST_SITES = 128
LEAST_SPECIES = 128
LEAST_COLUMNS = 6
LEAST_ARCHETYPES = 4
# With terms or smooths, every species has large matrices, so padding costs more than another program does.
LEAST_SPECIES_WITH_TERMS = 16
# Beyond this many sites or species a fit takes longer to run than to compile.
MANY = 1000
# The same for the columns of smooths, and for the species that have them.
MANY_COLUMNS = 48
MANY_CURVED = 64


class Capacities(NamedTuple):
    """What the lanes are compiled for."""

    species: int
    archetypes: int
    means: int  # parameters with an estimated mean: all but the terms' coefficients
    parameters: int


@dataclasses.dataclass(frozen=True)
class Layout:
    """The sizes and units of one survey's lanes. `scale` and `limits` are those of `starts.Units`."""

    design: SurveyDesign
    scale: np.ndarray
    limits: np.ndarray
    n_archetypes: int  # the most
    terms: Terms | None  # at no sites: only their variances

    @classmethod
    def of(cls, design: SurveyDesign, scale: np.ndarray, limits: np.ndarray, n_archetypes: int) -> "Layout":
        """The layout of a survey with this design."""
        basis = None if design.basis is None else np.zeros((0, design.basis.spectrum.shape[1]))
        codes = None if design.groups is None else np.zeros((0, len(design.groups.terms)), int)
        return cls(design, scale, limits, n_archetypes, design.field_model(basis, codes, np.zeros(0)))

    @property
    def n_own(self) -> int:
        """How many of a species' parameters come before its slopes."""
        return len(self.scale) - len(self.design.scaling.x_scale)

    @property
    def unit(self) -> float:
        """The scale of every coefficient."""
        return float(self.scale[self.design.distribution.n_dispersion])

    @property
    def whole_scale(self) -> np.ndarray:
        """`scale`, followed by that of the terms' coefficients."""
        return np.r_[self.scale, np.full(0 if self.terms is None else self.terms.n_columns, self.unit)]

    @property
    def n_shifted(self) -> int:
        """How many of a species' parameters come before its curves, and so have a column of traits' effects."""
        return self.n_own + self.design.n_lines

    @functools.cached_property
    def curves(self) -> Shrinkage | None:
        """As in `Data`, without padding."""
        owners = self.design.curves
        return None if owners is None else Shrinkage.of(np.pad(owners, ((0, 0), (self.n_shifted, 0))))

    @functools.cached_property
    def traits(self) -> TraitData | None:
        """As in `Data`, without padding."""
        traits = self.design.traits
        return traits and TraitData.of(traits.values, self.design.distribution.n_dispersion, self.n_shifted)

    @functools.cached_property
    def capacities(self) -> Capacities:
        q = self.design.distribution.n_dispersion
        p = q + capacity(
            len(self.scale) - q, LEAST_COLUMNS, rungs=3, fine_from=MANY_COLUMNS if self.curves else np.inf
        )
        is_large = self.terms is not None or self.curves is not None
        count = capacity(self.n_archetypes, LEAST_ARCHETYPES)
        if count > 2 * LEAST_ARCHETYPES:
            count = capacity(self.n_archetypes, LEAST_ARCHETYPES, rungs=4)
        if is_large and self.n_archetypes == 1:
            count = 1
        n_species = max(self.design.n_species, count)
        if not is_large:
            return Capacities(capacity(n_species, LEAST_SPECIES, fine_from=MANY), count, p, p)
        rungs, fine_from = (4, MANY_CURVED) if self.curves else (2, MANY)
        n_species = capacity(n_species, LEAST_SPECIES_WITH_TERMS, rungs=rungs, fine_from=fine_from)
        return Capacities(n_species, count, p, p + (0 if self.terms is None else self.terms.capacity))

    @functools.cached_property
    def shift(self) -> np.ndarray:
        """As in `Data`."""
        taken = self.design.scaling.y_center - self.design.scaling.offset_center
        return starts.intercept_shift(taken, self.scale, self.design.distribution.n_dispersion)

    @functools.cached_property
    def _places(self) -> np.ndarray:
        """Where a species' parameters lie among the padded ones."""
        m = 0 if self.terms is None else self.terms.n_columns
        return np.r_[: len(self.scale), self.capacities.means + np.arange(m)]

    def cast(self, tree: T) -> T:
        """Arrays in the working dtype."""
        dtype = jax.dtypes.canonicalize_dtype(self.design.dtype)
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)

    def coef(self, mean: np.ndarray) -> np.ndarray:
        """The slopes among these means, in the user's units."""
        return mean[..., self.n_own : len(self.scale)] * self.unit / self.design.scaling.x_scale

    def trait_coef(self, prior: Prior) -> np.ndarray | None:
        """The traits' effects on the intercept, the species effects and the slopes, in the user's units."""
        if prior.trait_coef is None or self.design.traits is None:
            return None
        scaling = self.design.scaling
        units = np.r_[1, scaling.effect_scale, scaling.x_scale[: self.design.n_lines]]
        return prior.trait_coef[:, -len(units) :] * self.unit / np.outer(self.design.traits.scale, units)

    def sites(self, sites: Sites, terms: Terms | None) -> tuple[Sites, Terms | None]:
        """The sites and their terms, scaled and filled up. Only the total of the columns has a capacity."""
        n_species, _, p, _ = self.capacities
        columns = self.cast(sites.columns() * np.float64(self.unit))
        n_sites = capacity(len(columns), LEAST_SITES, rungs=2, fine_from=MANY)
        sites = sites._replace(effects=columns[:, :1], X=columns[:, 1:])
        if terms is not None:
            terms = self.cast(terms._replace(basis=terms.basis * self.unit).padded(n_sites))
        return padded(sites, n_species, n_sites, 1, p - self.design.distribution.n_dispersion - 1), terms

    def data(self, quadratic: Quadratic, count: int, sites: tuple[Sites, Terms | None] | None = None) -> Data:
        """The lanes' data for `count` archetypes, from one quadratic a species and what `self.sites` returned."""
        n_species, most, p, width = self.capacities
        # Padded places take the 0 that is put after the last parameter.
        source = np.full(width, len(self._places))
        source[self._places] = np.arange(len(self._places))
        filled = []
        for leaf in quadratic:
            leaf = pad(leaf, n_species, 1, *[len(self._places) + 1] * (leaf.ndim - 2))
            for axis in range(2, leaf.ndim):
                leaf = leaf.take(source, axis)
            filled.append(leaf)
        family = self.design.distribution
        return Data(
            sites=sites and sites[0],
            quadratic=self.cast(Quadratic(*filled)),
            shift=self.cast(pad(self.shift, n_species, p)),
            limits=self.cast(pad(self.limits, None, p)),
            is_slope=(np.arange(p) >= self.n_own) & (np.arange(p) < len(self.scale)),
            present=np.arange(n_species) < self.design.n_species,
            active=np.arange(most) < count,
            terms=sites[1] if sites else self.terms and self.cast(self.terms.padded(0)),
            curves=self.curves and self.cast(Shrinkage.of(pad(self.curves.owners, None, p))),
            traits=self.traits and self.cast(self.traits._replace(values=pad(self.traits.values, n_species))),
            is_shared=np.arange(p) < family.n_dispersion if shares_dispersion(family) else None,
        )

    def penalty(self, kind: str, strength: float, curvature: np.ndarray) -> Penalty:
        """The lanes' penalty, from a strength and a curvature (K, d) that mean what they do in a plain fit."""
        _, count, p, _ = self.capacities
        weight = strength * self.design.n_species * (1 if kind == "bar" else self.unit)  # BAR has no units
        curvature = np.c_[np.ones((len(curvature), self.n_own)), curvature * self.unit**2]
        return Penalty(kind, *self.cast((weight, pad(curvature, count, p, fill=1))))

    def prior(self, prior: Prior) -> Prior:
        """A prior, filled up."""
        _, count, p, _ = self.capacities
        mean = pad(pad(prior.mean, count, fill="edge"), None, p)
        variance = pad(prior.variance, p, fill=1)
        return self.cast(Prior(mean, variance, pad(prior.log_weight, count), *prior[3:]))

    def trim_prior(self, prior: Prior, count: int) -> Prior:
        """One lane's prior in float64, with log weights that are normalised."""
        p = len(self.scale)
        mean, variance, log_weight, *rest = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), prior)
        log_mixing = log_weight[:count] - np.logaddexp.reduce(log_weight[:count])
        return Prior(mean[:count, :p], variance[:p], log_mixing, *rest)

    def trim_quadratic(self, quadratic: Quadratic, count: int) -> Quadratic:
        """One lane's quadratics in float64."""
        axes = np.arange(self.design.n_species), np.arange(count), self._places, self._places
        return Quadratic(*(leaf[np.ix_(*axes[: leaf.ndim])].astype(np.float64) for leaf in quadratic))

    def community(self, quadratic: Quadratic, prior: Prior) -> Community:
        """The species' posteriors and memberships, and the log-likelihood, from trimmed values."""
        return condition_all(quadratic, prior, self.shift, self.terms, self.traits)


def lay_out(
    survey: Survey, n_archetypes: int, bounds: tuple[np.ndarray, np.ndarray] | None
) -> tuple[Layout, Prior, Quadratic]:
    """A survey's layout, and where one archetype starts."""
    design = survey.design
    sites = survey.sites
    family = survey.family
    setup = set_up(family, sites)
    setup = jax.tree.map(lambda leaf: np.asarray(leaf, bool if leaf.dtype == bool else np.float64), setup)
    if (constant := starts.is_unfit(family, sites, setup.informative)).any():
        names = np.array(design.species_names or range(len(constant)), object)[constant]
        raise ValueError(
            f"Y is constant for the species {listed(names)}. They have no dispersion to estimate, and with "
            "hierarchical=True would distort that of the others. Leave them out."
        )
    if not setup.informative.any():
        raise ValueError("No species in Y varies between the sites, which leaves nothing to fit.")
    scale, limits = starts.find_units(setup, family.n_dispersion)
    if bounds is not None:
        n_own = sites.n_own(family)
        limits[:, n_own:] = np.stack(bounds) * design.scaling.x_scale / scale[n_own:]
    layout = Layout.of(design, scale, limits, n_archetypes)
    prior, quadratic = starts.first_guess(setup, scale, layout.shift, layout.terms)
    n_traits = 0 if design.traits is None else len(design.traits.scale)
    return layout, with_first_variances(prior, layout.curves, n_traits, layout.n_shifted), quadratic
