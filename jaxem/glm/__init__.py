"""Response families, and all species' generalised linear models in one batched Newton iteration."""

from jaxem.glm.family import Family
from jaxem.glm.registry import get_family

__all__ = ["Family", "get_family"]
