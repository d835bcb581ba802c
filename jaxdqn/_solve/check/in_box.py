"""The check within bounds: find the active set, move onto it, and check the free variables as usual."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vector as vec
from ..._arrays.box import Box
from ..._arrays.vector import Vector
from ..._base.protocol import Point
from ..._curvature.hessian.dense import DenseHessian
from ..._curvature.hessian.oracle import MARGIN, Oracle, difference_extent, difference_size, restrict
from .. import singular
from . import active_set
from .active_set import ActiveSet, HessianProducts
from .check import conclude
from .face import Face, seen_on
from .request import CheckRequest, CheckResult
from .stages import OnFace, Setting, Trials
from .trials import run_trials


class Region(NamedTuple):
    box: Box
    clearance: Vector  # from singular bounds, as a share of each variable's distance


def check_in_box(oracle: Oracle, request: CheckRequest, region: Region) -> CheckResult:
    box, firm, size = _prepare(request, region, oracle.eps)
    oracle = dataclasses.replace(oracle, box=box)
    curvature = HessianProducts.at(oracle, request.point, size)
    found = active_set.find(curvature, request, box, firm)

    retreat = _retreat(request.point, region, oracle.eps)
    face, products = Face(found.free, found.target, request.point.x, box, retreat), found.products
    if not isinstance(found.hessian, DenseHessian):
        probe = _inward_probe(found, request.point.x, box, size, oracle.eps)
        response, spent = curvature.times(probe, found.measured)
        found = found._replace(hessian=found.hessian._replace(probe=probe, response=response))
        products += spent
    setting = _setting(
        request, face, found, size, products * oracle.cost, oracle.cost == 0, oracle.is_autodiff
    )
    setting = setting._replace(coarse_eps=oracle.coarse_eps)
    trials = run_trials(face.oracle(oracle), setting, found.measured)
    return _conclude(setting, trials, found, request, region, products, oracle.eps, oracle.cost)


@functools.partial(jax.jit, static_argnames="eps")
def _prepare(request: CheckRequest, region: Region, eps: float) -> tuple[Box, Vector, Vector]:
    """Return the box for the check's steps, the variables that must stay put, and each one's size."""
    (whole, clearance), x, grad = region, request.point.x, request.point.grad
    # Near a singular bound H says nothing of f, so a variable goes there only if that can cost nothing.
    wary = (clearance > 0) & (abs(grad) * whole.distance(x) > MARGIN * eps * abs(request.point.value))
    steps = whole.steps_from(x).scaled(1 - clearance)
    box = Box(vec.where(wary, x + steps.lower, whole.lower), vec.where(wary, x + steps.upper, whole.upper))
    firm = whole.fixed | (whole.touches(x) & ((clearance > 0) | ~vec.isfinite(grad)))
    width = vec.where(whole.fixed, jnp.inf, whole.upper - whole.lower)
    return box, firm, request._replace(units=vec.minimum(request.units, width)).sizes(eps)


@functools.partial(jax.jit, static_argnames="eps")
def _retreat(point: Point, region: Region, eps: float) -> Vector:
    held = (region.clearance > 0) & region.box.holds(point.x, point.grad)
    return singular.retreat(region.box, point.x, held, eps)


@functools.partial(jax.jit, static_argnames="eps")
def _inward_probe(found: ActiveSet, x: Vector, box: Box, size: Vector, eps: float) -> Vector:
    """Only H·probe is known of a large Hessian, so the probe must fit the box as it is."""
    probe = found.hessian.probe
    near = eps**0.5 * difference_extent(restrict(x, found.free), found.hessian.scale, size)
    inward = vec.where(x - box.lower < box.upper - x, abs(probe), -abs(probe))
    return vec.where(box.distance(x) < near, inward, probe)


@jax.jit
def _setting(
    request: CheckRequest,
    face: Face,
    found: ActiveSet,
    size: Vector,
    spent: Array,
    exact: bool,
    is_autodiff: bool,
) -> Setting:
    point, free, any_free = seen_on(face, request.point), face.free, vec.any_true(face.free)
    hessian: Any = found.hessian
    softest = restrict(hessian.softest, free & any_free)
    hessian = hessian._replace(scale=found.scale, softest=softest, definite=hessian.definite & any_free)
    if isinstance(hessian, DenseHessian):
        following = restrict(found.step - hessian.newton_step(restrict(point.grad, free)), free)
    else:
        hessian, following = hessian._replace(step=found.step), None
    return Setting(
        request._replace(point=point),
        hessian,
        size,
        spent,
        exact,
        is_autodiff,
        OnFace(face.offsets, free, following, face.retreat),
    )


@functools.partial(jax.jit, static_argnames=("eps", "cost"))
def _conclude(
    setting: Setting,
    trials: Trials,
    found: ActiveSet,
    request: CheckRequest,
    region: Region,
    products: Array,
    eps: float,
    cost: int,
) -> CheckResult:
    free, box, point, tolerance = found.free, region.box, trials.point.extra, trials.tolerance(eps)
    at_vertex = found.measured & ~vec.any_true(free) & (trials.decrement <= tolerance)
    trials = trials._replace(verified=trials.verified | at_vertex)

    # The model's multipliers hold where it was measured. After a real move, the gradient must be clear.
    moved = jnp.minimum(request.point.value, request.schedule.lowest) - point.value > tolerance
    far = vec.max_abs((point.x - request.point.x) / difference_size(setting.size, abs(point.x))) > eps**0.5
    moved |= far & (request.schedule.failures == 0)
    held = box.holds(point.x, point.grad)
    unclear = moved & ~box.fixed & ~(held & (abs(point.grad) > found.noise))
    stuck = (region.clearance > 0) & box.touches(request.point.x) & ~held
    wrong = ~free & (unclear | stuck | ~box.touches(found.target))
    result = conclude(setting, trials, found.measured, eps, found.settled & ~vec.any_true(wrong))

    units, basis = vec.where(free, result.units, request.units), result.basis
    if basis is not None:  # a held variable may be released, and then needs a curvature like the others'
        typical = jnp.min(jnp.where(free, found.hessian.scale / units, jnp.inf))
        basis *= jnp.where(free, 1, units * jnp.where(jnp.isfinite(typical), typical, 1))[None]
    return result._replace(
        point=point._replace(grad_max=vec.max_abs(box.projected_gradient(point.x, point.grad))),
        units=units,
        basis=basis,
        nfev=trials.nfev + setting.spent,
        nhev=jnp.where(found.measured & (cost == 0), products, 0),
    )
