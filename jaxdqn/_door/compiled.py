"""Keep compiled solves, so that a second eager call with the same function only runs."""

import functools
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from .._checks import is_traced
from .skeleton import Skeleton, Static


def compiled(solve: Callable[..., Any], call: Skeleton, *settings: Hashable) -> Callable[..., Any]:
    """Return `solve(*settings, ...)` jitted. `call` holds the user's functions."""
    seen = [value for slot in call.slots if slot is not None for value in _values_read_by(slot.value)]
    if any(map(is_traced, seen)):  # valid for this trace only, so not to be kept
        return jax.jit(functools.partial(solve, *settings))
    return _kept(solve, settings, tuple(map(Static, seen)))


@functools.lru_cache(maxsize=64)
def _kept(solve: Callable[..., Any], settings: tuple[Hashable, ...], seen: Hashable) -> Callable[..., Any]:
    return jax.jit(functools.partial(solve, *settings))


def _values_read_by(function: Any) -> Iterator[Any]:
    """Yield the floats and arrays that a function reads from outside itself.

    They are compiled in. If the user rebinds one between two calls, the old program would solve the old
    problem and report success.
    """
    if not isinstance(function, types.FunctionType):
        return
    values = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # not yet assigned
            continue
    yield from (value for value in values if isinstance(value, float | np.ndarray | jax.Array))
