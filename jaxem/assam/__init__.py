"""Species archetype models: clustering species by how they respond to the environment."""

from jaxem.assam.checking.spatial_blocks import spatial_blocks
from jaxem.assam.comparison import compare
from jaxem.assam.cross_validation import CrossValidation, cross_validate
from jaxem.assam.fitting import fit, select
from jaxem.assam.hierarchical.result import HierarchicalFit
from jaxem.assam.pure import solve, solve_bootstrap
from jaxem.assam.quadratic.approximation import prepare
from jaxem.assam.quadratic.model import Model
from jaxem.assam.quadratic.steps import Params
from jaxem.assam.resampling.fitting import bootstrap
from jaxem.assam.resampling.result import Bootstrap
from jaxem.assam.result import Fit
from jaxem.assam.solutions import HierarchicalSolution, Solution
from jaxem.assam.species.fitting import stacked
from jaxem.assam.species.result import StackedFit
from jaxem.base.keywords import guard_exports

__all__ = [
    "Bootstrap",
    "CrossValidation",
    "Fit",
    "HierarchicalFit",
    "HierarchicalSolution",
    "Model",
    "Params",
    "Solution",
    "StackedFit",
    "bootstrap",
    "compare",
    "cross_validate",
    "fit",
    "prepare",
    "select",
    "solve",
    "solve_bootstrap",
    "spatial_blocks",
    "stacked",
]
guard_exports(globals())
