"""What the front doors share: restarts, the bootstrap and standard errors, reported in the user's units."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxem import em
from jaxem.base.numerics import full_precision
from jaxem.base.options import check_runs
from jaxem.base.types import FloatOrArray, KeyLike
from jaxem.classic.common.digest import check_same_data
from jaxem.em import information
from jaxem.em.multistart import run_restarts
from jaxem.em.resampling import Replicates, resample
from jaxem.em.runtime.compiling import compiled
from jaxem.em.runtime.options import RunOptions
from jaxem.em.verdicts import warn_unconverged
from jaxem.frontend import results

# For mixtures. Finds, nine times in ten, an optimum that one start in seven reaches.
N_STARTS = 16
# Every bootstrap's defaults: the error that they leave in a replicate is far below the replicates' spread.
REPLICATE_OPTIONS = RunOptions(tol=1e-6, max_iter=1000, accelerate=True)


class Unit(NamedTuple):
    """A value in the standardised problem is `shift + scale * value` in the user's units."""

    scale: FloatOrArray = 1.0
    shift: FloatOrArray = 0.0

    def to_user(self, value: ArrayLike) -> Any:
        return self.shift + self.scale * np.asarray(value, np.float64)

    def from_user(self, value: Any) -> Any:
        return (value - self.shift) / self.scale


@full_precision
def _estimates(model: Any, data: PyTree, params: PyTree, batched: bool) -> dict[str, Any]:
    if batched:  # one at a time, since a model may take a pass over its data here
        return jax.lax.map(lambda one: model.estimates(data, one), params)
    return model.estimates(data, params)


def count_starts(n_starts: int | None, init: object, default: int) -> int:
    """The number of starts: one for a user who gives a start and asks for no more."""
    return check_runs("n_starts", (default if init is None else 1) if n_starts is None else n_starts)


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model and its standardised data.

    A fit's estimates are the fields of the model's parameters, or what its `estimates(data, params)` returns.

    Attributes:
        n_obs: The total weight of the rows.
        digest: What tells these data from others.
        units: The unit of each estimate that has one, and of the "objective".
    """

    model: Any
    data: PyTree
    dtype: np.dtype
    n_obs: float
    digest: np.ndarray
    units: Mapping[str, Unit] = dataclasses.field(default_factory=dict)

    def unit(self, name: str) -> Unit:
        return self.units.get(name, Unit())

    def cast(self, params: PyTree) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.dtype), params)

    def estimates(self, params: PyTree, *, batched: bool = False) -> dict[str, Any]:
        """The estimates by name, in the user's units."""
        values = self._derive(params, batched) if hasattr(self.model, "estimates") else params._asdict()
        return results.plain({name: self.unit(name).to_user(value) for name, value in values.items()})

    def _derive(self, params: PyTree, batched: bool) -> dict[str, Any]:
        return compiled(_estimates)(self.model, self.data, params, batched)

    def _resample(
        self, params: PyTree, n_boot: int, key: KeyLike, method: str, options: RunOptions
    ) -> Replicates:
        return resample(self.model, self.data, self.cast(params), n_boot, key, method, options)

    def run(self, init: PyTree, n_starts: int, key: KeyLike, options: RunOptions) -> em.Result:
        """The best of the starts, with objectives in the user's units. Warns if it did not converge."""
        result = run_restarts(self.model, self.data, n_starts, key, self.cast(init), options)
        warn_unconverged(result.status)
        return self.rescale(result)

    def rescale(self, result: em.Result) -> em.Result:
        """A best start, with objectives in the user's units."""
        convert = self.unit("objective").to_user
        starts = result.starts
        assert starts is not None
        return result._replace(
            objective=float(convert(result.objective)),
            trace=convert(result.trace),
            starts=starts._replace(objective=convert(starts.objective)),
        )

    def fields(self, result: em.Result) -> dict[str, Any]:
        """The fields that every fit has, and the estimates."""
        data = {"n_obs": self.n_obs, "_digest": self.digest}
        return {**data, **results.run_fields(result), **self.estimates(result.params)}

    def replicate(
        self, params: PyTree, n_boot: int, method: str, key: KeyLike, options: Mapping[str, Any]
    ) -> dict[str, Any]:
        """The fields of a bootstrap: each replicate's status and estimates."""
        replicates = self._resample(params, n_boot, key, method, REPLICATE_OPTIONS.but(**options))
        return {"status": replicates.status, **self.estimates(replicates.params, batched=True)}

    def standard_errors(self, params: PyTree) -> dict[str, Any]:
        """The standard error of each estimate, in the user's units."""
        of = getattr(self.model, "estimates", None)
        errors, distance = compiled(information.delta_method)(self.model, self.data, self.cast(params), of)
        errors = errors._asdict() if of is None else errors
        errors = {name: self.unit(name).scale * np.asarray(value, float) for name, value in errors.items()}
        information.report(errors, distance)
        return results.plain(errors)

    def check_same_data(self, fit: Any) -> None:
        """Catch the usual slip of handing a fit other data, or the same rows without their weights."""
        if not np.isclose(fit.n_obs, self.n_obs, rtol=1e-6, atol=0):
            raise ValueError(
                f"The fit was made on {fit.n_obs:.10g} observations, but these data have {self.n_obs:.10g}. "
                "Pass the same data and sample_weight as to fit."
            )
        check_same_data(fit._digest, self.digest)
