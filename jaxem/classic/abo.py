"""The frequencies of the alleles A, B and O from counts of blood groups, under Hardy-Weinberg equilibrium."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from jaxem.base.keywords import forwards
from jaxem.base.types import AnyArray, KeyLike, TableLike
from jaxem.classic.common.counts import multinomial_loglik
from jaxem.classic.common.fitting import count_starts
from jaxem.classic.common.mixtures import from_logits, ratio, to_logits
from jaxem.classic.common.tables import TableModel, Tables, TablesFit, prepare
from jaxem.em.runtime.options import RunOptions
from jaxem.frontend import results
from jaxem.frontend.columns import check_simplex

__all__ = ["Bootstrap", "Fit", "Model", "Params", "bootstrap", "fit", "prepare", "standard_errors"]

_ALLELES = ("A", "B", "O")


class Params(NamedTuple):
    """The frequencies of A, B and O."""

    frequencies: Float[AnyArray, " 3"]


class Model(TableModel):
    """Gene counting, for `jaxem.em`."""

    classes: ClassVar[tuple[str, ...]] = ("A", "B", "AB", "O")

    def probabilities(self, params: Params) -> Float[Array, " 4"]:
        a, b, o = params.frequencies
        return jnp.stack([a * (a + 2 * o), b * (b + 2 * o), 2 * a * b, o * o])

    def init(self, data: Array, key: PRNGKeyArray) -> Params:
        shares = jax.random.uniform(key, (3,), jnp.float32, 0.2, 1).astype(data.dtype)
        return Params(shares / shares.sum())

    def e_step(self, data: Array, params: Params) -> tuple[Float[Array, " 3"], Float[Array, ""]]:
        """The expected count of each allele, and the log-likelihood."""
        n_a, n_b, n_ab, n_o = data
        a, b, o = params.frequencies
        n_ao = n_a * ratio(2 * o, a + 2 * o, 0)
        n_bo = n_b * ratio(2 * o, b + 2 * o, 0)
        alleles = jnp.stack([2 * n_a - n_ao + n_ab, 2 * n_b - n_bo + n_ab, 2 * n_o + n_ao + n_bo])
        return alleles, multinomial_loglik(data, self.probabilities(params))

    def m_step(self, data: Array, stats: Float[Array, " 3"], params: Params) -> Params:
        """Each allele's share."""
        return Params(stats / stats.sum())

    def to_free(self, params: Params) -> Array:
        return to_logits(params.frequencies)

    def from_free(self, free: Array) -> Params:
        return Params(from_logits(free))


@results.record("abo.Fit")
class Fit(TablesFit):
    """Allele frequencies. With many tables, every field has a leading axis for them.

    Attributes:
        frequencies: Of the alleles A, B and O.
        table_names: The row labels of `counts`, or None.
    """

    _shown = ("frequencies", "loglik")
    frequencies: np.ndarray

    def table(self) -> pd.DataFrame:
        """One row a table, with `A`, `B`, `O`, `loglik` and `status`."""
        return self._by_table(**dict(zip(_ALLELES, self.frequencies.T, strict=True)))


@results.record("abo.Bootstrap")
class Bootstrap(results.Bootstrap):
    """Replicates of `frequencies`."""

    frequencies: np.ndarray
    table_names: tuple[str, ...] | None

    def _labels(self, field: str) -> Sequence[Sequence[Any] | None]:
        return (self.table_names, _ALLELES)[-self.status.ndim :]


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

    With the alleles' frequencies a, b and o, the blood groups have the probabilities

        A: a² + 2ao        B: b² + 2bo        AB: 2ab        O: o²

    Args:
        counts: The counts of the groups A, B, AB and O, shape (4,) or (n_tables, 4). Columns with exactly
            those names may come in any order.
        init: An earlier fit, or a dict with "frequencies": one set for all tables, or one for each.

    Examples:
        >>> from jaxem.classic import abo
        >>> print(abo.fit([[26, 27, 42, 7], [186, 38, 13, 284]]).frequencies.round(3))
        [[0.397 0.405 0.198]
         [0.214 0.05  0.736]]

    References:
        Ceppellini, Siniscalco and Smith (1955). The estimation of gene frequencies in a random-mating
        population. Annals of Human Genetics 20, 97–115.
    """
    tables = Tables.read(Model(), counts)
    start = None
    if init is not None:
        given = tables.read_init(init, Fit, "frequencies", _ALLELES)
        start = Params(check_simplex(given, "init['frequencies']"))
    options = RunOptions(tol, max_iter, accelerate, progress, memory_budget)
    return Fit(**tables.fit(start, count_starts(n_starts, init, 1), key, options), df=2)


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
    """Refit on resampled people, or with `method="parametric"` on tables drawn from the fit."""
    tables = Tables.of_fit(Model(), fit, Fit, counts)
    return Bootstrap(**tables.replicate(Params(fit.frequencies), n_boot, method, key, options))


def standard_errors(fit: Fit, counts: TableLike) -> dict[str, Any]:
    """The standard errors of "frequencies", from the observed information."""
    return Tables.of_fit(Model(), fit, Fit, counts).standard_errors(Params(fit.frequencies))
