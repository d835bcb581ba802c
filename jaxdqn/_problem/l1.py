"""Read the weights of an L1 penalty, as one for each variable leaf, and compute with them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._base.validation import is_readable, is_traced
from .._linalg import Array, Box, Vector, vec, xp
from .arguments import as_plain_arrays
from .layout import Layout
from .sides import as_real_array, by_leaf, leaf_name, valid_box
from .static_tree import StaticTree


def read_weights(l1: Any, variables: StaticTree, leaves: Sequence[Any]) -> list[Any]:
    """Return a weight for each leaf. A part that `l1` leaves out, or gives as None, has no penalty."""
    given = by_leaf("l1", as_plain_arrays(l1), variables.numbered())
    return [_as_weight(given[index], leaf, variables, index) for index, leaf in enumerate(leaves)]


def _as_weight(given: Any, leaf: Any, variables: StaticTree, index: int) -> Any:
    subject = functools.partial(_subject, variables, index)
    if isinstance(given, bool):
        raise TypeError(f"{subject()} must be numbers, as in l1=0.1; got {given}")
    weight = as_real_array(given, 0.0, subject)
    if np.iscomplexobj(leaf) and (is_traced(weight) or np.any(weight)):
        raise TypeError(
            f"l1 cannot apply to {leaf_name(variables, index)}, which is complex. Give None for it, or split "
            "it into two real leaves"
        )
    if is_readable(weight) and (bad := ~(np.asarray(weight) >= 0)).any():
        at = np.argwhere(bad)[0].tolist()
        where = f" at index {at}" if at else ""
        raise ValueError(f"{subject()} must be at least 0; got {np.asarray(weight)[tuple(at)]:g}{where}")
    return weight


def _subject(variables: StaticTree, index: int) -> str:
    return f"the l1 weights for {leaf_name(variables, index)}"


def usable_weights(layout: Layout, weights: Sequence[Any]) -> Vector:
    """Return the weights as one vector. `with_weights` deals with those that this sets to 0."""
    packed = layout.pack_numbers(weights)
    return xp.restrict(packed, (packed >= 0) & xp.isfinite(packed))


def with_weights(box: Box, layout: Layout, weights: Sequence[Any], mask: Vector | None) -> tuple[Box, Array]:
    """Return the box in which an infinite weight fixes its variable at 0, and whether all is valid."""
    packed = jax.lax.stop_gradient(layout.pack_numbers(weights))
    is_fixed = xp.restrict(packed, mask) >= np.inf
    lower = xp.where(is_fixed, xp.maximum(box.lower, 0), box.lower)
    upper = xp.where(is_fixed, xp.minimum(box.upper, 0), box.upper)
    box, is_valid = valid_box(lower, upper)
    return box, is_valid & ~vec.any_true(~(packed >= 0))


def without_kinks(box: Box, weights: Vector, is_negative: Vector) -> Box:
    """Return the part of the box in which each penalised variable stays on one side of 0."""
    has_kink = weights > 0
    lower = xp.where(has_kink & ~is_negative, xp.maximum(box.lower, 0), box.lower)
    return Box(lower, xp.where(has_kink & is_negative, xp.minimum(box.upper, 0), box.upper))


def penalised_value(weights: Vector, x: Vector, value: Array) -> Array:
    return value + vec.dot(weights, abs(x)).astype(value.dtype)


def with_penalty(weights: Vector, x: Vector, value: Array, grad: Vector) -> tuple[Array, Vector]:
    """Add the penalty to a value, and its slopes to the gradient wherever x is not 0."""
    return penalised_value(weights, x, value), grad + weights * xp.sign(x)


def least_subgradient(weights: Vector, x: Vector, grad: Vector) -> Vector:
    """Let the penalty cancel all that it can of the gradient, where x is 0. This ignores any bounds."""
    return grad - xp.restrict(xp.clip(grad, -weights, weights), xp.equal(x, 0))
