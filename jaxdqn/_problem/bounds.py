"""Read `bounds`, in our form or SciPy's, as one lower and one upper bound for each variable leaf."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._base.validation import is_readable, is_traced
from .._linalg import Box, Vector, xp
from .arguments import as_plain_arrays
from .layout import Layout
from .named_parts import named_children
from .sides import (
    as_real_array,
    by_leaf,
    check_leaf_shapes,
    check_order,
    is_number,
    is_plain_list,
    leaf_name,
    valid_box,
)
from .static_tree import StaticTree

_FORMS = (
    "a tuple (lower, upper), a scipy.optimize.Bounds, for a vector a list of (min, max) tuples, or for a "
    "dict a dict of them"
)
_IN_DOUBT = (
    "bounds for two variables could mean (lower, upper) or a (min, max) pair for each. Write a tuple of "
    "lists or arrays, ([min0, min1], [max0, max1]), or a list of tuples, [(min0, max0), (min1, max1)]"
)


class Sides(NamedTuple):
    lower: list[Any]
    upper: list[Any]


def read_bounds(bounds: Any, variables: StaticTree, leaves: Sequence[Any]) -> Sides:
    numbered = variables.numbered()
    sides = []
    for side, missing in zip(_two_sides(as_plain_arrays(bounds), numbered), (-np.inf, np.inf), strict=True):
        found = by_leaf("bounds", side, numbered, "each side of bounds")
        sides.append(
            [_as_bound(found[index], missing, leaf, variables, index) for index, leaf in enumerate(leaves)]
        )
    return Sides(*sides)


def _is_pair(item: Any) -> bool:
    if isinstance(item, np.ndarray | jax.Array):
        return item.shape == (2,)
    return type(item) in (list, tuple) and len(item) == 2 and all(map(is_number, item))


def _two_sides(bounds: Any, numbered: Any) -> Sequence[Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # it keeps a number as an array of one
        return [np.reshape(side, ()) if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub)]
    if isinstance(bounds, dict):
        children = named_children("bounds", bounds, numbered)
        pairs = {name: _two_sides(pair, children[name]) for name, pair in bounds.items() if pair is not None}
        return [{name: pair[side] for name, pair in pairs.items()} for side in range(2)]
    if isinstance(bounds, zip):
        bounds = list(bounds)
    is_matrix = isinstance(bounds, np.ndarray | jax.Array) and bounds.ndim > 0
    if not (is_matrix or isinstance(bounds, list | tuple)):
        raise TypeError(f"bounds must be {_FORMS}; got {type(bounds).__name__}")
    is_vector = isinstance(numbered, int) or (
        type(numbered) in (list, tuple) and all(isinstance(each, int) for each in numbered)
    )
    paired = bounds.shape[1:] == (2,) if is_matrix else bool(bounds) and all(map(_is_pair, bounds))
    if is_vector and paired and (len(bounds) != 2 or _means_two_pairs(bounds, numbered)):
        return list(bounds.T) if is_matrix else [list(side) for side in zip(*bounds, strict=True)]
    if len(bounds) != 2 or (paired and type(bounds) is list and not is_vector):
        raise ValueError(f"bounds must be {_FORMS}; got a {type(bounds).__name__} of length {len(bounds)}")
    return [bounds[0], bounds[1]]


def _means_two_pairs(bounds: Any, numbered: Any) -> bool:
    """Whether bounds for two variables are (min, max) pairs, and not the two sides.

    The brackets decide. The values can only be grounds for a refusal.
    """
    kinds = set(map(type, bounds)) if isinstance(bounds, list | tuple) else set()
    if isinstance(bounds, list) and kinds == {tuple}:
        return True
    if not isinstance(bounds, tuple):
        raise ValueError(_IN_DOUBT)
    known = not any(map(is_traced, jax.tree.leaves(bounds)))
    if kinds == {list} and known and bounds[0] == bounds[1]:  # as sides, they would leave nothing to solve
        raise ValueError(_IN_DOUBT)
    if kinds == {tuple} and (type(numbered) is not tuple or (known and _could_be_pairs(bounds))):
        raise ValueError(_IN_DOUBT)
    return False


def _could_be_pairs(bounds: Any) -> bool:
    widths = [np.inf if low is None or high is None else high - low for low, high in bounds]
    return bool(min(widths) >= 0 and max(widths) > 0)


def _as_bound(given: Any, missing: float, leaf: Any, variables: StaticTree, index: int) -> Any:
    bound = as_real_array(given, missing, functools.partial(_subject, variables, index))
    if np.iscomplexobj(leaf) and (is_traced(bound) or np.any(np.asarray(bound) != missing)):
        raise TypeError(
            f"bounds cannot apply to {leaf_name(variables, index)}, which is complex. Give None for it, "
            "or split it into two real leaves"
        )
    is_scipys_one_pair = np.shape(bound) == (1,) and is_plain_list(given) and np.shape(leaf) == ()
    return bound.reshape(()) if is_scipys_one_pair else bound


def _subject(variables: StaticTree, index: int) -> str:
    return f"bounds for {leaf_name(variables, index)}"


def check_shapes(sides: Sides, variables: StaticTree, leaves: Sequence[Any], batched: bool = False) -> None:
    """Refuse bounds whose shapes do not fit the leaves. Both must be those of one problem."""
    for side in sides:
        check_leaf_shapes("bounds", side, variables, leaves, batched)


def check_values(sides: Any, masks: Any, variables: StaticTree, layout: Layout) -> None:
    """Refuse bounds that admit no x, where they are known. Any batch axis must be in front."""
    for index, (*pair, dtype) in enumerate(zip(*sides, layout.dtypes, strict=True)):
        mask = True if masks is None else masks[index]
        if (
            not all(isinstance(each, bool) or is_readable(each) for each in (*pair, mask))
            or dtype.kind == "c"
        ):
            continue
        with np.errstate(over="ignore"):
            lower, upper = (np.asarray(side).astype(dtype).astype(float) for side in pair)
        check_order(lower, upper, functools.partial(_subject, variables, index), mask)


def checked_box(layout: Layout, sides: Any, mask: Vector | None = None) -> tuple[Box, Array]:
    """Return the box, and whether it is valid. Masked entries are fixed at 0, and invalid ones are free."""
    return valid_box(*(xp.restrict(layout.pack_bounds(side), mask) for side in sides))
