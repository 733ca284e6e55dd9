"""The variants whose z disagrees with their neighbours'."""

from typing import TYPE_CHECKING

import numpy as np

from jaxem.base.blas import blas_threads_for
from jaxem.base.types import Numbers, TableLike
from jaxem.em.runtime.memory import budget_bytes
from jaxem.mrash.inputs.disagreement import Neighbours
from jaxem.mrash.inputs.matrices import check_definite
from jaxem.mrash.inputs.statistics import check_panel_size, read_statistics

if TYPE_CHECKING:
    import pandas as pd


def check_z_scores(
    z: TableLike,
    R: TableLike,
    n: Numbers,
    *,
    panel_size: float | None = None,
    memory_budget: float | str | None = None,
) -> "pd.DataFrame":
    """List the variants whose z disagrees with their neighbours', as after a flipped allele.

        expected z_j = R[j, others] R[others, others]⁻¹ z[others]

    A variant is listed if its other sign is the more probable one, or if it lies 5 standard deviations from what
    the others in its block imply. Both allow for an effect of its own. One with no close neighbour, or with a z
    near 0, cannot be found out. These are the variants that `fit_z_scores` leaves out.

    Args:
        z: As in `fit_z_scores`.
        R: As in `fit_z_scores`.
        n: As in `fit_z_scores`.
        panel_size: As in `fit_z_scores`.
        memory_budget: As in `fit`.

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
    statistics = read_statistics(z, R, n, budget_bytes(memory_budget))
    rows = []
    first = 0
    features, responses, _ = statistics.names
    for k, block in enumerate(one.loaded() for one in statistics.blocks):
        factor = check_definite(block.R, block.name)[0]
        length = np.sqrt(block.size - 1)
        with blas_threads_for(block.R.values):
            found = Neighbours(factor, panel_size).disagreements(block.scores)
        for r, disagreements in enumerate(found):
            for j, score, deviation in disagreements:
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
