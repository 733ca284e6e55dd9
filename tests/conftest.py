import contextlib
import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxem.base import releases
from jaxem.em.runtime import cache, xla
from tests import test_repeats
from tests.test_quick import QUICK, is_quick

# Most of the suite's time is compilation, so LLVM optimises only where `_compiler_effort` says.
QUICK_FLAGS = ["--xla_cpu_parallel_codegen_split_count=1", "--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows
    QUICK_FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*QUICK_FLAGS, os.environ.get("XLA_FLAGS", "")])
# Never the user's own store of programs: see `_shared_store`.
os.environ["JAXEM_CACHE_DIR"] = "off"
# Nor JAX's, whose programs jaxem does not store again.
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
jax.config.update("jax_compilation_cache_dir", None)
jax.config.update("jax_enable_x64", True)
# pytest's deep stack would be copied into every operation.
jax.config.update("jax_traceback_in_locations_limit", 0)
# For the processes that this one starts: they share the cores, and BLAS threads spin while they wait for one.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
# Tests use the name that JAX has had since 0.8. ruff keeps it out of the package.
jax.enable_x64 = releases.enable_x64

SHARED = Path(__file__).resolve().parents[2] / "shared"
EFFORT = "xla_backend_optimization_level"
USERS_EFFORT = xla.CPU_OPTIONS[EFFORT]
_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: (
        _compiled.append(event) if event.endswith("backend_compile_duration") else None
    )
)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only the tests that tests/test_quick.py lists")
    parser.addoption("--repeats", action="store_true", help="run only CI's part of tests/test_repeats.py")
    parser.addoption(
        "--all", action="store_true", help="also run everything that tests/test_repeats.py lists"
    )


def pytest_ignore_collect(collection_path, config):
    """A quick run is spared the imports of the files that it takes nothing from."""
    if config.getoption("quick") and collection_path.match("test_*.py"):
        name = collection_path.relative_to(Path(__file__).parent).as_posix()
        return None if any(entry.partition("::")[0] == name for entry in QUICK) else True
    return None


@pytest.hookimpl(tryfirst=True)  # before -k and --deselect take any away
def pytest_collection_modifyitems(config, items):
    by_name = any("::" in argument for argument in config.args)
    if not by_name and (faults := list(test_repeats.faults(item.nodeid for item in items))):
        raise pytest.UsageError(f"In tests/test_repeats.py: {'; '.join(faults)}.")

    def is_wanted(item):
        if config.getoption("quick") and not is_quick(item.nodeid):
            return False
        run = "repeats" if config.getoption("repeats") else "default"
        return by_name or config.getoption("all") or test_repeats.run_of(item.nodeid) == run

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)


def pytest_collection_finish():
    """Tracing makes millions of objects, and the collector would keep going through all that was imported."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout, with the data that may not ship."""
    if not (SHARED / "reference").is_dir():
        pytest.skip("the reference data in ../shared are absent")
    return SHARED


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Each precision, with float32 as a user gets it: x64 off."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def compilations():
    """`with compilations() as count:` makes `count()` the number of XLA compilations since."""

    @contextlib.contextmanager
    def counting():
        before = len(_compiled)
        yield lambda: len(_compiled) - before

    return counting


@pytest.fixture(autouse=True, scope="session")
def _shared_store(tmp_path_factory):
    """The processes of one run share their compiled programs, through a store that begins empty."""
    base = tmp_path_factory.getbasetemp()
    os.environ["JAXEM_CACHE_DIR"] = str(
        (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "store"
    )


@pytest.fixture(autouse=True)
def _no_store_where_it_would_mislead(request):
    """A stored program would hide a patched constant, or a compilation that a test counts."""
    with pytest.MonkeyPatch.context() as patch:
        if {"monkeypatch", "compilations"} & set(request.fixturenames):
            patch.setenv("JAXEM_CACHE_DIR", "off")
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Compiled code is memory-mapped, and a whole suite's worth passes Linux's limit on mappings."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        cache.clear()
        jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _compiler_effort(request):
    """What is marked `optimised`, the demo and the notebooks compile jaxem's programs as a user's are."""
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("optimised"):
            patch.setitem(xla.CPU_OPTIONS, EFFORT, 0)
        yield


@pytest.fixture(autouse=True)
def _compiler_effort_of_one_test(request):
    """For a test that would run longer than it compiles."""
    with pytest.MonkeyPatch.context() as patch:
        if request.node.get_closest_marker("optimised"):
            patch.setitem(xla.CPU_OPTIONS, EFFORT, USERS_EFFORT)
        yield
