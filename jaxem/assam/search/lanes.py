"""What the host's searches share: the species' fits in working form, and how their lanes are run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxem.assam.quadratic import steps
from jaxem.assam.quadratic.approximation import Data, estimate_curves
from jaxem.assam.quadratic.model import Model
from jaxem.assam.quadratic.penalties import Bounds
from jaxem.assam.search.sizes import Sizes, arrange, capacities
from jaxem.assam.species.result import StackedFit
from jaxem.assam.survey.design import SurveyDesign
from jaxem.assam.terms.shrinkage import Shrinkage
from jaxem.em.result import Result, shift
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.lanes import Inputs, run_lanes
from jaxem.em.runtime.memory import check_fits, format_bytes
from jaxem.em.runtime.options import RunOptions
from jaxem.em.runtime.sizes import pad, trim
from jaxem.em.step import State
from jaxem.frontend.results import run_fields
from jaxem.glm.special import Either

CRITERIA = ("bic", "bic_sites", "aic")

# On a CPU, up to this many lanes run one at a time: a batch would save less than it takes to compile.
FEW_LANES = 512
# A lane with this many bytes of temporaries fills the vector units by itself, however many lanes there are.
LARGE_LANE = 2**18
# A gain within this many roundings of the objective is noise.
ROUNDINGS = 4
# Arranging the quadratics holds about this many matrices for each species.
TABLES = 10


class Optimum(NamedTuple):
    """One fitted model, in float64 and on the working scale."""

    slopes: np.ndarray
    own: np.ndarray
    mixing: np.ndarray
    posterior: np.ndarray
    loglik: float
    run: dict[str, Any]  # n_iter, status, trace and starts

    def reorder(self, order: np.ndarray) -> "Optimum":
        """The same solution with only these archetypes, in this order."""
        return self._replace(
            slopes=self.slopes[order], mixing=self.mixing[order], posterior=self.posterior[:, order]
        )


class ArchetypeJob(Job):
    """Lanes that return their parameters, memberships and log-likelihood: on the job's data if it has any."""

    data: Data | None

    def finish(self, data: Data, state: State) -> PyTree:
        observed = data if self.data is None else dataclasses.replace(self.data, active=data.active)
        return state.params, *steps.e_step(observed, state.params)


@dataclasses.dataclass(frozen=True)
class Quadratics:
    """The species' quadratics as lanes see them, and the way back to a fit's numbers.

    Own parameters are measured from each species' estimate, and log-likelihoods from the sum of the species'
    maxima. Both are put back in float64, so that large constants cost float32 no digits.
    """

    species: StackedFit
    data: Data  # filled up to `sizes`
    sizes: Sizes
    bounds: tuple[np.ndarray, np.ndarray] | None  # in the user's units
    options: RunOptions

    @classmethod
    def of(
        cls,
        species: StackedFit,
        n_archetypes: int,
        bounds: tuple[np.ndarray, np.ndarray] | None,
        options: RunOptions,
        choose_sizes: Callable[[Sizes], Sizes] | None = None,
    ) -> "Quadratics":
        """Arrange a stacked fit for up to this many archetypes, at the usual `capacities` unless told otherwise."""
        theta, information, _ = (part.astype(np.float64) for part in species._peaks)
        q = species.n_own
        sizes = (choose_sizes or capacities)(Sizes(len(theta), q, theta.shape[1] - q, n_archetypes))
        needed = TABLES * sizes.species * (sizes.own + sizes.slopes) ** 2 * theta.itemsize
        detail = f"{format_bytes(needed)} for the species' information"
        check_fits(needed, options.budget, detail, "use fewer covariates")
        theta[:, :q] = 0
        dtype = jax.dtypes.canonicalize_dtype(species.theta.dtype)
        data = arrange(theta, information, q, sizes, dtype)
        if (curves := species.design.curves) is not None:
            shrinkage, variance = estimate_curves(theta, information, curves, q, _unit(species))
            shrinkage = Shrinkage.of(pad(shrinkage.owners, None, sizes.slopes).astype(dtype))
            data = dataclasses.replace(data, curves=shrinkage, curve_variance=variance.astype(dtype))
        data = dataclasses.replace(data, active=np.arange(sizes.archetypes) < n_archetypes)
        if bounds is not None:
            ends = np.asarray(np.stack(bounds) * species.design.scaling.x_scale, data.slopes.dtype)
            data = dataclasses.replace(data, bounds=Bounds(*pad(ends, None, sizes.slopes)))
        return cls(species, data, sizes, bounds, options)

    def model(self, start: str = "kmedoids") -> Model:
        """The model that the lanes run."""
        return Model(self.sizes.archetypes, start=start, solver="blocks")

    def with_count(self, n_archetypes: int) -> Data:
        """The data, for this many archetypes."""
        return dataclasses.replace(self.data, active=np.arange(self.sizes.archetypes) < n_archetypes)

    @functools.cached_property
    def n_observations(self) -> float:
        """Sites times species, counting each by its weight."""
        return count_observations(self.species.design, self.species.weights)

    @property
    def origin(self) -> np.ndarray:
        """What the lanes' own parameters are measured from."""
        return self.species._peaks[0][:, : self.species.n_own].astype(np.float64)

    @property
    def maxima(self) -> float:
        """What the lanes' log-likelihoods are measured from."""
        return float(self.species._peaks[2].sum(dtype=np.float64))

    def cast(self, tree: PyTree) -> PyTree:
        """Arrays in the working dtype."""
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.data.slopes.dtype), tree)

    def coef(self, slopes: np.ndarray) -> np.ndarray:
        """Slopes in the user's units."""
        return self.cast(within_bounds(slopes / self.species.design.scaling.x_scale, self.bounds))

    def params(self, slopes: np.ndarray, own: np.ndarray, mixing: np.ndarray) -> steps.Params:
        """A solution's parameters as lanes take them."""
        n_species, q, d, k = self.sizes
        return steps.Params(
            *self.cast((pad(slopes, k, d), pad(own - self.origin, n_species, q), pad(mixing, k)))
        )

    def run(self, job: ArchetypeJob, inputs: PyTree, driver: Callable[..., Result] = run_lanes) -> Result:
        """Run a job's lanes. Their objectives leave out the species' maxima."""
        alone = Inputs.of(inputs).n_lanes <= FEW_LANES or job.model.workspace(self.data) >= LARGE_LANE
        # The gaps are differences of numbers as large as `target`, so the objective is no finer than this.
        noise = ROUNDINGS * np.finfo(self.data.target.dtype).eps * np.linalg.norm(self.data.target)
        options = self.options.but(tol=self.options.tol and max(self.options.tol, float(noise)))
        return driver(job, inputs, options, width=1 if alone else None)

    def trim(self, ends: Result, count: int) -> Result:
        """Lanes' ends for `count` archetypes, without their padding and with the species' maxima."""
        (coef, own, mixing), membership, loglik = ends.params
        n_species, q = self.species.own.shape
        d = self.species.theta.shape[1] - q
        params = steps.Params(coef[:, :count, :d], own[:, :n_species, :q], mixing[:, :count])
        return shift(ends._replace(params=(params, membership[:, :count, :n_species], loglik)), self.maxima)

    def solution(self, end: Result) -> Optimum:
        """One trimmed lane's end, as `take_start` gives it."""
        params, membership, loglik = jax.tree.map(lambda leaf: leaf.astype(np.float64), end.params)
        own = params.own + self.origin
        loglik = float(loglik) + self.maxima
        if self.data.curves is not None:  # integrate the curves out
            d = params.coef.shape[1]
            information = np.tensordot(membership, trim(self.data.profile, membership.shape[1], d, d), axes=1)
            shrinkage = Shrinkage.of(self.data.curves.owners[:, :d].astype(np.float64))
            loglik -= float(
                shrinkage.total_cost(self.data.curve_variance, params.coef, information, _unit(self.species))
            )
        return Optimum(params.coef, own, params.mixing, membership.T, loglik, run_fields(end))

    def scores(self, solution: Optimum) -> dict[str, Any]:
        """A solution's log-likelihood, its degrees of freedom and each of `CRITERIA`."""
        shared = count_shared(self.species.design, solution.slopes)
        df = self.species.n_obs * int(self.species.n_own_df) + shared
        return criteria(solution.loglik, df, self.species.n_obs, self.n_observations)


def _unit(species: StackedFit) -> float:
    family = species.design.distribution
    dispersion: Either = species.theta.T[: family.n_dispersion]
    return float(np.mean(family.unit(dispersion)))


def count_shared(design: SurveyDesign, slopes: np.ndarray) -> int:
    """The archetypes' parameters: slopes that are not 0, weights and each smooth's variance; and any cutpoints."""
    n_smooths = 0 if design.curves is None else len(design.curves)
    return (
        int(np.count_nonzero(slopes[:, : design.n_lines])) + len(slopes) - 1 + n_smooths + design.n_cutpoints
    )


def within_bounds(coef: np.ndarray, bounds: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
    """Coefficients in the user's units, where rounding must not carry one past its bound."""
    return coef if bounds is None else np.clip(coef, *bounds)


def count_observations(design: SurveyDesign, weights: Either) -> float:
    """Sites times species, counting each by its weight."""
    each = design.n_sites if weights is None else weights.sum(axis=1, dtype=np.float64).mean()
    return float(each * design.n_species)


def criteria(loglik: float, df: int, n_species: int, n_observations: float) -> dict[str, Any]:
    """The log-likelihood, its degrees of freedom and each of `CRITERIA`."""
    costs = float(np.log(n_species)), float(np.log(n_observations)), 2
    found = {name: df * cost - 2 * loglik for name, cost in zip(CRITERIA, costs, strict=True)}
    return {"loglik": loglik, "df": df, **found}
