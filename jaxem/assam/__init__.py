"""Species archetype models: clustering species by how they respond to the environment."""

from jaxem.assam.approximation import prepare
from jaxem.assam.cross_validation import CrossValidation, cross_validate, spatial_blocks
from jaxem.assam.fitting import fit, select
from jaxem.assam.model import Model
from jaxem.assam.replicates import Bootstrap
from jaxem.assam.resampling import bootstrap
from jaxem.assam.result import Fit
from jaxem.assam.stacked_fit import StackedFit
from jaxem.assam.stacking import stacked
from jaxem.assam.steps import Params

__all__ = [
    "Bootstrap",
    "CrossValidation",
    "Fit",
    "Model",
    "Params",
    "StackedFit",
    "bootstrap",
    "cross_validate",
    "fit",
    "prepare",
    "select",
    "spatial_blocks",
    "stacked",
]
