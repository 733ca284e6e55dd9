"""JAX's settings. A `with` block sets one for its own thread alone, so other threads must be given them."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax

from jaxem.base.releases import enable_x64


def _known(*names: str) -> tuple[str, ...]:
    return tuple(name for name in names if hasattr(jax.config, name))


# These change what a function compiles to.
OF_PROGRAMS = _known(
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_high_dynamic_range_gumbel",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
)
# These change a replicate's numbers, so a study's folder records them.
RECORDED = (
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_default_matmul_precision",
)
# These make JAX raise an error where a NaN or an infinity arises.
CHECKS = ("jax_debug_nans", "jax_debug_infs")
_ALL = (*OF_PROGRAMS, *CHECKS, "jax_disable_jit", *_known("jax_legacy_prng_key"))


def current(names: tuple[str, ...] = _ALL) -> dict[str, Any]:
    """This thread's values of the settings."""
    return {name: getattr(jax.config, name) for name in names}


@contextlib.contextmanager
def applied(settings: Mapping[str, Any]) -> Iterator[None]:
    """Give this thread, and no other, these settings."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            here = getattr(jax.config, name, value)
            if here == value:
                continue
            context = (
                enable_x64 if name == "jax_enable_x64" else getattr(jax, name.removeprefix("jax_"), None)
            )
            if context is None:
                raise ValueError(
                    f"{name} is {value!r} in the calling process and {here!r} on a worker, and JAX cannot "
                    f"set it for one task. Start the workers with {name.upper()}={value} in their environment."
                )
            stack.enter_context(context(value))
        yield


def is_jit_disabled() -> bool:
    """Whether this thread is within `jax.disable_jit`."""
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def has_checks() -> bool:
    """Whether this thread is within `jax.debug_nans` or `jax.debug_infs`."""
    return jax.config.jax_debug_nans or jax.config.jax_debug_infs  # type: ignore[attr-defined]


def without_debugging() -> contextlib.AbstractContextManager[None]:
    """A context with `jit` on and those checks off. The engine pads with NaN and starts from −∞ on purpose."""
    if is_jit_disabled() or has_checks():
        return applied(dict.fromkeys((*CHECKS, "jax_disable_jit"), False))
    return contextlib.nullcontext()
