"""Measure each variable's unit: a length over which it matters as much as the others, and f stays simple.

Under the default test a method works on (x − x₀)/units. The size of x₀ cannot give those units. It suits an
amplitude, but a line at 656 nm may be 0.4 nm wide. So they are read from f, by probes along each axis.

A probe gives f and its slope at both ends of a step, and so the cubic f + gδ + ½hδ² + ⅙tδ³ along that axis.
The parabola in it holds up to the axis's *range* L, at which |t|L² = |g| + |h|L. A step to the parabola's
minimum, or to the end of the range, gains about |g|·min(|g/h|, L). With E the sum of these gains,

    unit = min(√(E/|h|), L).

The first term is Jacobi's scaling. The second keeps a position or a rate near the data, even while a wrong
amplitude or baseline makes E large. Neither depends on a variable's origin or on its units.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.box import Box
from .._arrays.vector import Vector
from .._base.protocol import Point
from .hessian.dense import LARGEST_DENSE
from .hessian.oracle import Oracle, is_positive, least_length

MOST_MEASURED = LARGEST_DENSE  # variables. With more, the probes would cost as much as a solve
_SAFE_SHARE = 0.1  # of |x₀|. The first probe goes no further, since f may refuse a value far from the guess
_RATIO = 4  # between the lengths of a pair of probes
_LEAST_RANGE = 2  # in lengths of the longer probe. With less, the cubic is not to be trusted
_VALUE_ROUNDING = 4  # times ε|f|
_FEW_VARIABLES, _ALIKE = 12, 10  # among more, units within this factor of the typical one are made equal
_STEEPEST_SHRINK = 0.05
_MOST_PROBES = 12  # along one axis
_USUAL_PROBES = 4  # for each axis. A budget that allows fewer is better spent on iterations


class _Probing(NamedTuple):
    running: Array
    nfev: Array
    axis: Array
    tried: Array  # probes along this axis
    shrunk: Array  # one of them was too long
    last_step: Array  # of the probe before, or NaN
    last_change: Array  # what that step did to the slope
    steps: Array  # the next probe along each axis
    scale: Array  # 1/√|h|
    range: Array
    probed: Array  # the length of the probe that gave those two
    coupling: Array  # the most that a probe along another axis shows √|h| to be


def measure(oracle: Oracle, start: Point, wanted: Array, budget: Array) -> tuple[Array, Array]:
    """Return the units, and the evaluations spent. `oracle.box` must hold `start`, at which f is finite."""
    room, probing = _probe(oracle, start, wanted, budget)
    return _units(probing, start, room, oracle.eps), probing.nfev


def ranges(oracle: Oracle, point: Point) -> Array:
    """Return each axis's range at a point, or ∞ where the probes find no end to it."""
    found = _probe(oracle, point, point.finite, jnp.int32(2**30))[1].range
    return jnp.where(found > 0, jnp.maximum(found, least_length(point.x, oracle.eps)), jnp.inf)


def _probe(oracle: Oracle, start: Point, wanted: Array, budget: Array) -> tuple[Box, _Probing]:
    room, probing = _begin(start, oracle.mask, oracle.box, wanted, budget, oracle.difference_eps)

    def next_probe(old: _Probing) -> _Probing:
        trial = oracle.evaluate(_probe_point(old, start.x))
        return _after_probe(old, start, trial._replace(extra=None), room, budget, oracle.difference_eps)

    return room, oracle.repeat(next_probe, probing)


@functools.partial(jax.jit, static_argnames="eps")
def _begin(
    start: Point, mask: Array | None, box: Box | None, wanted: Array, budget: Array, eps: float
) -> tuple[Box, _Probing]:
    """Return the steps that a probe may take, which stop half way to a bound, and the first probes."""
    x, grad, zero = start.x, start.grad, jnp.zeros_like(start.x)
    room = Box(zero - jnp.inf, zero + jnp.inf) if box is None else box.steps_from(x).scaled(0.5)
    if mask is not None:
        room = Box(jnp.where(mask, room.lower, 0), jnp.where(mask, room.upper, 0))
    safe = _SAFE_SHARE * jnp.where(x == 0, 1, abs(x))
    value_tells = abs(start.value) > eps * vec.total(abs(vec.finite_part(grad) * x))
    lengths = jnp.where(value_tells, jnp.fmin(_first_share(eps) * abs(start.value / grad), safe), safe)
    none, axis = jnp.int32(0), _next_axis(room, -1)
    affordable = budget > _USUAL_PROBES * jnp.sum(~room.fixed, dtype=jnp.int32)
    return room, _Probing(
        running=wanted & affordable & (axis < x.size),
        nfev=none,
        axis=axis,
        tried=none,
        shrunk=jnp.zeros_like(wanted),
        last_step=start.value * jnp.nan,
        last_change=start.value,
        steps=_steps(lengths, start, room, eps),
        scale=zero + jnp.inf,
        range=zero + jnp.inf,
        probed=zero,
        coupling=zero,
    )


def _first_share(eps: float) -> float:
    """Return the share by which a first probe aims to change f: small, but enough to show a cubic term."""
    return float(0.5 * eps**0.25)


def _next_axis(room: Box, axis: Array | int) -> Array:
    """Return the next variable that can move, or n if there is none."""
    index = jnp.arange(room.lower.size, dtype=jnp.int32)
    return jnp.min(jnp.where((index > axis) & ~room.fixed, index, index.size))


def _steps(lengths: Array, start: Point, room: Box, eps: float) -> Array:
    """Return steps of about these lengths that rounding does not lose. They go downhill if there is room."""
    lengths = jnp.maximum(lengths, eps * abs(start.x))
    downhill = jnp.where(start.grad > 0, -lengths, lengths)
    ahead, behind = room.project(downhill), room.project(-downhill)
    return jnp.where(abs(ahead) >= abs(behind), ahead, behind)


@jax.jit
def _probe_point(probing: _Probing, x: Array) -> Array:
    return jnp.where(jnp.arange(x.size, dtype=jnp.int32) == probing.axis, x + probing.steps, x)


@functools.partial(jax.jit, static_argnames="eps")
def _after_probe(old: _Probing, start: Point, trial: Point, room: Box, budget: Array, eps: float) -> _Probing:
    """Fit the cubic to a probe. Then probe its axis again at a better length, or go on to the next axis."""
    on_axis = jnp.arange(start.x.size, dtype=jnp.int32) == old.axis
    changes = trial.grad - start.grad
    step, slope, change = vec.totals(
        *(jnp.where(on_axis, each, 0) for each in (trial.x - start.x, start.grad, changes))
    )
    # The terms gδ, hδ² and tδ³ all have the units of f, so none overflows where δ is extreme.
    linear, secant, value = slope * step, change * step, abs(start.value)
    growth, finite = step / old.last_step, jnp.isfinite(trial.value + secant)
    is_pair, bend = jnp.isfinite(growth), 2 * (secant - old.last_change * step * growth)
    rounding = 2 * eps * (abs(linear) + abs(secant)) * (1 + abs(growth))
    by_slopes = (abs(bend) + rounding) / abs(1 - 1 / growth)
    value_rounding = _VALUE_ROUNDING * eps * value
    cubic = jnp.where(is_pair, by_slopes, 12 * value_rounding)
    quadratic = abs(secant - jnp.where(is_pair, 0.5 * bend / (1 - 1 / growth), 0))
    half = 0.5 * quadratic / cubic
    reach = half + jnp.sqrt(half * half + abs(linear) / cubic)  # L/δ

    natural = jnp.fmin(value / abs(linear), jnp.sqrt(value / abs(secant)))
    # One probe will do if its values fit a parabola to rounding, and so closely that the range cannot matter.
    is_parabola = ~is_pair & (abs(trial.value - start.value - linear - 0.5 * secant) <= value_rounding)
    is_parabola &= reach * reach * abs(secant) > value
    longer = jnp.fmax(1, 1 / abs(growth))  # the longer probe of the pair, over this one
    too_long = ~finite | (is_pair & (reach < _LEAST_RANGE * longer))
    factor = _RATIO * _first_share(eps) * natural
    steady = jnp.fmax(_RATIO, _SAFE_SHARE * abs(linear) / (abs(secant) + eps * abs(linear)))
    factor = jnp.fmin(factor, jnp.where(is_pair, reach / (_RATIO * _LEAST_RANGE), steady))
    too_short = ~old.shrunk & (factor > _RATIO * longer)
    factor = jnp.where(~too_long & (factor > 2), factor, jnp.clip(factor, _STEEPEST_SHRINK, 1 / _RATIO))
    factor = jnp.where(finite, factor, _STEEPEST_SHRINK)
    unsettled = ~finite | jnp.where(is_pair, too_long | too_short, ~is_parabola)
    unsettled &= jnp.isfinite(linear) & ((linear != 0) | (secant != 0))
    reach = jnp.where(is_pair, reach, jnp.inf)
    following = _steps(factor * abs(step), start, room, eps)
    differs = vec.any_true(on_axis & (abs(following - old.steps) > 0.25 * abs(old.steps)))
    again = unsettled & differs & (old.tried + 1 < _MOST_PROBES)

    axis, kept = jnp.where(again, old.axis, _next_axis(room, old.axis)), on_axis & finite
    coupling = jnp.where(again | on_axis, 0, vec.finite_part(abs(changes) * quadratic**-0.5))
    return _Probing(
        running=(axis < on_axis.size) & (old.nfev + 2 < budget),
        nfev=old.nfev + 1,
        axis=axis,
        tried=jnp.where(again, old.tried + 1, 0),
        shrunk=again & (old.shrunk | too_long),
        last_step=jnp.where(again & finite, step, jnp.nan),
        last_change=change,
        steps=jnp.where(on_axis, following, old.steps),
        scale=jnp.where(kept, abs(step) * quadratic**-0.5, old.scale),
        range=jnp.where(kept, abs(step) * reach, old.range),
        probed=jnp.where(kept, abs(step), old.probed),
        coupling=jnp.maximum(old.coupling, coupling),
    )


@functools.partial(jax.jit, static_argnames="eps")
def _units(probing: _Probing, start: Point, room: Box, eps: float) -> Array:
    """Return min(√(E/|h|), L). A variable that f does not feel yet gets its h from its coupling, or unit 1."""
    felt = jnp.isfinite(probing.scale) | jnp.isfinite(probing.range)
    scale = jnp.where(felt, probing.scale, 1 / probing.coupling)
    extent = jnp.fmin(probing.range, 2 * (room.upper - room.lower))
    slope = abs(room.projected_gradient(jnp.zeros_like(start.x), start.grad))
    gain = vec.total(vec.finite_part(slope * jnp.minimum(slope * scale * scale, extent)))
    # A start near the minimum has nothing to gain. Its units grow until one is as long as f allows.
    longest = jnp.minimum(extent, jnp.maximum(scale * abs(start.value) ** 0.5, probing.probed / _SAFE_SHARE))
    least = jnp.min(jnp.where(felt & is_positive(longest / scale), longest / scale, jnp.inf))
    units = jnp.fmin(scale * jnp.maximum(gain**0.5, vec.finite_part(least)), extent)
    known = is_positive(units)
    if units.size > _FEW_VARIABLES:
        units = _made_alike(units, known)
    return jnp.maximum(jnp.where(known, units, 1), least_length(start.x, eps))


def _made_alike(units: Array, known: Array) -> Array:
    """Give one unit, a power of 2, to all the variables that are near the typical one.

    Many variables are usually of one kind, such as coordinates or weights. What differences the start shows
    among them are then chance, and would distort the first steps.
    """
    powers = jnp.where(known, jnp.log2(units), 0)
    typical = jnp.exp2(jnp.round(jnp.sum(powers) / jnp.sum(known, dtype=powers.dtype)))
    return jnp.where((units < _ALIKE * typical) & (_ALIKE * units > typical), typical, units)


def seen_from(origin: Point, point: Point, units: Vector | None) -> Point:
    """Return the point as a method sees it. Methods use x in differences only, and these stay exact."""
    if units is None:
        return point
    grad = point.grad * units
    x = vec.full_like(grad, 0) if point is origin else (point.x - origin.x) / units
    x_max, grad_max = vec.max_abs_each(point.x / units, grad)
    return Point(x, point.value, grad, x_max, grad_max, None)
