"""Checks that the generators share."""

from jaxem.errors import DataWarning, warn

# 40 GB in float32, for each replicate.
_MOST_VALUES = 10**10


def check_size(what: str, n_values: int) -> None:
    """Refuse data that no replicate could hold."""
    if n_values > _MOST_VALUES:
        raise ValueError(
            f"{what} is {n_values:,}, above the limit of {_MOST_VALUES:,} values in one simulated array. "
            "Simulate smaller data."
        )


def warn_if_idle(name: str, value: float, default: float, is_used: bool, needs: str) -> None:
    """Warn of an option that was set and has no effect. It is no error, since a grid may cross it with others."""
    if not is_used and value != default:
        warn(
            f"{name}={value!r} has no effect without {needs}. Pass that too, or leave {name} out.",
            DataWarning,
        )
