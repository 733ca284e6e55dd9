"""One call of `run`: go round until every replicate has a row, whichever process computes it."""

import dataclasses
import time
from collections.abc import Callable

import numpy as np

from jaxem.em.runtime.progress import Progress
from jaxem.study.claims import FATAL, ONCE, TWICE, Claims
from jaxem.study.grid import Cell
from jaxem.study.program import Study
from jaxem.study.rows import Rows, WorkerLost, error_rows
from jaxem.study.store import Store

Work = list[tuple[Cell, np.ndarray]]

# Seconds between two looks at the folder, while other processes finish: the first, doubling up to the second.
_PAUSES = (0.05, 5.0)


@dataclasses.dataclass(frozen=True)
class Session:
    """What the threads and tasks of one call share."""

    study: Study
    store: Store
    claims: Claims
    chunk_size: int | None
    bar: Progress

    def keep(self, cell: Cell, blocks: list[Rows]) -> None:
        """Write rows, and then end the claim on them."""
        if blocks:
            self.store.add(cell, blocks, self.chunk_size)
            self.claims.release(cell, np.concatenate([block["replicate"] for block in blocks]))

    def complete(self, work: Work, n_replicates: int, run: Callable[[Work, int], None]) -> None:
        """Call `run(work, deaths)` on what is free until `work` is done. Those that may crash go last."""
        pause = _PAUSES[0]
        while work:
            by_deaths: dict[int, Work] = {}
            for cell, missing in work:
                self.claims.reclaim(cell, missing, lambda cell=cell: self._missing([cell], n_replicates)[0])
                is_free, deaths = self.claims.inspect(cell, missing)
                for count in np.unique(deaths[is_free]).tolist():
                    by_deaths.setdefault(count, []).append((cell, missing[is_free & (deaths == count)]))
            for cell, fatal in by_deaths.pop(FATAL, []):
                self._record_fatal(cell, fatal)
            deaths = next((count for count in (0, ONCE, TWICE) if count in by_deaths), None)
            if deaths is not None:
                with self.claims.working():
                    run(by_deaths[deaths], deaths)
            before = work
            cells = [cell for cell, _ in work if len(self.store.missing(cell, n_replicates))]
            pairs = zip(cells, self._missing(cells, n_replicates), strict=True)
            work = [(cell, missing) for cell, missing in pairs if len(missing)]
            if work and (deaths is None or count_replicates(work) == count_replicates(before)):
                time.sleep(pause)
                pause = min(2 * pause, _PAUSES[1])

    def _missing(self, cells: list[Cell], n_replicates: int) -> list[np.ndarray]:
        """What each cell lacks, once other processes' rows are read."""
        before = sum(len(self.store.missing(cell, n_replicates)) for cell in cells)
        self.store.refresh(cells)
        missing = [self.store.missing(cell, n_replicates) for cell in cells]
        self.bar.update(before - sum(map(len, missing)))
        return missing

    def _record_fatal(self, cell: Cell, fatal: np.ndarray) -> None:
        remedy = "To try it again, delete .claims in the study's folder."
        self.store.add(cell, [error_rows(r, WorkerLost.of(cell, r[0], remedy)) for r in fatal[:, None]], None)
        self.bar.update(len(fatal))


def count_replicates(work: Work) -> int:
    return sum(len(replicates) for _, replicates in work)
