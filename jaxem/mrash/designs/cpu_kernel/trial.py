"""Whether the CPU kernel works on the installed JAX, and pays.

It relies on a mark that is no stable interface, and XLA aborts the process where it dislikes one. So a release that
the tests have not seen is tried in a child process, beside the plain design, and the verdict is stored.
"""

import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jaxtyping import Array

from jaxem.base.numerics import full_precision
from jaxem.em.runtime import store
from jaxem.em.runtime.compiling import compiled
from jaxem.em.runtime.kernels import WIDTH
from jaxem.em.runtime.sizes import pad
from jaxem.em.runtime.threads import once
from jaxem.errors import warn
from jaxem.mrash.designs.cpu_kernel.design import KernelDesign
from jaxem.mrash.designs.dense import DenseDesign
from jaxem.mrash.designs.padding import PaddedShape
from jaxem.mrash.designs.parts import OwnRows, RowParts
from jaxem.mrash.methods.coordinate import Model

# The releases of jaxlib on which the tests have run the kernel. They are spared the trial, which takes seconds.
TESTED = ("0.7.2", "0.10.2", "0.12.1", "0.12.2")
# The trial's rows and columns, which leave a tile and a block partly filled.
ROWS = 250
COLUMNS = 500
# The two designs' ELBOs agree to this share, or the kernel is wrong.
SAME_ANSWER = 1e-9
# Each design's time is the least processor time of this many runs, so a busy machine cannot change the verdict.
RUNS = 5
# The seconds after which the child is given up.
PATIENCE = 300
_NAME = "the CPU kernel's trial"


@once
def is_usable() -> bool:
    """Whether to sweep with the kernel."""
    if jaxlib.__version__ in TESTED:  # type: ignore[attr-defined]
        return True
    verdict = store.read(_NAME)
    if verdict is None:
        try:
            verdict = try_in_child()
        except (OSError, subprocess.SubprocessError) as error:  # which says nothing of the kernel
            warn(
                f"Mr.ASH's CPU kernel could not be tried on JAX {jax.__version__} ({error}), so this process "
                "sweeps without it. The answers are the same, and take two to four times as long.",
                UserWarning,
            )
            return False
        store.write(_NAME, verdict)
    return verdict


def try_in_child() -> bool:
    """Whether a new process gets the plain design's answers from the kernel, and gets them sooner."""
    if getattr(sys, "frozen", False) or not sys.executable:
        raise OSError("there is no Python to start")
    settings = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1", "JAXEM_CACHE_DIR": "off"}
    environment = os.environ | settings | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    child = subprocess.run(
        [sys.executable, "-c", f"import {__name__} as trial; trial.report()"],
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    if child.returncode:
        return False
    kernel, plain = json.loads(child.stdout.splitlines()[-1])
    is_right = np.allclose(kernel["elbo"], plain["elbo"], rtol=SAME_ANSWER, atol=0)
    return bool(is_right and kernel["seconds"] < plain["seconds"])


@full_precision
def _first_steps(parts: RowParts, Y: Array) -> Array:
    """The ELBO after a lasso path and two sweeps, for a lone lane and for a batch."""
    model = Model(sweep="sequential")

    def lane(y: Array) -> Array:
        data = parts.data(OwnRows(y, np.zeros((), y.dtype)))

        def step(params: object, _: None) -> tuple[object, Array]:
            stats, elbo = model.e_step(data, params)  # type: ignore[arg-type]
            return model.leap(data, stats, params), elbo  # type: ignore[arg-type]

        return jax.lax.scan(step, model.start(data, model.init(data).coef), length=2)[1][-1]

    return jnp.append(jax.vmap(lane)(Y), lane(Y[0]))


def _seconds(call: Callable[[], Array]) -> float:
    began = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - began


def _measure(kind: type[DenseDesign]) -> dict[str, object]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(ROWS, COLUMNS))
    Y = X[:, :WIDTH].T + rng.normal(size=(WIDTH, ROWS))
    shape = PaddedShape.of(ROWS, COLUMNS, for_kernel=kind is KernelDesign, sweeps=True)
    blocks = shape.empty(X.dtype)
    blocks.reshape(-1, shape.rows)[:COLUMNS, :ROWS] = X.T
    parts = RowParts(kind, shape.as_columns(blocks), np.asarray(ROWS, X.dtype))
    call = functools.partial(compiled(_first_steps), parts, pad(Y, None, shape.rows))
    return {"elbo": call().tolist(), "seconds": min(_seconds(call) for _ in range(RUNS))}


def report() -> None:
    """The child's part: print the kernel's answers and time, then the plain design's."""
    print(json.dumps([_measure(KernelDesign), _measure(DenseDesign)]))
