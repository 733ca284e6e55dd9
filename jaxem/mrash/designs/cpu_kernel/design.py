"""A dense design that sweeps in one CPU kernel. It takes the iterates of any other."""

import jax
from jaxtyping import Array, PyTree

from jaxem.em.runtime.kernels import lanes_last
from jaxem.mrash.designs.columns import Columns
from jaxem.mrash.designs.cpu_kernel import products, sweep, weights
from jaxem.mrash.designs.dense import DenseDesign
from jaxem.mrash.designs.design import inverse
from jaxem.mrash.designs.rows import Rows
from jaxem.mrash.designs.rule import Form, Rule, Swept


class KernelDesign(DenseDesign):
    """Its columns must know their extent, and only the engine's own programs may hold it: see `one_kernel`."""

    @staticmethod
    def correlate(matrix: Columns, rows: Rows) -> tuple[Array, Array, Array | None]:
        if rows.root_weights is not None or rows.basis is not None:
            return DenseDesign.correlate(matrix, rows)
        norms, correlations = lanes_last(products.correlate)((matrix.values, matrix.extent), None)
        return matrix.merge(norms), correlations, None

    def times(self, coef: Array) -> Array:
        matrix = self.matrix
        return lanes_last(products.times)((matrix.values, matrix.extent), matrix.split(coef).ravel())

    def transposed(self, rows: Array) -> Array:
        matrix = self.matrix
        return matrix.merge(lanes_last(products.transposed)((matrix.values, matrix.extent), rows))

    def sweep(
        self,
        y: Array,
        effects: Array,
        fitted: Array,
        form: Form,
        rule: Rule,
        values: PyTree,
        *parameters: Array,
    ) -> Swept:
        matrix = self.matrix
        rows = self.rows
        correlations = self.correlations.reshape(-1, *self.correlations.shape[2:])
        table = None if self.tau_shares is None else correlations
        lane = sweep.Lane(
            correlations=correlations if self.tau_shares is None else self.tau_shares,
            loadings=None if self.loadings is None else self.loadings.reshape(-1, self.loadings.shape[-1]),
            to_unit=matrix.split(inverse(self.norms)).ravel(),
            values=jax.tree.map(lambda part: matrix.split(part).ravel(), values),
            effects=matrix.split(effects).ravel(),
            weights=None if rows.root_weights is None else rows.root_weights**2,
            residual=rows.scale(rows.project(y - fitted)),
            parameters=parameters,
        )
        change, *updated, likelihoods = lanes_last(sweep.sweep, rule)(
            (matrix.values, matrix.extent, table), lane
        )
        z, effects, notes = jax.tree.map(matrix.merge, updated)
        return Swept(z, effects, fitted - change, notes, likelihoods)

    def update_mixing(self, likelihoods: Array, mixing: Array, n_longer: int) -> tuple[Array, Array]:
        assert self.matrix.extent is not None
        kernel = lanes_last(weights.update_mixing, n_longer)
        return kernel(self.matrix.extent.blocks, (self._shares(), likelihoods, mixing))
