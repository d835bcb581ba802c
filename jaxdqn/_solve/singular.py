"""Bounds at which f or its gradient is not finite, as at 0 for x·log x.

A gradient that is infinite and pushes outward needs no care. Any other such bound is found by a trial on it.
From then on its variable has a clearance: a step must leave that share of the distance to a bound. The
clearance shrinks while the variable keeps coming, until it may land a rounding error inside the bound.
"""

import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.box import Box
from .._arrays.vector import Vector
from .._base.protocol import Point

_FIRST_CLEARANCE = 0.1
_PUSH = 0.01  # of a bound's size, or of 1, or of a narrower box: how far a start moves off a singular bound


def reachable(box: Box, clearance: Vector, eps: float) -> Box:
    return box.inset(clearance > 0, eps)


def newly_found(box: Box, clearance: Vector, trial: Point) -> Vector:
    """Return the variables whose bound may be why a trial is not finite. To blame too many does no harm."""
    broken = ~vec.isfinite(box.projected_gradient(trial.x, trial.grad)) | ~jnp.isfinite(trial.value)
    return broken & box.touches(trial.x) & ~box.fixed & (clearance <= 0) & vec.isfinite(trial.x)


def pushed_inward(box: Box, x: Vector, where: Vector) -> Vector:
    push = _PUSH * vec.minimum(vec.maximum(abs(x), 1), box.upper - box.lower)
    return vec.where(where, vec.where(x <= box.lower, x + push, x - push), x)


def updated(clearance: Vector, found: Vector, box: Box, old: Vector, new: Vector, moved: Array) -> Vector:
    """Return the clearance after a trial, given the `reachable` box and x before and after it."""
    limited = box.distance(new) <= 2 * clearance * box.distance(old)
    least = float(jnp.finfo(old.dtype).eps)
    stepped = vec.where(limited, vec.maximum(clearance * clearance, least), _FIRST_CLEARANCE)
    return vec.where(found, _FIRST_CLEARANCE, vec.where((clearance > 0) & moved, stepped, clearance))
