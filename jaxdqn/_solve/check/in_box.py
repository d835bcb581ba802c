"""The check within bounds: find the active set, move onto it, and check the free variables as usual."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vector as vec
from ..._arrays.box import Box
from ..._arrays.control import select
from ..._arrays.vector import Vector
from ..._base.protocol import Point
from ..._curvature.hessian.dense import DenseHessian
from ..._curvature.hessian.oracle import Oracle, extent, restrict
from . import active_set
from .active_set import ActiveSet, Curvature
from .check import conclude
from .request import CheckRequest, CheckResult
from .stages import DONE, MARGIN, Setting, Trials
from .trials import run_trials


class Region(NamedTuple):
    box: Box
    clearance: Vector  # from singular bounds, as a share of each variable's distance


class _Landing(NamedTuple):
    running: Array
    point: Point
    tried: Array
    taken: Array
    gain: Array  # by the model
    tolerance: Array


def check_in_box(oracle: Oracle, request: CheckRequest, region: Region) -> CheckResult:
    box, firm, size = _prepare(request, region, oracle.eps)
    oracle = dataclasses.replace(oracle, box=box)
    curvature = Curvature.at(oracle, request.point, size)
    found = active_set.find(curvature, request, box, firm)

    def land(old: _Landing) -> _Landing:
        return _after_landing(
            old, oracle.evaluate(_landing_point(found, request, box)), request, box, oracle.eps
        )

    landing = oracle.repeat(land, _begin_landing(found, request, oracle.eps))
    face, hessian, products = (
        active_set.on_face(oracle, landing.point.x, found.free),
        found.hessian,
        found.products,
    )
    if not isinstance(hessian, DenseHessian):
        probe = _inward_probe(found, landing.point.x, box, size, oracle.eps)
        response, spent = curvature.times(probe, found.measured)
        products += spent
        hessian = _with_probe(found, probe, response, landing.taken)
    start = active_set.seen_on_face(landing.point, found.free, box)
    setting = Setting(
        request._replace(point=start), hessian, size, products * oracle.cost + landing.tried, face.box
    )
    trials = run_trials(face, setting, _needs_trials(found))
    return _conclude(setting, trials, found, landing, request, region, products, oracle.eps, oracle.cost)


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
    return box, firm, vec.maximum(abs(x), vec.minimum(request.units, width))


@functools.partial(jax.jit, static_argnames="eps")
def _begin_landing(found: ActiveSet, request: CheckRequest, eps: float) -> _Landing:
    point, no = request.point, jnp.zeros_like(found.measured)
    needed = found.measured & vec.any_true(~found.free & (abs(found.step) > 0))
    gain = jnp.where(needed, abs(vec.dot(vec.finite_part(point.grad), found.step)), 0)
    rounding = eps * vec.norm(restrict(point.x, found.free) / found.hessian.scale)
    return _Landing(needed, point, jnp.int32(0), no, gain, MARGIN * (eps * abs(point.value) + rounding**2))


@jax.jit
def _landing_point(found: ActiveSet, request: CheckRequest, box: Box) -> Vector:
    x = request.point.x
    return vec.where(found.free, box.project(x + vec.finite_part(found.step)), found.target)


@functools.partial(jax.jit, static_argnames="eps")
def _after_landing(old: _Landing, trial: Point, request: CheckRequest, box: Box, eps: float) -> _Landing:
    rise, step = trial.value - old.point.value, trial.x - old.point.x
    slopes = vec.dot(vec.finite_part(old.point.grad) + vec.finite_part(trial.grad), step)
    rounding = eps ** (2 / 3) * abs(old.point.value) + request.seen_noise + old.tolerance
    level = (
        request.polishes
        & (rise <= rounding)
        & (slopes <= old.tolerance)
        & (trial.value <= request.first_value)
    )
    finite = jnp.isfinite(trial.value + vec.max_abs(box.projected_gradient(trial.x, trial.grad)))
    taken = finite & (level | (rise < -old.tolerance))
    return old._replace(
        running=jnp.zeros_like(taken), point=select(taken, trial, old.point), tried=old.tried + 1, taken=taken
    )


@functools.partial(jax.jit, static_argnames="eps")
def _inward_probe(found: ActiveSet, x: Vector, box: Box, size: Vector, eps: float) -> Vector:
    """Only H·probe is known of a large Hessian, so the probe must fit the box as it is."""
    probe, near = found.hessian.probe, eps**0.5 * extent(restrict(x, found.free), found.hessian.scale, size)
    inward = vec.where(x - box.lower < box.upper - x, abs(probe), -abs(probe))
    return vec.where(box.distance(x) < near, inward, probe)


@jax.jit
def _with_probe(found: ActiveSet, probe: Vector, response: Vector, landed: Array) -> Any:
    hessian: Any = found.hessian
    step = vec.where(landed, 0, restrict(hessian.step, found.free))
    return hessian._replace(probe=probe, response=restrict(response, found.free), step=step)


@jax.jit
def _needs_trials(found: ActiveSet) -> Array:
    return found.measured & vec.any_true(found.free)


@functools.partial(jax.jit, static_argnames=("eps", "cost"))
def _conclude(
    setting: Setting,
    trials: Trials,
    found: ActiveSet,
    landing: _Landing,
    request: CheckRequest,
    region: Region,
    products: Array,
    eps: float,
    cost: int,
) -> CheckResult:
    free, box, vertex = found.free, region.box, ~vec.any_true(found.free)
    x, (grad, extra) = vec.where(free, trials.point.x, landing.point.x), trials.point.extra
    fell = landing.taken & (request.point.value - landing.point.value > landing.tolerance)
    trials = trials._replace(
        stage=jnp.where(vertex, DONE, trials.stage),
        verified=trials.verified | vertex,
        moved=trials.moved | landing.taken,
        gained=trials.gained | fell,
    )

    # The model's multipliers hold where it was measured. After a real move, the gradient must agree.
    steep = (region.clearance > 0) & box.touches(request.point.x) & box.touches(x)
    leaves = ~free & ~box.holds(x, grad) & (abs(grad) > 0) & (trials.gained | trials.jumped | steep)
    on_bounds = ~vec.any_true(~free & ~box.touches(found.target))
    reached = (landing.gain <= landing.tolerance) | (landing.taken & isinstance(found.hessian, DenseHessian))
    optimal = found.settled & on_bounds & reached & ~vec.any_true(leaves)

    whole = request._replace(point=setting.request.point._replace(value=request.point.value))
    result = conclude(setting._replace(request=whole), trials, found.measured, eps, optimal)
    units, basis = vec.where(free, result.units, request.units), result.basis
    if basis is not None:  # a held variable may be released, and then needs a curvature like the others'
        typical = jnp.min(jnp.where(free, found.hessian.scale / units, jnp.inf))
        basis *= jnp.where(free, 1, units * jnp.where(jnp.isfinite(typical), typical, 1))[None]
    x_max, grad_max = vec.max_abs_each(x, box.projected_gradient(x, grad))
    return result._replace(
        point=Point(x, trials.point.value, grad, x_max, grad_max, extra),
        units=units,
        basis=basis,
        nfev=trials.nfev + setting.spent,
        nhev=jnp.where(found.measured & (cost == 0), products, 0),
    )
