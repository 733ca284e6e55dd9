"""The compiler options that jaxem's own programs use. They are passed by call, so no JAX setting changes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxem.base.settings import without_debugging

# For CPUs. The older emitters, in one module and with fewer LLVM passes, compile several times as fast as the
# defaults, and their code runs as fast.
CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
}
# XLA's newer matrix library, YNNPACK, allocates aligned scratch for each product, which glibc may never reuse. A loop
# of large products then grows the process by gigabytes. This leaves them to Eigen, which is as fast at those sizes.
EIGEN_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": ""}


def _accepts(options: dict[str, Any]) -> bool:
    try:
        with without_debugging():
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _known_options() -> list[str]:
    everything = _accepts(CPU_OPTIONS)
    return [name for name, value in CPU_OPTIONS.items() if everything or _accepts({name: value})]


@functools.cache
def _knows_eigen_products() -> bool:
    return _accepts(EIGEN_PRODUCTS)


def compiler_options(platform: str, loops_over_products: bool = False) -> dict[str, Any] | None:
    """The options for this platform that the installed XLA knows."""
    if platform != "cpu":
        return None
    options = {name: CPU_OPTIONS[name] for name in _known_options()}
    return options | EIGEN_PRODUCTS if loops_over_products and _knows_eigen_products() else options


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have XLA compile a CPU loop of elementwise steps as one kernel, not as a kernel for every step.

    The loop must hold no product or reduction: XLA hands large ones to a library, which a kernel cannot call.
    XLA aborts if an input goes unused, as a constant one does: keep it from users' own `jit`.
    XLA's mark is no stable interface, so try a kernel in another process first, as Mr.ASH's `trial.py` does.
    """
    mark = {"xla_cpu_small_call": "true", "inlineable": "false"}
    try:
        from jax.experimental.scheduling_groups import xla_metadata_call
    except ImportError:  # before JAX 0.8

        def marked(*arguments: Any) -> Any:
            with set_xla_metadata(**mark):
                return jax.jit(function)(*arguments)

        return marked
    return xla_metadata_call(function, **mark)  # type: ignore[return-value]
