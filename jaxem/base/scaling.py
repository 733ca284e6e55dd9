"""Centring and scaling of columns. JAX arrays are traced, and NumPy arrays are worked on in float64."""

import numpy as np
from jaxtyping import Float

from jaxem.base.types import AnyArray


def centre(
    values: Float[AnyArray, "n d"], weights: Float[AnyArray, " n"], *, overwrite: bool = False
) -> tuple[Float[AnyArray, "n d"], Float[AnyArray, " d"]]:
    """Columns less their weighted means, and those means.

    One row is taken out first, which makes a constant column exactly 0 and keeps digits under a large mean.
    `overwrite` works in place, on a NumPy array of float64.
    """
    origin = values[weights.argmax(keepdims=True)]
    if isinstance(values, np.ndarray):
        centred = np.subtract(values, origin.astype(np.float64), out=values if overwrite else None)
    else:
        centred = values - origin
    shift = weights @ centred / weights.sum()
    centred -= shift[None]
    return centred, origin[0] + shift


def standardise(
    values: Float[AnyArray, "n d"], weights: Float[AnyArray, " n"], *, common_scale: bool = False
) -> tuple[Float[AnyArray, "n d"], Float[AnyArray, " d"], Float[AnyArray, " d"]]:
    """Columns of mean 0 and variance 1, then their centres and scales. A constant column has the scale 1.

    With `common_scale` only the mean of the variances is 1.
    """
    centred, center = centre(values, weights)
    xp = centred.__array_namespace__()
    variance = xp.einsum("n,nd,nd->d", weights / weights.sum(), centred, centred)
    variance = xp.full_like(variance, variance.mean()) if common_scale else variance
    scale = xp.sqrt(xp.where(variance > 0, variance, 1))
    centred /= scale[None]
    return centred, center, scale
