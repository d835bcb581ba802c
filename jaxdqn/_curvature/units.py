"""Measure each variable's unit: a length over which it matters as much as the others, and f stays simple.

Under the default test a method works on (x − x₀)/units. The size of x₀ cannot give those units. It suits an
amplitude, but a line at 656 nm may be 0.4 nm wide. So they are read from f: probes give each axis's slope g,
curvature h and range L. A step to the parabola's minimum, or to the end of the range, gains about
|g|·min(|g/h|, L). With E the sum of these gains,

    unit = min(√(E/|h|), L).

The first term is Jacobi's scaling. The second keeps a position or a rate near the data, even while a wrong
amplitude or baseline makes E large. Neither depends on a variable's origin or on its units.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.box import Box
from .._arrays.vector import Vector
from .._base.protocol import Point
from .axis_probes import SAFE_SHARE, Probing, first_lengths, probe
from .hessian.oracle import Oracle, is_positive, least_length

MOST_MEASURED = 12  # variables. With more, the learned diagonal finds the scales sooner than probes do


def measure(oracle: Oracle, start: Point, wanted: Array, budget: Array) -> tuple[Array, Array]:
    """Return the units, and the evaluations spent. `oracle.box` must hold `start`, at which f is finite."""
    room, probing = probe(oracle, start, wanted, budget, first_lengths(start, oracle.difference_eps))
    return _units(probing, start, room, oracle.eps), probing.nfev


@functools.partial(jax.jit, static_argnames="eps")
def _units(probing: Probing, start: Point, room: Box, eps: float) -> Array:
    """Return min(√(E/|h|), L). A variable that f does not feel yet gets its h from its coupling."""
    felt = jnp.isfinite(probing.scale) | jnp.isfinite(probing.range)
    scale = jnp.where(felt, probing.scale, 1 / probing.coupling)
    extent = jnp.fmin(probing.range, 2 * (room.upper - room.lower))
    slope = abs(room.projected_gradient(jnp.zeros_like(start.x), start.grad))
    gain = vec.total(vec.finite_part(slope * jnp.minimum(slope * scale * scale, extent)))
    # A start near the minimum has nothing to gain. Its units grow until one is as long as f allows.
    longest = jnp.minimum(extent, jnp.maximum(scale * abs(start.value) ** 0.5, probing.probed / SAFE_SHARE))
    least = jnp.min(jnp.where(felt & is_positive(longest / scale), longest / scale, jnp.inf))
    units = jnp.fmin(scale * jnp.maximum(gain**0.5, vec.finite_part(least)), extent)
    units = jnp.where(felt, units, jnp.minimum(units, 1))  # a coupling may be rounding alone
    return jnp.maximum(jnp.where(is_positive(units), units, 1), least_length(start.x, eps))


def seen_from(origin: Point, point: Point, units: Vector | None) -> Point:
    """Return the point as a method sees it. Methods use x in differences only, and these stay exact."""
    if units is None:
        return point
    grad = point.grad * units
    x = vec.full_like(grad, 0) if point is origin else (point.x - origin.x) / units
    x_max, grad_max = vec.max_abs_each(point.x / units, grad)
    return Point(x, point.value, grad, x_max, grad_max, None)
