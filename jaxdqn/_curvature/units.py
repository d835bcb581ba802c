"""Measure each variable's unit: a length over which it matters as much as the others, and f stays simple.

Under the default test a method works on (x − x₀)/units. The size of x₀ cannot give those units. It suits an
amplitude, but a line at 656 nm may be 0.4 nm wide. So they are read from f, by probes along each axis.

The slopes at x₀ and at two short probes give the cubic f + gδ + ½hδ² + ⅙tδ³ along an axis.
The parabola in it holds up to the axis's *range* L, at which |t|L² = |g| + |h|L. A step to the parabola's
minimum, or to the end of the range, gains about |g|·min(|g/h|, L). With E the sum of these gains,

    unit = min(√(E/|h|), L).

The first term is Jacobi's scaling. The second keeps a position or a rate near the data, even while a wrong
amplitude or baseline makes E large. Neither depends on a variable's origin or on its units.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.box import Box
from .._arrays.vector import Vector
from .._base.protocol import Point
from .hessian.oracle import Oracle, is_positive, least_length, restrict

MOST_MEASURED = 12  # variables. With more, the learned diagonal finds the scales sooner than probes do
_SAFE_SHARE = 0.1  # of |x₀|. The first probe goes no further, since f may refuse a value far from the guess
_RATIO = 4  # between the lengths of a pair of probes
_MOST_RATIO = 64  # beyond which the shorter probe's rounding would hide the cubic term
_LEAST_RANGE = 2  # in lengths of the longer probe. With less, the cubic is not to be trusted
_VALUE_ROUNDING = 4  # times ε|f|
_STEEPEST_SHRINK = 0.05
_MOST_MISFIT = 0.01  # of |f|, between a probe's value and what its slopes imply. Less may be noise
_CANCELLATION = 1e5  # times ε, in the change that a short probe makes to f
_LEAST_JOINT_SHARE = 1000  # times ε, so that rounding x leaves a few digits of a difference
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


class _Cubic(NamedTuple):
    """The terms are taken over a probe δ. They have the units of f, so none overflows where δ is extreme."""

    linear: Array  # gδ
    secant: Array  # δ times the change in the slope
    quadratic: Array  # |h|δ²
    reach: Array  # L/δ, or ∞ after a single probe
    bends: Array  # the cubic term is beyond rounding
    bend_bound: Array  # on that term, with its rounding
    growth: Array  # δ over the probe before, or NaN


def measure(oracle: Oracle, start: Point, wanted: Array, budget: Array) -> tuple[Array, Array]:
    """Return the units, and the evaluations spent. `oracle.box` must hold `start`, at which f is finite."""
    room, probing = _probe(oracle, start, wanted, budget, _first_lengths(start, oracle.difference_eps))
    return _units(probing, start, room, oracle.eps), probing.nfev


def ranges(oracle: Oracle, point: Point, wanted: Array, budget: Any = 2**30) -> tuple[Array, Array]:
    """Return each axis's range, which is ∞ where the probes find no end to it, and the evaluations spent."""
    # At an exact fit f and its slope are both tiny, and would ask for a probe that rounding spoils.
    point, eps = point._replace(extra=None), oracle.difference_eps
    least = eps ** (1 / 3) * jnp.where(point.x == 0, 1, abs(point.x))
    probing = _probe(oracle, point, wanted, budget, jnp.maximum(_first_lengths(point, eps), least))[1]
    floor = least_length(point.x, oracle.eps)
    return jnp.where(probing.range > 0, jnp.maximum(probing.range, floor), jnp.inf), probing.nfev


def joint_ranges(oracle: Oracle, point: Point, size: Vector) -> Vector:
    """Return ranges for many variables at the cost of one: all move at once, each by a share of its size.

    The narrowest variable then limits them all. A move of a twentieth of `size` must stay within any bounds.
    """
    direction = restrict(size * vec.pseudo_random(size, 0), oracle.mask)

    def on_line(share: Array, at: Point) -> Point:
        return Point.at(share, at.value, vec.dot(at.grad, direction)[None])

    def evaluate(share: Array) -> Point:
        return on_line(share, oracle.evaluate(point.x + share[0] * direction))

    zero = jnp.zeros_like(point.value)[None]
    line = dataclasses.replace(oracle, evaluate=evaluate, mask=None, box=Box(zero - 0.1, zero + 0.1))
    share = ranges(line, on_line(zero, point), point.finite)[0][0]
    return size * jnp.maximum(share, _LEAST_JOINT_SHARE * oracle.eps)


@functools.partial(jax.jit, static_argnames="eps")
def _first_lengths(start: Point, eps: float) -> Array:
    """Return lengths that change f by a set share, unless f is lost in the rounding of x."""
    safe = _SAFE_SHARE * jnp.where(start.x == 0, 1, abs(start.x))
    value_tells = abs(start.value) > eps * vec.total(abs(vec.finite_part(start.grad) * start.x))
    return jnp.where(value_tells, jnp.fmin(_first_share(eps) * abs(start.value / start.grad), safe), safe)


def _probe(
    oracle: Oracle, start: Point, wanted: Array, budget: Array, lengths: Array
) -> tuple[Box, _Probing]:
    room, probing = _begin(start, lengths, oracle.mask, oracle.box, wanted, budget, oracle.difference_eps)

    def next_probe(old: _Probing) -> _Probing:
        trial = oracle.evaluate(_probe_point(old, start.x))
        return _after_probe(old, start, trial._replace(extra=None), room, budget, oracle.difference_eps)

    return room, oracle.repeat(next_probe, probing)


@functools.partial(jax.jit, static_argnames="eps")
def _begin(
    start: Point,
    lengths: Array,
    mask: Array | None,
    box: Box | None,
    wanted: Array,
    budget: Array,
    eps: float,
) -> tuple[Box, _Probing]:
    """Return the steps that a probe may take, which stop half way to a bound, and the first probes."""
    x, zero = start.x, jnp.zeros_like(start.x)
    room = Box(zero - jnp.inf, zero + jnp.inf) if box is None else box.steps_from(x).scaled(0.5)
    if mask is not None:
        room = Box(jnp.where(mask, room.lower, 0), jnp.where(mask, room.upper, 0))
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


def _fit_cubic(old: _Probing, step: Array, slope: Array, change: Array, eps: float) -> _Cubic:
    """Fit the cubic to the slopes at the start, at this probe and at the one before, if there was one."""
    linear, secant, growth = slope * step, change * step, step / old.last_step
    bend = 2 * (secant - old.last_change * step * growth)
    rounding = 2 * eps * (abs(linear) + abs(secant)) * (1 + abs(growth))
    quadratic = abs(secant - vec.finite_part(0.5 * bend / (1 - 1 / growth)))
    reach = _reach(linear, quadratic, (abs(bend) + rounding) / abs(1 - 1 / growth))
    bends = abs(bend) > _RATIO * rounding
    return _Cubic(
        linear,
        secant,
        quadratic,
        jnp.where(jnp.isfinite(growth), reach, jnp.inf),
        bends,
        abs(bend) + _RATIO * rounding,
        abs(growth),
    )


def _reach(linear: Array, quadratic: Array, cubic: Array) -> Array:
    """Return L/δ, from the terms gδ, |h|δ² and |t|δ³."""
    half = 0.5 * quadratic / cubic
    return half + jnp.sqrt(half * half + abs(linear) / cubic)


def _next_probe(
    fit: _Cubic, value: Array, rise: Array, shrunk: Array, eps: float
) -> tuple[Array, Array, Array]:
    """Return whether the axis needs another probe, whether this was too long, and the next one's ratio."""
    linear, secant, finite = abs(fit.linear), abs(fit.secant), jnp.isfinite(rise + fit.secant)
    longer = jnp.fmax(1, 1 / fit.growth)  # the longer probe of the pair, over this one
    # Beyond a narrow peak the slopes may show only a smooth background, but f still shows the peak.
    misfit, is_pair = abs(rise - fit.linear - 0.5 * fit.secant), jnp.isfinite(fit.growth)
    noise = _MOST_MISFIT * value + min(eps**0.5, _CANCELLATION * eps) * (linear + secant)
    overshot = is_pair & (misfit > noise + fit.bend_bound)
    too_long = ~finite | overshot | (fit.bends & (fit.reach < _LEAST_RANGE * longer))

    # Aim at a set share of f. Stay within the range or, if that is unknown, where the slope hardly changes.
    ratio = _RATIO * _first_share(eps) * jnp.fmin(value / linear, jnp.sqrt(value / secant))
    steady = jnp.fmax(_RATIO, _SAFE_SHARE * linear / (secant + eps * linear))
    ratio = jnp.fmin(ratio, jnp.where(fit.bends, fit.reach / (_RATIO * _LEAST_RANGE), steady))
    too_short = ~shrunk & (ratio > _RATIO * longer)
    ratio = jnp.where(~too_long & (ratio > 2), ratio, jnp.clip(ratio, _STEEPEST_SHRINK, 1 / _RATIO))

    # One probe will do if f fits a parabola to rounding, and so closely that the range cannot matter.
    rounding = _VALUE_ROUNDING * eps * value
    is_parabola = misfit <= rounding
    is_parabola &= _reach(linear, secant, 12 * rounding) ** 2 * secant > value
    unsettled = jnp.where(is_pair, too_short | (fit.growth > _MOST_RATIO), ~is_parabola)
    felt = jnp.isfinite(linear) & ((linear != 0) | (secant != 0))
    return (too_long | unsettled) & felt, too_long, jnp.where(finite, ratio, _STEEPEST_SHRINK)


@functools.partial(jax.jit, static_argnames="eps")
def _after_probe(old: _Probing, start: Point, trial: Point, room: Box, budget: Array, eps: float) -> _Probing:
    """Note what a probe shows. Then probe its axis again at a better length, or go on to the next axis."""
    on_axis = jnp.arange(start.x.size, dtype=jnp.int32) == old.axis
    changes, rise = trial.grad - start.grad, trial.value - start.value
    step, slope, change = vec.totals(
        *(jnp.where(on_axis, each, 0) for each in (trial.x - start.x, start.grad, changes))
    )
    fit = _fit_cubic(old, step, slope, change, eps)
    again, too_long, ratio = _next_probe(fit, abs(start.value), rise, old.shrunk, eps)
    following = _steps(ratio * abs(step), start, room, eps)
    # Rounding or a bound may allow no other length.
    again &= vec.any_true(on_axis & (abs(following - old.steps) > 0.25 * abs(old.steps)))
    again &= old.tried + 1 < _MOST_PROBES

    axis, finite = jnp.where(again, old.axis, _next_axis(room, old.axis)), jnp.isfinite(rise + fit.secant)
    kept, inverse_root = on_axis & finite, fit.quadratic**-0.5
    coupling = jnp.where(again | on_axis, 0, vec.finite_part(abs(changes) * inverse_root))
    return _Probing(
        running=(axis < on_axis.size) & (old.nfev + 2 < budget),
        nfev=old.nfev + 1,
        axis=axis,
        tried=jnp.where(again, old.tried + 1, 0),
        shrunk=again & (old.shrunk | too_long),
        last_step=jnp.where(again & finite, step, jnp.nan),
        last_change=change,
        steps=jnp.where(on_axis, following, old.steps),
        scale=jnp.where(kept, abs(step) * inverse_root, old.scale),
        range=jnp.where(kept, abs(step) * fit.reach, old.range),
        probed=jnp.where(kept, abs(step), old.probed),
        coupling=jnp.maximum(old.coupling, coupling),
    )


@functools.partial(jax.jit, static_argnames="eps")
def _units(probing: _Probing, start: Point, room: Box, eps: float) -> Array:
    """Return min(√(E/|h|), L). A variable that f does not feel yet gets its h from its coupling."""
    felt = jnp.isfinite(probing.scale) | jnp.isfinite(probing.range)
    scale = jnp.where(felt, probing.scale, 1 / probing.coupling)
    extent = jnp.fmin(probing.range, 2 * (room.upper - room.lower))
    slope = abs(room.projected_gradient(jnp.zeros_like(start.x), start.grad))
    gain = vec.total(vec.finite_part(slope * jnp.minimum(slope * scale * scale, extent)))
    # A start near the minimum has nothing to gain. Its units grow until one is as long as f allows.
    longest = jnp.minimum(extent, jnp.maximum(scale * abs(start.value) ** 0.5, probing.probed / _SAFE_SHARE))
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
