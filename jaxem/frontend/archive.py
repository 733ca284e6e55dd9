"""Save a result as one `.npz` file, and load it without running anything that the file holds."""

import json
import math
import os
import zipfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxem import em
from jaxem.base.atomic import atomic_write
from jaxem.base.types import PathLike
from jaxem.frontend.failure import Failure
from jaxem.frontend.results import Record

FORMAT_VERSION = 1
_HEADER = "jaxem"
_ZIP_SIGNATURE = b"PK\x03\x04"
# The most by which deflate shrinks anything, for a file that someone has zipped again.
_MOST_DEFLATED = 1032


def save(result: object, path: PathLike) -> None:
    """Write a fit, a bootstrap or a table of results to one `.npz` file, names and formula included.

    The file appears whole or not at all: a failed or interrupted save leaves any earlier file as it was.

    Args:
        result: What a jaxem function returned, or a list or dict of such, as `list(mrash.fit_many(...))` is.
        path: Where to write. It is used as given; `.npz` is the usual ending.

    Raises:
        TypeError: If `result` is not one of jaxem's results, or holds something that could not be loaded.

    Examples:
        >>> import jaxem
        >>> jaxem.save(jaxem.datasets.faithful(), "faithful.npz")
        >>> print(jaxem.load("faithful.npz").shape)
        (272, 2)
    """
    import pandas as pd

    from jaxem.frontend.codec import encode

    several = list(result.values()) if isinstance(result, dict) else result
    for each in several if isinstance(several, list) else [result]:
        if not isinstance(each, Record | em.Result | em.Replicates | pd.DataFrame | Failure):
            hint = (
                " The result comes first: save(result, path)."
                if isinstance(result, str | os.PathLike)
                else ""
            )
            hint = " Collect the fits first, with list(...)." if isinstance(result, Iterator) else hint
            raise TypeError(
                f"result must be a jaxem fit, bootstrap or table, or a list or dict of them; got {type(each).__name__}."
                + hint
            )
    arrays: dict[str, Any] = {}
    tree = encode(result, arrays, "result")
    header = {"version": FORMAT_VERSION, "written_by": _package_version(), "result": tree}
    arrays[_HEADER] = np.frombuffer(json.dumps(header, allow_nan=False).encode(), dtype=np.uint8)
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def load(path: PathLike) -> Any:
    """Read a result that `save` wrote. Nothing in the file is unpickled, imported or evaluated as Python.

    Args:
        path: The file.

    Returns:
        The result, ready to predict, summarise and plot.

    Raises:
        ValueError: If the file is truncated or damaged, is not jaxem's, or needs a newer jaxem.
    """
    from jaxem.frontend.codec import UnknownContent, decode

    with open(Path(path).expanduser(), "rb") as file:
        header, arrays = _read(file, path)
    upgrade = f"Upgrade jaxem: this is {_package_version()}, and the file is from {header.get('written_by')}."
    if header["version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than the {FORMAT_VERSION} "
            f"that this jaxem reads. {upgrade}"
        )
    try:
        return decode(header["result"], arrays)
    except UnknownContent as error:
        raise ValueError(f"{path} holds {error}, so it needs a newer jaxem. {upgrade}") from None
    except (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError) as error:
        raise _damaged(path, error) from error


def _read(file: BinaryIO, path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = f"{path} was not written by jaxem.save"
    signature = file.read(len(_ZIP_SIGNATURE))
    if not _ZIP_SIGNATURE.startswith(signature):
        raise ValueError(f"{foreign}: it is not an .npz file.")
    file.seek(0)
    # zipfile, zlib and NumPy each have their own exceptions for a broken file, and all mean the same here.
    try:
        with np.load(file, allow_pickle=False) as archive:
            if _HEADER in archive:
                _check_sizes(archive.zip, os.fstat(file.fileno()).st_size)
            arrays = dict(archive) if _HEADER in archive else {}
        header = json.loads(arrays[_HEADER].tobytes()) if arrays else None
    except MemoryError:
        raise
    except Exception as error:
        raise _damaged(path, error) from error
    if not isinstance(header, dict) or not isinstance(header.get("version"), int):
        raise ValueError(f"{foreign}: it is a zip archive without jaxem's header.")
    return header, arrays


def _check_sizes(archive: zipfile.ZipFile, size: int) -> None:
    """Refuse sizes that the file cannot hold: NumPy allocates what a header declares before it reads any data."""
    members = archive.infolist()
    if sum(member.compress_size for member in members) > size:
        raise ValueError(f"its members declare more than its {size:,} bytes")
    for member in members:
        with archive.open(member) as stream:
            first = np.lib.format.read_magic(stream) == (1, 0)
            read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
            shape, _, dtype = read(stream)
        ratio = 1 if member.compress_type == zipfile.ZIP_STORED else _MOST_DEFLATED
        declared = math.prod(shape) * max(dtype.itemsize, 1)
        held = min(member.file_size, ratio * member.compress_size)
        if declared > held:
            raise ValueError(f"{member.filename} declares {declared:,} bytes and holds at most {held:,}")


def _damaged(path: PathLike, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is truncated or damaged ({type(error).__name__}: {error}). Copy or save it again."
    )


def _package_version() -> str:
    try:
        return metadata.version("jaxem")
    except metadata.PackageNotFoundError:
        return "unknown"
