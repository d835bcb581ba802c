"""The check within bounds: find the active set, move onto it, and check the free variables as usual.

A point is a strict minimum in a box if each held variable lies on its bound with a multiplier that points
outward, and H is definite on the free ones. `active_set.py` finds the two sets. The trials then run on that
face of the box, where a held variable lands on its bound with the first Newton step.
"""

import dataclasses
from typing import Any

import numpy as np

from .._linalg import Box, Vector, vec, xp
from .._problem import singular
from .._problem.evaluator import Evaluator
from .._problem.lengths import MARGIN, difference_extent, difference_size
from .._problem.regions import BoxRegion, Region
from . import active_set
from .active_set import ActiveSet
from .check import conclude
from .dense_hessian import DenseHessian
from .face import Face
from .request import CheckRequest, CheckResult
from .stages import Model, Trials
from .trials import run_trials


def check_in_box(evaluator: Evaluator, request: CheckRequest, region: Region) -> CheckResult:
    return check_with_active_set(evaluator, request, region)[0]


def check_with_active_set(
    evaluator: Evaluator, request: CheckRequest, region: Region
) -> tuple[CheckResult, ActiveSet]:
    """Also return the active set that the check has found."""
    assert isinstance(region, BoxRegion)
    whole, clearance, point, eps = region.reachable, region.clearance, request.point, evaluator.eps
    x, singular_bound = point.x, clearance > 0
    # Near a singular bound H says nothing of f, so a variable goes there only if that can cost nothing.
    keeps_off = singular_bound & (abs(point.grad) * whole.distance(x) > MARGIN * eps * abs(point.value))
    box = Box(
        *(xp.where(keeps_off, x + step, side) for step, side in zip(region.steps_from(x), whole, strict=True))
    )
    pinned = whole.fixed | (whole.touches(x) & (singular_bound | ~xp.isfinite(point.grad)))
    size = request.sizes(eps, whole)
    evaluator = dataclasses.replace(evaluator, box=box)

    fixed = active_set.with_fixed_hessian(evaluator, point, size)
    found = active_set.find(fixed, request, size, pinned)
    if not isinstance(found.hessian, DenseHessian):
        # Only H·probe is known of a large Hessian, so the probe must fit the box as it is.
        probe = found.hessian.probe
        near = eps**0.5 * difference_extent(xp.restrict(x, found.free), found.hessian.scale, size)
        inward = xp.where(x - box.lower < box.upper - x, abs(probe), -abs(probe))
        probe = xp.where(box.distance(x) < near, inward, probe)
        response, spent = active_set.image_of(probe, fixed, point, size, found.measured)
        hessian = found.hessian._replace(probe=probe, response=response)
        found = found._replace(hessian=hessian, products=found.products + spent)

    retreat = singular.retreat(whole, x, singular_bound & whole.holds(x, point.grad), eps)
    face = Face(found.free, found.target, x, box, retreat)
    model = _model_on(face, face.evaluator(evaluator), request, found, size)
    result = _conclude_in_box(model, run_trials(model, found.measured), found, request, region)
    return result, found


def _model_on(
    face: Face, evaluator: Evaluator, request: CheckRequest, found: ActiveSet, size: Vector
) -> Model:
    """Return the quadratic model of the free variables, with the step by which the others land."""
    point, free, any_free = face.seen(request.point), face.free, vec.any_true(face.free)
    hessian: Any = found.hessian
    softest = xp.restrict(hessian.softest, free & any_free)
    hessian = hessian._replace(scale=found.scale, softest=softest, definite=hessian.definite & any_free)
    if isinstance(hessian, DenseHessian):
        following = xp.restrict(found.step - hessian.newton_step(xp.restrict(point.grad, free)), free)
    else:
        hessian, following = hessian._replace(step=found.step), None
    spent = found.products * evaluator.cost
    return Model(evaluator, request._replace(point=point), hessian, size, spent, face, following)


def _conclude_in_box(
    model: Model, trials: Trials, found: ActiveSet, request: CheckRequest, region: BoxRegion
) -> CheckResult:
    """Conclude as without bounds, but end the solve only if every held variable belongs on its bound."""
    free, box, point, eps = found.free, region.reachable, trials.point.extra, model.eps
    tolerance = trials.tolerance(eps)
    at_vertex = found.measured & ~vec.any_true(free) & (trials.decrement <= tolerance)
    trials = trials._replace(verified=trials.verified | at_vertex)
    # The model's multipliers hold where it was measured. After a real move, the gradient must be clear.
    moved = xp.minimum(request.point.value, request.schedule.lowest) - point.value > tolerance
    far = vec.max_abs((point.x - request.point.x) / difference_size(model.size, abs(point.x))) > eps**0.5
    moved |= far & (request.schedule.failures == 0)
    held = box.holds(point.x, point.grad)
    unclear = moved & ~box.fixed & ~(held & (abs(point.grad) > found.noise))
    stuck = (region.clearance > 0) & box.touches(request.point.x) & ~held
    wrong = ~free & (unclear | stuck | ~box.touches(found.target))
    result = conclude(model, trials, found.measured, found.settled & ~vec.any_true(wrong))
    units, basis = xp.where(free, result.units, request.units), result.basis
    if basis is not None:  # a held variable may be released, and then needs a curvature like the others'
        typical = xp.where(free, found.hessian.scale / units, np.inf).min()
        basis = basis * xp.where(free, 1, units * xp.where(xp.isfinite(typical), typical, 1))[None]
    return result._replace(
        point=region.observed(point),
        units=units,
        basis=basis,
        nfev=trials.nfev + model.spent,
        nhev=xp.where(found.measured & model.is_exact, found.products, 0),
    )
