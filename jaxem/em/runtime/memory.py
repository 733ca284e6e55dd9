"""Memory budgets, and the refusal of what cannot fit in one."""

import functools
import re

from jaxem.base.devices import accelerator_bytes
from jaxem.em.runtime.host import usable_memory

# Of the memory that JAX may use on an accelerator, the rest is left to the user's arrays and to gaps between arrays.
ACCELERATOR_SHARE = 0.75
_UNITS = {"": 0, "K": 1, "M": 2, "G": 3, "T": 4}


@functools.cache
def _host_memory() -> int:
    return usable_memory()


def budget_bytes(memory_budget: float | str | None) -> int:
    """The budget in bytes. The default is half of the memory that this process may use."""
    if memory_budget is None:
        return _host_memory() // 2
    match = re.fullmatch(r"\s*([\d.]+(?:E\+?\d+)?)\s*([KMGT]?)(I?)B?\s*", str(memory_budget).upper())
    if match is None or match[1].count(".") > 1 or not float(match[1].strip(".") or 0) > 0:
        raise ValueError(
            f"memory_budget must be a positive count of bytes, or a size like '2 GB'; got {memory_budget!r}."
        )
    return int(float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]])


def device_budget(budget: int) -> int:
    """What one device may hold. A budget applies to the host, and again to each accelerator."""
    limit = accelerator_bytes()
    return budget if limit is None else min(budget, int(ACCELERATOR_SHARE * limit))


def format_bytes(size: float) -> str:
    """A size such as `1.5 GB`."""
    for unit, power in reversed(_UNITS.items()):
        if size >= 1000**power:
            return f"{size / 1000**power:.1f} {unit}B"
    return "0 B"


def check_fits(needed: int, budget: int, detail: str, remedy: str) -> None:
    """Refuse a request that cannot fit, before any work is done."""
    if needed > budget:
        raise MemoryError(
            f"This request needs at least {format_bytes(needed)} ({detail}), but memory_budget is "
            f"{format_bytes(budget)}. Raise memory_budget, or {remedy}."
        )


def check_device(needed: int, budget: int, detail: str, remedy: str) -> None:
    """Refuse what one device cannot hold."""
    check_fits(needed, budget, detail, remedy)
    if needed > (most := device_budget(budget)):
        raise MemoryError(
            f"This request needs at least {format_bytes(needed)} on each accelerator ({detail}), but jaxem can use "
            f"{format_bytes(most)} of one. Use float32, fewer data or a larger accelerator, or run on the CPU."
        )


def check_host(needed: float, what: str, remedy: str) -> None:
    """Refuse arrays that would fill the machine, in a call that has no `memory_budget`."""
    if needed > (most := budget_bytes(None)):
        raise MemoryError(
            f"{what} needs {format_bytes(needed)}, more than half of the memory ({format_bytes(most)}). {remedy}"
        )
