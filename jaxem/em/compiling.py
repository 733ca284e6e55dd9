"""The compiler options that jaxem's own programs use. They are passed by call, so no JAX setting changes."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxem.em.plan import local_devices

# For CPUs. The older emitters, in one module, compile about twice as fast and run as fast.
CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def compiler_options(platform: str) -> dict[str, Any] | None:
    """The options for this platform, if the installed XLA still knows them."""
    if platform != "cpu":
        return None
    try:
        jax.jit(lambda: 0, compiler_options=CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return CPU_OPTIONS


@functools.cache
def _jit_for(function: Callable[..., Any], platform: str) -> Callable[..., Any]:
    return eqx.filter_jit(function, compiler_options=compiler_options(platform))  # type: ignore[call-overload]


def tuned(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, compiled with these options. JAX takes them only outside any other `jit`."""
    return _jit_for(function, local_devices()[0].platform)
