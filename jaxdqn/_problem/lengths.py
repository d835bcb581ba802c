"""The lengths by which a variable's steps are judged. Each is defined here, and none depends on its origin.

- The *unit* is the length in which a method sees the variable. `units.py` measures it at the start, and each
  check renews it.
- The *size* is the unit, or more where rounding x would lose a step of that length. Over its size, a variable
  is taken to change f smoothly.
- The *scale* D comes from a measured Hessian: DHD has about a unit diagonal, so a step D changes f by about
  ½.
- The *extent* is how far the variable must move to matter as much as the others do. It is the size for most,
  and more for one such as an intercept at 0.

|x| itself says only how coarse the rounding of x is.
"""

import numpy as np

from .._linalg import Box, Vector, vec, xp
from .evaluator import Point

MARGIN = 16  # on each estimate of rounding or noise
_MOST_MAGNITUDE = 30  # times a variable's size
_MOST_EXTENT = 1e4  # times a variable's size, since one on a plateau would get any extent at all


def resolution(eps: float) -> float:
    """Return the share of the largest curvature below which a curvature may be rounding alone."""
    return min(2 * eps, 0.01)


def relative_noise(eps: float) -> float:
    """Return the share of |f| that may be rounding. A third of its digits may be lost to cancellation."""
    return float(eps ** (2 / 3))


def least_length(x: Vector, eps: float) -> Vector:
    """Return a floor for each variable's unit, so that rounding x does not lose a tenth of it."""
    return MARGIN * eps * abs(x)


def magnitude(x: Vector, size: Vector) -> Vector:
    """Return |x|, less what is only an offset. The terms that cancel in f may be as large as this implies."""
    return xp.minimum(abs(x), _MOST_MAGNITUDE * size)


def usable_scale(scale: Vector, point: Point, size: Vector) -> Vector:
    """Replace the scale of a variable with no curvature by one at which a step moves it by its size."""
    by_slope = xp.sqrt(size) * xp.rsqrt(abs(point.grad))
    by_value = size * xp.where(point.value == 0, 1, abs(point.value) ** -0.5)
    return xp.where(xp.is_positive(scale), scale, xp.where(xp.is_positive(by_slope), by_slope, by_value))


def extent(x: Vector, scale: Vector, size: Vector) -> Vector:
    return xp.clip(scale * vec.max_abs(x / scale), size, _MOST_EXTENT * xp.maximum(size, abs(x)))


def difference_size(size: Vector, span: Vector) -> Vector:
    """Return the length of which a difference of gradients steps by the share √ε.

    Rounding errs by ε·span/step, where the span is at least |x|, and a changing H errs by step/size. The two
    are equal at the geometric mean.
    """
    return xp.sqrt(size) * xp.sqrt(xp.maximum(size, span))


def difference_extent(x: Vector, scale: Vector, size: Vector) -> Vector:
    """Return `difference_size` for steps that move all the variables, once the scale D is known."""
    return difference_size(extent(magnitude(x, size), scale, size), extent(x, scale, size))


def beside(point: Point, size: Vector, eps: float, box: Box | None = None) -> Vector:
    """Return x moved uphill by one rounding error, or into the box where uphill would leave it.

    At its very minimum, a formula such as |z|² may have no second derivative.
    """
    x, eps = point.x, min(eps, float(np.finfo(point.value.dtype).eps))
    moved = x + eps * xp.where(abs(x) > 0, xp.where(point.grad >= 0, abs(x), -abs(x)), eps * size)
    return moved if box is None else xp.where(box.touches(moved), box.project(2 * x - moved), moved)
