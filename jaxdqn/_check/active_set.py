"""Find which variables the bounds hold, by the measured curvature and not by the gradient's signs alone.

In a narrow valley, rounding x can give a gradient entry either sign. So the model gᵀs + ½sᵀHs is minimised
within the box, by the primal-dual active-set method (Hintermüller, Ito and Kunisch 2002). Each round puts the
held variables on their bounds, and takes the Newton step in the free ones. A free variable that this step
takes out of the box is held in the next round. A held one is released if its multiplier, the entry of g + Hs,
points inward. The rounds end when nothing changes.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._linalg import LARGEST_DENSE, Array, Box, Vector, dense, repeat, vec, xp
from .._problem.evaluator import Evaluator, Point
from .._problem.lengths import MARGIN, beside, difference_size, extent
from .check import measure_hessian
from .dense_hessian import DenseHessian
from .face import Face
from .krylov_hessian import Hessian, KrylovHessian
from .request import CheckRequest

# These rounds change every variable that asks for it. Then one changes at a time, which cannot cycle.
_JOINT_ROUNDS = 5
_SINGLE_ROUNDS = 30  # for a dense H only
WEAK_HOLD = 8  # times what rounding x does to a gradient entry, below which its sign says nothing
_OWN_PRODUCTS = 4  # in a round, beside those that measure H


class ActiveSet(NamedTuple):
    running: Array
    rounds: Array
    free: Vector  # the variables on which `hessian` is measured
    target: Vector  # for each of the others, the bound that holds it
    next_free: Vector
    next_target: Vector
    released: Vector  # in an earlier round
    step: Vector  # to the model's minimum, with those variables at their targets
    hessian: Hessian
    scale: Vector  # of each variable, from the last round in which it was free
    noise: Vector  # in each entry of the gradient
    measured: Array  # else the budget did not allow it
    settled: Array  # the model would release no variable
    products: Any
    multipliers: (
        Vector  # the model's gradient after the step. Only an L1 penalty needs it, and else it is None
    )


def with_fixed_hessian(evaluator: Evaluator, point: Point, size: Vector) -> Evaluator:
    """Return the evaluator with the products of one H, just inside the box. A small H is kept whole."""
    if evaluator.linearize is None:
        return evaluator
    x, n = beside(point, size, evaluator.eps, evaluator.box), vec.size(size)
    product = evaluator.linearize(x)
    if n <= LARGEST_DENSE:
        whole = evaluator.images(product, dense.identity(x))
        matrix, broken = xp.finite_part(whole), ~xp.isfinite(whole.diagonal())

        def product(direction: Array) -> Any:
            return xp.where(broken, np.nan, vec.project(matrix, direction))

    return dataclasses.replace(evaluator, linearize=lambda _: product, products_at_once=n)


def image_of(
    direction: Vector, evaluator: Evaluator, point: Point, size: Vector, wanted: Array
) -> tuple[Vector, Array]:
    """Return H·direction with 0 for any entry that is not finite, and the products spent."""
    reach = vec.max_abs(direction / difference_size(size, abs(point.x)))
    wanted = wanted & (reach > 0) & xp.isfinite(reach)
    if evaluator.linearize is None:
        length = evaluator.difference_eps**0.5 * vec.reciprocal(reach)
        image = evaluator.difference(point, direction, length, wanted)
    else:
        image = evaluator.linearize(point.x)(direction)
    return xp.where(wanted, xp.finite_part(image), 0), wanted.astype(np.int32)


def find(evaluator: Evaluator, request: CheckRequest, size: Vector, pinned: Vector) -> ActiveSet:
    """Run the rounds, with an evaluator from `with_fixed_hessian`. The `pinned` variables do not move."""
    box, point, cost = evaluator.box, request.point, evaluator.cost
    assert box is not None
    x, is_dense = point.x, vec.size(size) <= LARGEST_DENSE

    def next_round(old: ActiveSet) -> ActiveSet:
        face, landing = Face(old.next_free, x, x, box), xp.where(old.next_free, 0, old.next_target - x)
        pull, first = image_of(landing, evaluator, point, size, old.running)
        # This is the gradient that x would have once the held variables had landed.
        seen = face.seen(point)
        seen = seen._replace(grad=seen.grad + xp.restrict(pull, face.free))
        budget = (request.budget - 1) // cost - old.products - _OWN_PRODUCTS if cost else request.budget
        on_face = request._replace(wanted=old.running, budget=budget, point=seen)
        hessian, measured = measure_hessian(face.evaluator(evaluator), on_face, size)
        step = xp.where(face.free, hessian.newton_step(seen.grad), landing)
        response, second = image_of(step, evaluator, point, size, measured)
        spent = first + second + xp.where(measured, hessian.products, 0)
        new = old._replace(step=step, hessian=hessian, measured=measured, products=old.products + spent)
        return _pivot(new, point, response, box, pinned, size, evaluator.eps)

    # A variable that is only weakly held starts free, so that H is tested in its direction too.
    wanted = request.wanted & (request.budget > cost)
    rounding, spent = image_of(
        xp.where(pinned, 0, x * vec.pseudo_random(x, 0)), evaluator, point, size, wanted
    )
    noise = WEAK_HOLD * evaluator.difference_eps * abs(rounding)
    free = ~(pinned | (box.holds(x, point.grad) & (abs(point.grad) > noise)))
    zero, no, none = xp.full_like(x, 0), xp.full_like(wanted, False), xp.full_like(spent, 0)
    blank = (DenseHessian if is_dense else KrylovHessian).blank(x, no)
    start = ActiveSet(
        wanted,
        none,
        free,
        x,
        free,
        x,
        zero > 0,
        zero,
        blank,
        zero + 1,
        noise,
        no,
        no,
        spent,
        None if evaluator.l1 is None else zero,
    )
    found: ActiveSet = repeat(next_round, start)
    return found._replace(products=np.int32(vec.size(x))) if is_dense and not cost else found


def _pivot(
    old: ActiveSet, point: Point, response: Vector, box: Box, pinned: Vector, size: Vector, eps: float
) -> ActiveSet:
    """Choose the next round's held variables. `response` is H times this round's step."""
    free, target, x = old.next_free, old.next_target, point.x
    slack = MARGIN * eps * extent(xp.restrict(x, free), old.hessian.scale, abs(x) + eps * size)
    steps = box.steps_from(x)
    below, above = free & (old.step < steps.lower - slack), free & (old.step > steps.upper + slack)
    # A second release needs a clear sign, so that rounding cannot make the rounds cycle.
    multiplier = point.grad + response
    inward = xp.where(target <= box.lower, -multiplier, multiplier)
    release = ~free & ~pinned & (inward > xp.restrict(old.noise, old.released))
    rounds, convex = old.rounds + 1, old.measured & old.hessian.definite
    changes, most = below | above | release, _JOINT_ROUNDS
    running, settled = convex & vec.any_true(changes), ~(convex & vec.any_true(release))
    if isinstance(old.hessian, DenseHessian):  # Murty's rule
        index, most = vec.indices(x), most + _SINGLE_ROUNDS
        changes &= (rounds < _JOINT_ROUNDS) | (index == xp.where(changes, index, 0).max())
    return old._replace(
        running=running & (rounds < most),
        rounds=rounds,
        free=free,
        target=target,
        next_free=xp.where(changes, release, free),
        next_target=xp.where(changes & below, box.lower, xp.where(changes & above, box.upper, target)),
        released=old.released | (changes & release),
        scale=xp.where(free, old.hessian.scale, old.scale),
        settled=settled,
        multipliers=None if old.multipliers is None else multiplier,
    )
