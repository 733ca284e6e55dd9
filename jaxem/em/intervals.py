"""Percentile intervals and tables, for the replicates of every bootstrap."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxem.base import text
from jaxem.base.numerics import is_traced
from jaxem.base.options import check_choice, check_level
from jaxem.base.status import Status, is_sound
from jaxem.em.result import term
from jaxem.errors import FitError

if TYPE_CHECKING:
    import pandas as pd

Statistic = Callable[[np.ndarray], np.ndarray]


class Intervals:
    """A base of replicates. `status` has an axis for them, and one for the responses if there are several."""

    __slots__ = ()
    status: np.ndarray
    _kind: Any

    @property
    def converged(self) -> np.ndarray:
        """Whether each replicate met its tolerance."""
        return (self.status if is_traced(self.status) else np.asarray(self.status)) == int(Status.CONVERGED)

    @property
    def n_failed(self) -> int:
        """How many replicates gave no usable estimate. Intervals and tables leave them out."""
        if is_traced(self.status):
            return jnp.count_nonzero(~is_sound(self.status))  # type: ignore[return-value]
        return int(np.count_nonzero(~np.asarray(is_sound(self.status))))

    def _parameters(self) -> dict[str, np.ndarray]:
        """The replicated estimates by name, each with the leading axes of `status`."""
        raise NotImplementedError

    def _labels(self, field: str) -> Sequence[Sequence[Any] | None]:
        """Names along each axis of one replicate of `field`; None, or a shorter list, for positions."""
        return ()

    def _headline(self) -> dict[str, Any]:
        return {}

    def _facts(self) -> dict[str, Any]:
        return {"n_boot": len(self.status), **self._headline(), "status": text.tally(self.status)}

    def _reduce(self, field: str, statistic: Statistic) -> Any:
        parameters = self._parameters()
        return self._over_sound(parameters[check_choice("field", field, parameters)], statistic)

    def _over_sound(self, values: np.ndarray, statistic: Statistic) -> np.ndarray:
        """Apply a statistic of axis 0 to the sound replicates; NaN for a response that has none."""
        if is_traced(self.status):  # shapes are fixed, so failed replicates stay, as NaN
            sound = is_sound(self.status).reshape(-1, *[1] * (values.ndim - 1))
            return statistic(jnp.where(sound, values, np.nan))  # type: ignore[arg-type]
        sound = np.asarray(is_sound(self.status))
        if not sound.any():
            raise FitError(f"No bootstrap replicate gave a usable estimate: {text.tally(self.status)}.")
        if sound.ndim == 1:
            return statistic(values[sound])
        blank = np.full_like(values[:2, 0], np.nan)
        return np.stack([statistic(values[ok, r] if ok.any() else blank) for r, ok in enumerate(sound.T)])

    def interval(self, field: str, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Percentile intervals over the replicates that did not fail.

        Args:
            field: The name of an estimate, such as "coef".
            level: The coverage, between 0 and 1.

        Returns:
            The lower and upper ends, each shaped like that field of the fit.
        """
        tail = (1 - check_level("level", level)) / 2
        quantile: Any = jnp.nanquantile if is_traced(self.status) else np.quantile
        lower = self._reduce(field, lambda values: quantile(values, tail, axis=0))
        return lower, self._reduce(field, lambda values: quantile(values, 1 - tail, axis=0))

    def table(self, level: float = 0.95) -> "pd.DataFrame":
        """One row an estimate: `parameter`, `term`, and the replicates' `mean`, `sd`, `lower` and `upper`."""
        import pandas as pd

        parts = []
        for field, values in self._parameters().items():
            lower, upper = self.interval(field, level)
            labels = [*self._labels(field), *[None] * values.ndim]
            terms = [
                term(i if names is None else names[i] for i, names in zip(at, labels, strict=False))
                for at in np.ndindex(values.shape[1:])
            ]
            mean = self._reduce(field, lambda v: v.mean(axis=0))
            sd = self._reduce(field, _sd)
            numbers = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
            columns = {name: np.ravel(value) for name, value in numbers.items()}
            parts.append(pd.DataFrame({"parameter": field, "term": terms, **columns}))
        return pd.concat(parts, ignore_index=True)

    def summary(self, level: float = 0.95) -> str:
        """The main facts and the top of `table(level)`, as text."""
        return text.summarise(self._kind, self._facts(), self.table(level))


def _sd(values: np.ndarray) -> np.ndarray:
    return values.std(axis=0, ddof=1) if len(values) > 1 else np.full_like(values[0], np.nan)
