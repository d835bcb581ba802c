"""Measure the weight W by random products, and renew it with the multipliers.

The best W is a *stiffness* times (J·D²·Jᵀ)⁻¹, where D scales the Lagrangian's curvature to about 1. It does
not depend on the units of f or of any constraint, and it leaves φ no harder to minimise than f.

ρ inverts the diagonal of that matrix. This is not enough for equalities that form a chain, as the steps of a
differential equation do: J·D makes only a tiny misfit in the shape of a long wave. So the probes' images are
also split into waves along each array of constraints. A wave with little power gets a *gain*, which is the
reciprocal of that power. Equalities with no such order have no weak waves, and get no gains.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._linalg import Array, Vector, repeat, select, vec, xp
from ..._linalg.fourier import Fourier
from ..._linalg.krylov import probed_row_norms
from ..._problem.constrained_model import violations
from ..._problem.evaluator import Point
from ..._problem.lengths import MARGIN
from .lagrangian import AugmentedLagrangian, Penalty, values_at

_FIRST_STIFFNESS, _GROWTH, _SIMILAR = 10, 10, 3  # the last two are factors on a weight
_RUNAWAY = 1e4  # times the first gap and the change in f over the variables' lengths
_LEAST_CURVATURE = 0.01  # of the mean
_HELD = 0.03  # the share of its scale with which a variable counts in W, while a bound holds it
_WAVE_PROBES, _WEAK = 6, 0.05  # a weak wave has less than this share of the mean power
_FIRST_NEWTON = 100  # iterations
IDLE = 0.9  # the share of the gap that an idle minimisation leaves


class Noise(NamedTuple):
    """What rounding does at a point of φ."""

    of_rows: Array
    gap: Array  # that it leaves
    value: Array  # in φ


def blank_penalty(lagrangian: AugmentedLagrangian, x: Vector) -> Penalty:
    """Return a penalty that leaves f as it is, for the first evaluation."""
    rows, fourier = xp.full_like(lagrangian.limits.lower, 0), Fourier(lagrangian.problem.shapes)
    zero, none = vec.total(rows), np.int32(0)
    return Penalty(
        multipliers=rows,
        weights=rows + vec.smallest_normal(lagrangian.eps) ** 0.75,
        gains=xp.full_like(fourier.powers(rows)[0], 0) if fourier.has_waves else None,
        stiffness=zero,
        scale=xp.full_like(x, 1),
        anchor=x,
        gap=zero + np.inf,
        ceiling=zero + np.inf,
        idle=none,
        refusals=none,
        newton_due=np.int32(_FIRST_NEWTON),
    )


def first_penalty(lagrangian: AugmentedLagrangian, blank: Penalty, start: Point) -> Penalty:
    measured, level = _measured(lagrangian, blank, start.x)
    penalty = stiffened(measured, _FIRST_STIFFNESS)
    gap = xp.finite_part(lagrangian.gap(penalty, values_at(start)))
    return penalty._replace(anchor=start.x, ceiling=_RUNAWAY * (level + gap))


def renewed(
    lagrangian: AugmentedLagrangian, old: Penalty, x: Vector, end: Point, suffices: Array, is_lost: Array
) -> Penalty:
    """Return the next φ, which begins at x. If the last has run away, only its weights change."""
    growth = xp.where(is_lost, _GROWTH**2, xp.where(suffices, xp.full_like(old.gap, 1), _GROWTH))
    growth = xp.minimum(growth, _FIRST_STIFFNESS * lagrangian.eps ** (-2 / 3) / old.stiffness)
    values, misfit = values_at(end), lagrangian.misfit(old, values_at(end))[0]
    multipliers = xp.where(is_lost, old.multipliers, lagrangian.forces(old, values))
    kept = stiffened(old, growth)._replace(multipliers=multipliers)
    measured, level = _measured(lagrangian, kept, x)
    measured, is_idle = stiffened(measured, kept.stiffness), lagrangian.cost(old, misfit) >= IDLE * old.gap

    # A weight rises slowly, in case its row's gradient is vanishing. But an exponential can leave one far too
    # low to have any effect. So after an idle minimisation, it may rise until the violation costs the level.
    missed = violations(values, lagrangian.limits)
    is_ignored = is_idle & (measured.weights * missed * missed > lagrangian.eps * level)
    most = xp.maximum(
        kept.weights * _GROWTH, xp.restrict(xp.finite_part(level / missed / missed), is_ignored)
    )
    weights = xp.clip(measured.weights, kept.weights / _GROWTH**3, most)

    # Any change costs the method its curvature, so a slight one is not made.
    is_similar = (weights < _SIMILAR * kept.weights) & (_SIMILAR * weights > kept.weights)
    weights = xp.where(is_similar, kept.weights, weights)
    gains = select(vec.any_true(weights != old.weights), measured.gains, kept.gains)
    new = kept._replace(weights=weights, gains=gains, scale=measured.scale, anchor=x)
    return new._replace(
        gap=xp.where(is_lost, old.gap, lagrangian.cost(new, misfit)),
        ceiling=xp.where(is_lost, old.ceiling, kept.ceiling),
        idle=xp.where(is_idle, old.idle + 1, 0),
    )


def stiffened(penalty: Penalty, factor: Any) -> Penalty:
    return penalty._replace(
        weights=factor * penalty.weights,
        gains=None if penalty.gains is None else factor * penalty.gains,
        stiffness=factor * penalty.stiffness,
        ceiling=factor * penalty.ceiling,
    )


def softened(penalty: Penalty) -> Penalty:
    """Go back to the first stiffness, since the present one hides what is left to gain."""
    softer = stiffened(penalty, _FIRST_STIFFNESS / penalty.stiffness)
    return softer._replace(gap=penalty.gap + np.inf, idle=0 * penalty.idle)


def noise_at(lagrangian: AugmentedLagrangian, penalty: Penalty, point: Point) -> Noise:
    of_rows, forces = _rounding(lagrangian, penalty, point), lagrangian.forces(penalty, values_at(point))
    gap = lagrangian.cost(penalty, xp.restrict(of_rows * xp.sign(vec.pseudo_random(of_rows, 0)), forces != 0))
    value = MARGIN * (lagrangian.eps * abs(point.value) + vec.dot(abs(forces), of_rows) + MARGIN * gap)
    return Noise(of_rows, gap, value)


def is_steep(lagrangian: AugmentedLagrangian, point: Point, slopes: Vector) -> Array:
    """Return whether these slopes of the Lagrangian are large in the scale of f alone, at this point of f.

    Where a constraint's gradient vanishes, its multiplier grows without limit. That shrinks D and swells the
    noise, until any slope would pass for rounding.
    """
    x, grad, eps = point.x, xp.finite_part(point.grad), lagrangian.eps
    scale, level = _scale(lagrangian, x, grad, None)
    left = xp.minimum(*(lagrangian.promised_fall(x, scale, each) for each in (slopes, grad)))
    own = vec.norm(lagrangian.problem.movable(scale * grad)) ** 2
    return left > eps**0.5 * own + MARGIN * eps * (abs(point.value) + level)


def _rounding(lagrangian: AugmentedLagrangian, penalty: Penalty, point: Point) -> Array:
    """Estimate how much rounding changes each constraint.

    A variable near 0 shares the rounding of a typical one, since every solve mixes them. That is a mean of
    roots, so a few variables with an offset do not count for much.
    """
    x, eps, count = point.x, lagrangian.eps, vec.size(point.x)
    typical = (vec.total(xp.sqrt(abs(x) / penalty.scale)) / count) ** 2 * penalty.scale
    least = eps * xp.sqrt(penalty.ceiling / _RUNAWAY / count) * penalty.scale
    return eps * (abs(values_at(point)) + _row_norms(lagrangian, x, abs(x) + typical + least))


def _measured(lagrangian: AugmentedLagrangian, old: Penalty, x: Vector) -> tuple[Penalty, Array]:
    """Return the penalty with D and W as at x, for a stiffness of 1, and the change in f from `_scale`."""
    problem, box = lagrangian.problem, lagrangian.box
    grad = problem.objective.evaluate(x).grad
    scale, level = _scale(lagrangian, x, xp.finite_part(grad), old.multipliers)
    counted = scale
    if box is not None:  # at the start, the slopes do not yet tell which bounds hold
        is_held = box.holds(x, grad - problem.pull(x, old.multipliers)) & (old.stiffness > 0)
        counted = xp.where(is_held, _HELD * scale, scale)
    norms, missed = _row_norms(lagrangian, x, counted), violations(problem.values(x), problem.limits)
    norms = xp.where(norms > 0, norms, xp.finite_part(missed) * xp.rsqrt(level))
    norms = xp.where(norms > 0, norms, xp.where(norms.max() > 0, norms.max(), 1))
    gains = None if old.gains is None else _gains(lagrangian, x, counted, old.gains)
    weights, stiffness = vec.reciprocal(norms * norms), xp.full_like(level, 1)
    return old._replace(scale=scale, weights=weights, gains=gains, stiffness=stiffness), level


def _scale(
    lagrangian: AugmentedLagrangian, x: Vector, grad: Vector, multipliers: Array | None
) -> tuple[Vector, Array]:
    """Return D, and how much f changes over the variables' lengths. Without multipliers, D is that of f."""
    problem, count = lagrangian.problem, vec.size(x)
    length = vec.norm(x) / count**0.5
    length = xp.where(length > 0, length, 1)
    floor, curvatures = vec.norm(grad) / count**0.5 / length, xp.full_like(x, 0)
    if (of_f := problem.objective.linearize and problem.objective.linearize(x)) is not None:
        of_c = None if multipliers is None else problem.pull_change and problem.pull_change(x, multipliers)
        none = xp.full_like(problem.limits.lower, 0)

        def product(direction: Vector) -> Vector:
            """Add the two parts of the Lagrangian's Hessian so that they cannot cancel."""
            return abs(of_f(direction)) + (0 if of_c is None else xp.finite_part(abs(of_c(direction, none))))

        curvatures = probed_row_norms(product, xp.full_like(x, 1), x)
    mean = vec.total(curvatures) / count
    floor = xp.where(mean > 0, _LEAST_CURVATURE * (floor + mean), floor)
    scale = xp.rsqrt(curvatures + xp.where(floor > 0, floor, 1))
    return scale, vec.norm(scale * grad) ** 2 + vec.norm(length / scale) ** 2


def _row_norms(lagrangian: AugmentedLagrangian, x: Vector, scale: Vector) -> Array:
    problem = lagrangian.problem
    return probed_row_norms(problem.push(x), problem.movable(scale), problem.limits.lower)


def _gains(lagrangian: AugmentedLagrangian, x: Vector, scale: Vector, like: Array) -> Array:
    problem, rows = lagrangian.problem, lagrangian.limits.fixed
    push, scale, fourier = problem.push(x), problem.movable(scale), Fourier(problem.shapes)

    def add_probe(old: Any) -> Any:
        _, seed, *sums = old
        image = xp.finite_part(push(scale * xp.sign(vec.pseudo_random(scale, seed))))
        powers = fourier.powers(xp.restrict(image, rows))
        return seed + 1 < _WAVE_PROBES, seed + 1, *(a + b for a, b in zip(sums, powers, strict=True))

    zero = xp.full_like(like, 0)
    *_, powers, means = repeat(add_probe, (vec.any_true(rows), np.int32(0), zero, zero))
    gains = 1 / (powers + lagrangian.eps * means) - 1 / (_WEAK * means)
    return _WAVE_PROBES * xp.maximum(xp.finite_part(gains), 0)
