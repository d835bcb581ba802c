"""Find each variable's length in a constrained problem, over which f and c stay about linear.

|x₀| is the first guess. It is far too long for a variable with an offset, such as a position, and one probe
of the slopes shows that. A length that is too short grows with the steps.
"""

import numpy as np

from .._linalg import Array, Box, dense, vec, xp
from .constrained_model import Linearisation, violations
from .lengths import MARGIN, least_length

_MOST_BEND = 3  # times a function's first-order change: the most that its second-order one may be
_LEAST_SHARE = 1e-6  # of the first guess


def first_lengths(at: Linearisation, box: Box, limits: Box, eps: float) -> Array:
    """Return |x|, or for a start near 0 the length up to 1 at which a variable matters to some constraint."""
    slopes = xp.restrict(abs(at.jacobian), ~box.fixed[None])
    sizes = (abs(xp.finite_part(limits.distance(at.values))) + dense.matmul(slopes, abs(at.x)))[:, None]
    needed = xp.where(sizes > 0, sizes / slopes, np.inf).min(axis=0)
    lengths = xp.minimum(xp.maximum(abs(at.x), xp.minimum(needed, 1)), box.width)
    return xp.maximum(lengths, least_length(at.x, eps))


def probed_lengths(
    lengths: Array, at: Linearisation, probe: Linearisation, box: Box, limits: Box, eps: float
) -> tuple[Array, Array]:
    """Adjust the lengths by the slopes at a probe. Also estimate the curvature of f along each axis.

    Over the share s of the lengths, a function changes by b·s to first order and by a·s² to second. Its value
    lies d from its limit, or for f from 0. The share is the largest for which a·s² is not far above b·s + d.
    """
    space, has_moved = xp.namespace(lengths), probe.x != at.x
    slopes, probed = (
        xp.restrict(space.concatenate([each.grad[None], each.jacobian]), has_moved[None])
        for each in (at, probe)
    )
    changes = xp.maximum(abs(probed - slopes) - 4 * eps * abs(slopes), 0)
    second = xp.finite_part(changes * lengths[None] / vec.max_abs((probe.x - at.x) / lengths))
    first = (abs(slopes) * lengths[None]).max(axis=1)
    distances = abs(vec.join(at.value[None], xp.finite_part(limits.distance(at.values))))
    linear, constant = (_MOST_BEND * each[:, None] / second for each in (first, distances))
    shares = 0.5 * linear + xp.sqrt(0.25 * linear * linear + constant)
    shares = xp.where(second > 0, shares, np.inf)
    of_rows = xp.where(shares[1:] > 0, shares[1:], np.inf)
    # No length is shorter than the way to feasibility, as far as the constraints stay linear along it.
    ways = violations(at.values, limits) / dense.matmul(abs(slopes[1:]), lengths)
    way = xp.finite_part(xp.minimum(ways, of_rows.min(axis=1))).max()
    of_f = xp.where((shares[0] > 0) | (way > 0), xp.minimum(shares[0], 1), 1)
    shares = xp.maximum(xp.minimum(xp.maximum(of_f, way), of_rows.min(axis=0)), _LEAST_SHARE)
    adjusted = xp.maximum(xp.minimum(shares * lengths, box.width), least_length(at.x, eps**0.75))
    return adjusted, second[0] / lengths / lengths


def row_curvatures(first: Linearisation, second: Linearisation, units: Array, eps: float) -> Array:
    """Return how much each constraint bends over the units, as two nearby models show it.

    The change in a row's gradient is divided by the step in that row's own variables, since others may have
    moved much further.
    """
    moves, terms = xp.finite_part(abs(second.x - first.x) / units), abs(first.jacobian) + abs(second.jacobian)
    changes = xp.finite_part(abs(second.jacobian - first.jacobian) - MARGIN * eps * terms)
    largest = (xp.maximum(changes, 0) * xp.restrict(units, moves > 0)[None]).max(axis=1)
    return xp.finite_part(largest / xp.where(terms > 0, moves[None], 0).max(axis=1))
