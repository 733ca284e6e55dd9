"""An account of which variants each step kept."""

import numpy as np
import pandas as pd


class Steps:
    """Variants that pass through filters. Each is named for what a variant must be or have to pass.

    Attributes:
        kept: Whether each variant has passed them all so far.
    """

    def __init__(self, count: int, first: str) -> None:
        self.kept = np.ones(count, bool)
        self._names = [first]
        self._failed = np.zeros(count, np.int8)  # the number of the step that dropped each, or 0

    def keep(self, name: str, passes: np.ndarray) -> None:
        self._failed[self.kept & ~passes] = len(self._names)
        self._names.append(name)
        self.kept = self.kept & passes

    def keep_among(self, name: str, rows: np.ndarray, passes: np.ndarray) -> np.ndarray:
        """The same for a verdict on only these rows. Returns those that pass."""
        everyone = np.ones(len(self.kept), bool)
        everyone[rows] = passes
        self.keep(name, everyone)
        return rows[passes]

    def table(self) -> pd.DataFrame:
        """A row for each `step`, with how many variants it `dropped` and `kept`."""
        dropped = np.bincount(self._failed[~self.kept], minlength=len(self._names))
        return pd.DataFrame(
            {"step": self._names, "dropped": dropped, "kept": len(self.kept) - dropped.cumsum()}
        )

    def dropped(self, variants: pd.DataFrame) -> pd.DataFrame:
        """The rows of those that went, with the `step` that they failed."""
        steps = pd.Categorical.from_codes(self._failed[~self.kept], pd.Index(self._names))
        return variants[~self.kept].assign(step=steps.remove_unused_categories())

    def losses(self) -> str:
        """The steps that dropped any, the worst first, for a message."""
        table = self.table().sort_values("dropped", ascending=False, kind="stable")
        return ", ".join(
            f"{count:,} at {step!r}" for step, count, _ in table.itertuples(index=False) if count
        )
