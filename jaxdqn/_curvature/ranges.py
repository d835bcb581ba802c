"""Find how far f stays about quadratic, so that no difference of gradients overshoots a narrow peak."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.box import Box
from .._arrays.vector import Vector
from .._base.protocol import Point
from .axis_probes import first_lengths, probe
from .hessian import extrapolation
from .hessian.oracle import Oracle, least_length, restrict

_LEAST_JOINT_SHARE = 1000  # times ε, so that rounding x leaves a few digits of a difference


def for_differences(oracle: Oracle, point: Point, size: Vector, one_by_one: bool) -> Vector:
    """Return the range of each variable that the oracle's mask leaves free.

    Unless they are probed `one_by_one`, all move at once, each by a share of its size. That costs as little
    as one variable does, but the narrowest then limits them all.
    """
    if one_by_one:
        return along_axes(oracle, point, point.finite)[0]
    if oracle.box is not None:
        size = extrapolation.size_within(oracle.box, point.x, size, oracle.mask)
    direction = restrict(size * vec.pseudo_random(size, 0), oracle.mask)

    def on_line(share: Array, at: Point) -> Point:
        return Point.at(share, at.value, vec.dot(at.grad, direction)[None])

    def evaluate(share: Array) -> Point:
        return on_line(share, oracle.evaluate(point.x + share[0] * direction))

    zero = jnp.zeros_like(point.value)[None]
    line = dataclasses.replace(oracle, evaluate=evaluate, mask=None, box=Box(zero - 0.1, zero + 0.1))
    share = along_axes(line, on_line(zero, point), point.finite)[0][0]
    return size * jnp.maximum(share, _LEAST_JOINT_SHARE * oracle.eps)


def along_axes(oracle: Oracle, point: Point, wanted: Array, budget: Any = 2**30) -> tuple[Array, Array]:
    """Return each axis's range, which is ∞ where the probes find no end to it, and the evaluations spent."""
    # At an exact fit f and its slope are both tiny, and would ask for a probe that rounding spoils.
    point, eps = point._replace(extra=None), oracle.difference_eps
    least = eps ** (1 / 3) * jnp.where(point.x == 0, 1, abs(point.x))
    probing = probe(oracle, point, wanted, budget, jnp.maximum(first_lengths(point, eps), least))[1]
    # If f disagrees with its slopes over every length, no peak is to blame, but an inexact gradient.
    found = jnp.where(jnp.isnan(probing.range_by_slopes), probing.range, probing.range_by_slopes)
    return jnp.where(found > 0, jnp.maximum(found, least_length(point.x, oracle.eps)), jnp.inf), probing.nfev
