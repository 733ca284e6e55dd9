"""Signs of life from other machines, for disks whose locks reach only the machine that takes them.

Such a disk grants every lock, so the claims of a live process elsewhere look abandoned. While it computes, each
process therefore keeps a locked file in which it counts up. If another machine's file is locked as seen from here,
the locks can be trusted. If it is not, only time tells whether that process has died.
"""

import contextlib
import errno
import hashlib
import itertools
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from jaxem.errors import warn

if sys.platform != "win32":
    import fcntl

# Seconds between two counts.
INTERVAL = 2.0
# A process has died if its count stands still for this many seconds, the longest that NFS caches by default.
PATIENCE = 60.0


class Heartbeat:
    """This process's own file in `folder`, and what it has seen of those of other machines."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._machine = hashlib.sha256(socket.gethostname().encode()).hexdigest()[:16]
        self._last_seen: dict[Path, tuple[bytes, float]] = {}  # each file's count, and when that was new
        self._has_warned = False

    @contextlib.contextmanager
    def beating(self) -> Iterator[None]:
        """Show other machines that this process is alive."""
        path = self._folder / f"{self._machine}-{uuid.uuid4().hex}.alive"
        stop = threading.Event()
        with path.open("wb", buffering=0) as file:

            def count_up() -> None:
                for count in itertools.count():
                    with contextlib.suppress(OSError):  # a full disk is reported when rows are written
                        os.pwrite(file.fileno(), b"%d" % count, 0)
                        os.fsync(file.fileno())
                    if stop.wait(INTERVAL):
                        return

            fcntl.lockf(file, fcntl.LOCK_EX)
            thread = threading.Thread(target=count_up, daemon=True)
            thread.start()
            try:
                yield
            finally:
                stop.set()
                thread.join()
                path.unlink(missing_ok=True)

    def locks_may_be_hidden(self) -> bool:
        """Whether a process on another machine may be alive, with locks that cannot be seen from here."""
        others = [path for path in self._folder.glob("*.alive") if not path.name.startswith(self._machine)]
        # Every file is looked at, so that the waits for several dead processes run side by side.
        verdicts = [self._may_be_alive_unlocked(path) for path in others]
        return any(verdicts)

    def _may_be_alive_unlocked(self, path: Path) -> bool:
        count = _read_unless_locked(path)
        if count is None:
            return False
        earlier, since = self._last_seen.get(path, (None, 0.0))
        if count != earlier:
            self._last_seen[path] = count, time.monotonic()
            if earlier:
                self._warn()
            return True
        if time.monotonic() - since < PATIENCE:
            return True
        path.unlink(missing_ok=True)
        return False

    def _warn(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"File locks in {self._folder.parents[1]} do not reach other machines, so a few replicates may be "
                "computed twice, to the same rows. To avoid that, mount the disk with locks for the whole cluster "
                "(Lustre's flock, NFS without nolock), or pass an executor.",
                UserWarning,
            )


def _read_unless_locked(path: Path) -> bytes | None:
    """A file's count. None if it is gone, or if its process visibly holds its lock."""
    try:
        with path.open("rb") as file:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)  # shared, so two readers never meet
            return file.read()
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE, errno.EACCES, errno.EAGAIN):
            raise
        return None
