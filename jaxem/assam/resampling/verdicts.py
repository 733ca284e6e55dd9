"""When intervals mislead: species that are correlated, and archetypes that replicates do not keep."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxem.assam.checking.correlation import Correlation
from jaxem.assam.resampling.result import Bootstrap
from jaxem.assam.result import Fit
from jaxem.base.matching import best_order
from jaxem.base.status import is_sound
from jaxem.base.types import AnyArray
from jaxem.errors import DataWarning, warn

# With this much more variance than it allows for, a 95% interval covers 92%.
HARMFUL_INFLATION = 1.25
# Independent species pass this in about one archetype in 700, and so in few fits even at K = 20.
SIGNIFICANT_Z = 3.0
# An archetype is lost once the species that it shares with the fit's are less than this share of either.
KEPT_SHARE = 0.5
# Replicates beyond this share fill both tails of a 95% interval.
MANY_LOST = 0.05


def order_by_species(
    posterior: Float[AnyArray, "J K"], fitted: Float[AnyArray, "J K"]
) -> Int[AnyArray, " K"]:
    """The order of a replicate's archetypes in which they share the most species with the fit's."""
    return best_order(-fitted.T @ posterior)


def find_lost(
    posterior: Float[np.ndarray, "n_boot J K"], fitted: Float[np.ndarray, "J K"]
) -> Bool[np.ndarray, "n_boot K"]:
    """Whether each matched archetype stands for other species than the fit's."""
    shared = np.stack([np.minimum(each, fitted).sum(axis=0) for each in posterior])
    return shared < KEPT_SHARE * np.maximum(posterior.sum(axis=1), fitted.sum(axis=0))


def warn_of_lost(fit: Fit, boot: Bootstrap) -> None:
    """Name the archetypes that lose their identity in many replicates."""
    assert boot.lost is not None
    counted = np.broadcast_to(is_sound(boot.status)[:, None] & ~fit.empty, boot.lost.shape)
    if boot.method != "sites":  # a simulated community may draw no species of an archetype, by chance alone
        counted = counted & ~boot.empty
    share = (boot.lost & counted).sum(axis=0) / np.maximum(counted.sum(axis=0), 1)
    findings = [
        f"archetype {k} ({np.sum(fit.archetype == k)} species) in {share[k]:.0%}"
        for k in np.flatnonzero(share > MANY_LOST)
    ]
    if findings:
        warn(
            f"Archetypes lose their identity in many replicates: {', '.join(findings)}. There they stand for other "
            "species than in the fit, so their intervals do not describe one group of species. `lost` marks "
            "those replicates. Fewer archetypes may be more stable.",
            DataWarning,
        )


def warn_of_correlation(fit: Fit) -> None:
    """Say so if the fit's species are too correlated for a bootstrap that draws them independently."""
    if fit._correlation is None:  # an earlier release saved this fit
        return
    inflation, z = Correlation(*fit._correlation)
    harmed = (inflation > HARMFUL_INFLATION) & (z > SIGNIFICANT_Z)
    if harmed.any():
        warn(
            "The species are correlated within sites, but this bootstrap draws them independently, so its intervals "
            f"are too narrow: an archetype's slopes have up to {inflation[harmed].max():.1f} times the sampling "
            'variance that it allows for. Resample the sites instead: assam.bootstrap(fit, X, Y, method="sites").',
            DataWarning,
        )
