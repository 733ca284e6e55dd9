"""A study's folder, and whose it is.

A folder belongs to the study whose rows it holds. The first rows arrive together with their manifest, in a folder
that is renamed to `parts`. A rename onto a folder that holds files fails, so of two studies exactly one succeeds.
That needs no lock, which a crash could leave behind, and no hard link, which some file systems lack.
"""

import contextlib
import errno
import hashlib
import json
import os
import shutil
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path

from jaxem.base.atomic import PARTIAL_SUFFIX, atomic_write
from jaxem.base.types import PathLike
from jaxem.errors import DataWarning, warn
from jaxem.study.identity import Identity, Manifest

FORMAT_VERSION = 2
_MANIFEST = "study.json"
# The manifest's name inside `parts`, between the claim and its move to its own place.
_ARRIVING = ".study.json"


class Folder:
    """Refuses to open another study's results, or files that are not a study's. Opening writes nothing."""

    def __init__(self, path: PathLike, identity: Identity) -> None:
        self.path = Path(path).expanduser().resolve()
        self.parts = self.path / "parts"
        self._identity = identity
        self._lock = threading.Lock()
        self.has_written = False
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"path must be a folder, but {self.path} is a file.")
        self._manifest = self._check()

    @property
    def is_ours(self) -> bool:
        """Whether it holds rows, which are then this study's."""
        return self._manifest is not None

    @property
    def claims_path(self) -> Path:
        """Where this study's processes keep their claims. Another study that starts here keeps its own."""
        ours = self._identity.manifest()
        name = (self._manifest or ours).get("function"), ours["key"], ours["precision"], ours["paired"]
        return self.path / ".claims" / hashlib.sha256(_encode({"study": name})).hexdigest()[:16]

    def look_again(self) -> bool:
        """Whether it holds rows by now. Raises if they are another study's."""
        with self._lock:
            self._manifest = self._manifest or self._check()
        return self.is_ours

    def is_writable(self) -> bool:
        """Try it, since permissions do not tell of a read-only disk or a server's rules."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with self._staging():
                return not self.parts.exists() or os.access(self.parts, os.W_OK)
        except OSError as error:
            if not is_refused(error):
                raise
            return False

    def add_part(self, name: str, content: bytes) -> None:
        """Write a file of rows. The first claims the folder, or raises if another study has done so."""
        with self._lock:
            if self._manifest is None and self._claim(name, content):
                self.has_written = True
                return
            if not self.has_written:
                self._update(self._identity.manifest() | (self._manifest or {}))
                self.has_written = True
        _write(self.parts / name, content)

    def record_changes(self) -> None:
        """Record what a run that added rows has changed among the things that its function reads."""
        if self.has_written and self._manifest is not None:
            self._update(self._identity.after_run(self._manifest))

    def _check(self) -> Manifest | None:
        """The manifest, if there are rows."""
        # In this order, so that a claim by another process meanwhile cannot look like stray files.
        has_files = _holds_files(self.path)
        has_rows = _holds_files(self.parts)
        theirs = self._read()
        if theirs is None and has_files:
            raise ValueError(
                f"{self.path} holds files that are not from a jaxem study. Use a new or empty folder."
            )
        if theirs is None or not has_rows:
            return None
        if refusal := self._identity.refusal(theirs):
            raise ValueError(f"{self.path} holds another study's results: {refusal}")
        if doubts := self._identity.doubts(theirs):
            warn(
                f"jaxem cannot tell whether the rows in {self.path} came from the function as it stands: "
                f"{'; '.join(doubts)}. They are used. If the function has changed, use another path; if not, "
                f"name={theirs.get('function')!r} says so.",
                DataWarning,
            )
        return theirs

    def _read(self) -> Manifest | None:
        for file in (self.parts / _ARRIVING, self.path / _MANIFEST):
            try:
                theirs = json.loads(file.read_bytes())
                newer = theirs["jaxem_study"] > FORMAT_VERSION
            except (FileNotFoundError, NotADirectoryError):
                continue
            except (KeyError, TypeError, ValueError):
                raise ValueError(f"{file} is damaged or is not jaxem's. Use another path.") from None
            if newer:
                raise ValueError(f"{self.path} was written by a newer jaxem. Upgrade, or use another path.")
            return theirs
        return None

    def _claim(self, name: str, content: bytes) -> bool:
        ours = {"jaxem_study": FORMAT_VERSION, **self._identity.manifest()}
        with self._staging() as staged:
            _write(staged / _ARRIVING, _encode(ours))
            _write(staged / name, content)
            self._clear_parts()
            try:
                staged.rename(self.parts)
            except OSError:
                self._manifest = self._check()
                if self._manifest is None:
                    raise
                return False
        self._manifest = ours
        self._place_manifest()
        return True

    def _clear_parts(self) -> None:
        """Remove a `parts` that has no rows. Some systems rename nothing onto a folder, even an empty one."""
        with contextlib.suppress(OSError):
            entries = list(self.parts.iterdir())
            if all(entry.name.startswith(".") for entry in entries):
                for entry in entries:
                    entry.replace(self.path / entry.name)
                self.parts.rmdir()

    def _place_manifest(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            (self.parts / _ARRIVING).replace(self.path / _MANIFEST)

    def _update(self, manifest: Manifest) -> None:
        self._place_manifest()
        manifest = manifest | {"jaxem_study": FORMAT_VERSION}
        if manifest != self._manifest:
            _write(self.path / _MANIFEST, _encode(manifest))
            self._manifest = manifest

    @contextlib.contextmanager
    def _staging(self) -> Iterator[Path]:
        staged = self.path / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
        staged.mkdir()
        try:
            yield staged
        finally:
            shutil.rmtree(staged, ignore_errors=True)


def is_refused(error: OSError) -> bool:
    """Whether a write failed because the place is read-only."""
    return isinstance(error, PermissionError) or error.errno == errno.EROFS


def _holds_files(folder: Path) -> bool:
    return any(folder.glob("[!.]*"))


def _encode(manifest: Manifest) -> bytes:
    return json.dumps(manifest, indent=2).encode()


def _write(path: Path, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)
