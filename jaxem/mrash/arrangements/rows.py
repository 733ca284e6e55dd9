"""A sample for the plain model: X as it is, as a factor of its Gram matrix, or as an operator."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxem.base.devices import on_cpu
from jaxem.base.types import KeyLike
from jaxem.em.result import Result
from jaxem.em.runtime.memory import check_device
from jaxem.em.runtime.sizes import capacity, pad
from jaxem.frontend.convert import is_sparse
from jaxem.mrash.arrangements import dense
from jaxem.mrash.arrangements.arrangement import BY_COLUMN, Arrangement, Group, Variation, Vary
from jaxem.mrash.designs.columns import Columns
from jaxem.mrash.designs.gram import Tall
from jaxem.mrash.designs.operators import as_operator
from jaxem.mrash.designs.packed import CALLS_PER_BYTE
from jaxem.mrash.designs.padding import PaddedShape
from jaxem.mrash.designs.parts import CaseParts, OwnRows, RowParts
from jaxem.mrash.designs.rows import Matrix, RowDesign
from jaxem.mrash.inputs.centring import column_means, fill_blocks
from jaxem.mrash.inputs.products import fill_sparse, sparse_means
from jaxem.mrash.inputs.resident import Resident
from jaxem.mrash.inputs.sample import Sample, centred_covariates
from jaxem.mrash.inputs.stored import StoredCalls
from jaxem.mrash.settings import Settings

# What repeats will change: the rows' weights, or y.
Varied = Literal["weights", "y"] | None
# The capacity for covariates in a design that lanes share, where spare ones cost next to nothing.
SHARED_COVARIATES = 16
# The Gram matrix is used from this many rows, if there are this many for each column, up to this many columns;
# beyond that, factoring it costs more than the sweeps save.
GRAM_ROWS = 1000
GRAM_RATIO = 4
GRAM_COLUMNS = 2000


class Summarised(NamedTuple):
    """What rows that stand for centred summary statistics leave out."""

    n_obs: float
    leftover: np.ndarray  # each response's squares beyond them


class RowArrangement(Arrangement):
    """All problems are one group."""

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        budget: int,
        key: KeyLike,
        varied: Varied,
        summarised: Summarised | None,
        is_lone: bool = False,
    ) -> None:
        self.sample = sample
        self.settings = settings
        self.p = sample.X.shape[-1]
        self._centred = settings.intercept and summarised is None
        self._reweighted = varied == "weights" or bool(np.isnan(sample.Y).any())
        n_obs, self._leftover = summarised or (sample.row_weights.sum(), np.zeros(self.n_responses))
        self._Y = self._centre_responses(n_obs, self._leftover)
        is_binary = settings._is_binary
        covariates, self._covariate_means = centred_covariates(sample, self._centred)
        # Where X or y cannot be centred once for all lanes, the intercept is one more covariate.
        self._has_ones = self._centred and (
            self._reweighted or varied == "y" or is_binary or not sample.is_dense
        )
        if self._has_ones:
            covariates = np.hstack([np.ones((len(covariates), 1)), covariates])
        self._n_covariates = covariates.shape[1]

        self._tall: Tall | None = None
        self.column_means = np.zeros(self.p)
        X = sample.X
        weights = sample.row_weights if is_binary else sample.weights  # which tell rows from padding
        own_columns = settings._has_lasso_order or sample.has_own_designs
        if self._suits_gram() and not is_binary:
            self._tall = Tall(covariates, X[:, :], sample.row_weights, self._centred)
            covariates, X = np.split(self._tall.factor.rows(len(self._tall.factor.norms)), [-self.p], axis=1)
            weights = None
        if sample.is_dense:
            kind, self._shape = dense.choose_design(len(covariates), self.p, settings)
            if is_lone and not own_columns and not is_binary and settings.method != "gradient":
                self._shape = dense.shape_alone(kind, self._shape, sample.dtype, budget)
            matrix = self._shape.as_columns(None) if sample.has_own_designs else self._share(X, budget)
        else:
            kind = RowDesign
            self._shape = PaddedShape.exactly(len(covariates), self.p)
            matrix = self._as_operator()

        own_design = self._reweighted or own_columns
        least = 1 if own_design or is_binary or settings.method == "gradient" else SHARED_COVARIATES
        rows = self._shape.rows
        scale = settings.prior_scale
        parts = RowParts(
            kind,
            matrix,
            n_obs=self._cast(n_obs),
            n_rows=self._cast(int(np.count_nonzero(sample.row_weights))),
            has_ones=self._cast(self._has_ones),
            covariates=self._cast(pad(covariates, rows, capacity(self._n_covariates, least)))
            if covariates.size
            else None,
            weights=None if weights is None else self._cast(pad(weights, rows)),
            order=dense.padded_order(settings._visits(self.p, key), self._shape),
            prior_scale=None if scale is None else self._cast(pad(scale, self._shape.columns)),
            standardize=settings.standardize,
        )
        shared = parts if own_design or is_lone else dense.build_once(parts)
        self._shared = CaseParts(shared, parts.covariates) if is_binary else shared
        self._width = dense.lanes_at_once(kind, self._shape, sample.dtype, own_columns)

    def _cast(self, values: np.ndarray | float) -> np.ndarray:
        return np.asarray(values, self.sample.dtype)

    def _suits_gram(self) -> bool:
        X = self.sample.X
        if not isinstance(X, np.ndarray | StoredCalls) or self.sample.has_own_designs or self._reweighted:
            return False
        columns = self.p + self._n_covariates
        return len(X) >= max(GRAM_ROWS, GRAM_RATIO * columns) and columns <= GRAM_COLUMNS

    def _as_operator(self) -> Matrix:
        X = self.sample.X
        weights = self.sample.row_weights
        if is_sparse(X):
            self.column_means = sparse_means(X, weights)
            return as_operator(fill_sparse(X, self.column_means), self.sample.dtype)
        matrix = as_operator(X, self.sample.dtype)
        shares = jax.device_put((weights / weights.sum()).astype(self.sample.dtype))
        self.column_means = np.array(matrix.rmatvec(shares), np.float64)
        return matrix

    def _share(self, X: np.ndarray | Resident | StoredCalls, budget: int) -> Columns:
        sample = self.sample
        shape = self._shape
        size = shape.rows * self.p * sample.dtype.itemsize
        remedy = "use float32 or fewer columns"
        if isinstance(X, StoredCalls):
            size = shape.rows * self.p // CALLS_PER_BYTE
            remedy = "select fewer people or variants"
        if isinstance(self.settings.order, str) and self.settings.order == "given":
            check_device(size, budget, "a centred copy of X", remedy)
        else:
            check_device(2 * size, budget, "a centred copy of X, and one in the sweep's order", remedy)
        if isinstance(X, Resident):
            blocks, self.column_means, varies = X.blocks(self._cast(sample.row_weights), self._centred, shape)
        elif isinstance(X, StoredCalls):
            blocks, self.column_means, varies = dense.pack_blocks(
                X, sample.row_weights, self._centred, shape, sample.dtype
            )
        else:
            blocks = shape.empty(sample.dtype)
            if self._tall is None:
                self.column_means = fill_blocks(X, sample.row_weights, self._centred, blocks)
            else:
                self.column_means = self._tall.means
                blocks.reshape(-1, shape.rows)[: self.p, : len(X)] = X.T
            varies = any(block.any() for block in blocks[: shape.extent.blocks])  # as a rule, the first does
        if not varies:
            raise ValueError(
                f"Every column of X is constant, or too small for {sample.dtype}: nothing is left to fit."
            )
        return shape.as_columns(blocks if on_cpu() else jax.device_put(blocks))

    def groups(self, n_repeats: int, vary: Vary | None) -> Iterator[Group]:
        def own(problems: np.ndarray) -> OwnRows:
            repeats, responses = np.divmod(problems, self.n_responses)
            return self._own(responses, Variation() if vary is None else vary(repeats, responses))

        yield Group(
            problems=np.arange(n_repeats * self.n_responses),
            shared=self._shared,
            own=own,
            pad=lambda coef: pad(coef, None, self._shape.columns),
            restore=self._restore,
            width=self._width,
            lengths={**dict.fromkeys(BY_COLUMN, self.p), "covariate_coef": self._n_covariates},
        )

    def _own(self, responses: np.ndarray, variation: Variation) -> OwnRows:
        sample = self.sample
        scales = self.scales[responses]
        y = (self._Y[responses] if variation.y is None else variation.y) / scales[:, None]
        y = y > 0 if self.settings._is_binary else y
        leftover = (
            self._leftover[responses] if variation.leftover is None else variation.leftover
        ) / scales**2
        weights = blocks = None
        if self._tall is not None:
            y, beyond = self._tall.reduce(y)
            leftover = leftover + beyond
        if self._reweighted:
            counts = 1 if variation.counts is None else variation.counts
            weights = self._cast(pad(sample.response_weights(responses) * counts, None, self._shape.rows))
        if sample.has_own_designs:
            blocks = self._shape.empty(sample.dtype, len(responses))
            for r, own in zip(responses, blocks, strict=True):
                fill_blocks(sample.X[r], sample.row_weights, self._centred, own)
        return OwnRows(self._cast(pad(y, None, self._shape.rows)), self._cast(leftover), weights, blocks)

    def _restore(self, ends: Result) -> Result:
        """Find the intercept."""
        sample = self.sample
        fields = ends.params
        by_response = (-1, self.n_responses)
        intercept = np.resize(self.y_means, len(ends.status))
        if self._has_ones:
            intercept += fields["covariate_coef"][:, 0]
            fields["covariate_coef"] = fields["covariate_coef"][:, 1:]
        if sample.has_own_designs:
            self.column_means = np.stack([column_means(X, sample.row_weights) for X in sample.X])
        if self._centred:
            if sample.is_dense:  # any other X is not centred
                intercept -= np.einsum(
                    "...j,...j", fields["coef"].reshape(*by_response, self.p), self.column_means
                ).ravel()
            intercept -= fields["covariate_coef"] @ self._covariate_means
        return ends._replace(params=fields | {"intercept": intercept})
