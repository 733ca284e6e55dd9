"""The front door of the normal means problem."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxem.ash import inputs
from jaxem.ash.model import Data, prepare
from jaxem.ash.padding import Padded, estimates_capacity, pad_prior
from jaxem.ash.result import Fit, Posteriors, tail_means
from jaxem.base.numerics import as_key
from jaxem.base.options import check_positive, check_runs
from jaxem.base.status import is_sound
from jaxem.base.types import ColumnLike, KeyLike, TableLike
from jaxem.em.result import Result, arrange, shift
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.lanes import Inputs, run_lanes
from jaxem.em.runtime.options import RunOptions
from jaxem.em.runtime.sizes import pad, trim
from jaxem.em.verdicts import keep_best, warn_unconverged
from jaxem.errors import DataWarning, warn
from jaxem.frontend.aligning import as_weights
from jaxem.frontend.columns import check_grid
from jaxem.frontend.results import plain, run_fields
from jaxem.frontend.tables import working_dtype

# Under the widest component an estimate this many sds out has a probability below 1e-15.
_BEYOND_GRID = 8.0


class _Problems(Job):
    """A lane is one start of one problem, with its data. So one program serves any number of problems."""

    weights: Float[np.ndarray, " J"]
    null_weight: Float[np.ndarray, ""]
    key: PRNGKeyArray

    def begin(self, lane: tuple[Array, ...]) -> tuple[Data, Array]:
        estimates, errors, given, grid, start = lane
        data = prepare(estimates, errors, grid, null_weight=self.null_weight, sample_weight=self.weights)
        drawn = self.model.init(data, jax.random.fold_in(self.key, start))
        return data, jnp.where(start == 0, given, drawn)


def _solve(
    problems: Posteriors,
    weights: np.ndarray,
    null_weight: float,
    n_starts: int,
    key: KeyLike,
    options: RunOptions,
) -> Result:
    """How every start of every problem ends. `problems.mixing` holds the first starts."""
    n_problems, n_estimates = problems.estimates.shape
    n_components = problems.grid.shape[1]
    n_padded = estimates_capacity(n_estimates)
    dtype = problems.estimates.dtype

    def make(lanes: np.ndarray) -> tuple[np.ndarray, ...]:
        rows, starts = np.divmod(lanes.astype(np.int32), n_starts)
        estimates, errors, mixing, grid = (part[rows] for part in problems[:4])
        return pad(estimates, None, n_padded), pad(errors, None, n_padded), *pad_prior(mixing, grid), starts

    model = Padded(np.int32(n_estimates), np.int32(n_components))
    job = _Problems(model, pad(weights.astype(dtype), n_padded), np.asarray(null_weight, dtype), as_key(key))
    ends = run_lanes(job, Inputs(n_problems * n_starts, make), options)
    return arrange(ends._replace(params=trim(ends.params, None, n_components)), n_problems, n_starts)


def fit(
    estimates: TableLike,
    standard_errors: TableLike | float,
    *,
    grid: ColumnLike | None = None,
    null_weight: float = 10.0,
    sample_weight: ColumnLike | None = None,
    init: Fit | TableLike | None = None,
    n_starts: int = 1,
    key: KeyLike = 0,
    tol: float = 1e-5,
    max_iter: int = 100,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Fit:
    """Shrink estimates towards zero under a prior that is learnt from them.

    The weights `mixing` maximise the marginal likelihood of the model

        estimate_j ~ N(b_j, se_j²)        b_j ~ Σ_k mixing_k N(0, grid_k)

    Args:
        estimates: Shape (J,), or (J, R) for R separate problems. Every field then gains a leading R axis.
        standard_errors: The same shape, or (J,) or one number for all. An estimate whose standard error is 0
            stands as it is; one whose standard error is infinite or NaN gets the prior. Neither kind
            informs the prior.
        grid: The prior's variances, increasing; 0 is the point mass. By default each problem gets 0 and 31
            variances that span its estimates.
        null_weight: At least 1. It adds (null_weight − 1) log mixing[0] to the log-likelihood, which keeps
            false discovery rates conservative. 1 is plain maximum likelihood.
        sample_weight: How many times each row counts.
        init: Starting weights, or an earlier fit's. The default is uniform.
        n_starts: Further starts are random. The problem is concave, so they only confirm the first.
        key: An int or a JAX key, for those starts.
        tol: Stop when the penalised log-likelihood is provably this near its maximum.
        max_iter: The most Newton steps. About ten are usual.
        progress: Whether long work shows a bar. By default it does in a terminal or notebook.
        memory_budget: Bytes, or a size such as `"2 GB"`. The default is half of the memory.

    Returns:
        The prior and each effect's posterior.

    Raises:
        ValueError: An argument is not valid, or no estimate can inform the prior. If that holds for only
            some problems, they get the status `DEGENERATE` and NaN results.

    Examples:
        >>> from jaxem import ash
        >>> fit = ash.fit([0.3, -0.8, 0.1, 1.2, -0.4, 6.0], 1.0)
        >>> print(fit.posterior_mean.round(1))
        [ 0.  -0.   0.   0.  -0.   5.8]

    References:
        Stephens (2017). False discovery rates: a new deal. Biostatistics 18, 275–294.

        Kim, Carbonetto, Stephens and Anitescu (2020). A fast algorithm for maximum likelihood estimation of
        mixture proportions using sequential quadratic programming. Journal of Computational and Graphical
        Statistics 29, 261–273.
    """
    table, error_table = inputs.read_estimates(estimates, standard_errors)
    weights = as_weights(sample_weight, table)
    if check_positive("null_weight", null_weight) < 1:
        raise ValueError(f"null_weight must be at least 1, which is no penalty; got {null_weight}.")
    n_starts = check_runs("n_starts", n_starts)
    dtype = working_dtype(table, error_table)

    values = np.array(table.values.T, np.float64, order="C")
    errors = np.array(np.broadcast_to(error_table.values.T, values.shape), np.float64, order="C")
    used = inputs.is_informative(errors) & (weights > 0)
    if not used.any():
        raise ValueError(
            "standard_errors has no positive, finite value in a weighted row, so nothing informs the prior."
        )
    unit = inputs.choose_units(errors)
    inputs.check_range("standard_errors", errors / unit, dtype, also_small=True)
    inputs.check_range("estimates", np.where(inputs.is_informative(errors), values, 0) / unit, dtype)
    if grid is None:
        grid = inputs.automatic_grid(values / unit, errors / unit, used) * unit**2
    else:
        grid = np.tile(check_grid(grid), (len(values), 1))
        inputs.check_range("The square root of grid", np.sqrt(grid) / unit, dtype)
        _warn_if_narrow(values[used] / np.hypot(errors[used], np.sqrt(grid[0, -1])))
    if isinstance(init, Fit):
        init = np.nan_to_num(init.mixing, nan=1)  # a problem that failed starts afresh
    start = inputs.read_start(np.ones(grid.shape) if init is None else init, grid.shape)

    posteriors = Posteriors.of(values, errors, start, grid, dtype)
    options = RunOptions(tol, max_iter, False, progress, memory_budget)
    ends = _solve(posteriors, weights, null_weight, n_starts, key, options)
    # Densities were taken in each problem's own units.
    result = keep_best(shift(ends, (used @ -weights)[:, None] * np.log(unit)))

    mixing = np.where(is_sound(result.status)[:, None], result.params, np.nan)
    summary, log_marginal = posteriors._replace(mixing=mixing).summarise()
    loglik = np.where(used, log_marginal, 0) @ weights
    fields = {
        "estimates": values,
        "standard_errors": errors,
        "mixing": mixing,
        "grid": grid,
        "loglik": np.where(is_sound(result.status), loglik, np.nan),
        "n_obs": used @ weights,
        "posterior_mean": np.where(errors == 0, values, summary.mean),
        "posterior_sd": summary.sd,
        "lfsr": summary.lfsr,
        "lfdr": summary.lfdr,
        "qvalue": tail_means(np.asarray(summary.lfdr), weights),
        "svalue": tail_means(np.asarray(summary.lfsr), weights),
    }
    several = len(values) > 1
    if not several:
        fields, result = jax.tree.map(lambda leaf: leaf[0], (fields, result))
    warn_unconverged(result.status, "problems")
    return Fit(
        **plain(fields),
        **run_fields(result),
        null_weight=float(null_weight),
        feature_names=None if table.rows is None else tuple(map(str, table.rows.tolist())),
        response_names=table.columns if several else None,
    )


def _warn_if_narrow(scores: np.ndarray) -> None:
    if count := np.count_nonzero(np.abs(scores) > _BEYOND_GRID):
        warn(
            f"grid is too narrow: {count} estimate(s) lie up to {np.abs(scores).max():.3g} sds out under its "
            "widest variance, and will be shrunk too far. Add wider variances, or leave grid=None.",
            DataWarning,
        )
