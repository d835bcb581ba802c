"""The check's usual course by itself: a Cholesky factor, whole Newton steps, and the probes.

Nearly every solve of a small problem ends so, and this takes under a third of the whole check's operations.
It applies `criteria.py` with no allowance for noise, so it can confirm only what that would. At
anything else, such as a flat direction or a bound whose hold is in doubt, it stops, and the whole check
starts again from the same point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._linalg import Array, Vector, dense, repeat, select, vec, xp
from .._problem.evaluator import Evaluator, Point
from .._problem.lengths import beside, magnitude
from .._problem.regions import Region
from . import criteria
from .active_set import WEAK_HOLD
from .request import CheckRequest
from .schedule import Pause

_LEAST_BUDGET = 100  # evaluations, so that none that the whole check needs can be wasted
_MOST_NEWTON_STEPS, _MOST_PROBES = 10, 4


class _Model(NamedTuple):
    """The measured model of f in the free variables."""

    evaluate: Callable[[Vector], tuple[Point, Array]]  # also says whether the point can be used
    matrix: Array  # H
    scale: Array  # D
    basis: Array  # W, with 0 for each variable that is not free
    free: Array | None
    size: Array
    eps: float


def short_check(evaluator: Evaluator, request: CheckRequest, region: Region) -> tuple[Array, Point, Array]:
    """Return whether the minimum is strict, the point that it lies at if so, and the evaluations spent.

    The evaluator must have exact products, and the variables must be few enough for a matrix.
    """
    start, eps, box, free = request.point, evaluator.eps, region.box, evaluator.mask
    is_first = (request.schedule.checks == 0) & (request.pause > Pause.SLOW)
    wanted = request.wanted & is_first & (request.budget > _LEAST_BUDGET)
    size = request.sizes(eps, box)
    assert evaluator.linearize is not None
    whole = evaluator.images(evaluator.linearize(beside(start, size, eps, box)), dense.identity(size))

    def is_held(point: Point) -> Vector:
        """Return which variables push against a bound by more than rounding x could explain."""
        is_clear = abs(point.grad) > WEAK_HOLD * eps * vec.project(abs(whole), abs(start.x))
        return box.fixed | (box.holds(point.x, point.grad) & is_clear)

    def evaluate(x: Vector) -> tuple[Point, Array]:
        point = evaluator.evaluate(x if box is None else xp.where(x == x, box.project(x), start.x))
        usable = xp.isfinite(point.value + vec.total(point.grad))
        return point, usable if box is None else usable & ~vec.any_true(free & box.touches(x))

    if box is not None:
        free = ~is_held(start)
        wanted &= ~vec.any_true((region.clearance > 0) | (free & box.touches(start.x)))
    matrix = dense.free_block(0.5 * whole + 0.5 * whole.T, free)
    scale = xp.rsqrt(matrix.diagonal())
    basis, is_safe = dense.whitening(matrix, scale, eps)
    model = _Model(evaluate, matrix, scale, xp.restrict(basis, free), free, size, eps)
    point, steps, is_close = _polished(model, request, wanted & is_safe)
    has_free = np.True_ if free is None else vec.any_true(free)
    agrees, probes = _probed(model, point, is_close & has_free)
    is_strict = agrees | (is_close & ~has_free)
    if box is not None:
        is_strict &= ~vec.any_true(~(free | is_held(point)))
    return is_strict, region.observed(point), steps + probes


def _polished(model: _Model, request: CheckRequest, wanted: Array) -> tuple[Point, Array, Array]:
    """Take Newton steps while each halves the next.

    Return the last point, the evaluations spent, and whether the decrement there is lost in rounding.
    """
    start, scale, eps = request.point, model.scale, model.eps

    def newton(point: Point) -> tuple[Array, Array]:
        """Return the step, and its length beyond the rounding of x."""
        step = -vec.combine(vec.project(model.basis, point.grad), model.basis)
        return step, criteria.remaining_length(step, point.x, scale, eps)

    def next_step(old: Any) -> Any:
        _, nfev, point, step, remaining = old
        trial, usable = model.evaluate(point.x + step)
        following, left = newton(trial)
        is_level = trial.value <= xp.minimum(point.value + most_rise, request.first_value)
        take = usable & is_level & (left <= criteria.CONTRACTION * remaining)
        running = take & (left > eps**2 * norm) & (nfev + 1 < _MOST_NEWTON_STEPS)
        return running, nfev + 1, *select(take, (trial, following, left), (point, step, remaining))

    x, (step, remaining) = xp.restrict(start.x, model.free), newton(start)
    squares, terms, landing = vec.totals(*((v / scale) ** 2 for v in (x, magnitude(x, model.size), x + step)))
    norm = squares**0.5
    most_rise = criteria.most_rise(start.value, terms**0.5, norm, eps) + request.seen_noise
    wanted &= ~(landing < 0.5 * squares)  # the step may be heading for x = 0, which the whole check tries
    _, nfev, point, step, _ = repeat(
        next_step, (wanted & (remaining > 0), np.int32(0), start, step, remaining)
    )
    is_close = -0.5 * vec.dot(step, point.grad) <= criteria.least_fall(point.value, norm, eps)
    return point, nfev, wanted & is_close


def _probed(model: _Model, point: Point, wanted: Array) -> tuple[Array, Array]:
    """Return whether H predicts the gradient at two probes in a row, and the evaluations spent."""
    direction = vec.combine(vec.pseudo_random(model.size, 0), model.basis)
    reach, norm = abs(direction / model.size).max(), vec.norm(xp.restrict(point.x, model.free) / model.scale)

    def whitened_size(grad: Array) -> Any:
        return abs(vec.project(model.basis, grad)).max()

    def next_probe(old: Any) -> Any:
        _, nfev, length, agreed, _ = old
        trial, usable = model.evaluate(point.x + length * direction)
        expected, share = vec.project(model.matrix, trial.x - point.x), abs(length) * reach
        error = whitened_size(trial.grad - point.grad - expected)
        agrees = usable & (error < criteria.MOST_MISFIT * whitened_size(expected))
        running = usable & xp.where(agrees, ~agreed, share <= criteria.NEAR) & (nfev + 1 < _MOST_PROBES)
        return running, nfev + 1, -criteria.probe_growth(agrees, share) * length, agrees, agrees & agreed

    length = criteria.first_probe_length(whitened_size(point.grad), norm, reach, model.eps)
    _, nfev, _, _, verified = repeat(next_probe, (wanted, np.int32(0), length, np.False_, np.False_))
    return verified, nfev
