"""What the inputs layer must know of a stored state before the solve that restores it is built."""

from collections.abc import Mapping
from typing import Any

import numpy as np

SEPARATOR = "__"  # between the names in a key
CENTRING = "centring"


def as_dict(state: Any) -> dict[str, Any]:
    if not (isinstance(state, Mapping) and any(str(key).startswith("format_") for key in state)):
        raise TypeError(f"state must be the `state` of an earlier result; got {type(state).__name__}")
    return dict(state)


def label_of(state: Mapping[str, Any]) -> str:
    """Return the key that names the format and the method."""
    return next(key for key in state if key.startswith("format_"))


def method_of(state: Mapping[str, Any]) -> str:
    return label_of(state).partition(SEPARATOR)[2]


def keeps_apart(state: Mapping[str, Any]) -> bool:
    """Whether the solve that wrote this state kept large leaves apart, as on a machine with many devices."""
    joined = state.get(f"point{SEPARATOR}x")
    if joined is None:
        return True
    batch_axes = np.ndim(state.get(f"point{SEPARATOR}value", 0))
    return bool(np.ndim(joined) > batch_axes + 1)


def has_centring(state: Mapping[str, Any] | None) -> bool:
    """Whether the solve that wrote this state centred its variables, as a large one with `l1` may."""
    return any(key.startswith(CENTRING) for key in state or ())


def memory_of(state: Mapping[str, Any]) -> int:
    """Return how many steps a limited-memory state holds."""
    return int(np.shape(state[SEPARATOR.join(("method", "curvature", "coupling"))])[-1])
