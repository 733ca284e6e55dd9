"""Response families, and all species' generalised linear models in one batched Newton iteration."""

from jaxem.base.keywords import guard_exports
from jaxem.glm.family import Family
from jaxem.glm.ordinal import Ordinal
from jaxem.glm.registry import get_family

__all__ = ["Family", "Ordinal", "get_family"]
guard_exports(globals())
