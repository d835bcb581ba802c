"""An accurate directional derivative from values alone, by Richardson's extrapolation (after Ridders 1982).

A central difference D(h) errs by a multiple of h², so D(h) + (D(h) − D(4h))/15 errs by one of h⁴. The step
starts long and shrinks until two such estimates agree, or until noise drives them apart again.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.sharding import vary, varying_axes
from . import elementwise as xp
from .box import Box
from .control import map_rows, repeat, select
from .elementwise import Array, Vector

_LONGEST_SHARE = 0.05  # of a variable's size
_SHRINK = 4
_MOST_STEPS = 16
_RESOLVED = 0.01  # the relative error of an estimate that can be trusted


def size_within(box: Box, x: Vector, size: Vector, moving: Vector) -> Vector:
    """Return sizes for which the moving variables' steps stay in the box."""
    return xp.where(moving, xp.minimum(size, 0.5 * box.distance(x) / _LONGEST_SHARE), size)


def size_in_range(size: Vector, ranges: Vector) -> Vector:
    """Return sizes for which the steps cover at most half of the range over which f is about quadratic."""
    return xp.minimum(size, 0.5 * ranges / _LONGEST_SHARE)


def derivative(
    function: Callable[[Any], Any], point: Any, direction: Any, size: Any, eps: float, like: Any = None
) -> Any:
    """Return the function's derivative at the point, along the direction. All of these are pytrees.

    `like` has the shape of the function's value, if that cannot be traced.
    """
    reach = _largest(jax.tree.map(operator.truediv, direction, size))
    relative = _largest(jax.tree.map(lambda v, x: xp.where(v == 0, 0, v / x), direction, point))
    space = xp.namespace(reach)

    def shifted(length: Array) -> Any:
        return function(jax.tree.map(lambda x, v: (x + length * v).astype(x.dtype), point, direction))

    def shorten(old: Any) -> Any:
        _, steps, length, last_central, last_estimate, best, least_error = old
        ends = map_rows(shifted, space.stack([length, -length]))
        central = jax.tree.map(lambda end: ((end[0] - end[1]) / (2 * length)).astype(end.dtype), ends)
        estimate = jax.tree.map(
            lambda new, last: new + (new - last) / (_SHRINK**2 - 1), central, last_central
        )
        error = _largest(jax.tree.map(operator.sub, estimate, last_estimate)).astype(reach.dtype)
        # Steps that overshoot a narrow peak give estimates near 0, whose small errors mean nothing.
        unresolved = least_error >= _RESOLVED * _largest(best)
        better = (error < least_error) | (unresolved & (error < _RESOLVED * _largest(estimate)))
        best, least_error = select(better, (estimate, error), (best, least_error))
        settled = least_error < xp.where(better, eps**0.75, _RESOLVED) * _largest(best)
        running = ~settled & (steps + 1 < _MOST_STEPS) & (length * relative > 64 * eps)
        return running, steps + 1, length / _SHRINK, central, estimate, best, least_error

    shapes = jax.eval_shape(function, point) if like is None else like
    unknown = jax.tree.map(lambda shape: space.full(shape.shape, np.nan, shape.dtype), shapes)
    start = reach > 0, np.int32(0), _LONGEST_SHARE / reach, unknown, unknown, unknown, reach + np.inf
    *_, best, _ = repeat(shorten, vary(start, varying_axes((point, direction))))
    return jax.tree.map(lambda leaf: xp.where(reach == 0, 0, leaf), best)


def _largest(tree: Any) -> Any:
    """Return the largest magnitude of any entry, or NaN if one is NaN."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if leaf.size]
    largest = functools.reduce(xp.maximum, (abs(leaf).max() for leaf in leaves))
    known = functools.reduce(operator.and_, ((leaf == leaf).all() for leaf in leaves))
    return xp.where(known, largest, np.nan).astype(jnp.promote_types(largest.dtype, jnp.float32))
