"""Linkage of two loci with dominant alleles, from the four phenotypes of an intercross.

The classes AB, Ab, aB and ab have the probabilities (2 + ψ, 1 − ψ, 1 − ψ, ψ) / 4, where ψ = (1 − r)² and r is
the recombination fraction.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from jaxem.base.keywords import forwards
from jaxem.base.types import AnyArray, FloatOrArray, KeyLike, TableLike
from jaxem.classic.common.counts import multinomial_loglik
from jaxem.classic.common.fitting import count_starts
from jaxem.classic.common.mixtures import logit, ratio
from jaxem.classic.common.tables import TableModel, Tables, TablesFit, prepare
from jaxem.em.runtime.options import RunOptions
from jaxem.frontend import results
from jaxem.frontend.columns import check_probabilities

__all__ = ["Bootstrap", "Fit", "Model", "Params", "bootstrap", "fit", "prepare", "standard_errors"]


class Params(NamedTuple):
    """Four times the probability of the double recessive."""

    psi: Float[AnyArray, ""]


class Model(TableModel):
    """The linkage model's steps, for `jaxem.em`."""

    classes: ClassVar[tuple[str, ...]] = ("AB", "Ab", "aB", "ab")

    def probabilities(self, params: Params) -> Float[Array, " 4"]:
        return jnp.stack([2 + params.psi, 1 - params.psi, 1 - params.psi, params.psi]) / 4

    def init(self, data: Array, key: PRNGKeyArray) -> Params:
        return Params(jax.random.uniform(key, (), jnp.float32, 0.1, 0.9).astype(data.dtype))

    def e_step(self, data: Array, params: Params) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The expected part of the first class that has probability ψ / 4, and the log-likelihood."""
        return data[0] * params.psi / (2 + params.psi), multinomial_loglik(data, self.probabilities(params))

    def m_step(self, data: Array, stats: Float[Array, ""], params: Params) -> Params:
        """ψ is then a binomial proportion."""
        return Params(ratio(stats + data[3], stats + data[3] + data[1] + data[2], params.psi))

    def estimates(self, data: Array, params: Params) -> dict[str, Array]:
        return {"psi": params.psi, "recombination": 1 - jnp.sqrt(params.psi)}

    def to_free(self, params: Params) -> Array:
        return logit(params.psi)

    def from_free(self, free: Array) -> Params:
        return Params(jax.nn.sigmoid(free))


@results.record("linkage.Fit")
class Fit(TablesFit):
    """The linkage of two loci. With many tables, every field has a leading axis for them.

    Attributes:
        psi: ψ, which is 1/4 for loci that are not linked.
        recombination: 1 − √ψ, for parents in coupling (AB/ab). A value above 1/2 suggests repulsion, where
            the fraction is 1 minus this.
        table_names: The row labels of `counts`, or None.
    """

    _shown = ("psi", "recombination", "loglik")
    psi: FloatOrArray
    recombination: FloatOrArray

    def table(self) -> pd.DataFrame:
        """One row a table, with `psi`, `recombination`, `loglik` and `status`."""
        return self._by_table(psi=self.psi, recombination=self.recombination)


@results.record("linkage.Bootstrap")
class Bootstrap(results.Bootstrap):
    """Replicates of `psi` and `recombination`."""

    psi: np.ndarray
    recombination: np.ndarray
    table_names: tuple[str, ...] | None

    def _labels(self, field: str) -> Sequence[Sequence[Any] | None]:
        return (self.table_names,)


def fit(
    counts: TableLike,
    *,
    init: Fit | Mapping[str, Any] | None = None,
    n_starts: int | None = None,
    key: KeyLike = 0,
    tol: float = 1e-12,
    max_iter: int = 5000,
    accelerate: bool = True,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Fit:
    """Fit each table from one start, as there is one maximum. `jaxem.classic` describes the common options.

    With the recombination fraction r and ψ = (1 − r)², the classes have the probabilities

        AB: (2 + ψ) / 4        Ab, aB: (1 − ψ) / 4        ab: ψ / 4

    Args:
        counts: The counts of AB, Ab, aB and ab, shape (4,) or (n_tables, 4). Columns with exactly those
            names may come in any order.
        init: An earlier fit, or a dict with "psi": one for all tables, or one for each.

    Examples:
        >>> from jaxem.classic import linkage
        >>> print(round(linkage.fit([125, 18, 20, 34]).psi, 4))
        0.6268

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM algorithm.
        Journal of the Royal Statistical Society B 39, 1–38.
    """
    tables = Tables.read(Model(), counts)
    start = None
    if init is not None:
        start = Params(check_probabilities(tables.read_init(init, Fit, "psi"), "init['psi']"))
    options = RunOptions(tol, max_iter, accelerate, progress, memory_budget)
    return Fit(**tables.fit(start, count_starts(n_starts, init, 1), key, options), df=1)


@forwards(RunOptions)
def bootstrap(
    fit: Fit,
    counts: TableLike,
    *,
    n_boot: int = 200,
    method: str = "nonparametric",
    key: KeyLike = 0,
    **options: Any,
) -> Bootstrap:
    """Refit on resampled individuals, or with `method="parametric"` on tables drawn from the fit."""
    tables = Tables.of_fit(Model(), fit, Fit, counts)
    return Bootstrap(**tables.replicate(Params(fit.psi), n_boot, method, key, options))


def standard_errors(fit: Fit, counts: TableLike) -> dict[str, Any]:
    """The standard errors of "psi" and "recombination", from the observed information."""
    return Tables.of_fit(Model(), fit, Fit, counts).standard_errors(Params(fit.psi))
