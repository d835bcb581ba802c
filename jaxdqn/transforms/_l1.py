"""An L1 penalty in an optax loop. The loop's values and gradients are those of the loss alone."""

from typing import Any

import jax

from .._jax import modes
from .._linalg import Vector
from .._problem.evaluator import Point
from .._problem.l1 import read_weights, with_penalty
from .._problem.sides import check_leaf_shapes
from .._problem.static_tree import StaticTree


def weights_for(l1: Any, params: Any) -> list[Any] | None:
    leaves = jax.tree.leaves(params)
    if l1 is None or not leaves:
        return None
    variables = StaticTree.of_arrays(params)
    with modes.relaxed():
        weights = read_weights(l1, variables, leaves)
    check_leaf_shapes("l1", weights, variables, leaves, False)
    return weights


def penalised(point: Point, weights: Vector | None) -> Point:
    """Return a point of the loss as one of the loss with the penalty."""
    return point if weights is None else Point.at(point.x, *with_penalty(weights, *point[:3]))


def unpenalised(point: Point, weights: Vector | None) -> Point:
    return penalised(point, None if weights is None else -weights)
