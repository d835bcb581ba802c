"""Look for a lower point along the constraints of a large problem, where a check of φ has found none.

That check takes straight steps. They leave a curved constraint, and a large weight W then makes φ rise before
a slight slope or a slight negative curvature can show. W also swamps that curvature in φ's Hessian. So this
measures the Hessian again with a moderate W, and projects each trial back onto the constraints.
"""

from typing import Any, NamedTuple

import numpy as np

from .._linalg import Array, Box, Product, Vector, krylov, repeat, select, vec, xp
from .._methods.augmented.lagrangian import Penalty
from .._methods.augmented.newton import MOST_PROJECTIONS, Newton
from .._methods.augmented.weights import Noise, stiffened
from .._problem.lengths import relative_noise
from . import krylov_hessian
from .face import Face

_MODERATE_STIFFNESS = 100
_MOST_TRIALS, _SHRINK = 12, 0.25
_CLEAR = 1000  # times the least fall that counts. A first trial at a saddle promises at least that
_SOLVED = 1e-4  # the squared relative residual of an inverse iteration

MOST_EVALUATIONS = 1 + _MOST_TRIALS * (2 + MOST_PROJECTIONS)  # beside any that differences take


class Descent(NamedTuple):
    running: Any
    trials: Array
    nfev: Array
    nhev: Array
    length: Array  # of the next trial
    has_fallen: Array
    x: Vector  # from which the solve should go on


def descend(
    newton: Newton, penalty: Penalty, noise: Noise, size: Vector, budget: Array, wanted: Array
) -> Descent:
    """Try the Newton step or a negative curvature from the penalty's anchor, which must be feasible.

    `size` has a length for each variable, and `budget` is the most products for one solve.
    """
    lagrangian, x = newton.lagrangian, penalty.anchor
    moderate = stiffened(penalty, xp.minimum(_MODERATE_STIFFNESS / penalty.stiffness, 1))
    start = lagrangian.evaluate(moderate, x)
    box = lagrangian.box or Box(xp.full_like(x, -np.inf), xp.full_like(x, np.inf))
    face = Face(newton.free(x, start.grad), x, x, box)
    evaluator, seen = face.evaluator(lagrangian.evaluator(moderate)), face.seen(start)
    hessian = krylov_hessian.measure(evaluator, seen, size, wanted, budget, penalty.scale)
    is_saddle, decrement = hessian.indefinite, -0.5 * vec.dot(hessian.step, seen.grad)
    softest, products = hessian.softest, xp.restrict(hessian.products, wanted)
    if evaluator.linearize is not None:
        softest, spent = _sharpened(
            evaluator.linearize(x), softest, hessian.scale, wanted & is_saddle, budget
        )
        products = products + spent
    direction = xp.where(is_saddle, softest, hessian.step)
    least_fall = noise.value + xp.restrict(relative_noise(lagrangian.eps) * abs(start.value), ~is_saddle)

    def promised(length: Array) -> Array:
        return xp.where(is_saddle, 0.5 * length**2, length * decrement)

    def next_trial(old: Descent) -> Descent:
        far = lagrangian.evaluate(moderate, newton.moved(x, old.length * direction))
        near, _, nfev = newton.projected(far, moderate, noise.of_rows, budget, old.running & far.finite)
        fall = start.value - lagrangian.evaluate(penalty, near).value
        has_fallen = fall > least_fall
        # Negative curvature leads down on both sides, but a bound may block one. The last trials lie closer.
        length = old.length * _SHRINK
        is_far = promised(length) > _CLEAR * least_fall
        length = xp.where(is_saddle, -xp.where(is_far, length, 2 * length), length)
        running = ~has_fallen & (promised(length) > least_fall) & (old.trials + 1 < _MOST_TRIALS)
        counts = old.trials + 1, old.nfev + nfev + 2, old.nhev
        return Descent(running, *counts, length, has_fallen, xp.where(has_fallen, near, x))

    length = xp.maximum(vec.reciprocal(vec.max_abs(direction / size)), xp.sqrt(2 * _CLEAR * least_fall))
    length = xp.where(is_saddle, length, 1)
    counts = np.int32(0), wanted + evaluator.cost * products, (evaluator.cost == 0) * products
    first = Descent(
        wanted & (is_saddle | (decrement > least_fall)), *counts, length, xp.full_like(is_saddle, 0), x
    )
    end: Descent = repeat(next_trial, first)
    return end


def _sharpened(
    product: Product, softest: Vector, scale: Vector, wanted: Array, budget: Array
) -> tuple[Vector, Array]:
    """Turn a direction of curvature −1 towards the most negative one. Also return the products spent.

    The first negative curvature that shows is usually slight. Each round is an inverse iteration with twice
    that as its shift, which either converges or meets a curvature that is at least twice as negative.
    """

    def one_round(old: Any) -> Any:
        running, spent, side = old
        length = vec.dot(side, side)
        shift = 2 / length
        end = krylov.conjugate_gradients(
            lambda direction: scale * product(scale * direction) + shift * direction,
            side,
            running,
            budget - spent,
            lambda at: at.misfit <= _SOLVED * length,
            0,
        )
        found, bend = select(end.convex, (end.solution, 2 * end.gain), (end.direction, end.bend))
        found = found * xp.rsqrt(shift * vec.dot(found, found) - bend)
        is_better, spent = vec.dot(found, found) < length, spent + end.steps
        return is_better & ~end.convex & (spent < budget), spent, xp.where(is_better, found, side)

    _, spent, side = repeat(one_round, (wanted, np.int32(0), softest / scale))
    return scale * side, spent
