"""What the species fits ask of a response distribution."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxem.glm.special import Either, Trials, namespace

# A size, shape or precision below exp(−12) puts all but a few in 100,000 observations at zero.
LEAST_LOG_SHAPE = -12.0


class Family(eqx.Module):
    """A response distribution and its link.

    A subclass sets `name`, `link` and `support` and writes `allows`, `kernel`, `sample` and `cdf`. If it has
    dispersion parameters it also names them and writes `start`. Derivatives are automatic.

    The methods act on each observation and broadcast. `eta` is the linear predictor. `dispersion` has a
    leading axis with one unconstrained entry for each name in `dispersion_names`. `trials` is None unless
    `has_trials` is set.

    If the mean is not the inverse link, as with truncation, also write `expected`. If a continuous response has a
    probability at one value, also write `below`. Each fit compares those two, the density and `sample` with `cdf`, and
    warns of any that disagrees. `assam.solve` checks nothing.

    A fit keeps its own copy of the instance. To use a saved one, see `get_family`: if the density has changed since the
    fit, scores and simulation are refused.

    Attributes:
        name: What `family=` calls it.
        link: "log", "logit" or "identity".
        support: The responses that it allows, in words, for error messages.
        discrete: Whether responses are whole numbers.
        has_trials: Whether responses are counts out of `trials`.
        dispersion_names: The entries of `dispersion`, as the result's attributes call them.
        limits: Bounds that the responses never reach, even after rounding; None where there is no such bound.
        temporaries: About how many arrays of the size of the data its derivatives hold at once.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> from jaxem import assam, glm
        >>> class Waiting(glm.Family):
        ...     name, link, support = "waiting", "log", "numbers from 0"
        ...
        ...     def allows(self, y, trials):
        ...         return y >= 0
        ...
        ...     def kernel(self, y, eta, dispersion, trials):  # the exponential's log density
        ...         return -eta - y * jnp.exp(-eta)
        ...
        ...     def sample(self, key, eta, dispersion, trials):
        ...         return jnp.exp(eta) * jax.random.exponential(key, eta.shape, eta.dtype)
        ...
        ...     def cdf(self, y, eta, dispersion, trials):
        ...         return -np.expm1(-y * np.exp(-eta))
        >>> rng = np.random.default_rng(0)
        >>> X, waits = rng.normal(size=(70, 2)), rng.exponential(2.0, size=(70, 4))
        >>> print(assam.stacked(X, waits, family=Waiting()).predict(X).mean().round())
        2.0
    """

    name: ClassVar[str]
    link: ClassVar[str]
    support: ClassVar[str]
    discrete: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    dispersion_names: ClassVar[tuple[str, ...]] = ()
    limits: ClassVar[tuple[float | None, float | None]] = (None, None)
    temporaries: ClassVar[int] = 16
    _has_series: ClassVar[bool] = False  # whether the normaliser is slow, and depends on no trials

    @property
    def n_dispersion(self) -> int:
        """The number of dispersion parameters that a species has."""
        return len(self.dispersion_names)

    @property
    def has_zeros(self) -> bool:
        """Whether a response of exactly 0 has a probability."""
        return self.link != "identity" and bool(self.allows(np.zeros(1), 1).all())

    @property
    def placeholder(self) -> float:
        """A response in the support, to stand where there is none."""
        return 0.0 if self.limits[0] is None else 0.5

    def allows(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        """Whether each response is in the support."""
        raise NotImplementedError

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
        """The log density, or only those of its terms that depend on `eta`."""
        raise NotImplementedError

    def normaliser(self, y: Array, dispersion: Array, trials: Trials) -> Array:
        """The rest of the log density."""
        return jnp.zeros_like(y)

    def sample(self, key: PRNGKeyArray, eta: Array, dispersion: Array, trials: Trials) -> Array:
        """A response for each entry of `eta`."""
        raise NotImplementedError

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        """P(Y ≤ y), in NumPy."""
        raise NotImplementedError

    def start(self, mean: Array, variance: Array) -> Float[Array, "q J"]:
        """A first dispersion, from each species' mean and variance over the sites."""
        return namespace(mean).zeros((0, *mean.shape), mean.dtype)

    def bounds(self, start: Array, mean: Array) -> tuple[Float[Array, "q J"], Float[Array, "q J"]]:
        """The least and greatest dispersion. The default suits the log of a shape or a precision."""
        xp = namespace(start)
        sharpest = -math.log(np.finfo(start.dtype).eps)
        return xp.full_like(start, LEAST_LOG_SHAPE), xp.full_like(start, sharpest)

    def natural(self, dispersion: np.ndarray) -> np.ndarray:
        """The dispersion parameters as users know them."""
        return np.exp(dispersion)

    def unit(self, dispersion: Array) -> Either:
        """A difference in `eta` that is neither large nor small."""
        return namespace(dispersion).ones(dispersion.shape[1:], dispersion.dtype)

    def log_density(self, y: Array, eta: Array, dispersion: Array, trials: Trials = None) -> Array:
        """The log of the density or probability of `y`."""
        return self.kernel(y, eta, dispersion, trials) + self.normaliser(y, dispersion, trials)

    def derivatives(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> tuple[Array, Array]:
        """The log density's slope in `eta`, and minus its second derivative."""
        ones = jnp.ones_like(eta)

        def slope(at: Array) -> Array:
            return jax.jvp(lambda e: self.kernel(y, e, dispersion, trials), (at,), (ones,))[1]

        score, second = jax.jvp(slope, (eta,), (ones,))
        return score, -second

    def below(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        """P(Y < y), in NumPy."""
        return self.cdf(y - 1 if self.discrete else y, eta, dispersion, trials)

    def presence(self, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        """P(Y > 0), in NumPy."""
        return 1 - self.cdf(np.zeros(eta.shape), eta, dispersion, trials)

    def expected(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """The mean response, in NumPy. In most families it is the inverse link."""
        return self.mean(eta)

    def mean(self, eta: Either) -> Either:
        """The inverse link, in NumPy or JAX as `eta` is. With trials, the mean of one trial."""
        if self.link == "identity":
            return eta
        xp = jnp if isinstance(eta, jax.Array) else np
        return xp.exp(eta if self.link == "log" else -xp.logaddexp(0, -eta))

    def predictor(self, mean: Either) -> Either:
        """The link."""
        if self.link == "identity":
            return mean
        xp = namespace(mean)
        return xp.log(mean) if self.link == "log" else xp.log(mean) - xp.log1p(-mean)

    def inside(self, y: Either) -> Either:
        """Move responses that rounding put on a bound of the support back inside it."""
        low, high = self.limits
        precision = np.finfo(y.dtype)
        if low is None and high is None:
            return y
        return y.clip(
            None if low is None else low + float(precision.tiny),
            None if high is None else high - float(precision.epsneg),
        )
