"""Divide a study among the processes that share its folder.

Each cell has a ledger in `.claims`: a file with a byte for each replicate. A process locks the bytes of a batch,
marks them as taken, and unlocks them once the rows are written. The system drops the locks of a process that dies,
so a replicate that is taken and unlocked, yet has no row, was abandoned. `heartbeat.py` covers the disks on which
one machine cannot see another's locks.

Ledgers only save work. If they are lost, some replicates are computed twice, to the same rows.
"""

import contextlib
import errno
import os
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxem.base.options import MOST_RUNS
from jaxem.errors import warn
from jaxem.study.grid import Cell, groups
from jaxem.study.heartbeat import Heartbeat

if sys.platform != "win32":
    import fcntl
    import resource

# The flags in a replicate's byte.
_TAKEN = 1  # some process has claimed it
_RUNNING = 2  # it is being computed
_ALONE = 4  # it is all that its process is computing
_DEATH = 8  # the bits from here up count the processes that died while they ran it
# A death counts against every replicate in progress, and Slurm's time limit kills too. So a batch is tried again
# as it was, and only then split. A replicate is fatal once a process has died on it alone, and not for the first time.
ONCE = 1
TWICE = 2
FATAL = 3
# How far a process looks ahead for free replicates after it has met taken ones.
_LOOK_AHEAD = 4096


class Claims:
    """The claims of a process that shares its work with no other."""

    def batches(self, cell: Cell, replicates: np.ndarray, size: int) -> Iterator[np.ndarray]:
        """Those of `groups(replicates, size)` that no other process has. Each is claimed when it is asked for."""
        return groups(replicates, size)

    @contextlib.contextmanager
    def running(self, cell: Cell, batch: np.ndarray, alone: bool = False) -> Iterator[None]:
        """Leave a record if the process dies within this block."""
        yield

    def working(self) -> contextlib.AbstractContextManager[None]:
        """Every claim is taken and ended within this block."""
        return contextlib.nullcontext()

    def release(self, cell: Cell, replicates: np.ndarray) -> None:
        """End the claim on replicates whose rows are written."""

    def reclaim(self, cell: Cell, replicates: np.ndarray, still_missing: Callable[[], np.ndarray]) -> None:
        """Free those of `replicates` that were abandoned. `still_missing` must read the folder afresh."""

    def inspect(self, cell: Cell, replicates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each replicate, whether it is free, and the deaths that count against it."""
        return np.ones(len(replicates), bool), np.zeros(len(replicates), np.uint8)

    def can_hold(self, cell: Cell) -> bool:
        """Whether this cell can be claimed without passing the limit on open files."""
        return True

    def close(self) -> None:
        """End every claim."""


class _Ledger:
    """One cell's file. Locks belong to a process, and closing any descriptor drops them, so all threads share one."""

    def __init__(self, path: Path) -> None:
        self.descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        self.held = np.zeros(MOST_RUNS, bool)  # pages that are never touched take no memory
        self.users = 0

    def lock(self, replicates: np.ndarray) -> bool:
        """Lock all of them, or none."""
        if self.held[replicates].any():
            return False
        try:
            for run in _runs(replicates):
                fcntl.lockf(self.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, len(run), int(run[0]))
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                raise
            self.unlock(replicates)
            return False
        self.held[replicates] = True
        return True

    def unlock(self, replicates: np.ndarray) -> None:
        for run in _runs(replicates):
            fcntl.lockf(self.descriptor, fcntl.LOCK_UN, len(run), int(run[0]))
        self.held[replicates] = False

    def read(self, replicates: np.ndarray) -> np.ndarray:
        first = int(replicates[0])
        length = int(replicates[-1] - replicates[0]) + 1
        content = os.pread(self.descriptor, length, first).ljust(length, b"\0")
        return np.frombuffer(content, np.uint8)[replicates - first]

    def write(self, replicates: np.ndarray, states: np.ndarray) -> None:
        for run, part in zip(_runs(replicates), np.split(states, _gaps(replicates)), strict=True):
            os.pwrite(self.descriptor, part.astype(np.uint8).tobytes(), int(run[0]))


def _gaps(replicates: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(replicates) != 1) + 1


def _runs(replicates: np.ndarray) -> list[np.ndarray]:
    return np.split(replicates, _gaps(replicates)) if len(replicates) else []


_ledgers: dict[Path, _Ledger] = {}
_ledgers_lock = threading.RLock()


@contextlib.contextmanager
def _open(path: Path) -> Iterator[_Ledger]:
    """A ledger, for this thread alone. It stays open afterwards while it has users."""
    with _ledgers_lock:
        if path not in _ledgers:
            _ledgers[path] = _Ledger(path)
        ledger = _ledgers[path]
        ledger.users += 1
        try:
            yield ledger
        finally:
            ledger.users -= 1
            if not ledger.users:
                os.close(_ledgers.pop(path).descriptor)


class _SharedClaims(Claims):
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._heartbeat = Heartbeat(folder)
        self._held: dict[str, set[int]] = {}
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._most_open = limit // 2 if limit > 0 else np.inf

    def _take(self, cell: Cell, batch: np.ndarray) -> bool:
        with _open(self._folder / cell.name) as ledger:
            if not ledger.lock(batch):
                return False
            if ((states := ledger.read(batch)) & _TAKEN).any():
                ledger.unlock(batch)
                return False
            if cell.name not in self._held:
                ledger.users += 1
            self._held.setdefault(cell.name, set()).update(batch.tolist())
            ledger.write(batch, states | _TAKEN)
            return True

    def batches(self, cell: Cell, replicates: np.ndarray, size: int) -> Iterator[np.ndarray]:
        while len(replicates):
            batch = next(groups(replicates, size))
            replicates = replicates[len(batch) :]
            if self._take(cell, batch):
                yield batch
            elif len(replicates):
                is_free, _ = self.inspect(cell, replicates[:_LOOK_AHEAD])
                replicates = replicates[is_free.argmax() if is_free.any() else len(is_free) :]

    @contextlib.contextmanager
    def running(self, cell: Cell, batch: np.ndarray, alone: bool = False) -> Iterator[None]:
        with _open(self._folder / cell.name) as ledger:
            before = ledger.read(batch)
            ledger.write(batch, before | _RUNNING | (_ALONE if alone else 0))
        try:
            yield
            before = np.full_like(before, _TAKEN)  # it finished, so earlier deaths no longer count against it
        finally:
            with _open(self._folder / cell.name) as ledger:
                ledger.write(batch, before)

    def working(self) -> contextlib.AbstractContextManager[None]:
        return self._heartbeat.beating()

    def release(self, cell: Cell, replicates: np.ndarray) -> None:
        self._release(cell.name, set(replicates.tolist()))

    def _release(self, name: str, replicates: set[int]) -> None:
        with _open(self._folder / name) as ledger:
            if held := self._held.get(name):
                ledger.unlock(np.array(sorted(held & replicates), np.int64))
                held -= replicates
                if not held:
                    del self._held[name]
                    ledger.users -= 1

    def reclaim(self, cell: Cell, replicates: np.ndarray, still_missing: Callable[[], np.ndarray]) -> None:
        taken = replicates[~self.inspect(cell, replicates)[0]]
        if not len(taken):
            return
        with _open(self._folder / cell.name) as ledger:
            before = ledger.read(taken)
            if self._heartbeat.locks_may_be_hidden():
                return
            if not (runs := [run for run in _runs(taken) if ledger.lock(run)]):
                return
            locked = np.concatenate(runs)
            try:
                abandoned = np.intersect1d(locked, still_missing())
                # Where locks are hidden, another machine may have freed and taken some in the meantime.
                abandoned = np.intersect1d(abandoned, taken[ledger.read(taken) == before])
                if len(abandoned):
                    states = ledger.read(abandoned)
                    deaths = states // _DEATH
                    deaths = np.where(states & _RUNNING, np.minimum(deaths + 1, TWICE), deaths)
                    ledger.write(abandoned, np.where(states & _ALONE, FATAL, deaths) * _DEATH)
            finally:
                ledger.unlock(locked)

    def inspect(self, cell: Cell, replicates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not (self._folder / cell.name).exists():
            return super().inspect(cell, replicates)
        with _open(self._folder / cell.name) as ledger:
            states = ledger.read(replicates)
        return states & _TAKEN == 0, states // _DEATH

    def can_hold(self, cell: Cell) -> bool:
        return cell.name in self._held or len(self._held) < self._most_open

    def close(self) -> None:
        for name, replicates in list(self._held.items()):
            self._release(name, set(replicates))


def open_claims(folder: Path | None) -> Claims:
    """Claims that are kept in `folder`, where there is one and its files can be locked."""
    if folder is None or sys.platform == "win32":
        return Claims()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _open(folder / "trial") as ledger:
            if ledger.lock(first := np.zeros(1, np.int64)):
                ledger.unlock(first)
    except OSError as error:
        warn(
            f"Files in {folder.parent} cannot be locked ({error.strerror}). The study runs, but processes that "
            "share its folder would each compute all of it. To divide it, pass an executor or use another disk.",
            UserWarning,
        )
        return Claims()
    return _SharedClaims(folder)
