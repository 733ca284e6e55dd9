"""How much of the machine's memory this process may use."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from jaxem.errors import warn

# Assumed where the machine does not say how much memory it has.
FALLBACK_MEMORY = 8 * 2**30
# By the type of a cgroup file system, the file that holds a group's limit.
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def usable_memory() -> int:
    """The least of the machine's memory, `ulimit -v` and the limits that a container or a scheduler has set."""
    installed = _windows_memory() if sys.platform == "win32" else _posix_memory()
    if installed is None:
        installed = FALLBACK_MEMORY
        warn(
            "The machine's memory is unknown, so 8 GiB is assumed. Pass memory_budget to use more.",
            UserWarning,
        )
    return min([installed, *_address_space_limits(), *cgroup_limits(Path("/"))])


def _posix_memory() -> int | None:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return None
    return total if total > 0 else None


class _MemoryStatus(ctypes.Structure):
    """Windows's MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _windows_memory() -> int | None:
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    succeeded = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))  # type: ignore[attr-defined]
    return status.total if succeeded else None


def _address_space_limits() -> Iterator[int]:
    with contextlib.suppress(ImportError):  # Windows has no such module
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY:
            yield limit


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control group and of those above it, in versions 1 and 2 of cgroups.

    Slurm limits a job's group, and runs the process in a group below that.
    """
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):  # number:controllers:path
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, file_system = line.partition(" - ")
        kind = file_system.partition(" ")[0]
        if kind not in groups:
            continue
        # A container mounts its own group as the top, and sees none above it.
        top, mount_point = mount.split()[3:5]
        below = groups[kind].relative_to(top) if groups[kind].is_relative_to(top) else PurePosixPath()
        for group in (below, *below.parents):
            limit_file = root / mount_point.lstrip("/") / group / _LIMIT_FILES[kind]
            yield from (int(limit) for limit in _lines(limit_file) if limit.isdigit())  # or "max"
