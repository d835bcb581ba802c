"""What bounds, a constraint's limits and L1 weights share: reading one, and checking that two leave room.

A `subject` returns the words by which an error names them. It is called only if there is an error.
"""

import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.validation import is_traced
from .._linalg import Array, Box, Vector, vec, xp
from .arguments import private_copy
from .named_parts import with_all_keys
from .static_tree import StaticTree, is_array


def is_number(item: Any) -> bool:
    return item is None or isinstance(item, numbers.Real) or (is_array(item) and item.ndim == 0)


def is_plain_list(item: Any) -> bool:
    """Whether it is a list or tuple, perhaps nested, of numbers and None."""
    return type(item) in (list, tuple) and bool(item) and all(is_number(e) or is_plain_list(e) for e in item)


def by_leaf(
    name: str, given: Any, numbered: Any, whole: str | None = None, tree: str = "x0"
) -> dict[int, Any]:
    """Return what a prefix of a tree gives for each of its numbered leaves.

    Errors call the prefix by its `name`, or by `whole` where its structure is wrong, and the other `tree`.
    """

    def entries(given: Any, numbered: Any) -> Iterator[tuple[int, Any]]:
        parts, structure = jax.tree.flatten(given, is_leaf=lambda part: part is None or is_plain_list(part))
        try:
            subtrees = structure.flatten_up_to(numbered)  # type: ignore[attr-defined]
        except ValueError as error:
            raise ValueError(
                f"{whole or name} must have the structure of {tree}, {jax.tree.structure(numbered)}, or a "
                f"prefix of it, with None for a part that is free; got {structure}"
            ) from error
        for part, subtree in zip(parts, subtrees, strict=True):
            if isinstance(subtree, int) or not is_plain_list(part):
                yield from ((index, part) for index in jax.tree.leaves(subtree))
            elif isinstance(subtree, list | tuple) and len(subtree) == len(part):
                for entry, child in zip(part, subtree, strict=True):
                    yield from entries(entry, child)
            else:
                raise ValueError(
                    f"{name}: got {len(part)} numbers where {tree} has {jax.tree.structure(subtree)}"
                )

    return dict(entries(with_all_keys(name, given, numbered, None), numbered))


def leaf_name(variables: StaticTree, index: int) -> str:
    return "x0" + jax.tree_util.keystr(jax.tree.leaves_with_path(variables.numbered())[index][0])


def check_leaf_shapes(
    name: str, arrays: Sequence[Any], variables: StaticTree, leaves: Sequence[Any], batched: bool
) -> None:
    """Refuse an array that is neither a number nor shaped like its leaf. Both must be one problem's."""
    for index, (given, wanted) in enumerate(zip(map(np.shape, arrays), map(np.shape, leaves), strict=True)):
        if given not in ((), wanted, (1,) * len(wanted)):
            each = f". One number for each problem needs shape (problems{', 1' * len(wanted) or ','})"
            raise ValueError(
                f"{name} for {leaf_name(variables, index)} must be a number or have its shape {wanted}; got "
                f"{given}{each if batched else ''}"
            )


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
