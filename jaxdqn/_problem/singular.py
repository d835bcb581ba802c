"""Bounds at which f or its gradient is not finite, as at 0 for x·log x.

A gradient that is infinite and pushes outward needs no care. Any other such bound is found by a trial on it.
From then on its variable has a clearance: a step must leave that share of the distance to a bound. The
clearance shrinks while the variable keeps coming, until it may land a rounding error inside the bound.
"""

import numpy as np

from .._linalg import Array, Box, Vector, xp
from .._linalg.box import inset_at
from .evaluator import Point
from .lengths import least_length, relative_noise

_FIRST_CLEARANCE = 0.1
_RETREAT, _POLE_RATIO = 64, 2.8
_PUSH = 0.01  # of 1, or of a narrower box: how far a start moves off a singular bound


def newly_found(box: Box, clearance: Vector, trial: Point) -> Vector:
    """Return the variables whose bound may be why a trial is not finite. To blame too many does no harm."""
    broken = ~xp.isfinite(box.projected_gradient(trial.x, trial.grad)) | ~xp.isfinite(trial.value)
    return broken & box.touches(trial.x) & ~box.fixed & (clearance <= 0) & xp.isfinite(trial.x)


def pushed_inward(box: Box, x: Vector, where: Vector) -> Vector:
    length = xp.maximum(least_length(x, float(np.finfo(x.dtype).eps)) / _PUSH, 1)
    push = _PUSH * xp.minimum(length, box.upper - box.lower)
    return xp.where(where, xp.where(x <= box.lower, x + push, x - push), x)


def retreat(box: Box, x: Vector, where: Vector, eps: float) -> Vector:
    """Return the step that `is_pole` needs, for these variables, which lie just inside a singular bound."""
    length = xp.minimum(_RETREAT * inset_at(x, eps), 0.5 * (box.upper - box.lower))
    return xp.where(where, xp.where(x - box.lower < box.upper - x, length, -length), 0)


def is_pole(rise: Array, slope: Array, value: Array, eps: float) -> Array:
    """Whether f falls without limit at a bound, from its rise over `retreat` and gᵀs at that step's end.

    If f goes as the distance to the power p > 0, the rise is under 1/p times gᵀs. For a logarithm it is
    log 64 = 4.2 times, and for any steeper pole more.
    """
    return (rise > _POLE_RATIO * abs(slope)) & (rise > relative_noise(eps) * abs(value)) & (slope > 0)


def updated(clearance: Vector, found: Vector, box: Box, old: Vector, new: Vector, moved: Array) -> Vector:
    """Return the clearance after a trial, given the `reachable` box and x before and after it."""
    limited = box.distance(new) <= 2 * clearance * box.distance(old)
    least = float(np.finfo(old.dtype).eps)
    stepped = xp.where(limited, xp.maximum(clearance * clearance, least), _FIRST_CLEARANCE)
    return xp.where(found, _FIRST_CLEARANCE, xp.where((clearance > 0) & moved, stepped, clearance))
