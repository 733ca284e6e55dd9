"""Ordered classes, such as those of cover, by the cumulative logit (McCullagh 1980)."""

from typing import ClassVar, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, sigmoid
from jaxtyping import Array, Float, PRNGKeyArray

from jaxem.base.messages import listed
from jaxem.base.numerics import is_traced
from jaxem.base.options import check_count
from jaxem.glm.family import Family
from jaxem.glm.special import Either, Trials, namespace

# Scales of cover have up to about a dozen classes. With far more, the responses are counts or percentages.
MOST_CLASSES = 20
# The limits of a gap between cutpoints, in logs. A class that no fitted site has takes one to a limit.
LOG_GAPS = (-8.0, 3.0)


class Ordinal(Family):
    """Classes numbered from 0, with P(Y ≤ c) = expit(cutpoint_c − η).

    The first cutpoint is 0, so expit(η) is the probability of presence. All species share the others.
    `family="ordinal"` counts the classes in Y, and `Ordinal(n_classes)` serves where Y is traced.

    Attributes:
        n_classes: How many classes there are, 0 included.
        log_gaps: The logs of the gaps between the cutpoints, to hold them fixed. By default they are estimated.
    """

    name: ClassVar[str] = "ordinal"
    link: ClassVar[str] = "logit"
    support: ClassVar[str] = "classes numbered 0, 1, 2 and so on"
    discrete: ClassVar[bool] = True
    temporaries: ClassVar[int] = 64

    n_classes: int | None = eqx.field(static=True, default=None)
    log_gaps: Float[Either, " n_classes-2"] | None = None

    def __check_init__(self) -> None:
        if self.n_classes is not None and check_count("n_classes", self.n_classes, minimum=3) > MOST_CLASSES:
            raise ValueError(
                f"n_classes is {self.n_classes}, and the limit is {MOST_CLASSES}. Merge classes."
            )

    @property
    def _top(self) -> int:
        if self.n_classes is None:
            raise ValueError(
                'family="ordinal" cannot count the classes here. Pass family=jaxem.glm.Ordinal(n_classes).'
            )
        return self.n_classes - 1

    @property
    def dispersion_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"gap_{c}" for c in range(1, self._top)) if self.log_gaps is None else ()

    def allows(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return (y >= 0) & (y == np.round(y)) & (y < (self.n_classes or np.inf))

    def _gaps(self, dispersion: Either) -> list[Either]:
        """The width of each class but the first and the last."""
        xp = namespace(dispersion)
        logs = dispersion if self.log_gaps is None else xp.asarray(self.log_gaps, dispersion.dtype)
        return [xp.exp(logs[c]) for c in range(self._top - 1)]

    def _cutpoint(self, c: Either, dispersion: Either) -> Either:
        """The upper end of class c. For the last class it is the lower end."""
        xp = namespace(dispersion)
        return sum(xp.where(c > index, gap, 0) for index, gap in enumerate(self._gaps(dispersion)))

    def _margins(self, y: Array, eta: Array, dispersion: Array) -> tuple[Array, Array]:
        """How far `eta` lies above the class's lower end, and below its upper end."""
        return eta - self._cutpoint(y - 1, dispersion), self._cutpoint(y, dispersion) - eta

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
        above, below = self._margins(y, eta, dispersion)
        return jnp.where(y > 0, log_sigmoid(above), 0) + jnp.where(y < self._top, log_sigmoid(below), 0)

    def normaliser(self, y: Array, dispersion: Array, trials: Trials) -> Array:
        gaps = enumerate(self._gaps(dispersion), 1)
        return sum((jnp.where(y == c, jnp.log(-jnp.expm1(-gap)), 0) for c, gap in gaps), jnp.zeros_like(y))

    def derivatives(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> tuple[Array, Array]:
        above, below = self._margins(y, eta, dispersion)
        up = jnp.where(y > 0, sigmoid(-above), 0)
        down = jnp.where(y < self._top, sigmoid(-below), 0)
        return up - down, up * sigmoid(above) + down * sigmoid(below)

    def sample(self, key: PRNGKeyArray, eta: Array, dispersion: Array, trials: Trials) -> Array:
        latent = eta + jax.random.logistic(key, eta.shape, eta.dtype)
        passed = ((latent > self._cutpoint(c, dispersion)).astype(eta.dtype) for c in range(self._top))
        return sum(passed, jnp.zeros_like(eta))

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        inside = self.mean(self._cutpoint(y, dispersion) - eta)
        return np.where(y < 0, 0, np.where(y < self._top, inside, 1))

    def presence(self, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        return self.mean(eta)

    def expected(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.sum([self.mean(eta - self._cutpoint(c, dispersion)) for c in range(self._top)], axis=0)

    def predictor(self, mean: Either) -> Either:
        return super().predictor(mean / self._top)

    def start(self, mean: Array, variance: Array) -> Array:
        return namespace(mean).zeros((self.n_dispersion, *mean.shape), mean.dtype)

    def bounds(self, start: Array, mean: Array) -> tuple[Array, Array]:
        xp = namespace(start)
        return xp.full_like(start, LOG_GAPS[0]), xp.full_like(start, LOG_GAPS[1])

    def _cutpoints(self, dispersion: np.ndarray) -> np.ndarray:
        """All of them, on a last axis."""
        zeros = np.zeros(dispersion.shape[1:])
        return np.stack([zeros + self._cutpoint(c, dispersion) for c in range(self._top)], axis=-1)


def shares_dispersion(family: Family) -> TypeGuard[Ordinal]:
    """Whether all species have one dispersion, which is still to be estimated."""
    return isinstance(family, Ordinal) and family.log_gaps is None


def with_classes(family: Family, Y: Either) -> Family:
    """An ordinal family with as many classes as these responses have. Any other family is returned as it is."""
    if not isinstance(family, Ordinal) or family.n_classes is not None or is_traced(Y):
        return family
    seen = np.unique(np.asarray(Y, float))
    seen = seen[family.allows(seen, None)].astype(int)
    if len(seen) < 3:
        raise ValueError(
            f'Y has only the classes {listed(seen)}, but family="ordinal" needs three. For two, use "bernoulli".'
        )
    if seen[-1] >= min(len(seen), MOST_CLASSES):
        raise ValueError(
            f'Y has the values {listed(seen)}, up to {seen[-1]}, but family="ordinal" takes at most {MOST_CLASSES} '
            "classes, numbered 0, 1, 2 and so on with none left out. Number them so."
        )
    return Ordinal(len(seen))
