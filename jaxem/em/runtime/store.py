"""Compiled programs on disk, so that a new process need not compile them again.

Loading one unpickles it and runs its machine code. So only what this user alone can write is read, and a name
covers all that the code depends on. Whatever goes wrong here, the caller just compiles.
"""

import contextlib
import copyreg
import functools
import hashlib
import os
import pickle
import platform
import stat
import sys
import threading
import time
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
import platformdirs

from jaxem.base.atomic import PARTIAL_SUFFIX, atomic_write
from jaxem.base.numerics import THREEFRY
from jaxem.em.runtime.plan import count_cores
from jaxem.errors import warn

# About a thousand programs. Beyond this, those that were used longest ago are removed.
MOST_BYTES = 256 * 2**20
# A half-written file of this age, in seconds, was left by a process that died.
ABANDONED = 3600
SUFFIX = ".jaxem-program"
_OFF = ("", "0", "off", "false", "no", "none")


def _sources() -> list[tuple[Path, int, int]]:
    paths = sorted(Path(__file__).parents[2].rglob("*.py"))
    return [(path, status.st_size, status.st_mtime_ns) for path in paths for status in [path.stat()]]


# After an upgrade or an edit, the files no longer describe the code that this process runs.
_IMPORTED = _sources()


def _processor() -> str:
    """Its model and features, since clusters share one home folder among unlike machines."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(2**14).partition("\n\n")[0].splitlines()
        if lines := [line for line in first if line.startswith(("model", "flags", "Features", "CPU part"))]:
            return str(lines)
    return f"{platform.node()} {platform.machine()}"


@functools.cache
def _installation() -> bytes | None:
    """A hash of jaxem's source, its libraries and this machine; None if the source is not what was imported."""
    if not _IMPORTED or _sources() != _IMPORTED:
        return None
    libraries = [module.__version__ for module in (jax, jaxlib, eqx, np)]  # type: ignore[attr-defined]
    digest = hashlib.sha256(str([sys.version, libraries, _processor(), count_cores()]).encode())
    for name in ("optax", "blackjax"):  # slow to import
        with contextlib.suppress(metadata.PackageNotFoundError):
            digest.update(metadata.version(name).encode())
    for path, *_ in _IMPORTED:
        digest.update(path.read_bytes() + b"\0")
    return digest.digest()


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _refuse(folder: Path) -> None:
    warn(
        f"Others can write to {folder}, so jaxem keeps no compiled programs there, and every new process compiles "
        "again. Make it yours alone (chmod 700), or set JAXEM_CACHE_DIR to another folder or to 'off'.",
        UserWarning,
    )


def _path(key: str) -> Path | None:
    """Where the entry belongs; None if there is no store to use."""
    chosen = os.environ.get("JAXEM_CACHE_DIR")
    if chosen is not None and chosen.strip().lower() in _OFF:
        return None
    try:
        folder = Path(chosen or platformdirs.user_cache_dir("jaxem", appauthor=False)).expanduser().resolve()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        # Windows has no such modes, but keeps a user's home folder private.
        is_private = _is_private(folder.stat()) if os.name == "posix" else folder.is_relative_to(Path.home())
        installation = _installation()
    except (OSError, RuntimeError):
        return None
    if not is_private:
        return _refuse(folder)
    return installation and folder / (hashlib.sha256(installation + key.encode()).hexdigest() + SUFFIX)  # type: ignore[return-value]


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def read(key: str) -> Any:
    """The stored value, or None."""
    if (path := _path(key)) is None:
        return None
    try:
        if _sources() != _IMPORTED:  # a module imported since may be newer than the stored code
            return None
        with open(path, "rb") as file:
            if os.name == "posix" and not _is_private(os.fstat(file.fileno())):
                return None
            checksum = file.read(hashlib.sha256().digest_size)
            content = file.read()
        value = pickle.loads(content) if checksum == _checksum(path, content) else None
    except Exception:  # absent, or refused by this XLA, each with an exception of its own
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return value


def write(key: str, value: Any) -> None:
    """Store a value, if it can be pickled and there is room."""
    # A CPU program that came from JAX's own cache pickles without its machine code, and fails only when it is run.
    if jax.config.jax_compilation_cache_dir and jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return
    if (path := _path(key)) is None:
        return
    with contextlib.suppress(Exception):
        content = _pickled(value)
        if len(content) < MOST_BYTES and _sources() == _IMPORTED:
            _make_room(path.parent, len(content))
            path.unlink(missing_ok=True)  # `atomic_write` would keep an old file's mode, or follow a link
            with atomic_write(path, mode=0o600) as file:
                file.write(_checksum(path, content) + content)


def _make_room(folder: Path, needed: int) -> None:
    entries = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # another process may remove it first
            status = path.stat()
            if path.suffix == SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif path.match(f".{'?' * 32}{PARTIAL_SUFFIX}") and time.time() - status.st_mtime > ABANDONED:
                path.unlink()
    for _, size, path in sorted(entries, reverse=True):
        if (needed := needed + size) > MOST_BYTES:
            path.unlink(missing_ok=True)


@functools.cache
def _key_dtype(generator: str) -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl=generator)).dtype


_pickling = threading.Lock()


def _pickled(value: Any) -> bytes:
    """Pickle with each key's dtype stored by the name of its generator, also within JAX's pickles of programs.

    A copy of the generator would equal JAX's own and take its place in JAX's caches. `jax.random.poisson` then refuses
    every key, since it asks for the very object.
    """
    key_type = type(_key_dtype(THREEFRY))
    with _pickling:
        copyreg.pickle(key_type, lambda dtype: (_key_dtype, (dtype._impl.name,)))
        try:
            return pickle.dumps(value)
        finally:
            del copyreg.dispatch_table[key_type]
