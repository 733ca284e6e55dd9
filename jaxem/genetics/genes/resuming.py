"""A folder of finished genes. Each file is named for all that its gene's fit depends on, so none can be stale."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxem.base.types import PathLike
from jaxem.errors import DataWarning, warn
from jaxem.frontend.archive import load, save
from jaxem.frontend.codec import encode
from jaxem.genetics.genes.result import GeneFit


def digest(value: Any) -> str:
    """A name for anything that `jaxem.save` could hold."""
    arrays: dict[str, np.ndarray] = {}
    found = hashlib.sha256(json.dumps(encode(value, arrays, "options")).encode())
    for array in arrays.values():
        found.update(f"{array.dtype.str}{array.shape}".encode())
        found.update(array.tobytes())
    return found.hexdigest()[:32]


class Folder:
    """Without a path it holds nothing."""

    def __init__(self, path: PathLike | None, shared: Any) -> None:
        self._path = None if path is None else Path(path).expanduser()
        self._shared = None if path is None else digest(shared)
        if self._path is not None:
            if self._path.is_file():
                raise NotADirectoryError(f"path must be a folder, but {path} is a file.")
            self._path.mkdir(parents=True, exist_ok=True)

    def file(self, *data: np.ndarray | None) -> Path | None:
        """Where the fit of a gene with these data is kept."""
        return None if self._path is None else self._path / f"{digest((self._shared, *data))}.npz"


def recall(file: Path | None) -> GeneFit | None:
    if file is None or not file.exists():
        return None
    try:
        return load(file)
    except ValueError as error:
        warn(f"{error} Its gene was fitted again.", DataWarning)
        return None


def store(file: Path | None, fit: GeneFit) -> None:
    if file is not None:
        save(fit, file)
