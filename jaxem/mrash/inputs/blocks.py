"""Blocks of R as a design takes them: checked against z, and without the variants that disagree."""

from typing import NamedTuple

import numpy as np

from jaxem.base.blas import blas_threads_for
from jaxem.base.messages import listed
from jaxem.errors import DataWarning, warn
from jaxem.frontend.tables import Table
from jaxem.mrash.designs.blocks import factor_block, scale_factor
from jaxem.mrash.designs.gram import Factor
from jaxem.mrash.inputs.disagreement import Neighbours
from jaxem.mrash.inputs.matrices import check_definite, is_rounded
from jaxem.mrash.inputs.statistics import Block, Statistics


class Arranged(NamedTuple):
    """A block's part of a design, with zeros for the variants that are left out."""

    matrix: np.ndarray  # R, or for a background Fᵀ: see `factor_block`
    eigenvalues: np.ndarray  # for a background, and otherwise 0
    r: np.ndarray  # each response's marginal correlations, less any part that the sample's own R rules out
    rows: np.ndarray  # each response's rotated rows for a background, and otherwise 0


def find_disagreeing(block: Block, factor: Factor, panel_size: float | None) -> np.ndarray:
    """Whether each variant disagrees with its neighbours, (responses, variants)."""
    disagrees = np.zeros(block.z.T.shape, bool)
    with blas_threads_for(block.R.values):
        found = Neighbours(factor, panel_size).disagreements(block.scores)
    for row, disagreements in zip(disagrees, found, strict=True):
        row[[one.variant for one in disagreements]] = True
    return disagrees


def select(
    block: Block, factor: Factor | None, kept: np.ndarray, responses: np.ndarray
) -> tuple[Block, Factor]:
    """The block of some variants and responses, and its factor. `factor` is the whole block's, if that is at hand."""
    if not kept.all():
        block = Block(block.name, Table(block.R.values[np.ix_(kept, kept)]), block.z[kept], block.n[kept])
        factor = None
    return block._replace(z=block.z[:, responses]), factor or check_definite(block.R, block.name)[0]


def arrange(
    block: Block,
    factor: Factor,
    kept: np.ndarray,
    panel_size: float | None,
    polygenic: bool,
    prior_scale: np.ndarray | None,
) -> Arranged:
    """The part of a block that `select` cut down to its `kept` variants. Only a background uses `prior_scale`."""
    r = block.r.T
    count = len(block.z)
    with blas_threads_for(block.R.values):
        # A panel rules out nothing: it lacks directions that the sample has, and real effects lie in them.
        if panel_size is None:
            r = factor.rotate(r)[:, : factor.rank] @ factor.vectors[: factor.rank]
        if polygenic:
            values = np.where(np.arange(count) < factor.rank, factor.values, 0)
            found = factor_block(values, factor.vectors.T, r, panel_size)
            if prior_scale is not None:
                found = scale_factor(found[0], found[2], prior_scale[kept], np.linalg.eigh)
            part = Arranged(found[0], found[1], r, found[2])
        else:
            part = Arranged(_correlations(block, factor), np.zeros(count), r, np.zeros_like(r))
    if kept.all():
        return part
    size = len(kept)
    whole = Arranged(
        np.zeros((size, size)), np.zeros(size), np.zeros((len(r), size)), np.zeros((len(r), size))
    )
    whole.matrix[np.ix_(kept, np.arange(count) if polygenic else kept)] = part.matrix
    whole.eigenvalues[:count] = part.eigenvalues
    whole.r[:, kept] = part.r
    whole.rows[:, :count] = part.rows
    return whole


def _correlations(block: Block, factor: Factor) -> np.ndarray:
    """R, exactly symmetric, with a diagonal of 1 and no negative eigenvalue."""
    if is_rounded(block.R, factor):
        rows = factor.rows(factor.rank)
        R = rows.T @ rows
    else:
        R = (block.R.values + block.R.values.T) / 2
    lengths = np.sqrt(np.diagonal(R))
    return R / lengths / lengths[:, None]


def warn_left_out(statistics: Statistics, left_out: np.ndarray, panel_size: float | None) -> None:
    """Name the variants that disagree, those with the largest z first."""
    if not left_out.any():
        return
    features, responses, _ = statistics.names
    z = np.concatenate([block.z for block in statistics.blocks]).T
    variants = np.flatnonzero(left_out.any(axis=0))
    variants = variants[np.argsort(-np.abs(z * left_out).max(axis=0)[variants], kind="stable")]
    names = variants.tolist() if features is None else [features[j] for j in variants]
    where = ""
    if len(left_out) > 1:
        affected = np.flatnonzero(left_out.any(axis=1)).tolist()
        where = (
            f" of the responses {listed(affected if responses is None else [responses[r] for r in affected])}"
        )
    panel = " If R is from a reference panel, pass its number of people as panel_size."
    warn(
        f"z does not fit R at {len(variants):,} of the {z.shape[1]:,} variants, which disagree with their neighbours "
        f"as after a flipped allele: {listed(names)}. They were left out of the fit{where}, as its left_out shows. "
        f"Check that z and R count the same alleles; mrash.check_z_scores gives the details."
        + (panel if panel_size is None else ""),
        DataWarning,
    )
