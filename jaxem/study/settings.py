"""JAX's settings, as the caller of a study has them, for the threads and processes that run its replicates."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax

from jaxem.base.releases import enable_x64

# These change a replicate's numbers, so a folder records them.
RECORDED = (
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_default_matmul_precision",
)
# A worker takes these too. The first is the precision, and the others decide whether a replicate raises.
_ALSO_APPLIED = (
    "jax_enable_x64",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_legacy_prng_key",
    "jax_debug_nans",
    "jax_debug_infs",
    "jax_disable_jit",
)


def current() -> dict[str, Any]:
    """This thread's values of those settings that this release of JAX has."""
    return {
        name: getattr(jax.config, name) for name in (*RECORDED, *_ALSO_APPLIED) if hasattr(jax.config, name)
    }


@contextlib.contextmanager
def applied(settings: Mapping[str, Any]) -> Iterator[None]:
    """Give this thread, and no other, these settings."""
    here = current()
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if here.get(name, value) == value:
                continue
            context = (
                enable_x64 if name == "jax_enable_x64" else getattr(jax, name.removeprefix("jax_"), None)
            )
            if context is None:
                raise ValueError(
                    f"{name} is {value!r} in the calling process and {here[name]!r} on a worker, and JAX cannot "
                    f"set it for one task. Start the workers with {name.upper()}={value} in their environment."
                )
            stack.enter_context(context(value))
        yield
