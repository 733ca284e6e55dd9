"""The variants whose z disagrees with their neighbours'."""

from typing import TYPE_CHECKING

import numpy as np

from jaxem.base.numerics import MEDIAN_SQUARE
from jaxem.base.types import Numbers, TableLike
from jaxem.mrash.inputs.consistency import DIRECTIONS_PER_EFFECT, LEAST_RIDGE
from jaxem.mrash.inputs.matrices import check_definite
from jaxem.mrash.inputs.statistics import check_panel_size, read_statistics

if TYPE_CHECKING:
    import pandas as pd

# R's diagonal gains this many people's worth of a panel, and at least `LEAST_RIDGE`.
PANEL_RIDGE = 5.0
# Listed are variants this many standard deviations from what their neighbours imply, at most this share of all.
DEVIATION = 5.0
MOST_LISTED = 0.5


def _disagreements(scores: np.ndarray, precision: np.ndarray) -> list[tuple[int, float, float]]:
    """Variants with their expected scores and deviations. Each is left out in turn, which clears its neighbours."""
    found = []
    kept = np.ones(len(scores), bool)
    while len(found) < MOST_LISTED * len(scores):
        variances = 1 / np.where(kept, np.diagonal(precision), 1)
        gaps = kept * (precision @ scores) * variances
        surprise = gaps**2 / variances
        noise = max(1, np.median(surprise[kept]) / MEDIAN_SQUARE) if kept.sum() > DIRECTIONS_PER_EFFECT else 1
        # A variant's own effect moves it from its neighbours too: allow one as large as the block's largest score.
        deviations = gaps / np.sqrt(noise * variances + variances**2 * np.max(scores**2))
        if not (odd := np.abs(deviations) > DEVIATION).any():
            break
        j = int(np.argmax(odd * surprise))
        found.append((j, scores[j] - gaps[j], deviations[j]))
        kept[j] = False
        precision = precision - np.outer(precision[j], precision[j] / precision[j, j])
    return found


def check_z_scores(
    z: TableLike, R: TableLike, n: Numbers, *, panel_size: float | None = None
) -> "pd.DataFrame":
    """List the variants whose z disagrees with their neighbours', as after a flipped allele.

        expected z_j = R[j, others] R[others, others]⁻¹ z[others]

    A variant is listed if it lies 5 standard deviations from what the others in its block imply, after allowing
    for an effect of its own. One with no close neighbour, or with a z near 0, cannot be found out.

    Args:
        z: As in `fit_z_scores`.
        R: As in `fit_z_scores`.
        n: As in `fit_z_scores`.
        panel_size: As in `fit_z_scores`.

    Returns:
        A row for each such variant, the worst first: `feature`, its name or position; `block`; `z`; `expected`,
        the z that the others imply; `deviation`; and `flipped`, whether −z is nearer to that than 0 is. With
        several responses, a first column names the response.

    Examples:
        >>> import numpy as np
        >>> from jaxem import mrash
        >>> R = 0.95 ** abs(np.arange(50) - np.arange(50)[:, None])
        >>> z = 12 * R[20]  # variant 20 has an effect, and its neighbours echo it
        >>> z[21] *= -1
        >>> print(mrash.check_z_scores(z, R, n=10_000)[["feature", "z", "expected", "flipped"]].round(1))
           feature     z  expected  flipped
        0       21 -11.4      11.4     True
    """
    import pandas as pd

    panel_size = check_panel_size(panel_size)
    ridge = LEAST_RIDGE if panel_size is None else max(LEAST_RIDGE, PANEL_RIDGE / panel_size)
    statistics = read_statistics(z, R, n)
    rows = []
    first = 0
    features, responses, _ = statistics.names
    for k, block in enumerate(statistics.blocks):
        factor = check_definite(block.R, block.name)[0]
        length = np.sqrt(block.size - 1)
        precision = factor.vectors.T / (np.maximum(factor.values, 0) + ridge) @ factor.vectors
        for r, correlations in enumerate(block.r.T):
            for j, score, deviation in _disagreements(length * correlations, precision):
                given = block.z[j, r]
                share = np.clip(score / length, -1 + 1e-9, 1 - 1e-9)
                expected = share * np.sqrt((block.n[j] - 2) / (1 - share**2))
                labels = (
                    r if responses is None else responses[r],
                    first + j if features is None else features[first + j],
                )
                rows.append((*labels, k, given, expected, deviation, abs(given + expected) < abs(expected)))
        first += len(block.z)
    rows.sort(key=lambda row: -abs(row[-2]))
    table = pd.DataFrame(
        rows, columns=["response", "feature", "block", "z", "expected", "deviation", "flipped"]
    )
    table = table.astype({"block": int, "z": float, "expected": float, "deviation": float, "flipped": bool})
    return table if statistics.blocks[0].z.shape[1] > 1 else table.drop(columns="response")
