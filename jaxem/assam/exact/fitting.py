"""Exact SAM, started from asSAM's optima."""

import numpy as np

from jaxem.assam.exact.arrowhead import Limits
from jaxem.assam.exact.model import ExactData, ExactModel, ExactParams, prepare_exact
from jaxem.assam.search.lanes import Optimum, Quadratics
from jaxem.assam.survey.reading import Survey
from jaxem.em.result import stack
from jaxem.em.runtime.compiling import compiled
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.lanes import run_lanes
from jaxem.em.runtime.sizes import capacity, pad, trim
from jaxem.em.verdicts import keep_best
from jaxem.frontend.results import run_fields
from jaxem.glm import Family
from jaxem.glm.sites import Sites, padded

# The lowest rungs, for sites, species, own parameters, slopes and archetypes. Time is in proportion to their product.
LEAST = (128, 32, 1, 4, 4)
# From this many sites times species times archetypes, padding by a third costs more than a compilation.
MANY_CELLS = 2**20


class _FromStarts(Job):
    data: ExactData

    def begin(self, lane: ExactParams) -> tuple[ExactData, ExactParams]:
        return self.data, self.model.within(self.data, lane)


class ExactLayout:
    """Fills up the data and starts of one survey, or of its replicates, to the capacities of their lanes."""

    def __init__(self, family: Family, n_sites: int, quadratics: Quadratics, count: int) -> None:
        n_species, q = quadratics.species.own.shape
        self._true = n_sites, n_species, q, quadratics.species.theta.shape[1] - q, count
        fine_from = 0 if n_sites * n_species * count > MANY_CELLS else np.inf
        self._sizes = [
            capacity(*pair, rungs=2, fine_from=fine_from) for pair in zip(self._true, LEAST, strict=True)
        ]
        self._quadratics = quadratics
        self.model = ExactModel(family, self._sizes[-1])

    def params(self, own: np.ndarray, slopes: np.ndarray, mixing: np.ndarray) -> ExactParams:
        """Parameters as lanes take them."""
        _, J, Q, D, K = self._sizes
        own = pad(pad(own, J, fill="edge"), None, Q)
        return ExactParams(*self._quadratics.cast((own, pad(slopes, K, D), pad(mixing, K))))

    def data(self, sites: Sites, theta: np.ndarray, ridged: np.ndarray, free: np.ndarray | None) -> ExactData:
        """The data, from the species' own fits. `free` says which slopes may leave 0, (K, d); None for all."""
        _, n_species, q, d, count = self._true
        N, J, Q, D, K = self._sizes
        family = self.model.family
        bounds = self._quadratics.data.bounds
        limits = None
        if free is not None or bounds is not None:
            ends = (-np.inf, np.inf) if bounds is None else (trim(bounds.lower, d), trim(bounds.upper, d))
            ends = [pad(np.where(free is None or free, end, np.zeros((count, d))), K, D) for end in ends]
            limits = Limits(*self._quadratics.cast(ends))
        theta = pad(np.c_[pad(theta[:, :q], None, Q), pad(theta[:, q:], None, D)], J)
        sites = padded(sites, J, N, Q - family.n_dispersion, D)
        return prepare_exact(family, sites, theta, pad(ridged, J), limits, np.arange(J) < n_species)


def fit_exact(
    survey: Survey,
    quadratics: Quadratics,
    optima: list[Optimum],
    reference: Optimum,
    free: np.ndarray | None = None,
) -> tuple[Optimum, float]:
    """The best maximum of the true likelihood from these starts, and its value at `reference`.

    `free` says which slopes may move, (K, d). The others stay at 0.
    """
    n_species, q = reference.own.shape
    count, d = reference.slopes.shape
    layout = ExactLayout(survey.family, len(survey.sites.X), quadratics, count)
    model = layout.model
    data = layout.data(survey.sites, quadratics.species.theta, quadratics.species.ridged, free)

    def filled(start: Optimum) -> ExactParams:
        return layout.params(start.own, start.slopes, start.mixing)

    starts = stack(map(filled, optima))

    # One lane already fills the cache, so a wider batch would only wait for its slowest.
    best = keep_best(run_lanes(_FromStarts(model, data), starts, quadratics.options, width=1))

    def assess(params: ExactParams) -> tuple[np.ndarray, float]:
        posterior, loglik = compiled(ExactModel.assess)(model, data, params)
        return trim(posterior, n_species, count), float(trim(loglik, n_species).sum(dtype=np.float64))

    own, slopes, mixing = best.params
    found = trim(slopes, count, d), trim(own, n_species, q), trim(mixing, count)
    return Optimum(*found, *assess(best.params), run=run_fields(best)), assess(filled(reference))[1]
