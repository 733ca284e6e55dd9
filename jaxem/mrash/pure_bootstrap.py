"""Mr.ASH's bootstraps as one pure function, for use inside `jit`, `vmap` and simulation studies."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxem.base.numerics import full_precision
from jaxem.base.options import check_choice, check_flag, check_runs
from jaxem.base.types import KeyLike
from jaxem.em.nesting import map_lanes
from jaxem.em.resampling import Replicates, resample_rows
from jaxem.em.runtime.compiling import jitted
from jaxem.errors import DataWarning, warn
from jaxem.mrash.designs.design import inverse, root
from jaxem.mrash.designs.preparing import Preparation, as_arrays, as_scale, prepare_columns
from jaxem.mrash.pure import Solver, solve_rows
from jaxem.mrash.resampling import PAIRS_COLUMNS_PER_ROW
from jaxem.mrash.solutions import FullSolution, Solution


def solve_bootstrap(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    *,
    key: KeyLike,
    n_boot: int = 200,
    resample: str = "residual",
    method: str = "accelerated",
    init: str | ArrayLike = "lasso",
    polygenic: bool = False,
    covariates: Float[ArrayLike, "n c"] | None = None,
    n_starts: int = 1,
    standardize: bool = False,
    prior_scale: Float[ArrayLike, " p"] | None = None,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    memory_budget: float | str | None = None,
) -> tuple[Solution | FullSolution, Replicates]:
    """`solve`, and the bootstrap of its solution, with no host call. Check `status` and `n_failed`.

    As in `bootstrap`, each replicate starts afresh, from one lasso path or from zero. The arguments that are not
    listed here are those of `solve`.

    Args:
        X: The predictors.
        y: The response.
        key: An int or a JAX key. In a study, split it from the replicate's key.
        n_boot: How many replicates.
        resample: `"residual"` or `"pairs"`, the `method` of `bootstrap`.
        memory_budget: Bytes, or a size such as `"2 GB"`, for the replicates that run at once.

    Returns:
        The solution, and replicates whose `params` is a dict of its estimates, as in `boot.interval("coef")`.
    """
    n_boot = check_runs("n_boot", n_boot)
    resample = check_choice("resample", resample, ("residual", "pairs"))
    X, y, covariates, _ = as_arrays(X, y, covariates, None)
    n, p = X.shape
    solver = Solver.of(p, X.dtype, method, init, n_starts, key, tol, max_iter, polygenic=polygenic)
    columns = p if covariates is None else p + covariates.size // n
    if resample == "pairs" and columns >= PAIRS_COLUMNS_PER_ROW * n:
        warn(
            f"With {columns} columns and {n} rows, a pairs bootstrap repeats rows that the model then fits "
            'too closely, so sigma2 and the intervals are wrong. Use resample="residual".',
            DataWarning,
        )
    options = {"intercept": True, "standardize": standardize, "polygenic": check_flag("polygenic", polygenic)}
    scale = as_scale(prior_scale, p, X.dtype)
    fit, replicates = _bootstrap(solver, X, y, covariates, scale, options, n_boot, resample, memory_budget)
    ends = replicates._asdict()
    objective, n_iter, status = (ends.pop(name) for name in ("elbo", "n_iter", "status"))
    return fit, Replicates(ends, objective, n_iter, status)


@jitted
@full_precision
def _bootstrap(
    solver: Solver,
    X: Array,
    y: Array,
    covariates: Array | None,
    prior_scale: Array | None,
    options: dict[str, bool],
    n_boot: int,
    resample: str,
    memory_budget: float | str | None,
) -> tuple[Solution | FullSolution, Solution | FullSolution]:
    n = len(X)
    preparation = prepare_columns(X, covariates, None, prior_scale, **options)
    fit = solve_rows(solver, preparation.data(y))
    fitted = fit.predict(X, covariates=covariates) if isinstance(fit, FullSolution) else fit.predict(X)
    # A fit's own residuals are too small, most of all when p > n, so they are rescaled to its σ².
    residuals = y - fitted
    residuals *= root(fit.sigma2 * inverse(jnp.mean(residuals**2)))

    def replicate(number: Array) -> Solution | FullSolution:
        key = jax.random.fold_in(solver.key, number)
        if resample == "pairs":
            data = prepare_columns(
                X, covariates, resample_rows(key, n, X.dtype), prior_scale, **options
            ).data(y)
        else:
            drawn = fitted + residuals[jax.random.randint(key, (n,), 0, n, jnp.int32)]
            if options["polygenic"]:
                drawn += _background_error(preparation, X, fit, jax.random.fold_in(key, 1))
            data = preparation.data(drawn)
        return solve_rows(solver.afresh(), data)

    return fit, map_lanes(replicate, n_boot, memory_budget)


def _background_error(
    preparation: Preparation, X: Array, fit: FullSolution, key: PRNGKeyArray
) -> Float[Array, " n"]:
    """A posterior draw of the background less its mean, which alone is too smooth to give a replicate the fit's τ.

    It is distributed as the error made in estimating a draw from the prior (Matheron's rule).
    """
    design = preparation.design
    assert design.background is not None and preparation.scales is not None
    p = X.shape[1]
    tau = fit.background_variance / fit.sigma2
    normals = jax.random.normal(key, (p + len(design.background.eigenvalues),), X.dtype)
    effects = root(tau) * normals[:p]
    estimated = design.transposed(
        tau * design.background.weights(tau) * (design.times(effects) + normals[p:])
    )
    return jnp.sqrt(fit.sigma2) * (X @ (preparation.scales * (effects - estimated)))
