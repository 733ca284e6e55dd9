"""Where finished rows are kept: in memory and, given a path, in a folder of CSV files.

`study.json` says which study the folder belongs to. Each file of `parts/` holds some replicates of one cell,
is written atomically, and carries a checksum in its name. `table.csv` is the table of the last whole run.
"""

import contextlib
import hashlib
import io
import threading
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from jaxem.base.atomic import atomic_write
from jaxem.errors import DataWarning, warn
from jaxem.study.folder import Folder, is_refused
from jaxem.study.grid import Cell
from jaxem.study.rows import Rows, join, take
from jaxem.study.sheets import read_rows, write_csv


class Store:
    """Collects rows from any thread."""

    def __init__(self, cells: list[Cell], folder: Folder | None) -> None:
        self._cells = cells
        self._folder = folder
        self._blocks: dict[str, list[Rows]] = {cell.name: [] for cell in cells}
        self._lock = threading.Lock()
        self._known: set[str] = set()  # the parts that are in `_blocks`
        self.has_others_rows = False
        self.refresh(cells)
        self.is_resumed = self.has_others_rows

    @property
    def claims_path(self) -> Path | None:
        """Where the processes of this study keep their claims, if its rows go to a folder."""
        return None if self._folder is None else self._folder.claims_path

    def refresh(self, cells: list[Cell]) -> None:
        """Read the parts of these cells that other calls have written."""
        if not cells or self._folder is None or not self._folder.look_again():
            return
        files = defaultdict(list)
        for file in sorted(self._folder.parts.glob("[!.]*.csv")):
            if file.name not in self._known:
                files[file.name.partition("-")[0]].append(file)
        for cell in cells:
            for file in files[cell.name]:
                try:
                    content = file.read_bytes()
                except FileNotFoundError:  # another process has set it aside
                    continue
                if file.stem.endswith(_checksum(content)):
                    self._blocks[cell.name].append(read_rows(content, len(cell.settings)))
                    self._known.add(file.name)
                    self.has_others_rows = True
                else:
                    with _unless_read_only(), contextlib.suppress(FileNotFoundError):
                        file.replace(file.with_suffix(".damaged"))
                    message = (
                        f"{file} is cut short or was edited. It is set aside, and its replicates run again."
                    )
                    warn(message, DataWarning)

    def expect(self, n_rows: int) -> None:
        """Refuse, before they are computed, rows that the folder could not keep."""
        if self._folder is None or not n_rows or self._folder.is_writable():
            return
        table = self._folder.path / "table.csv"
        # A finished study still lacks the replicates that raised.
        if table.exists() and n_rows <= list(pd.read_csv(table, dtype=str)["status"]).count("error"):
            self._folder = None
            return
        raise PermissionError(
            f"path {self._folder.path} cannot be written to, and lacks {n_rows:,} of the replicates asked for. "
            "Ask only for those that it holds, or copy it to a place that you can write to."
        )

    def missing(self, cell: Cell, n_replicates: int) -> np.ndarray:
        """The replicates of `cell` that have no row yet."""
        absent = np.ones(n_replicates, dtype=bool)
        for block in self._blocks[cell.name]:
            absent[block["replicate"][block["replicate"] < n_replicates]] = False
        return np.flatnonzero(absent)

    def add(self, cell: Cell, blocks: list[Rows], chunk_size: int | None) -> None:
        """Keep finished rows. Those that raised are not written to a part, so a rerun tries them again."""
        finished = [block for block in blocks if "error" not in block]
        kept = [block for block in blocks if "error" in block]
        if finished:
            rows = join(finished)
            kept.append(rows)
            n_rows = len(rows["replicate"])
            for start in range(0, n_rows, chunk_size or n_rows):
                self._write_part(cell, take(rows, slice(start, start + (chunk_size or n_rows))))
        with self._lock:
            self._blocks[cell.name] += kept

    def _write_part(self, cell: Cell, rows: Rows) -> None:
        if self._folder is None:
            return
        write_csv(_frame([cell], [len(rows["replicate"])], rows), text := io.BytesIO())
        content = text.getvalue()
        name = f"{cell.name}-{rows['replicate'][0]:07d}-{_checksum(content)}.csv"
        self._folder.add_part(name, content)
        self._known.add(name)

    def finish(self, n_replicates: int) -> pd.DataFrame:
        """The table, in the order of the grid and then of the replicates."""
        ordered = []
        for cell in self._cells:
            rows = join(sorted(self._blocks.pop(cell.name), key=lambda block: block["replicate"].min()))
            # Without locks, two runs at once can both write a replicate.
            _, first = np.unique(rows["replicate"], return_index=True)
            ordered.append(take(rows, first[:n_replicates]))
        table = _frame(self._cells, [n_replicates] * len(self._cells), join(ordered))
        if self._folder is not None and self._folder.is_ours:
            # After new rows a stale table would mislead, so only a mere reader may leave it.
            excused = contextlib.nullcontext() if self._folder.has_written else _unless_read_only()
            with excused, atomic_write(self._folder.path / "table.csv") as file:
                write_csv(table, file)
        return table


@contextlib.contextmanager
def _unless_read_only() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not is_refused(error):
            raise


def _frame(cells: list[Cell], counts: list[int], rows: Rows) -> pd.DataFrame:
    settings = {}
    for name in cells[0].settings:
        values = [cell.settings[name] for cell in cells]
        # pandas would turn None into NaN, and with it the whole numbers beside it into floats.
        settings[name] = pd.Series(values, dtype=object if None in values else None).repeat(counts)
    columns = {name: values.reset_index(drop=True) for name, values in settings.items()}
    # As codes into the few distinct statuses, so that a million rows share five strings.
    statuses, codes = np.unique(rows["status"], return_inverse=True)
    return pd.DataFrame({**columns, **rows, "status": statuses.astype(object)[codes]}, copy=False)


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
