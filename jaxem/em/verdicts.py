"""What every caller does with lanes that have ended: pick the best start, refuse failure, and warn."""

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxem.base.status import Status, count_statuses, is_sound
from jaxem.base.types import AnyArray
from jaxem.em.result import Result, Starts
from jaxem.errors import ConvergenceWarning, FitError, warn

MORE_ITERATIONS = " Raise max_iter, or loosen tol."
_CAUSES = {
    Status.NON_FINITE: "non_finite: the objective or a parameter turned NaN or infinite; check the data's "
    "values and scale, and the start",
    Status.DECREASED: "decreased: a step lowered the objective; check that the M-step maximises what the "
    "E-step reports, or use float64",
    Status.DEGENERATE: "degenerate: the data cannot support the model; try fewer components or more starts",
}


def rank_starts(
    objective: Float[AnyArray, "... starts"], status: Int[AnyArray, "... starts"]
) -> Int[AnyArray, "... starts"]:
    """Indices along the last axis: the sound starts from the highest objective down, then the failed ones."""
    xp = objective.__array_namespace__()
    return xp.argsort(xp.where(is_sound(status), -objective, np.inf), axis=-1, stable=True)


def take_start(ends: Result, index: Int[AnyArray, "..."]) -> Result:
    """One start of each problem with all its own fields, and how every start ended. Starts are the last axis."""
    at = (*np.indices(np.shape(index), sparse=True), index)
    chosen = jax.tree.map(lambda leaf: leaf[at].copy(), ends)
    return chosen._replace(starts=Starts(ends.objective, ends.status, ends.n_iter))


def keep_best(ends: Result) -> Result:
    """Each problem's best sound start. If all starts of all problems failed, and are not traced, it raises."""
    if isinstance(ends.status, np.ndarray):
        require_sound(ends.status)
    return take_start(ends, rank_starts(ends.objective, ends.status)[..., 0])


def require_sound(status: np.ndarray, what: str = "start") -> None:
    """Raise `FitError`, with the causes, unless at least one run is sound."""
    if not is_sound(status).any():
        causes = ". ".join(cause for code, cause in _CAUSES.items() if (status == code).any())
        raise FitError(f"Every {what} failed ({count_statuses(status)}). {causes}.")


def warn_unconverged(
    status: Int[AnyArray, "..."], many: str = "runs", note: str = "", remedy: str = MORE_ITERATIONS
) -> None:
    """Give one `ConvergenceWarning` if the fit, or any of an array of `many`, stopped short."""
    codes = np.asarray(status)
    short = codes[codes != Status.CONVERGED]
    if not short.size:
        return
    if codes.ndim:
        message = f"{short.size} of {codes.size} {many} did not converge ({count_statuses(short)})."
    else:
        message = f"The fit did not converge (status: {Status(int(codes))})."
    warn(message + note + (remedy if (short == Status.MAX_ITER).any() else ""), ConvergenceWarning)
