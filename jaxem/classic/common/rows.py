"""The base of models whose data are weighted rows."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PyTree


class RowModel(eqx.Module):
    """A model whose data are a named tuple with `weights`, which the bootstrap redraws."""

    def row_weights(self, data: PyTree) -> Float[Array, " n"]:
        return data.weights

    def reweight(self, data: PyTree, weights: Float[Array, " n"]) -> Any:
        return data._replace(weights=weights)
