"""A sample for the model with a background: its rows are rotated, once for each set of row weights."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxem.base.numerics import host_generator
from jaxem.base.types import KeyLike
from jaxem.em.result import Result
from jaxem.em.runtime.memory import check_fits
from jaxem.em.runtime.sizes import capacity, pad
from jaxem.errors import DataWarning, warn
from jaxem.mrash.arrangements import dense
from jaxem.mrash.arrangements.arrangement import BY_COLUMN, Arrangement, Group, Vary, scale_back
from jaxem.mrash.arrangements.rotation import Predictors, Rotation
from jaxem.mrash.arrangements.rows import Summarised, Varied
from jaxem.mrash.covariance import Covariance
from jaxem.mrash.designs.columns import TILE
from jaxem.mrash.designs.operators import is_operator, write_out
from jaxem.mrash.designs.padding import RUNGS
from jaxem.mrash.designs.parts import CaseParts, OwnRows, RowParts, SharedRows
from jaxem.mrash.inputs.centring import column_means
from jaxem.mrash.inputs.kinship import Kinship
from jaxem.mrash.inputs.products import sparse_means
from jaxem.mrash.inputs.sample import Sample, centred_covariates
from jaxem.mrash.inputs.stored import StoredCalls
from jaxem.mrash.settings import Settings

# Responses rotated at a time, each with a few vectors as long as a row or a column of X.
CHUNK = 64
# Copies of the rotation that a binary trait holds while it is made ready for the device.
AXES_HELD = 3
# A kinship's lowest eigenvalue, over its mean one, is rounding above the first of these and refused below the second.
SILENT_NEGATIVE = -1e-3
WORST_NEGATIVE = -0.25


class RotatedArrangement(Arrangement):
    """The problems that have the same rows and weights are a group, and share one decomposition.

    Attributes:
        redrawn: For a residual bootstrap, each response's τ and σ². Replicates then add a draw of the background's
            error: its posterior mean alone is too smooth, and their τ would fall short of the fit's.
    """

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        budget: int,
        key: KeyLike,
        varied: Varied,
        summarised: Summarised | None,
        kinship: Kinship | None,
    ) -> None:
        self.sample = sample
        self.settings = settings
        self.p = sample.X.shape[-1]
        self.redrawn: tuple[np.ndarray, np.ndarray] | None = None
        self._budget = budget
        self._key = key
        self._varied = varied
        self._kinship = kinship
        self._summary_n = None if summarised is None else summarised.n_obs
        self._centred = settings.intercept and summarised is None
        self._visits = settings._visits(self.p, key)
        self._has_warned = False
        weights = sample.row_weights
        n_obs, self._leftover = summarised or (weights.sum(), np.zeros(self.n_responses))
        self._Y = self._centre_responses(n_obs, self._leftover)
        covariates, self._covariate_means = centred_covariates(sample, self._centred)
        self._fixed = np.hstack([np.ones((len(weights), int(self._centred))), covariates])
        self._X = write_out(sample.X, sample.dtype, budget) if is_operator(sample.X) else sample.X
        if isinstance(self._X, StoredCalls):
            size = len(weights) * self.p * (1 + 2 * sample.dtype.itemsize)
            check_fits(size, budget, "X and two rotated copies", "fit without a polygenic background")
            self._X = self._X[:, :]
        if sample.has_own_designs:
            self.column_means = np.stack([column_means(X, weights) for X in sample.X])
        else:
            self.column_means = (column_means if isinstance(self._X, np.ndarray) else sparse_means)(
                self._X, weights
            )

    def groups(self, n_repeats: int, vary: Vary | None) -> Iterator[Group]:
        for problems, predictors, weights in self._alike(n_repeats, vary):
            if weights.any() and (group := self._group(problems, predictors, weights, vary)) is not None:
                yield group
                del group  # before the next one takes its memory

    def _alike(
        self, n_repeats: int, vary: Vary | None
    ) -> Iterator[tuple[np.ndarray, Predictors, np.ndarray]]:
        """Problems that can share a rotation, with their X and their weights."""
        sample = self.sample
        count = self.n_responses
        alike = {}
        for r in range(count):
            alike.setdefault(
                r if sample.has_own_designs else (sample.response_weights(r) > 0).tobytes(), []
            ).append(r)
        for responses in map(np.array, alike.values()):
            r = responses[0]
            weights = sample.response_weights(r)
            if sample.has_own_designs:
                predictors = Predictors(self._X[r], self.column_means[r], self._centred)
            else:
                predictors = Predictors(self._X, self.column_means, self._centred)
            if vary is None or self._varied != "weights":
                yield (count * np.arange(n_repeats)[:, None] + responses).ravel(), predictors, weights
                continue
            for repeat in np.arange(n_repeats)[:, None]:
                counts = vary(repeat, responses[:1]).counts
                assert counts is not None
                yield count * repeat + responses, predictors, weights * counts[0]

    def _group(
        self, problems: np.ndarray, predictors: Predictors, weights: np.ndarray, vary: Vary | None
    ) -> Group | None:
        """None if the rows leave nothing to fit."""
        settings = self.settings
        dtype = self.sample.dtype
        rotation = Rotation(
            predictors,
            self._fixed,
            weights,
            None if self._kinship is None else self._kinship.values,
            intercept=self._centred,
            standardize=settings.standardize,
            prior_scale=settings.prior_scale,
            summary_n=self._summary_n,
            dtype=dtype,
            budget=self._budget,
        )
        self._check_kinship(rotation)
        if not rotation.columns.any():
            return None
        kind, shape = dense.choose_design(len(rotation.d), self.p, settings)
        blocks = shape.empty(dtype)
        blocks.reshape(-1, shape.rows)[: self.p, : len(rotation.d)] = rotation.columns
        parts = RowParts(
            kind,
            shape.as_columns(jax.device_put(blocks)),
            n_obs=np.asarray(rotation.dof, dtype),
            order=dense.padded_order(self._visits, shape),
            eigenvalues=pad(rotation.d, shape.rows).astype(dtype),
            sweeps=settings.method != "gradient",
            has_kinship=self._kinship is not None,
        )
        shared = parts if settings._has_lasso_order else dense.build_once(parts)
        chunks = np.array_split(problems, -(-len(problems) // CHUNK))
        size = shape.rows
        if settings._is_binary:  # whose lanes rotate a new response at every iteration
            shared = self._case_parts(shared, rotation, weights, shape.rows)
            size = len(shared.counts)  # type: ignore[arg-type]
            y = np.vstack([self._responses(rotation, chunk, vary)[0][:, weights > 0] > 0 for chunk in chunks])
            leftover = np.zeros(len(y), dtype)
            fixed_alone = None
        else:
            y, leftover, fixed_alone = map(
                np.concatenate, zip(*(self._rotate(rotation, chunk, vary) for chunk in chunks), strict=True)
            )
        to_rotated = 1 / np.where(rotation.scales > 0, rotation.scales, np.inf)
        return Group(
            problems=problems,
            shared=shared,
            own=lambda places: OwnRows(pad(y[places].astype(dtype), None, size), leftover[places]),
            pad=lambda coef: pad(coef * to_rotated, None, shape.columns),
            restore=lambda ends: self._restore(rotation, problems, weights, fixed_alone, ends),
            width=dense.lanes_at_once(kind, shape, dtype, settings._has_lasso_order),
            lengths={**dict.fromkeys(BY_COLUMN, self.p), "row_coef": len(rotation.d)},
        )

    def _case_parts(self, parts: SharedRows, rotation: Rotation, weights: np.ndarray, most: int) -> CaseParts:
        """Those of the rows in use. Their padding is worked through like the rest, so there is little."""
        used = weights > 0
        size, width = (capacity(int(count), TILE, rungs=RUNGS) for count in (used.sum(), len(rotation.d)))
        width = min(width, most)
        what = f"the background's axes, {size:,} × {width:,}"
        check_fits(AXES_HELD * 8 * size * width, self._budget, what, "fit without a polygenic background")
        arrays = (
            pad(self._fixed[used], size) if self._fixed.size else None,
            pad(weights[used], size),
            pad(rotation.axes(), size, width),
        )
        return CaseParts(parts, *jax.device_put(jax.tree.map(lambda x: x.astype(self.sample.dtype), arrays)))

    def _check_kinship(self, rotation: Rotation) -> None:
        if self._kinship is None or rotation.lowest >= SILENT_NEGATIVE:
            return
        cause = (
            f"kinship is not positive semi-definite: its lowest eigenvalue is {rotation.lowest:.3g} times "
            "the mean one."
        )
        if rotation.lowest < WORST_NEGATIVE:
            raise ValueError(f"{cause} Compute it from one set of markers, not pair by pair or thresholded.")
        if not self._has_warned:
            warn(f"{cause} Negative eigenvalues were set to 0.", DataWarning)
        self._has_warned = True

    def _responses(
        self, rotation: Rotation, problems: np.ndarray, vary: Vary | None
    ) -> tuple[np.ndarray, Any]:
        """The problems' y, and its squares outside the rows."""
        repeats, responses = np.divmod(problems, self.n_responses)
        Y = self._Y[responses]
        outside = self._leftover[responses]
        if vary is not None and self._varied == "y":
            Y, _, outside = vary(repeats, responses)
            assert Y is not None
        if self.redrawn is not None:
            tau, sigma2 = (np.nan_to_num(part[responses]) for part in self.redrawn)
            generators = [
                host_generator(self._key, b, 1 + r) for b, r in zip(repeats, responses, strict=True)
            ]
            Y = Y + np.sqrt(sigma2)[:, None] * rotation.deviations(generators, tau)
        return Y, outside

    def _rotate(self, rotation: Rotation, problems: np.ndarray, vary: Vary | None) -> tuple[np.ndarray, ...]:
        """The rotated y and leftover squares in lanes' units, and the intercept and covariates' fit to y."""
        Y, outside = self._responses(rotation, problems, vary)
        y, leftover = rotation.rotate(Y)
        scales = self.scales[problems % self.n_responses]
        dtype = self.sample.dtype
        return (
            (y / scales[:, None]).astype(dtype),
            ((leftover + outside) / scales**2).astype(dtype),
            rotation.regress(Y),
        )

    def _restore(
        self,
        rotation: Rotation,
        problems: np.ndarray,
        weights: np.ndarray,
        fixed_alone: np.ndarray | None,
        ends: Result,
    ) -> Result:
        """Undo the columns' scaling, and find the intercept and the covariates' effects."""
        fields = ends.params
        count = len(problems)
        scale_back(fields, rotation.scales)
        if "column_norms" in fields and (self.settings.standardize or self.settings.prior_scale is not None):
            fields["_prior_scale"] = np.tile(np.where(rotation.scales > 0, rotation.scales, 1), (count, 1))
        if fixed_alone is None:  # only the lanes know the response that stands in for a binary one
            fixed_alone = fields["covariate_coef"]
        # With the background taken out, least squares is generalised.
        fixed = fixed_alone - fields["coef"] @ rotation.regress_columns()
        if self._kinship is not None:
            fields["_kinship_coef"] = rotation.unrotate(fields.pop("row_coef"))
            fixed -= fields["_kinship_coef"] @ rotation.regress(self._kinship.values.T)
        ones, others = np.split(fixed, [int(self._centred)], axis=1)
        others = others.astype(self.sample.dtype)  # first, so that the intercept makes up for their rounding
        fields["intercept"] = (
            self.y_means[problems % self.n_responses] + ones.sum(axis=1) - others @ self._covariate_means
        )
        fields["covariate_coef"] = others
        fields["n_obs"] = np.full(count, rotation.n_obs)
        fields["_dof"] = np.full(count, rotation.dof)
        self._keep(
            rotation, problems, weights, has_background=bool(np.any(fields["background_variance"] > 0))
        )
        return ends

    def _keep(
        self, rotation: Rotation, problems: np.ndarray, weights: np.ndarray, has_background: bool
    ) -> None:
        """Add a group's covariance, if they are wanted."""
        if self.allowance is None:
            return
        responses = np.unique(problems % self.n_responses)
        keeps = has_background and self.allowance.grants(rotation.kept_size())
        covariance = Covariance(
            responses=responses,
            origin=self._covariate_means,
            gram=(self._fixed.T * weights) @ self._fixed,
            per_column=rotation.regress_columns() if self._fixed.size else None,
            rotated=rotation.for_intervals(len(responses)) if keeps else None,
        )
        self.covariances += (covariance,)
