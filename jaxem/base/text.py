"""How results print: brief values, one-line reprs and summaries."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxem.base.status import Status, count_statuses
from jaxem.base.types import AnyArray

# A summary should fit on one screen.
_SUMMARY_ROWS = 20
# Longer arrays are shown by their shape in a repr.
_MAX_SHOWN = 6


class Summary(str):
    """Text that shows as itself at a prompt or in a notebook, without quotes or escapes."""

    def __repr__(self) -> str:
        return str(self)


def tally(status: Int[AnyArray, "..."]) -> Summary:
    """How many runs ended with each status."""
    return Summary(count_statuses(status))


def one_line(title: str, facts: Mapping[str, object]) -> str:
    """The facts as a repr."""
    return f"{title}({', '.join(f'{name}={brief(value)}' for name, value in facts.items())})"


def summarise(title: str, facts: Mapping[str, object], table: Any, before: Sequence[Any] = ()) -> Summary:
    """The facts, one a line, above the top of a data frame, with the tops of the frames in `before` between them."""
    width = max(map(len, facts), default=0)
    lines = [title, *(f"  {name:<{width}}  {brief(value)}" for name, value in facts.items())]
    for frame in (*before, table):
        if len(frame):
            lines += ["", frame.head(_SUMMARY_ROWS).to_string(index=False, float_format="{:.4g}".format)]
        if len(frame) > _SUMMARY_ROWS:
            where = " in table()" if frame is table else ""
            lines.append(f"... and {len(frame) - _SUMMARY_ROWS} more rows{where}")
    return Summary("\n".join(lines))


def brief(value: Any) -> str:
    """A value in a few characters."""
    if isinstance(value, Status):
        return str(value)
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, tuple | list | np.ndarray) and len(getattr(value, "shape", "1")) == 1:
        return f"<{len(value)} values>" if len(value) > _MAX_SHOWN else f"[{', '.join(map(brief, value))}]"
    if hasattr(value, "shape"):
        return f"<{' x '.join(map(str, value.shape))}>"  # pyright: ignore[reportAttributeAccessIssue]
    return f"<{len(value)} entries>" if isinstance(value, dict) else repr(value)
