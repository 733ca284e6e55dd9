"""Plots of fits, bootstraps and studies. They need the `plot` extra.

Each function draws on `ax`, or on a new figure if that is None, and returns the axes. `response` picks one
of a fit's several responses by name or position. Features and species are picked in the same way.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxem.plot needs matplotlib. Install jaxem's `plot` extra, or `pip install matplotlib`."
    ) from error

from jaxem.base.keywords import guard_exports
from jaxem.plot.coins import likelihood_surface, lower_bounds
from jaxem.plot.communities import archetypes, memberships, penalty_path
from jaxem.plot.curves import response_curves, response_panels
from jaxem.plot.effects import coefficients, credible_sets, prior, trend
from jaxem.plot.mixtures import ellipses, mixture_density
from jaxem.plot.penalties import penalty, shrinkage
from jaxem.plot.runs import selection, starts, trace
from jaxem.plot.sites import field_map, prediction_map, residuals, site_map
from jaxem.plot.studies import study_results

__all__ = [
    "archetypes",
    "coefficients",
    "credible_sets",
    "ellipses",
    "field_map",
    "likelihood_surface",
    "lower_bounds",
    "memberships",
    "mixture_density",
    "penalty",
    "penalty_path",
    "prediction_map",
    "prior",
    "residuals",
    "response_curves",
    "response_panels",
    "selection",
    "shrinkage",
    "site_map",
    "starts",
    "study_results",
    "trace",
    "trend",
]
guard_exports(globals())
