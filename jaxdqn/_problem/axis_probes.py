"""Probe f along each axis, to find its curvature there and how far that curvature holds.

The slopes at x₀ and at two short probes give the cubic f + gδ + ½hδ² + ⅙tδ³ along an axis.
The parabola in it holds up to the axis's *range* L, at which |t|L² = |g| + |h|L. A probe that turns out to
be too long or too short is repeated at a better length, so neither h nor L depends on the size of x₀.
The probes go in rounds, each of which takes one along every axis that still needs it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._linalg import Array, Box, dense, repeat, vec, xp
from .evaluator import Evaluator, Point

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
    """The state of the loop over the rounds, and what they have shown of each axis."""

    running: Array
    nfev: Any
    rounds: Any
    unsettled: Array  # the axes that the next round probes
    shrunk: Array  # one of the axis's probes was too long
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
        return self.bends & (self.reach < _LEAST_RANGE * xp.fmax(1, 1 / self.growth))


def first_lengths(start: Point, eps: float) -> Array:
    """Return lengths that change f by a set share, unless f is lost in the rounding of x."""
    safe = SAFE_SHARE * xp.where(start.x == 0, 1, abs(start.x))
    value_tells = abs(start.value) > eps * vec.total(abs(xp.finite_part(start.grad) * start.x))
    return xp.where(value_tells, xp.fmin(_first_share(eps) * abs(start.value / start.grad), safe), safe)


def probe(
    evaluator: Evaluator, start: Point, wanted: Array, budget: Array, lengths: Array
) -> tuple[Box, Probing]:
    """Probe every free axis, first at these lengths. Return the steps that were allowed, and the findings."""
    eps, box, mask = evaluator.difference_eps, evaluator.box, evaluator.mask
    x, zero = start.x, xp.full_like(start.x, 0)
    # A probe stops half way to a bound.
    room = Box(zero - np.inf, zero + np.inf) if box is None else box.steps_from(x).scaled(0.5)
    if mask is not None:
        room = Box(xp.where(mask, room.lower, 0), xp.where(mask, room.upper, 0))
    unknown, none = zero + np.nan, np.int32(0)
    first = Probing(
        running=wanted & (budget > _USUAL_PROBES * _count(~room.fixed)) & vec.any_true(~room.fixed),
        nfev=none,
        rounds=none,
        unsettled=~room.fixed,
        shrunk=zero > 0,
        last_step=unknown,
        last_change=zero,
        steps=_steps(lengths, start, room, eps),
        scale=zero + np.inf,
        range=zero + np.inf,
        probed=zero,
        range_by_slopes=unknown,
        coupling=zero,
    )

    def next_round(old: Probing) -> Probing:
        ends = xp.where(old.unsettled & old.running, x + old.steps, np.nan)
        samples = (evaluator.samples or functools.partial(sample_axes, evaluator))(x, ends)
        return _after_round(old, start, ends - x, samples, room, budget, eps)

    return room, repeat(next_round, first)


def sample_axes(evaluator: Evaluator, x: Array, ends: Array) -> Any:
    """Move each entry of x in turn to its end, unless that is NaN. Return rows of the gradient, then f."""
    axes, space = vec.indices(x), xp.namespace(x)

    def next_axis(old: Any) -> Any:
        _, left, samples = old
        here = axes == xp.where(left, axes, x.size).min()
        point = evaluator.evaluate(xp.where(here, ends, x))
        sample = space.concatenate([point.grad, point.value[None]])
        return vec.any_true(left & ~here), left & ~here, xp.where(here[:, None], sample[None], samples)

    blank = vec.zero_rows(space.concatenate([x, x[:1]]), x.size)
    return repeat(next_axis, (vec.any_true(ends == ends), ends == ends, blank))[2]


def _count(flags: Array) -> Any:
    return flags.sum(dtype=np.int32)


def _first_share(eps: float) -> float:
    """Return the share by which a first probe aims to change f: small, but enough to show a cubic term."""
    return float(0.5 * eps**0.25)


def _steps(lengths: Array, start: Point, room: Box, eps: float) -> Array:
    """Return steps of about these lengths that rounding does not lose. They go downhill if there is room."""
    lengths = xp.maximum(lengths, eps * abs(start.x))
    downhill = xp.where(start.grad > 0, -lengths, lengths)
    ahead, behind = room.project(downhill), room.project(-downhill)
    return xp.where(abs(ahead) >= abs(behind), ahead, behind)


def _fit_cubic(old: Probing, step: Array, slope: Array, change: Array, eps: float) -> _Cubic:
    """Fit the cubic to the slopes at the start, at this probe and at the one before, if there was one."""
    linear, secant, growth = slope * step, change * step, step / old.last_step
    bend = 2 * (secant - old.last_change * step * growth)
    rounding = 2 * eps * (abs(linear) + abs(secant)) * (1 + abs(growth))
    quadratic = abs(secant - xp.finite_part(0.5 * bend / (1 - 1 / growth)))
    reach = _reach(linear, quadratic, (abs(bend) + rounding) / abs(1 - 1 / growth))
    reach, bends = xp.where(xp.isfinite(growth), reach, np.inf), abs(bend) > _RATIO * rounding
    return _Cubic(linear, secant, quadratic, reach, bends, abs(bend) + _RATIO * rounding, abs(growth))


def _reach(linear: Array, quadratic: Array, cubic: Array) -> Array:
    """Return L/δ, from the terms gδ, |h|δ² and |t|δ³."""
    half = 0.5 * quadratic / cubic
    return half + xp.sqrt(half * half + abs(linear) / cubic)


def _next_probe(
    fit: _Cubic, value: Array, rise: Array, shrunk: Array, eps: float
) -> tuple[Array, Array, Array]:
    """Return whether the axis needs another probe, whether this was too long, and the next one's ratio."""
    linear, secant, finite = abs(fit.linear), abs(fit.secant), xp.isfinite(rise + fit.secant)
    longer = xp.fmax(1, 1 / fit.growth)  # the longer probe of the pair, over this one
    # Beyond a narrow peak the slopes may show only a smooth background, but f still shows the peak.
    misfit, is_pair = abs(rise - fit.linear - 0.5 * fit.secant), xp.isfinite(fit.growth)
    noise = _MOST_MISFIT * value + min(eps**0.5, _CANCELLATION * eps) * (linear + secant)
    overshot = is_pair & (misfit > noise + fit.bend_bound)
    too_long = ~finite | overshot | fit.is_beyond_range

    # Aim at a set share of f. Stay within the range or, if that is unknown, where the slope hardly changes.
    ratio = _RATIO * _first_share(eps) * xp.fmin(value / linear, xp.sqrt(value / secant))
    steady = xp.fmax(_RATIO, SAFE_SHARE * linear / (secant + eps * linear))
    ratio = xp.fmin(ratio, xp.where(fit.bends, fit.reach / (_RATIO * _LEAST_RANGE), steady))
    too_short = ~shrunk & (ratio > _RATIO * longer)
    ratio = xp.where(~too_long & (ratio > 2), ratio, xp.clip(ratio, _STEEPEST_SHRINK, 1 / _RATIO))

    # One probe will do if f fits a parabola to rounding, and so closely that the range cannot matter.
    rounding = _VALUE_ROUNDING * eps * value
    is_parabola = misfit <= rounding
    is_parabola &= _reach(linear, secant, 12 * rounding) ** 2 * secant > value
    unsettled = xp.where(is_pair, too_short | (fit.growth > _MOST_RATIO), ~is_parabola)
    felt = xp.isfinite(linear) & ((linear != 0) | (secant != 0))
    return (too_long | unsettled) & felt, too_long, xp.where(finite, ratio, _STEEPEST_SHRINK)


def _after_round(
    old: Probing, start: Point, step: Array, samples: Array, room: Box, budget: Array, eps: float
) -> Probing:
    """Note what each probe shows, and choose a better length for the axes that need another."""
    changes, rise = samples[:, :-1] - start.grad[None], samples[:, -1] - start.value
    is_own = dense.identity(step) > 0
    change = xp.where(is_own, changes, 0).sum(axis=1)
    fit = _fit_cubic(old, step, start.grad, change, eps)
    again, too_long, ratio = _next_probe(fit, abs(start.value), rise, old.shrunk, eps)
    following = _steps(ratio * abs(step), start, room, eps)
    # Rounding or a bound may allow no other length.
    again &= old.unsettled & (abs(following - old.steps) > 0.25 * abs(old.steps))
    # If no probe was short enough, the start is a singularity, as 0 is of a root, and gives no length.
    exhausted = old.rounds + 1 >= _MOST_PROBES
    singular, again = again & exhausted & too_long, again & ~exhausted
    finite, inverse_root = xp.isfinite(rise + fit.secant), fit.quadratic**-0.5
    kept, nfev = old.unsettled & finite, old.nfev + _count(old.unsettled)
    is_last = (old.unsettled & ~again)[:, None] & ~is_own
    coupling = xp.where(is_last, xp.finite_part(abs(changes) * inverse_root[:, None]), 0).max(axis=0)
    first_doubt = ~(old.range_by_slopes >= 0) & xp.isfinite(fit.growth) & ~fit.is_beyond_range
    by_slopes = xp.where(first_doubt, abs(step) * fit.reach, old.range_by_slopes)
    return Probing(
        running=vec.any_true(again) & (nfev + _count(again) < budget),
        nfev=nfev,
        rounds=old.rounds + 1,
        unsettled=again,
        shrunk=old.shrunk | too_long,
        last_step=xp.where(finite, step, np.nan),
        last_change=change,
        steps=following,
        scale=xp.where(singular, np.inf, xp.where(kept, abs(step) * inverse_root, old.scale)),
        range=xp.where(singular, np.inf, xp.where(kept, abs(step) * fit.reach, old.range)),
        probed=xp.where(kept, abs(step), old.probed),
        range_by_slopes=xp.where(kept, xp.where(too_long, by_slopes, np.nan), old.range_by_slopes),
        coupling=xp.maximum(old.coupling, coupling),
    )
