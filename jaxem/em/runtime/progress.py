"""A progress bar that stays out of sight on short work."""

import sys
import threading
import time
import warnings
from typing import Any

from jaxem.base.options import check_flag

# Work that ends sooner than this many seconds shows nothing.
DELAY = 2.0


class Progress:
    """Counts finished runs, from any thread. `None` shows a bar only in a terminal or notebook."""

    def __init__(self, total: int | None, show: bool | None, unit: str = "run") -> None:
        if show is None:
            show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._total = total
        self._show = check_flag("progress", show)
        self._unit = unit
        self._done = 0
        self._bar = None
        self._began = time.monotonic()
        self._lock = threading.Lock()

    def update(self, finished: int, note: str = "") -> None:
        with self._lock:
            self._done += finished
            if self._bar is not None:
                self._bar.set_postfix_str(note, refresh=False)
                self._bar.update(finished)
            elif self._show and self._done != self._total and time.monotonic() - self._began > DELAY:
                with warnings.catch_warnings():  # without ipywidgets tqdm warns, then draws a text bar
                    warnings.simplefilter("ignore")
                    from tqdm.auto import tqdm
                self._bar = tqdm(
                    total=self._total, initial=self._done, unit=self._unit, miniters=0, leave=False
                )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._bar is not None:
            self._bar.close()
