"""The units that a method works in, under the default test."""

import jax.numpy as jnp

from .._arrays import vector as vec
from .._arrays.vector import Vector
from .._base.protocol import Point

FEW_VARIABLES = 12  # up to here a start is usually a user's guess, with each parameter's size about right
_LEAST_SPREAD = 0.1  # the variance of log|x₀|, below which its entries are all of one size


def from_start(start: Point) -> Vector:
    """Return |x₀|, or 1 if there are many variables and the gradient's entries are more alike in those units.

    A random start says nothing of scale. With few variables, it also does little harm to trust it.
    """
    size, slope = abs(start.x), abs(start.grad)
    known = (size > 0) & (slope > 0)
    log_size, log_slope = (vec.where(known, vec.log(each), 0) for each in (size, slope))
    sensitivity, count, sizes, slopes, squares, products = vec.totals(
        size * slope,
        vec.where(known, vec.full_like(size, 1), 0),
        log_size,
        log_slope,
        log_size**2,
        log_size * log_slope,
    )
    variance, covariance = squares - sizes * sizes / count, products - sizes * slopes / count
    telling = (vec.size(size) <= FEW_VARIABLES) | (
        (variance + 2 * covariance < 0) & (variance > _LEAST_SPREAD * count)
    )
    visible = sensitivity > jnp.finfo(size.dtype).eps * abs(start.value)  # else x₀ only stands in for 0
    return vec.where(telling & visible, vec.where(size > 0, size, start.x_max), 1)


def seen_from(origin: Point, point: Point, units: Vector | None) -> Point:
    """Return the point as a method sees it. Methods use x in differences only, and these stay exact."""
    if units is None:
        return point
    grad = point.grad * units
    x = vec.full_like(grad, 0) if point is origin else (point.x - origin.x) / units
    x_max, grad_max = vec.max_abs_each(point.x / units, grad)
    return Point(x, point.value, grad, x_max, grad_max, None)
