"""Find how far f stays about quadratic, so that no difference of gradients overshoots a narrow peak."""

import dataclasses
from typing import Any

import numpy as np

from .._linalg import Array, Box, Vector, differences, vec, xp
from .axis_probes import first_lengths, probe
from .evaluator import Evaluator, Point
from .lengths import least_length

_LEAST_JOINT_SHARE = 1000  # times ε, so that rounding x leaves a few digits of a difference


def for_differences(evaluator: Evaluator, point: Point, size: Vector, one_by_one: bool) -> Vector:
    """Return the range of each variable that the evaluator's mask leaves free.

    Unless they are probed `one_by_one`, all move at once, each by a share of its size. That costs as little
    as one variable does, but the narrowest then limits them all.
    """
    if one_by_one:
        return along_axes(evaluator, point, point.finite)[0]
    if evaluator.box is not None:
        size = differences.size_within(evaluator.box, point.x, size, evaluator.mask)
    direction = xp.restrict(size * vec.pseudo_random(size, 0), evaluator.mask)

    def on_line(share: Array, at: Point) -> Point:
        return Point.at(share, at.value, vec.dot(at.grad, direction)[None])

    def evaluate(share: Array) -> Point:
        return on_line(share, evaluator.evaluate(point.x + share[0] * direction))

    zero = xp.full_like(point.value, 0)[None]
    line = dataclasses.replace(
        evaluator, evaluate=evaluate, samples=None, mask=None, box=Box(zero - 0.1, zero + 0.1)
    )
    share = along_axes(line, on_line(zero, point), point.finite)[0][0]
    return size * xp.maximum(share, _LEAST_JOINT_SHARE * evaluator.eps)


def along_axes(evaluator: Evaluator, point: Point, wanted: Array, budget: Any = 2**30) -> tuple[Array, Array]:
    """Return each axis's range, which is ∞ where the probes find no end to it, and the evaluations spent."""
    # At an exact fit f and its slope are both tiny, and would ask for a probe that rounding spoils.
    point, eps = point._replace(extra=None), evaluator.difference_eps
    least = eps ** (1 / 3) * xp.where(point.x == 0, 1, abs(point.x))
    probing = probe(evaluator, point, wanted, budget, xp.maximum(first_lengths(point, eps), least))[1]
    # If f disagrees with its slopes over every length, no peak is to blame, but an inexact gradient.
    found = xp.where(probing.range_by_slopes >= 0, probing.range_by_slopes, probing.range)
    return xp.where(found > 0, xp.maximum(found, least_length(point.x, evaluator.eps)), np.inf), probing.nfev
