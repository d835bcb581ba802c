"""Probe f along each axis, to find its curvature there and how far that curvature holds.

The slopes at x₀ and at two short probes give the cubic f + gδ + ½hδ² + ⅙tδ³ along an axis.
The parabola in it holds up to the axis's *range* L, at which |t|L² = |g| + |h|L. A probe that turns out to
be too long or too short is repeated at a better length, so neither h nor L depends on the size of x₀.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.box import Box
from .._base.protocol import Point
from .hessian.oracle import Oracle

SAFE_SHARE = 0.1  # of |x₀|. The first probe goes no further, since f may refuse a value far from the guess
_RATIO = 4  # between the lengths of a pair of probes
_MOST_RATIO = 64  # beyond which the shorter probe's rounding would hide the cubic term
_LEAST_RANGE = 2  # in lengths of the longer probe. With less, the cubic is not to be trusted
_VALUE_ROUNDING = 4  # times ε|f|
_STEEPEST_SHRINK = 0.05
_MOST_MISFIT = 0.01  # of |f|, between a probe's value and what its slopes imply. Less may be noise
_CANCELLATION = 1e5  # times ε, in the change that a short probe makes to f
_MOST_PROBES = 12  # along one axis
_USUAL_PROBES = 4  # for each axis. A budget that allows fewer is better spent on iterations


class Probing(NamedTuple):
    """The state of the loop over the probes, and what they have shown of each axis."""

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
    range_by_slopes: Array  # what the slopes alone showed, if f has disagreed with them ever since. Else NaN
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

    @property
    def is_beyond_range(self) -> Array:
        """Whether the slopes show that the longer probe of the pair went too far."""
        return self.bends & (self.reach < _LEAST_RANGE * jnp.fmax(1, 1 / self.growth))


@functools.partial(jax.jit, static_argnames="eps")
def first_lengths(start: Point, eps: float) -> Array:
    """Return lengths that change f by a set share, unless f is lost in the rounding of x."""
    safe = SAFE_SHARE * jnp.where(start.x == 0, 1, abs(start.x))
    value_tells = abs(start.value) > eps * vec.total(abs(vec.finite_part(start.grad) * start.x))
    return jnp.where(value_tells, jnp.fmin(_first_share(eps) * abs(start.value / start.grad), safe), safe)


def probe(oracle: Oracle, start: Point, wanted: Array, budget: Array, lengths: Array) -> tuple[Box, Probing]:
    """Probe every free axis, first at these lengths. Return the steps that were allowed, and the findings."""
    room, probing = _begin(start, lengths, oracle.mask, oracle.box, wanted, budget, oracle.difference_eps)

    def next_probe(old: Probing) -> Probing:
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
) -> tuple[Box, Probing]:
    """Return the steps that a probe may take, which stop half way to a bound, and the first probes."""
    x, zero = start.x, jnp.zeros_like(start.x)
    room = Box(zero - jnp.inf, zero + jnp.inf) if box is None else box.steps_from(x).scaled(0.5)
    if mask is not None:
        room = Box(jnp.where(mask, room.lower, 0), jnp.where(mask, room.upper, 0))
    none, axis = jnp.int32(0), _next_axis(room, -1)
    affordable = budget > _USUAL_PROBES * jnp.sum(~room.fixed, dtype=jnp.int32)
    return room, Probing(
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
        range_by_slopes=zero + jnp.nan,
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
def _probe_point(probing: Probing, x: Array) -> Array:
    return jnp.where(jnp.arange(x.size, dtype=jnp.int32) == probing.axis, x + probing.steps, x)


def _fit_cubic(old: Probing, step: Array, slope: Array, change: Array, eps: float) -> _Cubic:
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
    too_long = ~finite | overshot | fit.is_beyond_range

    # Aim at a set share of f. Stay within the range or, if that is unknown, where the slope hardly changes.
    ratio = _RATIO * _first_share(eps) * jnp.fmin(value / linear, jnp.sqrt(value / secant))
    steady = jnp.fmax(_RATIO, SAFE_SHARE * linear / (secant + eps * linear))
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
def _after_probe(old: Probing, start: Point, trial: Point, room: Box, budget: Array, eps: float) -> Probing:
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
    exhausted = again & (old.tried + 1 >= _MOST_PROBES)
    again &= ~exhausted
    # If no probe was short enough, the start is a singularity, as 0 is of a root, and gives no length.
    singular = on_axis & exhausted & too_long

    axis, finite = jnp.where(again, old.axis, _next_axis(room, old.axis)), jnp.isfinite(rise + fit.secant)
    kept, inverse_root = on_axis & finite, fit.quadratic**-0.5
    coupling = jnp.where(again | on_axis, 0, vec.finite_part(abs(changes) * inverse_root))
    first_doubt = jnp.isnan(old.range_by_slopes) & jnp.isfinite(fit.growth) & ~fit.is_beyond_range
    by_slopes = jnp.where(first_doubt, abs(step) * fit.reach, old.range_by_slopes)
    return Probing(
        running=(axis < on_axis.size) & (old.nfev + 2 < budget),
        nfev=old.nfev + 1,
        axis=axis,
        tried=jnp.where(again, old.tried + 1, 0),
        shrunk=again & (old.shrunk | too_long),
        last_step=jnp.where(again & finite, step, jnp.nan),
        last_change=change,
        steps=jnp.where(on_axis, following, old.steps),
        scale=jnp.where(singular, jnp.inf, jnp.where(kept, abs(step) * inverse_root, old.scale)),
        range=jnp.where(singular, jnp.inf, jnp.where(kept, abs(step) * fit.reach, old.range)),
        probed=jnp.where(kept, abs(step), old.probed),
        range_by_slopes=jnp.where(kept, jnp.where(too_long, by_slopes, jnp.nan), old.range_by_slopes),
        coupling=jnp.maximum(old.coupling, coupling),
    )
