"""Response families, and all species' generalised linear models in one batched Newton iteration."""

from jaxem.glm.family import Family
from jaxem.glm.registry import get_family
from jaxem.glm.sites import Sites, simulate, standardise
from jaxem.glm.species import SpeciesFits, fit_species

__all__ = ["Family", "Sites", "SpeciesFits", "fit_species", "get_family", "simulate", "standardise"]
