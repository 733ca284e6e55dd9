"""Lanes of any design: each response's starts, replicates or folds, run together."""

import dataclasses
import functools

import jax
import numpy as np

from jaxem.base.devices import on_cpu
from jaxem.base.numerics import as_key, check_key
from jaxem.base.status import Status
from jaxem.base.types import KeyLike
from jaxem.em.resampling import check_replicates
from jaxem.em.result import Result, arrange, put, shift, take
from jaxem.em.runtime.lanes import Inputs, run_lanes
from jaxem.em.runtime.memory import check_fits
from jaxem.em.runtime.options import RunOptions
from jaxem.em.runtime.progress import Progress
from jaxem.errors import ConvergenceWarning, warn
from jaxem.mrash import sampling
from jaxem.mrash.arrangements.arrangement import Arrangement, Group, Vary
from jaxem.mrash.arrangements.rotated import RotatedArrangement
from jaxem.mrash.arrangements.rows import RowArrangement, Summarised, Varied
from jaxem.mrash.background import choose_run
from jaxem.mrash.designs.columns import ACCELERATOR_BLOCK
from jaxem.mrash.inputs.kinship import Kinship
from jaxem.mrash.inputs.sample import Sample
from jaxem.mrash.job import Lane, Regressions, Start
from jaxem.mrash.methods.gradient.optimiser import Optimizer
from jaxem.mrash.settings import Settings

# Results that are in the response's units, and in their square.
IN_UNITS = {
    "coef",
    "covariate_coef",
    "posterior_sd",
    "estimates",
    "background_coef",
    "row_coef",
    "effect_draws",
}
IN_SQUARES = {"sigma2", "background_variance", "sigma2_draws"}
# Vectors of coefficients among a problem's results.
VECTORS_IN_RESULT = 4
# Sweeps that stop at a gain of this many nats can end several nats short.
COARSE = 0.05


def check_results(n_runs: int, p: int, dtype: np.dtype, budget: int) -> None:
    """Refuse more runs than there is room for the results of."""
    size = n_runs * VECTORS_IN_RESULT * p * dtype.itemsize
    check_fits(size, budget, f"the results of {n_runs:,} runs", "ask for fewer runs a call")


class Batch:
    """Problem i is of response i % R. Its repeat, i // R, is a start, a replicate or a fold."""

    def __init__(
        self, arrangement: Arrangement, options: RunOptions, key: KeyLike, optimizer: Optimizer
    ) -> None:
        self.arrangement = arrangement
        self.options = options
        self.key = check_key(key)
        dtype = arrangement.sample.dtype
        self.model = arrangement.settings._whole_model(dtype, optimizer, np.asarray(options.tol, dtype))
        self._rounding = 0.0  # the largest gain that the lanes' precision could hide from a converged run

    @classmethod
    def of_rows(
        cls,
        sample: Sample,
        settings: Settings,
        options: RunOptions,
        key: KeyLike,
        optimizer: Optimizer,
        *,
        varied: Varied = None,
        summarised: Summarised | None = None,
        kinship: Kinship | None = None,
        is_lone: bool = False,
    ) -> "Batch":
        """The batch of a sample, with a background if the settings ask for one. `is_lone` promises one problem."""
        arguments = sample, settings, options.budget, check_key(key), varied, summarised
        arrangement = (
            RotatedArrangement(*arguments, kinship)
            if settings.polygenic
            else RowArrangement(*arguments, is_lone)
        )
        return cls(arrangement, options, key, optimizer)

    def solve(
        self, n_repeats: int, start: Start | None, vary: Vary | None = None, what: str = "replicate"
    ) -> Result:
        """Run all problems. Results are in the user's units, with the leading axes (repeat, response).

        Args:
            n_repeats: Problems for each response.
            start: Each response's starting values in the user's units, or None for the lasso path.
            vary: From repeats and responses to their data. Without it, repeats are restarts.
            what: What such a repeat is called in messages.
        """
        arrangement = self.arrangement
        count = n_repeats * arrangement.n_responses
        if arrangement.settings.polygenic:  # the engine sees only one group at a time
            check_results(count, arrangement.p, arrangement.sample.dtype, self.options.budget)
        ends = None
        with Progress(count, self.options.progress) as bar:
            for group in arrangement.groups(n_repeats, vary):
                if len(group.problems) == count:
                    ends = self._run(group, start, vary is None, n_repeats > 1, self.options)
                else:
                    found = self._run(
                        group, start, vary is None, n_repeats > 1, self.options.but(progress=False)
                    )
                    ends = put(_unfitted(found, count) if ends is None else ends, group.problems, found)
                    bar.update(len(group.problems))
                del group  # before the next one takes its memory
        if ends is None:
            raise ValueError(
                "Nothing is left to fit: every column of X is constant or fully explained by the covariates."
            )
        if vary is not None:
            check_replicates(ends.status, what, remedy=arrangement.settings._remedy)
        if self._rounding > max(COARSE, self.options.tol):
            warn(
                f"With so many rows, float32 hides gains in the ELBO of under {self._rounding:.1g} nats, so the fit "
                'may have stopped short. Call jax.config.update("jax_enable_x64", True) first, and pass float64 data.',
                ConvergenceWarning,
            )
        return arrange(ends, n_repeats, arrangement.n_responses)

    @property
    def _may_be_hasty(self) -> bool:
        """Whether to spare an accelerator the tests of each block. With `tol=0` a fall would go unnoticed."""
        has_many_blocks = not on_cpu() and self.arrangement.p > ACCELERATOR_BLOCK
        settings = self.arrangement.settings
        return has_many_blocks and self.options.accelerate and settings.tol > 0 and not settings._is_binary

    def _run(
        self, group: Group, start: Start | None, are_starts: bool, repeated: bool, options: RunOptions
    ) -> Result:
        """A group's ends. With a background each problem has two lanes: see `choose_run`."""
        settings = self.arrangement.settings
        runs = 2 if settings.polygenic else 1
        restarts = are_starts and repeated
        repeats, responses = np.divmod(group.problems, self.arrangement.n_responses)

        def make(lanes: np.ndarray) -> Lane:
            places, run = np.divmod(lanes, runs)
            return Lane(
                own=group.own(places),
                start=None if start is None else self._start(group, start, responses[places]),
                restart=repeats[places].astype(np.int32) if restarts else None,
                holds_tau=run == 0 if settings.polygenic else None,
            )

        job = Regressions(
            self.model,
            group.shared,
            as_key(self.key) if restarts else None,
            lasso_order=settings._has_lasso_order,
            textbook=settings.method == "em",
            detailed=are_starts,
            is_sampled=settings.method == "gibbs",
        )
        inputs = Inputs(runs * len(group.problems), make)
        # A binary trait's lanes each rotate a copy of X for a background, and gain nothing by keeping in step.
        width = 1 if settings._is_binary and settings.polygenic else group.width
        run = functools.partial(
            run_lanes, options=options, width=width, keep_trace=are_starts, lengths=group.lengths
        )
        if self._may_be_hasty:
            ends = run(
                dataclasses.replace(job, model=dataclasses.replace(self.model, _is_hasty=True)), inputs
            )
            if (failed := np.flatnonzero(np.isin(ends.status, (Status.DECREASED, Status.NON_FINITE)))).size:
                ends = put(ends, failed, run(job, Inputs(len(failed), lambda lanes: make(failed[lanes]))))
        else:
            ends = run(job, inputs)
        sizes = np.maximum(np.abs(ends.objective), ends.params.pop("_term_size"))
        if are_starts and settings.method != "gradient":
            size = sizes[ends.status == Status.CONVERGED].max(initial=0)
            self._rounding = max(self._rounding, float(np.finfo(sizes.dtype).eps * size))
        ends = shift(ends, ends.params.pop("_baseline").astype(np.float64))
        if settings.polygenic:
            chosen = choose_run(ends.objective.reshape(-1, 2), ends.status.reshape(-1, 2), settings._price)
            ends = take(ends, np.arange(0, inputs.n_lanes, 2) + chosen)
        if job.is_sampled:
            ends = sampling.sample(
                job, group, ends, self.arrangement.n_responses, settings, options, as_key(self.key)
            )
        with np.errstate(over="ignore", invalid="ignore"):  # a failed lane's values mean nothing
            return group.restore(_in_units(ends, self.arrangement.scales[responses]))

    def _start(self, group: Group, start: Start, responses: np.ndarray) -> Start:
        coef, mixing, sigma2, stretch = take(start, responses)
        scales = self.arrangement.scales[responses]
        coef = None if coef is None else group.pad(coef / scales[:, None])
        sigma2 = None if sigma2 is None else sigma2 / scales**2
        cast = functools.partial(np.asarray, dtype=self.arrangement.sample.dtype)
        return jax.tree.map(cast, Start(coef, mixing, sigma2, stretch))


def _in_units(ends: Result, scales: np.ndarray) -> Result:
    """From the lanes' units to the responses', in place, since replicates can fill much of the memory."""
    fields = ends.params
    for name in fields.keys() & IN_UNITS:
        fields[name] *= np.expand_dims(scales, tuple(range(1, fields[name].ndim)))
    for name in fields.keys() & IN_SQUARES:
        fields[name] = fields[name] * np.expand_dims(scales**2, tuple(range(1, fields[name].ndim)))
    return shift(ends, -fields["_dof"] * np.log(scales))


def _unfitted(like: Result, count: int) -> Result:
    """The ends of problems that have nothing to fit."""
    ends = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape[1:]), leaf.dtype), like)
    ends.objective[:] = -np.inf
    ends.status[:] = Status.DEGENERATE
    ends.trace[:] = np.nan
    ends.params["sigma2"][:] = np.nan
    ends.params["lfsr"][:] = 1
    return ends
