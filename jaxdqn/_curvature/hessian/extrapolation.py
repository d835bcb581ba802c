"""An accurate directional derivative from values alone, by Richardson's extrapolation (after Ridders)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import vector as vec
from ..._arrays.box import Box
from ..._arrays.control import select, vary, varying_axes
from ..._arrays.vector import Vector

_LONGEST_SHARE = 0.05  # of a variable's size
_SHRINK = 4
_MOST_STEPS = 16
_RESOLVED = 0.01  # the relative error of an estimate that can be trusted


class _Table(NamedTuple):
    running: Array
    steps: Array
    length: Array
    central: Any  # the last central difference
    extrapolated: Any  # from the last two
    best: Any
    least_error: Array


def size_within(box: Box, x: Vector, size: Vector, moving: Vector) -> Vector:
    """Return sizes for which the moving variables' steps stay in the box."""
    return vec.where(moving, vec.minimum(size, 0.5 * box.distance(x) / _LONGEST_SHARE), size)


def size_in_range(size: Vector, ranges: Vector) -> Vector:
    """Return sizes for which the steps cover at most half of the range over which f is about quadratic."""
    return vec.minimum(size, 0.5 * ranges / _LONGEST_SHARE)


def derivative(
    function: Callable[[Any], Any], point: Any, direction: Any, size: Any, eps: float, like: Any = None
) -> Any:
    """Shorten the step until successive estimates agree, or noise drives them apart. All are pytrees.

    `like` has the shape of the function's value, if that cannot be traced.
    """
    reach = _largest(jax.tree.map(jnp.divide, direction, size))
    relative = _largest(jax.tree.map(lambda v, x: jnp.where(v == 0, 0, v / x), direction, point))

    def shifted(length: Array) -> Any:
        return function(jax.tree.map(lambda x, v: (x + length * v).astype(x.dtype), point, direction))

    def shorten(old: _Table) -> _Table:
        ends = lax.map(shifted, jnp.stack([old.length, -old.length]))
        central = jax.tree.map(lambda end: ((end[0] - end[1]) / (2 * old.length)).astype(end.dtype), ends)
        extrapolated = jax.tree.map(
            lambda new, last: new + (new - last) / (_SHRINK**2 - 1), central, old.central
        )
        error = _largest(jax.tree.map(jnp.subtract, extrapolated, old.extrapolated)).astype(reach.dtype)
        # Steps that overshoot a narrow peak give estimates near 0, whose small errors mean nothing.
        unresolved = old.least_error >= _RESOLVED * _largest(old.best)
        better = (error < old.least_error) | (unresolved & (error < _RESOLVED * _largest(extrapolated)))
        best, least = select(better, (extrapolated, error), (old.best, old.least_error))
        settled = least < jnp.where(better, eps**0.75, _RESOLVED) * _largest(best)
        running = ~settled & (old.steps + 1 < _MOST_STEPS) & (old.length * relative > 64 * eps)
        return _Table(running, old.steps + 1, old.length / _SHRINK, central, extrapolated, best, least)

    shapes = jax.eval_shape(function, point) if like is None else like
    unknown = jax.tree.map(lambda shape: jnp.full(shape.shape, jnp.nan, shape.dtype), shapes)
    start = _Table(
        reach > 0, jnp.int32(0), _LONGEST_SHARE / reach, unknown, unknown, unknown, reach + jnp.inf
    )
    end = lax.while_loop(lambda table: table.running, shorten, vary(start, varying_axes((point, direction))))
    return jax.tree.map(lambda best: jnp.where(reach == 0, 0, best), end.best)


def _largest(tree: Any) -> Array:
    """Return NaN if any entry is."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if leaf.size]
    largest = functools.reduce(jnp.maximum, (jnp.max(abs(leaf)) for leaf in leaves))
    known = functools.reduce(jnp.logical_and, (jnp.all(leaf == leaf) for leaf in leaves))
    return jnp.where(known, largest, jnp.nan).astype(jnp.promote_types(largest.dtype, jnp.float32))
