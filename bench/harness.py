"""What every benchmark shares: the cores, the clock, the data and the R peers."""

import ctypes
import gc
import json
import multiprocessing
import os
import platform
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Timing(NamedTuple):
    first: float  # seconds for the first call, compilation included
    seconds: float  # for the fastest later call
    cpu: float  # the least processor time of a later call
    value: Any


def start(cores: int = 1, *, x64: bool = True) -> None:
    """Pin this process and its children to `cores` cores, and name the device. Call it before JAX runs."""
    os.environ["JAXEM_CACHE_DIR"] = "off"  # or a first call would load what an earlier run compiled
    if hasattr(os, "sched_setaffinity"):
        allowed = sorted(os.sched_getaffinity(0))
        cores = min(cores, len(allowed))
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), allowed[-cores:])
    else:
        print("This system cannot pin a process, so jaxem may use more cores than its peers.")
    threads = dict.fromkeys(THREAD_VARIABLES, str(cores))
    if any(os.environ.get(name) != count for name, count in threads.items()):
        os.environ.update(threads)
        # NumPy's BLAS starts a thread for every core on import, and those would spin on the pinned ones.
        if "numpy" in sys.modules and os.name == "posix" and multiprocessing.parent_process() is None:
            sys.stdout.flush()
            os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    import jax

    device = jax.devices()[0]
    x64 = x64 and device.platform != "tpu"  # TPUs have no float64
    jax.config.update("jax_enable_x64", x64)
    name = processor() if device.platform == "cpu" else f"{jax.device_count()} x {device.device_kind}"
    precision = "float64" if x64 else "float32"
    print(f"device: {device.platform} ({name}), {cores} core(s), {precision}, JAX {jax.__version__}")


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())


def timed(function: Callable[[], Any], repeats: int = 3) -> Timing:
    """Time a first call, then the best of `repeats` more."""
    import jax

    walls = []
    cpus = []
    value = None
    for _ in range(1 + repeats):
        wall = time.perf_counter()
        cpu = time.process_time()
        value = jax.block_until_ready(function())
        walls.append(time.perf_counter() - wall)
        cpus.append(time.process_time() - cpu)
    return Timing(walls[0], min(walls[1:] or walls), min(cpus[1:] or cpus), value)


def shared_file(name: str) -> Path:
    """A file of the data beside the checkout, such as `data/reef_presence.csv.gz`. Exits if it is absent."""
    if not has_shared(name):
        sys.exit(0)
    return _find_shared(name)[0]


def has_shared(*names: str) -> bool:
    """Whether these files of the data beside the checkout are there. Says so if not."""
    if absent := [name for name in names if not _find_shared(name)]:
        print(f"Skipped: this benchmark reads {absent[0]} from ../shared, which is absent.")
    return not absent


def _find_shared(name: str) -> list[Path]:
    folder = ROOT.parent / "shared"
    return [path for part in ("", "data", "reference") if (path := folder / part / name).exists()]


def r_has(package: str) -> bool:
    """Whether R and this package are installed. Says so if not."""
    check = f"quit(status = !requireNamespace('{package}', quietly = TRUE))"
    found = (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", check], capture_output=True).returncode
    )
    if not found:
        print(f"The R package {package} is not installed, so only jaxem is timed.")
    return bool(found)


def run_r(script: str | Path, *args: Any) -> Any:
    """Run a script of `bench/peers` on the same cores, and parse the JSON on its last line."""
    path = Path(script) if Path(script).exists() else ROOT / "bench" / "peers" / script
    done = subprocess.run(["Rscript", str(path), *map(str, args)], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{path.name} failed:\n{done.stderr}")
    return json.loads(done.stdout.strip().splitlines()[-1])


def peak_bytes() -> int:
    """The most memory that this process has held."""
    import resource

    if sys.platform == "linux":  # where getrusage starts from the peak of the parent process
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def return_freed_memory() -> None:
    """Make glibc give freed arrays back at once. A small fit otherwise hides in what earlier ones left."""
    mmap_threshold = -3
    ctypes.CDLL(None).mallopt(mmap_threshold, 2**15)


def extra_bytes(function: Callable[[], Any]) -> int:
    """The most memory that a call holds beyond what was in use before it. It needs Linux."""

    def status(field: str) -> int:
        lines = Path("/proc/self/status").read_text().splitlines()
        return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status("VmRSS")
    function()
    return status("VmHWM") - before


def in_new_process(module: str, *args: Any) -> Any:
    """Run a benchmark module with nothing compiled yet, and parse the JSON on its last line."""
    command = [sys.executable, "-m", module, *map(str, args)]
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.strip().splitlines()[-1])
