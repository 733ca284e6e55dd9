"""CPU devices that stand in for A100s. Each program is compiled for the cards too, whose account the planner uses."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

from bench.cards import counting
from jaxem.base import devices
from jaxem.em.runtime import cache, lanes
from jaxem.em.runtime.compiling import Target

MEMORY = 42_298_834_944
# JAX takes this share of a card for its arrays.
LIMIT = int(0.75 * MEMORY)
A100 = f"""gpu_device_info {{ threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
 shared_memory_per_core: 167936 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535 memory_bandwidth: 1555200000000
 l2_cache_size: 41943040 clock_rate_ghz: 1.41 device_memory_size: {MEMORY} shared_memory_per_block_optin: 166912
 cuda_compute_capability {{ major: 8 }} registers_per_core_limit: 65536 registers_per_block_limit: 65536 }}
 platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }} device_description_str: "A100" """


class Planned(BaseException):
    """Ends a job that is too large for a CPU, at the first call after its plan is settled."""


class Program:
    """In place of a compiled program: it answers questions as the cards' would, and runs on the CPU."""

    def __init__(
        self, for_cards: Any, for_cpu: Callable[..., Any], cards: tuple[Any, ...], ledger: "Ledger"
    ) -> None:
        self._for_cards = for_cards
        self._for_cpu = for_cpu
        self._ledger = ledger
        self.cards = cards
        self.calls = 0
        self.trips = Counter()
        ledger.programs.append(self)

    def compile(self) -> "Program":
        self.on_cards = self._for_cards.compile()
        self._on_cpu = None
        return self

    def memory_analysis(self) -> Any:
        return self.on_cards.memory_analysis()

    def needed(self) -> int:
        memory = self.memory_analysis()
        held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
        return held + memory.temp_size_in_bytes

    def __call__(self, *arrays: Any) -> Any:
        self._on_cpu = self._on_cpu or self._for_cpu(self.trips).compile()
        self.calls += 1
        return jax.block_until_ready(self._on_cpu(*arrays))

    def tally(self) -> Counter[str]:
        """For one card: the mean over those that share a call."""
        trips = {number: count / len(self.cards) for number, count in self.trips.items()}
        return counting.tally(self.on_cards.as_text(), self.calls, trips)


class Ledger:
    """What a job compiled and planned."""

    def __init__(self) -> None:
        self.programs: list[Program] = []
        self.planned: list[int] = []  # for each run of lanes
        self.needed: list[int] = []  # for the same, by the compiler
        self.widths: list[int] = []

    def busiest(self) -> Counter[str]:
        """The tally of the card with the most launches."""
        by_card: defaultdict[Any, Counter[str]] = defaultdict(Counter)
        for program in filter(lambda program: program.calls, self.programs):
            tally = program.tally()
            for card in program.cards:
                by_card[card] += tally
        return max(by_card.values(), key=lambda tally: tally["launches"], default=Counter())


@contextlib.contextmanager
def cards(count: int, *, run: bool = True) -> Iterator[Ledger]:
    """Make jaxem work as on `count` cards, 1 or all. Without `run`, stop once its first lanes are planned."""
    real = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x8").devices
    ledger = Ledger()
    lower = Target.lower
    settle = lanes.settle

    def lower_both(target: Target, function: Callable[..., Any], *shapes: Any, **options: Any) -> Program:
        twin = target._replace(devices=tuple(real[: len(target.devices)]))
        return Program(
            lower(twin, counting.with_tags(function), *shapes, **options),
            lambda trips: lower(target, counting.with_counters(function, trips), *shapes, **options),
            target.devices,
            ledger,
        )

    def watch(n_lanes: int, size: Any, budget: int, width: Any, need: Callable[[Any], int]) -> Any:
        plan = settle(n_lanes, size, budget, width, need)
        ledger.planned.append(size.shared + plan.planned)
        ledger.needed.append(size.shared + need(plan))
        ledger.widths.append(plan.widths[0])
        if not run:
            raise Planned
        return plan

    with (
        mock.patch.object(devices, "_memory_limit", lambda _: LIMIT),
        mock.patch.object(Target, "lower", lower_both),
        mock.patch.object(lanes, "settle", watch),
        jax.default_device(jax.devices()[0] if count == 1 else None),
        contextlib.suppress(Planned),
    ):
        cache.clear()
        yield ledger
    cache.clear()
