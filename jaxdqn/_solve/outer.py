"""What the outer loop does with a paused run: choose units, restart it, or act on a check."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.control import select
from .._arrays.vector import Vector
from .._base.protocol import Method, Point
from .._base.status import Cause, Status
from .._curvature import ranges, units
from .._curvature.dense import Dense
from .._curvature.hessian.dense import LARGEST_DENSE
from .._curvature.hessian.oracle import Oracle, restrict
from .._curvature.self_scaled import SelfScaled
from .._methods.descent import Descent
from . import causes
from .bounded import BoundedSolver
from .check.check import check
from .check.in_box import Region, check_in_box
from .check.request import CheckRequest, CheckResult
from .check.schedule import MOST_FAILURES, Pause
from .run import Run, State
from .solver import Solver
from .stall import MAX_RESTARTS, Stall

_SMALL = 100  # times the step of a difference


def measure_units(
    oracle: Oracle, run: Run, region: Region | None, budget: Array
) -> tuple[Vector, Array | int]:
    """Return the units for a run that has just started, and the evaluations that they cost."""
    state = run.state
    if state.units is None or vec.size(state.units) > units.MOST_MEASURED:
        return state.units, 0
    oracle = dataclasses.replace(oracle, box=None if region is None else region.box)
    return units.measure(oracle, state.point._replace(extra=None), run.started, budget)


def with_units(run: Run, measured: Vector | None, nfev: Array | int) -> Run:
    """Let a run that has just started go on, in the measured units."""
    state = run.state
    assert state.schedule is not None
    schedule = state.schedule._replace(lowest=state.point.value)
    state = state._replace(pause=jnp.int32(Pause.NONE), schedule=schedule, units=measured)
    return select(run.started, run._replace(state=state, nfev=run.nfev + nfev), run)


def budget(solver: Solver, run: Run) -> Array:
    """Return the evaluations that are left."""
    return jnp.minimum(solver.step_control.limits.maxfev - run.nfev, 2**30).astype(jnp.int32)


def go_on_from(solver: Solver, state: State, point: Point) -> State:
    return state._replace(
        point=point,
        best=None if state.best is None else point,
        aim_next=jnp.bool_(True),
        reference=solver.method.reference.start(point.value),
        pause=jnp.int32(Pause.NONE),
    )


def restart(solver: Solver, run: Run) -> Run:
    """With an explicit `gtol`, a stalled run goes on by steepest descent from its best point."""
    old = run.state
    stall = old.stall._replace(idle=jnp.int32(0), restarts=old.stall.restarts + 1)
    state = go_on_from(solver, old, old.answer)._replace(method=solver.method.forget(old.method), stall=stall)
    if old.units is not None:  # they came with a state, and may be why the run has stalled
        state = state._replace(units=vec.full_like(old.units, 1))
    status = jnp.where(stall.restarts >= MAX_RESTARTS, stall.failure(old.answer), run.status)
    return select(run.paused, run._replace(state=state, status=status), run)


def request_check(solver: Solver, run: Run) -> CheckRequest:
    state = run.state
    assert state.schedule is not None
    return CheckRequest(
        wanted=run.paused,
        pause=state.pause,
        schedule=state.schedule,
        age=state.stall.age,
        point=state.answer,
        units=vec.full_like(state.point.x, 1) if state.units is None else state.units,
        first_value=state.rounding.first,
        seen_noise=state.rounding.measured,
        budget=budget(solver, run),
    )


def region(solver: Solver, run: Run) -> Region | None:
    return (
        Region(solver.reachable(run.state), run.state.clearance)
        if isinstance(solver, BoundedSolver)
        else None
    )


def run_check(oracle: Oracle, request: CheckRequest, region: Region | None) -> CheckResult:
    request, nfev = _with_small_units(oracle, request, region)
    found = check(oracle, request) if region is None else check_in_box(oracle, request, region)
    return found._replace(nfev=found.nfev + nfev)


def _with_small_units(
    oracle: Oracle, request: CheckRequest, region: Region | None
) -> tuple[CheckRequest, Array | int]:
    """Shorten the units that differences of gradients would overshoot, if the start did not measure them.

    Only a variable that is small beside its unit is probed. Also return the evaluations spent.
    """
    x = request.point.x
    if oracle.linearize is not None or not units.MOST_MEASURED < vec.size(x) <= LARGEST_DENSE:
        return request, 0
    small = (x != 0) & (abs(x) < _SMALL * oracle.difference_eps**0.5 * request.units)
    box = None if region is None else region.box
    probed = dataclasses.replace(oracle, mask=restrict(small, oracle.mask) > 0, box=box)
    lengths, nfev = ranges.along_axes(probed, request.point, request.wanted, request.budget)
    return request._replace(units=jnp.minimum(request.units, lengths), budget=request.budget - nfev), nfev


def after_check(solver: Solver, run: Run, found: CheckResult) -> Run:
    old, point = run.state, found.point
    assert old.schedule is not None
    stall = Stall.start(point)._replace(
        age=old.stall.age + found.moved,
        cause=old.stall.cause,
        restarts=found.gave_up * jnp.int32(MAX_RESTARTS),
    )
    rounding = old.rounding._replace(lowest=point.value)
    state = go_on_from(solver, old, point)
    state = state._replace(rounding=rounding, stall=stall, pause=found.pause, schedule=found.schedule)
    state = select(found.restart, _with_measured_curvature(solver.method, state, found), state)
    cause = causes.after_check(run, found)
    of_precision = ((cause == int(Cause.NOISE)) | (cause == int(Cause.OFFSET))) & ~stall.is_unbounded(point)
    rules = [
        (cause == int(Cause.POLE), Status.UNBOUNDED),
        (found.gave_up & of_precision, Status.PRECISION),
        (found.gave_up | ((found.pause == Pause.FLAT) & stall.is_unbounded(point)), stall.failure(point)),
        (found.pause >= Pause.STRICT, Status.CONVERGED),
        (found.pause != Pause.NONE, Status.MAXFEV),
    ]
    new = run._replace(
        state=state,
        nit=run.nit + found.moved,
        nfev=run.nfev + found.nfev,
        nhev=run.nhev + found.nhev,
        cause=cause,
    )
    new = select(run.paused, solver.step_control.with_status(new, rules), run)
    return solver.close_iteration(new, jnp.bool_(False), run.paused & found.moved)


def _with_measured_curvature(method: Method, state: State, found: CheckResult) -> State:
    """Every method gets the measured units. A dense one takes the whole H⁻¹ too, except on its last try."""
    state = state._replace(
        method=method.forget(state.method), units=None if state.units is None else found.units
    )
    if found.basis is None:
        return state
    return select(
        found.schedule.failures == MOST_FAILURES - 1, state, with_inverse_hessian(method, state, found.basis)
    )


def with_inverse_hessian(method: Method, state: State, basis: Array) -> State:
    """Give BFGS or Broyden the matrix WᵀW, for W = `basis`. No other method can hold it."""
    if not (isinstance(method, Descent) and isinstance(method.curvature, Dense | SelfScaled)):
        return state
    measured = method.curvature.measured(basis if state.units is None else basis / state.units[None])
    return state._replace(method=state.method._replace(curvature=measured))
