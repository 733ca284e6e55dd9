"""What differs between the releases of JAX that jaxem supports."""

from typing import Any

import jax
import jax.experimental
import jax.extend.core
from jax._src import xla_bridge


def _find(name: str, module: Any, otherwise: Any, old_name: str | None = None) -> Any:
    return getattr(module, name) if hasattr(module, name) else getattr(otherwise, old_name or name)


# A context in which this thread has 64-bit types on or off. It left `jax.experimental` in 0.8.
enable_x64 = _find("enable_x64", jax, jax.experimental)
# The programs inside an equation, such as a loop's body.
jaxprs_in_params = _find("jaxprs_in_params", jax.extend.core, jax.core)  # type: ignore[attr-defined]
# The sharding of an array on one device. Its class is deprecated from 0.12.
on_one_device = _find("make_single_device_sharding", jax.sharding, jax.sharding, "SingleDeviceSharding")
# Whether JAX has started its threads. It has no public way to say so.
has_started = getattr(xla_bridge, "backends_are_initialized", lambda: False)
# Whether batches of LAPACK calls can wait for each other for ever on a CPU. `em/runtime/lapack.py` avoids that.
LAPACK_CAN_DEADLOCK = (0, 10) <= jax.__version_info__[:2] < (0, 12)
