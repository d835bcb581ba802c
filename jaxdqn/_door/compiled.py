"""Keep compiled solves, so that a second eager call with the same function only runs."""

import contextlib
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
    seen = [value for slot in call.slots if slot is not None for value in _values_read_by(slot.value, set())]
    if any(map(is_traced, seen)):  # valid for this trace only, so not to be kept
        return jax.jit(functools.partial(solve, *settings))
    return _kept(solve, settings, tuple(map(Static, seen)))


@functools.lru_cache(maxsize=64)
def _kept(solve: Callable[..., Any], settings: tuple[Hashable, ...], seen: Hashable) -> Callable[..., Any]:
    return jax.jit(functools.partial(solve, *settings))


def _values_read_by(function: Any, visited: set[Any]) -> Iterator[Any]:
    """Yield the floats and arrays that a function, and its helpers in the same module, read from outside.

    They are compiled in. If the user rebinds one between two calls, the old program would solve the old
    problem and report success.
    """
    if not isinstance(function, types.FunctionType) or function in visited:
        return
    visited.add(function)
    values = [function.__globals__.get(name) for name in _names_in(function.__code__)]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            values.append(cell.cell_contents)
    for value in values:
        if isinstance(value, float | np.ndarray | jax.Array):
            yield value
        elif isinstance(value, types.FunctionType) and value.__globals__ is function.__globals__:
            yield value.__code__
            yield from _values_read_by(value, visited)


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
