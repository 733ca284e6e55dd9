"""What coordinate ascent and the gradient method share: the fixed parameters, the first grid and τ, and their end."""

import abc
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxem.base.options import check_choice
from jaxem.em.protocol import DeclaredModel
from jaxem.mrash import prior as priors
from jaxem.mrash.background import Spread, profile
from jaxem.mrash.designs.design import Data, inverse

Prior = Literal["ash", "point_normal"]
# A warm start gives this share of the weight back to all components, so that zeros can recover.
REVIVAL = 1e-4


class Outcome(NamedTuple):
    """A variational posterior: the coefficients are the posterior means at these estimates and this prior."""

    coef: Float[Array, " p"]
    estimates: Float[Array, " p"]  # for columns of unit length
    mixing: Float[Array, " K"]
    grid: Float[Array, " K"]
    sigma2: Float[Array, ""]
    tau: Float[Array, ""] | None = None
    predictor: Float[Array, " n"] | None = None  # for a binary trait's sampler, each row's probit
    noise: Float[Array, ""] | None = None  # and one over an average row's information about it


class Variational(DeclaredModel):
    """A base of both methods. A parameter that is given is held fixed."""

    prior: eqx.AbstractVar[Prior]
    grid: ArrayLike | None = None
    mixing: ArrayLike | None = None
    sigma2: ArrayLike | None = None

    def __check_init__(self) -> None:
        check_choice("prior", self.prior, ("ash", "point_normal"))
        for name, values in (("grid", self.grid), ("mixing", self.mixing)):
            if self.prior == "point_normal" and values is not None and (size := len(values)) != 2:  # type: ignore[arg-type]
                raise ValueError(f"The point-normal prior has 2 components, but {name} has {size}.")

    @abc.abstractmethod
    def start(
        self,
        data: Data,
        coef: ArrayLike | None = None,
        *,
        mixing: ArrayLike | None = None,
        sigma2: ArrayLike | None = None,
        grid: ArrayLike | None = None,
    ) -> PyTree: ...

    @abc.abstractmethod
    def init(self, data: Data, key: PRNGKeyArray | None = None, jitter: ArrayLike = 1) -> PyTree: ...

    @abc.abstractmethod
    def outcome(self, data: Data, params: PyTree, stepped: PyTree) -> Outcome: ...

    @property
    def n_components(self) -> int:
        """The length of the grid."""
        if self.prior == "point_normal":
            return 2
        return len(priors.DEFAULT_GRID if self.grid is None else self.grid)  # type: ignore[arg-type]

    @property
    def _learns_width(self) -> bool:
        return self.prior == "point_normal" and self.grid is None

    def is_sound(self, data: Data, params: PyTree) -> Bool[Array, ""]:
        """A constant response, or no column that varies, leaves nothing to fit."""
        return (data.variance != 0) & jnp.any(data.design.w != 0)

    def _first_grid(self, data: Data, effects: Array, sigma2: Array) -> Float[Array, " K"]:
        design = data.design
        if self.prior == "ash":
            return priors.default_grid(design)
        # The variance of the effects, each weighted by its own square, or else that of one standard error.
        squares = effects**2 * inverse(design.w) / sigma2
        width = jnp.maximum(squares @ (squares * inverse(squares.sum())), design.base_grid / design.dof)
        return jnp.stack([jnp.zeros_like(width), width])

    def _stretched(self, data: Data, grid: Array, effects: Array, sigma2: Array) -> Float[Array, " K"]:
        if self.grid is not None or self.mixing is not None or self.prior != "ash":
            return grid
        return priors.stretch(grid, jnp.max(effects**2 * inverse(data.design.w)) / sigma2)

    def _first_tau(self, data: Data, coef: ArrayLike | None) -> Float[Array, ""] | None:
        """GBLUP's τ for what these coefficients leave of y. None without a background."""
        design = data.design
        if design.background is None:
            return None
        coef, fitted = fitted_start(data, coef)
        residuals, beside = design.residuals(data.y, fitted)
        spread = Spread(residuals, beside + data.leftover, jnp.zeros_like(coef), jnp.zeros_like(coef))

        def noise(squares: Array) -> Array:
            return jnp.maximum(squares / design.dof, data.noise_floor)

        sigma2 = noise if self.sigma2 is None else first(data, self.sigma2)
        return data.or_zero(
            design.background.peak(profile(design.background, spread, design.dof, sigma2).elbo)
        )


def fitted_start(data: Data, coef: ArrayLike | None) -> tuple[Float[Array, " p"], Array]:
    """Given coefficients, or zeros, and their Xb."""
    if coef is None:
        return jnp.zeros_like(data.design.w), data.nothing_fitted()
    coef = jnp.where(data.design.norms > 0, jnp.asarray(coef, data.dtype), 0)
    return coef, data.design.times(coef)


def first(data: Data, *choices: ArrayLike | None) -> Array:
    """The first choice that is not None, in the data's precision."""
    return jnp.asarray(next(choice for choice in choices if choice is not None), data.dtype)
