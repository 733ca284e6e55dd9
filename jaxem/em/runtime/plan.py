"""How many lanes run together, and on which devices."""

import os
from collections.abc import Callable
from typing import NamedTuple

from jaxem.base.devices import accelerator_bytes, local_devices
from jaxem.base.types import Device
from jaxem.em.runtime.memory import check_device, check_fits, device_budget, format_bytes

# A CPU batch is fastest while its temporaries stay near the core's own cache.
CACHE_BYTES = 2 * 2**20
# Beyond this many lanes a CPU batch gains nothing, and waits longer for its slowest lanes.
WIDEST_ON_CPU = 128
# A chunk holds up to this many batches, so that finished lanes can be replaced.
BATCHES_IN_CHUNK = 16
# Empty places in a chunk must be zeroed. Beyond this many bytes that costs more than another program saves.
FREE_CHUNK_BYTES = 2**23
# The host's allocator keeps one chunk's memory while the next is made, so a waiting lane counts this many times.
KEPT_BY_HOST = 2
# The last lanes of a chunk run in a batch this many times narrower.
TAIL_RATIO = 4
# A narrower batch is a second compilation. It pays only when a full one has more lanes and bytes than this.
TAIL_WORTH_LANES = 16
TAIL_WORTH_BYTES = 2**20
# A second thread pays only when each has this much to work on.
THREAD_WORTH_BYTES = 2**18


class Footprint(NamedTuple):
    """Bytes that a job needs."""

    shared: int  # once
    resident: int  # for each lane of a chunk
    workspace: int  # for each lane of a batch
    output: int  # for each lane of the whole job, on the host

    @property
    def active(self) -> int:
        """A lane in a batch is held three times: in its chunk, in the batch, and as the batch's next state."""
        return self.workspace + 3 * self.resident


class Plan(NamedTuple):
    """The shapes of a job. `chunk`, `widths` and `load` count lanes on one device."""

    devices: tuple[Device, ...]
    threads: int
    chunk: int
    widths: tuple[int, ...]  # the full batch, then the tail's if there is one
    load: int  # the most lanes that a chunk is given
    planned: int  # bytes for a chunk and its batch, by the footprint
    available: int  # bytes that a chunk and its batch may take


def count_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _ceil(a: int, b: int) -> int:
    return -(-a // b)


def cpu_width(workspace: int) -> int:
    """The batch that suits a CPU, for lanes with this many bytes of temporaries."""
    return min(WIDEST_ON_CPU, max(1, CACHE_BYTES // max(workspace, 1)))


class Only(int):
    """A CPU batch that pays only at this very width. Too few lanes to fill half of it run one at a time."""


def _workers(n_lanes: int, size: Footprint, budget: int, remedy: str) -> tuple[tuple[Device, ...], int, int]:
    """The devices, the threads on each, and the bytes that a thread may take beyond the shared data."""
    results = n_lanes * size.output
    data = f"{format_bytes(size.shared)} of data"
    kept = f"{format_bytes(results)} for the results of {n_lanes:,} runs"
    one = f"{format_bytes(size.active)} for one run in progress"
    if accelerator_bytes() is not None:
        check_fits(results, budget, kept, remedy)
        check_device(size.shared + size.active, budget, f"{data} and {one}", "use fewer data")
        return local_devices()[:n_lanes], 1, device_budget(budget) - size.shared
    check_fits(size.shared + results + size.active, budget, f"{data}, {kept} and {one}", remedy)
    devices = local_devices()[: min(n_lanes, (budget - results) // (size.shared + size.active))]
    available = budget - results - len(devices) * size.shared
    threads = 1
    if len(devices) == 1:
        worth = n_lanes * size.active // THREAD_WORTH_BYTES
        threads = max(1, min(count_cores(), n_lanes, available // size.active, worth))
    return devices, threads, available // (threads * len(devices))


def make_plan(
    n_lanes: int, size: Footprint, budget: int, width: int | None, remedy: str = "ask for fewer runs a call"
) -> Plan:
    """Fit `n_lanes` into the budget. `width` is the batch that suits the job on a CPU, if it knows."""
    devices, threads, available = _workers(n_lanes, size, budget, remedy)
    share = _ceil(n_lanes, threads * len(devices))
    active = size.active
    on_cpu = accelerator_bytes() is None

    widest = available // active
    if on_cpu:
        widest = min(widest, width or cpu_width(size.workspace))
    # Widths and chunks come from short ladders, so that most numbers of lanes share their programs.
    full = 2 ** (min(widest, share).bit_length() - 1)
    if on_cpu and isinstance(width, Only):
        full = int(width) if widest == width and 2 * share >= width else 1
    # Waiting lanes only serve to refill a batch, which a batch of one never needs.
    batch_bytes = full * max(size.resident, 1)
    spare = (available - full * active) // (KEPT_BY_HOST if on_cpu else 1)
    waiting = 0 if full == 1 else spare // batch_bytes
    batches = 2 ** (min(BATCHES_IN_CHUNK, 1 + waiting).bit_length() - 1)
    while batches * batch_bytes > FREE_CHUNK_BYTES and full * (batches // TAIL_RATIO) >= share:
        batches //= TAIL_RATIO
    has_tail = full > TAIL_WORTH_LANES and full * active >= TAIL_WORTH_BYTES
    load = _ceil(share, _ceil(share, full * batches))  # even loads leave no thread idle
    widths = (full, full // TAIL_RATIO) if has_tail else (full,)
    planned = full * active + (batches - 1) * full * size.resident
    return Plan(devices, threads, full * batches, widths, load, planned, available)


def settle(
    n_lanes: int, size: Footprint, budget: int, width: int | None, need: Callable[[Plan], int]
) -> Plan:
    """The plan, narrowed until the compiler's `need` for it, beyond the shared data, is within what is available.

    A footprint is only an estimate: XLA may, for one, give every lane its own weighted copy of the data.
    """
    on_cpu = accelerator_bytes() is None
    most = (budget - n_lanes * size.output if on_cpu else device_budget(budget)) - size.shared
    while True:
        plan = make_plan(n_lanes, size, budget, width)
        if (needed := need(plan)) <= plan.available:
            return plan
        if plan.chunk == plan.threads == 1 and (not on_cpu or len(plan.devices) == 1):
            if not on_cpu:  # on a CPU, a single run is tried even if it is over the budget
                detail = f"{format_bytes(size.shared)} of data, and one run as compiled"
                check_device(size.shared + needed, budget, detail, "use fewer data")
            return plan
        excess = _ceil(needed - plan.planned, plan.widths[0])
        size = size._replace(workspace=size.workspace + min(excess, most - size.active))
