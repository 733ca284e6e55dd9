"""The devices that a call may use. Every choice between a CPU's way and an accelerator's is made from here."""

import os
import sys

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxem.base.releases import has_started
from jaxem.base.types import Device

# The processes that had started JAX when they forked this one, or an ancestor of it.
_forked_from: set[int] = set()


def _note_fork() -> None:
    if has_started():
        _forked_from.add(os.getpid())


if hasattr(os, "register_at_fork"):  # Windows cannot fork
    os.register_at_fork(before=_note_fork)


def refuse_fork() -> None:
    """Raise an error in a process whose copy of JAX has lost its threads, and would wait for them for ever."""
    if _forked_from and _forked_from != {os.getpid()}:
        raise RuntimeError(
            "This process was made by fork after its parent had used JAX, which then hangs. Start processes with "
            'multiprocessing.get_context("spawn") or "forkserver". Or stay in one process: mrash.fit_many and '
            "study.run use every core."
        )


def local_devices() -> tuple[Device, ...]:
    """This process's devices, or the one that the user made JAX's default."""
    refuse_fork()
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def _memory_limit(device: Device) -> int | None:
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit", sys.maxsize)


def accelerator_bytes() -> int | None:
    """The memory that JAX may use on the smallest of the accelerators; None on a CPU."""
    sizes = [_memory_limit(device) for device in local_devices()]
    return None if sizes[0] is None else min(size for size in sizes if size is not None)


def on_cpu() -> bool:
    """Whether a call made now runs on a CPU."""
    return _memory_limit(local_devices()[0]) is None


def on_tpu() -> bool:
    """Whether a call made now runs on a TPU."""
    return local_devices()[0].platform == "tpu"


def check_precision(dtype: DTypeLike) -> None:
    """Refuse float64 on a TPU, whose compiler would fail later with a message about its own insides."""
    if dtype == np.float64 and on_tpu():
        raise ValueError(
            "This call would compute in float64, because jax_enable_x64 is on, and a TPU has no float64 arithmetic. "
            "Call jax.config.update('jax_enable_x64', False) to compute in float32, or keep float64 and run on the "
            "CPU, within `with jax.default_device(jax.devices('cpu')[0]):`."
        )
