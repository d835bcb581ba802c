"""What bounds and a constraint's limits share: reading one side, and checking that two leave room.

A `subject` returns the words by which an error names them. It is called only if there is an error.
"""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.validation import is_traced
from .._linalg import Array, Box, Vector, vec, xp
from .arguments import private_copy
from .static_tree import is_array


def is_number(item: Any) -> bool:
    return item is None or isinstance(item, numbers.Real) or (is_array(item) and item.ndim == 0)


def is_plain_list(item: Any) -> bool:
    """Whether it is a list or tuple, perhaps nested, of numbers and None."""
    return type(item) in (list, tuple) and bool(item) and all(is_number(e) or is_plain_list(e) for e in item)


def as_real_array(given: Any, missing: float, subject: Callable[[], str]) -> Any:
    """Return numbers, lists of them or an array as one array, with `missing` in place of None."""
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.tolist()
    side = jax.tree.map(lambda each: missing if each is None else each, given, is_leaf=lambda e: e is None)
    if is_plain_list(side):
        try:
            side = (jnp if any(map(is_traced, jax.tree.leaves(side))) else np).asarray(side, float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{subject()} are ragged: {given!r}") from error
    if not (isinstance(side, numbers.Real) or is_array(side)) or np.iscomplexobj(side):
        raise TypeError(f"{subject()} must be real numbers or None; got {given!r}")
    with np.errstate(over="ignore"):
        return side if isinstance(side, jax.Array) else private_copy(np.asarray(side, float))


def _leave_room(lower: Vector, upper: Vector) -> Vector:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def check_order(lower: Any, upper: Any, subject: Callable[[], str], mask: Any = True) -> None:
    """Refuse known sides that cross or are NaN."""
    lower, upper, mask = np.broadcast_arrays(lower, upper, mask)
    if (bad := mask & ~_leave_room(lower, upper)).any():
        at = tuple(np.argwhere(bad)[0].tolist())
        fault = "are NaN" if np.isnan([lower[at], upper[at]]).any() else "cross"
        raise ValueError(
            f"{subject()} {fault}{f' at index {list(at)}' if at else ''}: lower is {lower[at]:g} and upper "
            f"is {upper[at]:g}. Use None or an infinity for an open side"
        )


def valid_box(lower: Vector, upper: Vector) -> tuple[Box, Array]:
    """Return the box in which invalid sides are open, and whether all were valid."""
    valid = _leave_room(lower, upper)
    return Box(xp.where(valid, lower, -np.inf), xp.where(valid, upper, np.inf)), ~vec.any_true(~valid)
