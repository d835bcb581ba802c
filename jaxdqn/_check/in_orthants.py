"""The checks of an objective with an L1 penalty. They are those for bounds, in the orthant of the point.

A minimum of one orthant is a minimum of F, unless a variable at 0 would gain by crossing to the other side.
In its orthant such a variable has the multiplier σ·∂f + w. It belongs at 0 if that lies between 0 and 2w. The
check for bounds tests the first, and a variable that fails the second changes its side for another round.
"""

from typing import Any

import numpy as np

from .._linalg import LARGEST_DENSE, Array, Vector, repeat, vec, xp
from .._problem.centring import mean_over
from .._problem.evaluator import Evaluator, Point
from .._problem.orthants import Orthant, Orthants
from .in_box import check_with_active_set
from .request import CheckRequest, CheckResult
from .schedule import MOST_FAILURES, Pause
from .short_check import short_check

_MOST_ROUNDS = 3


def _would_cross(region: Orthants, orthant: Orthant, x: Vector, multipliers: Vector, noise: Any) -> Vector:
    has_other_side = (region.weights > 0) & (region.box.lower < 0) & (region.box.upper > 0)
    return has_other_side & xp.equal(x, 0) & (orthant.signs * multipliers > 2 * region.weights + noise)


def short_check_in_orthants(
    evaluator: Evaluator, request: CheckRequest, region: Orthants
) -> tuple[Array, Point, Array]:
    """Return what `short_check` does. A variable that would cross 0 is left to the whole check."""
    orthant = region.around(request.point)
    request = request._replace(point=orthant.entered(request.point))
    is_strict, point, nfev = short_check(orthant.evaluator(evaluator), request, orthant.region)
    is_strict &= ~vec.any_true(_would_cross(region, orthant, point.x, point.grad, 0))
    return is_strict, region.observed(orthant.left(point)), nfev


def check_in_orthants(evaluator: Evaluator, request: CheckRequest, region: Orthants) -> CheckResult:
    """Run the whole check, in the centred variables if the method works in those."""
    if (centring := region.centring) is None:
        return _in_rounds(evaluator, request, region)
    origin, point = request.point.x, request.point._replace(grad=centring.gradient(request.point.grad))
    found = _in_rounds(centring.evaluator(evaluator, origin), request._replace(point=point), region)
    return found._replace(point=region.observed(centring.uncentred(found.point, origin)))


def _in_rounds(evaluator: Evaluator, request: CheckRequest, region: Orthants) -> CheckResult:
    """Check the point in its orthant. If some zeros should cross to the other side, check in that orthant.

    After `_MOST_ROUNDS` orthants the point goes back to the method, unconfirmed.
    """

    def next_round(old: Any) -> Any:
        wanted, rounds, signs, has_crossed, last = old
        orthant = region.with_signs(last.point.x, signs)
        own = request._replace(
            wanted=wanted, point=orthant.entered(last.point), budget=request.budget - last.nfev
        )
        found, held = check_with_active_set(orthant.evaluator(evaluator), own, orthant.region)
        x = found.point.x
        # A second crossing needs a clear sign, so that rounding cannot keep a variable changing sides.
        crosses = _would_cross(region, orthant, x, held.multipliers, xp.restrict(held.noise, has_crossed))
        crosses = (crosses & ~held.free) | _would_cross(region, orthant, x, found.point.grad, held.noise)
        is_wrong = vec.any_true(crosses)
        found = found._replace(
            point=region.observed(orthant.left(found.point)),
            units=_with_held_units(found.units, request.units, held.free),
            moved=found.moved | last.moved,
            pause=xp.where(is_wrong, Pause.NONE, found.pause),
            gave_up=found.gave_up | (is_wrong & (found.schedule.failures > MOST_FAILURES)),
            nfev=found.nfev + last.nfev,
            nhev=found.nhev + last.nhev,
        )
        running = is_wrong & ~found.out_of_budget & (rounds + 1 < _MOST_ROUNDS)
        signs = xp.where(crosses, -orthant.signs, orthant.signs)
        return running, rounds + 1, signs, has_crossed | crosses, found

    signs = region.around(request.point).signs
    start = request.wanted, np.int32(0), signs, xp.equal(signs, 0), _unchecked(request)
    found: CheckResult = repeat(next_round, start)[-1]
    return found


def _with_held_units(new: Vector, old: Vector, free: Vector) -> Vector:
    """Change the held variables' units as those of the free ones have changed, since some may be released."""
    return xp.where(free, new, old * xp.exp(mean_over(free, xp.finite_part(xp.log(new / old)))))


def _unchecked(request: CheckRequest) -> CheckResult:
    """Return a result that has shown nothing, for the loop to carry."""
    x, no, none = request.point.x, xp.full_like(request.wanted, False), np.int32(0)
    basis = xp.full_like(x[:, None] * x[None], 0) if vec.size(x) <= LARGEST_DENSE else None
    return CheckResult(request.point, no, none, no, no, none, request.schedule, no, x, basis, none, none)
