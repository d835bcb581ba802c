"""The check's usual course by itself: a Cholesky factor, whole Newton steps, and the probes.

Nearly every solve of a small problem ends so, and this takes under a third of the whole check's operations.
It applies the tests of `check.py` with no allowance for noise, so it can confirm only what that would. At
anything else, such as a flat direction or a bound whose hold is in doubt, it stops, and the whole check
starts again from the same point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._linalg import dense as dense
from .._linalg import elementwise as xp
from .._linalg import vector as vec
from .._linalg.control import repeat, select
from .._linalg.elementwise import Array, Vector
from .._problem.evaluator import Evaluator, Point
from .._problem.lengths import MARGIN, beside, magnitude, relative_noise
from .._problem.regions import Region
from .active_set import WEAK_HOLD
from .request import CheckRequest
from .schedule import Pause
from .stages import MOST_MISFIT, NEAR, first_probe_length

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
        return step, (xp.maximum(abs(step) - 0.5 * eps * abs(point.x), 0) / scale).max()

    def next_step(old: Any) -> Any:
        _, nfev, point, step, remaining = old
        trial, usable = model.evaluate(point.x + step)
        following, left = newton(trial)
        is_level = trial.value <= xp.minimum(point.value + noise + rounding, request.first_value)
        take = usable & is_level & (left <= 0.5 * remaining)
        running = take & (left > eps**2 * squares**0.5) & (nfev + 1 < _MOST_NEWTON_STEPS)
        return running, nfev + 1, *select(take, (trial, following, left), (point, step, remaining))

    x, (step, remaining) = xp.restrict(start.x, model.free), newton(start)
    squares, terms, landing = vec.totals(*((v / scale) ** 2 for v in (x, magnitude(x, model.size), x + step)))
    noise = relative_noise(eps) * abs(start.value) + request.seen_noise
    rounding = MARGIN * eps * (terms + eps * squares)
    wanted &= ~(landing < 0.5 * squares)  # the step may be heading for x = 0, which the whole check tries
    _, nfev, point, step, _ = repeat(
        next_step, (wanted & (remaining > 0), np.int32(0), start, step, remaining)
    )
    is_close = -0.5 * vec.dot(step, point.grad) <= MARGIN * eps * (abs(point.value) + eps * squares)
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
        expected, is_near = vec.project(model.matrix, trial.x - point.x), abs(length) * reach <= NEAR
        error = whitened_size(trial.grad - point.grad - expected)
        agrees = usable & (error < MOST_MISFIT * whitened_size(expected))
        running = usable & ~(agrees & agreed) & (agrees | is_near) & (nfev + 1 < _MOST_PROBES)
        growth = xp.where(agrees, xp.where(is_near, 2, 1), 4)
        return running, nfev + 1, -growth * length, agrees, agrees & agreed

    length = first_probe_length(whitened_size(point.grad), norm, reach, model.eps)
    _, nfev, _, _, verified = repeat(next_probe, (wanted, np.int32(0), length, np.False_, np.False_))
    return verified, nfev
