"""Compile a function once for each outline of its arguments, and again whenever a user's code has changed.

An outline is a pytree's structure, shapes and dtypes (`outline.py`). Where the function and its arguments are all
jaxem's own, the program is looked up by their outline, which takes no tracing. A user's code is traced at every
call, and its program is looked up by a hash of its equations (`tracing.py`).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxem.base.devices import local_devices
from jaxem.base.releases import on_one_device
from jaxem.base.settings import without_debugging
from jaxem.base.types import AnyArray, Device
from jaxem.em.runtime import xla
from jaxem.em.runtime.cache import remember
from jaxem.em.runtime.lapack import unsplit
from jaxem.em.runtime.outline import Outline, arrays_of, without_values
from jaxem.em.runtime.threads import stop_if_cancelled
from jaxem.em.runtime.tracing import Traced

# An array of up to this size is copied in a few microseconds.
SMALL_BYTES = 2**14
# JAX takes over a host array without a copy if it starts on such a boundary.
ALIGNMENT = 64


def _is_copied(array: np.ndarray) -> bool:
    """Whether a CPU program would spend long copying a host array at every call."""
    if array.nbytes <= SMALL_BYTES:
        return False
    is_converted = array.dtype != jax.dtypes.canonicalize_dtype(array.dtype)
    return is_converted or not array.flags.c_contiguous or array.ctypes.data % ALIGNMENT != 0


class Target(NamedTuple):
    """Where a program runs."""

    devices: tuple[Device, ...]

    def __repr__(self) -> str:
        return str(
            [(device.id, device.device_kind, device.client.platform_version) for device in self.devices]
        )

    def sharding(self, *axes: str) -> Any:
        """An array on every device, or with the axis `"lanes"` split among them."""
        if len(self.devices) == 1:
            return on_one_device(self.devices[0])
        return NamedSharding(Mesh(np.array(self.devices), ("lanes",)), PartitionSpec(*axes))

    def place(self, arrays: list[AnyArray]) -> list[AnyArray]:
        """Arrays for many calls of a program. One CPU takes a small array faster than `device_put` can move it,
        and an aligned one without a copy."""
        device, *others = self.devices
        if others or device.platform != "cpu":
            return jax.device_put(arrays, self.sharding())
        return [
            jax.device_put(x, device) if isinstance(x, np.ndarray) and _is_copied(x) else _on(device, x)
            for x in arrays
        ]

    def lower(
        self,
        function: Callable[..., list[Any]],
        *shapes: list[AnyArray],
        donate: int | tuple[int, ...] = (),
        loops_over_products: bool = False,
    ) -> jax.stages.Lowered:
        """Lower a function of lists of arrays. The first list is shared, and the devices split the others."""
        platform = self.devices[0].platform
        by_lane = self.sharding("lanes")
        function = unsplit(function, platform)
        shardings = (self.sharding(), *[by_lane] * (len(shapes) - 1))
        if len(self.devices) > 1:  # each device loops over its own lanes, and none waits on a collective
            specs = tuple(sharding.spec for sharding in shardings)
            function = jax.shard_map(
                function, mesh=by_lane.mesh, in_specs=specs, out_specs=by_lane.spec, check_vma=False
            )
        with without_debugging():
            return jax.jit(
                function,
                in_shardings=shardings,
                out_shardings=by_lane,
                donate_argnums=donate,
                compiler_options=xla.compiler_options(platform, loops_over_products),
            ).lower(*shapes)


class Executable:
    """A compiled function of lists of arrays, which can be pickled."""

    def __init__(self, compiled: jax.stages.Compiled, devices: tuple[Device, ...]) -> None:
        self.compiled = compiled
        self._devices = devices

    def __call__(self, *arrays: list[AnyArray]) -> Any:
        stop_if_cancelled()
        with without_debugging():
            return self.compiled(*arrays)

    def fresh_bytes(self) -> int:
        """What a call takes on each device beyond its arguments, by the compiler's account."""
        memory = self.compiled.memory_analysis()
        if memory is None:
            return 0
        return memory.temp_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes

    def __reduce__(self) -> tuple[Any, ...]:
        code, *trees = serialize_executable.serialize(self.compiled)
        # Not every release of JAX can pickle a pytree's structure, so a pytree of zeros stands for it.
        trees = [tree.unflatten([0] * tree.num_leaves) for tree in trees]
        platform = self._devices[0].platform
        ids = [device.id for device in self._devices]
        return _load, (code, trees, platform, ids, platform != "cpu" or b"lapack_" in code)


@functools.cache
def _link_solvers(device: Device) -> None:
    """JAX links LAPACK when it first lowers a call to it. A program that is only loaded would crash."""
    matrix = jax.ShapeDtypeStruct((1, 1), np.float32, sharding=on_one_device(device))
    with without_debugging():
        jax.jit(jnp.linalg.cholesky).lower(matrix)


def _load(code: bytes, trees: list[Any], platform: str, ids: list[int], has_solvers: bool) -> Executable:
    by_id = {device.id: device for device in jax.local_devices(backend=platform)}
    devices = tuple(by_id[number] for number in ids)
    if has_solvers:
        _link_solvers(devices[0])
    in_tree, out_tree = map(jax.tree.structure, trees)
    return Executable(
        serialize_executable.deserialize_and_load(code, in_tree, out_tree, platform, devices), devices
    )


def program_for(
    traced: Traced, arguments: list[AnyArray], target: Target, loops_over_products: bool = False
) -> Executable:
    """Equations compiled for one device. It takes one list: the consts, then the arguments' arrays."""

    def build() -> Executable:
        shapes = [*traced.to_keep().consts, *without_values(arguments)]
        lowered = target.lower(
            lambda arrays: traced.flat(*arrays), shapes, loops_over_products=loops_over_products
        )
        return Executable(lowered.compile(), target.devices)

    return remember(("traced", traced.digest(), target, loops_over_products), build, stored=True)


def _call(function: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    return function(*args, **keywords)


class Compiled(NamedTuple):
    """A function as a stored program, for front doors. Arrays are arguments, and all else is compiled in.

    Give a function that its module names: a lambda, a closure or a partial is traced again at every call. Pass a
    true size as a NumPy scalar, since a Python number is compiled in.
    """

    function: Callable[..., Any]
    loops_over_products: bool = False  # as in `Job`

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.bind(*args, **keywords)(*args, **keywords)

    def bind(self, *args: Any, **keywords: Any) -> Callable[..., Any]:
        """The program for arguments of this outline, to call many times without looking it up again."""
        call = (self.function, args, keywords)
        target = Target(local_devices()[:1])

        def compile_own() -> tuple[Executable, Any]:
            traced = Traced.of(_call, *without_values(call))
            shapes = without_values(arrays_of(call))
            lowered = target.lower(
                lambda arrays: traced.flat(*traced.consts, *arrays),
                shapes,
                loops_over_products=self.loops_over_products,
            )
            return Executable(lowered.compile(), target.devices), traced.shapes

        if name := Outline.of(call).text():
            program, shapes = remember(
                ("own", name, target, self.loops_over_products), compile_own, stored=True
            )
            output = Outline.of(shapes)
            consts = []
        else:
            traced = Traced.of(_call, *without_values(call))
            program = program_for(traced, arrays_of(call), target, self.loops_over_products)
            output = traced.output
            consts = traced.consts

        def run(*args: Any, **keywords: Any) -> Any:
            return output.fill(
                program([_on(target.devices[0], x) for x in (*consts, *arrays_of((args, keywords)))])
            )

        return run


def compiled(function: Callable[..., Any]) -> Compiled:
    """`function`, compiled with jaxem's options. JAX takes them only outside any other `jit`."""
    return Compiled(function)


def _on(device: Device, array: Any) -> Any:
    return (
        jax.device_put(array, device)
        if isinstance(array, jax.Array) and array.devices() != {device}
        else array
    )


def jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    """`equinox.filter_jit` for the pure layers: it works under a user's `jit` and `vmap`, with JAX's own options."""

    @functools.wraps(function)
    def run(*args: Any, **keywords: Any) -> Any:
        call = function, args, keywords
        if name := Outline.of(call).text():
            own = remember(("own jit", name), lambda: eqx.filter_jit(lambda call: _call(*call)))
            with without_debugging():
                return own(call)
        traced = Traced.of(_call, *call)
        return call_traced(traced, traced.consts, call)

    return run


def call_traced(traced: Traced, consts: list[AnyArray], *args: Any) -> Any:
    """`traced(consts, *args)` under a `jit` that is kept for all equations like these."""
    kept = traced.to_keep()
    flat = remember(("jit", traced.digest()), lambda: jax.jit(lambda *arrays: kept.flat(*arrays)))
    with without_debugging():
        return traced.output.fill(flat(*consts, *arrays_of(args)))
