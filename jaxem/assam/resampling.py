"""The parametric bootstraps of a species archetype model. Every replicate is a lane."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxem.assam import steps
from jaxem.assam.approximation import Data, approximate
from jaxem.assam.fitting import MAX_ITER, TOL
from jaxem.assam.matching import match
from jaxem.assam.model import Model
from jaxem.assam.penalties import Penalty
from jaxem.assam.problem import ArchetypeJob, Control, Problem
from jaxem.assam.replicates import Bootstrap
from jaxem.assam.result import Fit
from jaxem.em.numerics import as_key
from jaxem.em.resampling import report_replicates
from jaxem.em.status import is_sound
from jaxem.io.options import check_choice, check_count


class _Fast(ArchetypeJob):
    truth: steps.Params
    penalty: Penalty | None
    key: PRNGKeyArray

    def draw(self, key: PRNGKeyArray) -> Data:
        return self.model.simulate(self.data, self.truth, key)

    def begin(self, lane: Any) -> tuple[Data, steps.Params]:
        data = self.draw(jax.random.fold_in(self.key, lane))
        if self.penalty is None:
            return data, self.truth
        # A step without the penalty first, or the fit's zeros would stay and the selection never vary.
        start = self.model.m_step(data, steps.e_step(data, self.truth)[0], self.truth)
        return dataclasses.replace(data, penalty=self.penalty), start


class _RefittingModel(Model):
    """Tells the engine of the memory that a lane needs to fit the species again."""

    refit_bytes: int = eqx.field(static=True)

    def __init__(self, n_archetypes: int, refit_bytes: int) -> None:
        super().__init__(n_archetypes, solver="blocks")
        self.refit_bytes = refit_bytes

    def workspace(self, data: Any) -> int:
        return super().workspace(data) + self.refit_bytes


class _Full(_Fast):
    refit: Any
    origin: Float[Array, "J q"]

    def draw(self, key: PRNGKeyArray) -> Data:
        first, second = jax.random.split(key)
        n_species, q = self.origin.shape
        archetype = jax.random.choice(first, self.model.n_archetypes, (n_species,), p=self.truth.mixing)
        theta = jnp.concatenate([self.origin + self.truth.own, self.truth.coef[archetype]], axis=1)
        fits = self.refit(theta, second)
        data = approximate(fits.theta, fits.information, self.data.maxima, q)
        return dataclasses.replace(data, own=data.own - self.origin, bounds=self.data.bounds)


def bootstrap(
    fit: Fit,
    X: Any = None,
    *,
    n_boot: int = 200,
    method: str = "fast",
    offset: Any = None,
    trials: Any = None,
    species_effects: Any = None,
    coordinates: Any = None,
    key: Any = 0,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Bootstrap:
    """Simulate communities from a fit and refit each, for intervals.

    A replicate gives every species a random archetype, drawn from the fit's weights. It keeps the fit's K,
    bounds, penalty and strength, and its archetypes are matched to the fit's. Its memberships are those of
    the *observed* species under its parameters.

    Args:
        fit: From `fit` or `select`. Replicates of an exact fit are drawn from it, and refitted by asSAM.
        X: The fit's covariates. Only the full bootstrap needs them.
        n_boot: How many replicates.
        method: `"fast"` draws the species' estimates from their normal approximations. `"full"` simulates
            the responses and fits the species again, which also captures the approximation's error.
        offset: For the full bootstrap, as given to the fit.
        trials: Likewise.
        species_effects: Likewise.
        coordinates: Likewise.
        key: An int or a JAX key.
        tol: As in `fit`.
        max_iter: As in `fit`.
        progress: As in `fit`.
        memory_budget: As in `fit`.

    Raises:
        FitError: Every replicate failed. If only some fail or stop early, one warning counts them.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a result of assam.fit or assam.select, got {type(fit).__name__}.")
    n_boot, method = check_count("n_boot", n_boot), check_choice("method", method, ("fast", "full"))
    if method == "full" and X is None:
        raise ValueError('method="full" simulates the survey again, so it needs X: bootstrap(fit, X, ...).')

    problem = Problem.of(fit.species, fit.bounds, Control(tol, max_iter, progress, memory_budget))
    slopes, _ = fit._archetypes()
    penalty = None
    if fit.penalty is not None and fit.strength is not None:
        penalty = Penalty(fit.penalty, *problem.cast((fit.strength * problem.n_species, fit.curvature)))
    model, truth = Model(fit.n_archetypes, solver="blocks"), problem.params(slopes, fit.own, fit.mixing)
    job = _Fast(model, problem.data, truth, penalty, as_key(key))
    if method == "full":
        refit = fit.species.resampler(
            X, offset=offset, trials=trials, species_effects=species_effects, coordinates=coordinates
        )
        model = _RefittingModel(fit.n_archetypes, refit.workspace)
        job = _Full(model, problem.data, truth, penalty, job.key, refit, problem.cast(problem.origin))
    lanes = problem.run(job, np.arange(n_boot, dtype=np.int32), keep_trace=False)
    report_replicates(lanes.status)

    params, membership, _ = lanes.output
    order = np.tile(np.arange(fit.n_archetypes), (n_boot, 1))
    for replicate in np.flatnonzero(is_sound(lanes.status)):
        order[replicate] = match(params.coef[replicate], slopes)
    matched = np.arange(n_boot)[:, None], order
    return Bootstrap(
        coef=problem.coef(params.coef[matched]),
        mixing=params.mixing[matched],
        posterior=np.ascontiguousarray(membership[matched].mT),
        own=problem.cast(params.own + problem.origin),
        method=method,
        status=lanes.status,
        n_iter=lanes.n_iter,
        design=fit.design,
        field=fit.field,
    )
