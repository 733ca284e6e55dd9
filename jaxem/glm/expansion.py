"""Each species' log-likelihood with its gradient and observed information."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxem.glm.family import Family
from jaxem.glm.sites import Sites
from jaxem.glm.special import Either, namespace

# Beyond this many entries the table of column pairs costs more memory than its speed is worth.
MOST_PAIR_CELLS = 2**25
# With more columns than this, one species' own product is large enough to be as fast.
MOST_PAIRED = 112


class Expansion(NamedTuple):
    """A function of each species' parameters, to second order."""

    value: Float[Either, " J"]
    gradient: Float[Either, "J p"]
    information: Float[Either, "J p p"]  # minus the Hessian


class Columns(NamedTuple):
    """A design matrix, and the products of its pairs of columns if they fit in memory."""

    matrix: Float[Array, "N m"]
    pairs: Float[Array, "N pairs"] | None

    @classmethod
    def of(cls, matrix: Float[Either, "N m"]) -> "Columns":
        if not count_pair_cells(*matrix.shape):
            return cls(matrix, None)
        first, second = np.triu_indices(matrix.shape[1])
        return cls(matrix, matrix[:, first] * matrix[:, second])

    def gram(self, weights: Float[Either, "J N"]) -> Float[Either, "J m m"]:
        """Z' diag(w) Z for each row w: one matrix product for all species."""
        if self.pairs is None and namespace(weights) is np:
            return np.stack([(self.matrix.T * w) @ self.matrix for w in weights])  # type: ignore[return-value]
        if self.pairs is None:
            rows = self.matrix.T
            return jax.lax.map(lambda w: (rows * w[None]) @ self.matrix, weights)
        m = self.matrix.shape[1]
        first, second = np.triu_indices(m)
        position = np.zeros((m, m), np.int32)
        position[first, second] = position[second, first] = np.arange(len(first))
        return (weights @ self.pairs)[:, position]

    def quadratic_form(self, matrices: Float[Array, "J m m"]) -> Float[Array, "J N"]:
        """z' A z for each symmetric A and each row z of the design."""
        if self.pairs is None:
            return jax.lax.map(lambda a: jnp.sum((self.matrix @ a) * self.matrix, axis=1), matrices)
        first, second = np.triu_indices(self.matrix.shape[1])
        twice = jnp.asarray(np.where(first == second, 1, 2)[None], matrices.dtype)
        return (matrices[:, first, second] * twice) @ self.pairs.T


def count_pair_cells(n_sites: int, n_columns: int) -> int:
    """The size of the table of column pairs; 0 if it is not built."""
    cells = n_sites * n_columns * (n_columns + 1) // 2
    return cells if cells <= MOST_PAIR_CELLS and n_columns <= MOST_PAIRED else 0


def expand_mean(family: Family, sites: Sites, columns: Columns, eta: Array, dispersion: Array) -> Expansion:
    """The kernel of the log-likelihood, as a function of the coefficients alone."""
    score, curvature = family.derivatives(sites.Y, eta, dispersion, sites.trials)
    value = sites.weigh(family.kernel(sites.Y, eta, dispersion, sites.trials)).sum(axis=1)
    return Expansion(value, sites.weigh(score) @ columns.matrix, columns.gram(sites.weigh(curvature)))


def expand_dispersion(
    sites: Sites, terms: Callable[[Array], Array], dispersion: Float[Array, "q J 1"]
) -> Expansion:
    """The weighted sum of `terms(dispersion)` over the sites, as a function of the dispersion alone."""

    # Species are independent, so one direction moves the same parameter of all of them at once.
    def total(move: Array) -> tuple[Array, Array]:
        value = sites.weigh(terms(dispersion + move[:, None, None])).sum(axis=1)
        return value, value

    def slope(move: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(total, has_aux=True)(move)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(jnp.zeros(len(dispersion), dispersion.dtype))
    return Expansion(value, gradient, -hessian)


def mixed_scores(family: Family, sites: Sites, eta: Array, dispersion: Array) -> Float[Array, "J N q"]:
    """Each cell's second derivatives, in `eta` and in the dispersion."""

    def score(move: Array) -> Array:
        return sites.weigh(
            family.derivatives(sites.Y, eta, dispersion + move[:, None, None], sites.trials)[0]
        )

    return jax.jacfwd(score)(jnp.zeros(family.n_dispersion, eta.dtype))


def expand_normaliser(family: Family, sites: Sites, dispersion: Array, n_parameters: int) -> Expansion:
    """The rest of the log-likelihood, padded with zeros for the coefficients."""
    sites = sites.for_normaliser()
    value, gradient, information = expand_dispersion(
        sites, lambda d: family.normaliser(sites.Y, d, sites.trials), dispersion
    )
    rest = (0, n_parameters - family.n_dispersion)
    return Expansion(value, jnp.pad(gradient, ((0, 0), rest)), jnp.pad(information, ((0, 0), rest, rest)))


def add_dispersion(
    family: Family, sites: Sites, columns: Columns, eta: Array, dispersion: Array, mean: Expansion
) -> Expansion:
    """The log-likelihood in the dispersion and then the coefficients, given what `expand_mean` returned."""
    own = expand_dispersion(sites, lambda d: family.kernel(sites.Y, eta, d, sites.trials), dispersion)
    cross = -jnp.einsum("jnq,nm->jqm", mixed_scores(family, sites, eta, dispersion), columns.matrix)
    information = jnp.block([[own.information, cross], [cross.mT, mean.information]])
    kernel = Expansion(mean.value, jnp.concatenate([own.gradient, mean.gradient], axis=1), information)
    return jax.tree.map(jnp.add, kernel, expand_normaliser(family, sites, dispersion, information.shape[1]))


def expand(family: Family, sites: Sites, columns: Columns, theta: Float[Array, "J p"]) -> Expansion:
    """The log-likelihood at `theta`. For a family with no dispersion it leaves out the `constant`."""
    eta = sites.predictor(theta[:, family.n_dispersion :], columns.matrix)
    dispersion = dispersion_of(family, theta)
    mean = expand_mean(family, sites, columns, eta, dispersion)
    return add_dispersion(family, sites, columns, eta, dispersion, mean) if family.n_dispersion else mean


def constant(family: Family, sites: Sites) -> Float[Array, " J"]:
    """What `expand` leaves out of the log-likelihood, so that it is computed only once."""
    if family.n_dispersion:
        return jnp.zeros(sites.n_species, sites.Y.dtype)
    no_dispersion = jnp.zeros((0, sites.n_species, 1), sites.Y.dtype)
    return sites.weigh(family.normaliser(sites.Y, no_dispersion, sites.trials)).sum(axis=1)


def dispersion_of(family: Family, theta: Float[Array, "J p"]) -> Float[Array, "q J 1"]:
    """The leading columns of `theta`, as a family's methods take them."""
    return theta[:, : family.n_dispersion].T[:, :, None]


def add_ridge(at: Expansion, gap: Float[Either, "J p"], ridge: Float[Either, "J p"]) -> Expansion:
    """Subtract ½ Σ ridge gap², where `gap` is the parameters' distance from their anchor."""
    return Expansion(
        at.value - 0.5 * (ridge * gap**2).sum(axis=1),
        at.gradient - ridge * gap,
        at.information + diagonal_matrices(ridge),
    )


def diagonal_matrices(diagonals: Float[Array, "J p"]) -> Float[Array, "J p p"]:
    """A diagonal matrix from each row."""
    xp = namespace(diagonals)
    return xp.where(xp.eye(diagonals.shape[1], dtype=bool)[None], diagonals[:, :, None], 0)
