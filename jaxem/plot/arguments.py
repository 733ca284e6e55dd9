"""Checks of what a plot is asked to draw."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxem.base.messages import listed, quoted
from jaxem.base.status import count_statuses, is_sound
from jaxem.frontend.results import check_kind

Item: TypeAlias = int | np.integer | str
"""A response, feature or species, by position or by name."""

Position: TypeAlias = int | tuple[()]
"""The index of one response in a fit's fields: `()` if they have no axis for responses."""


def check_bootstrap(boot: Any, fit: Any, kind: Any) -> None:
    """Refuse replicates whose estimates do not line up with the fit's."""
    check_kind("boot", boot, kind)
    if boot.coef.shape[1:] != fit.coef.shape or boot.feature_names != fit.feature_names:
        raise ValueError("boot is not a bootstrap of this fit: their coefficients differ in shape or names.")


def position(argument: str, choice: object, names: Sequence[str] | None, count: int) -> int:
    """The position of an item that was picked by name or by position."""
    if isinstance(choice, int | np.integer) and not isinstance(choice, bool) and 0 <= choice < count:
        return int(choice)
    if isinstance(choice, str) and names and choice in names:
        return list(names).index(choice)
    by_name = f" or one of {listed(names)}" if names else ""
    raise ValueError(f"{argument} must be a position from 0 to {count - 1}{by_name}; got {quoted(choice)}.")


def positions(
    argument: str, choices: Item | Iterable[Item], names: Sequence[str] | None, count: int
) -> list[int]:
    """The positions of one item or several."""
    if isinstance(choices, str) or not isinstance(choices, Iterable):
        choices = [choices]
    return [position(argument, choice, names, count) for choice in choices]


def names_or_numbers(names: Sequence[str] | None, count: int, prefix: str = "") -> list[str]:
    """What to call each item."""
    return list(names or (f"{prefix}{j}" for j in range(count)))


def one_response(fit: Any, response: Item | None) -> Position:
    """The index that takes a fit's fields to one response's: `()` if it has only one."""
    names = getattr(fit, "response_names", None)
    count = np.size(fit.status)
    if response is None and count > 1:
        example = quoted(names[0]) if names else 0
        raise ValueError(f"The fit has {count} responses. Pick one, as in response={example}.")
    r = position("response", 0 if response is None else response, names, count)
    return r if np.ndim(fit.status) else ()


def sound_response(fit: Any, response: Item | None) -> Position:
    """As `one_response`, for a plot of estimates. A failed response holds only the point where it stopped."""
    r = one_response(fit, response)
    if not is_sound(status := np.atleast_1d(np.asarray(fit.status)[r])).all():
        raise ValueError(
            f"The fit of this response failed ({count_statuses(status)}), so it has no estimates to draw."
        )
    return r
