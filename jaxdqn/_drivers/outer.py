"""What the outer loop does with a paused run: measure its units, restart it, or check it.

Each step leaves alone a run that it does not apply to. All but `restart` also take a run of NumPy arrays.
"""

import dataclasses
from typing import Any

import numpy as np

from .._base.status import Cause, Status
from .._check.check import check
from .._check.in_box import check_in_box
from .._check.in_orthants import check_in_orthants
from .._check.request import CheckRequest, CheckResult
from .._check.schedule import MOST_FAILURES, Pause
from .._linalg import LARGEST_DENSE, Array, once, select, select_lazily, vec, xp
from .._methods.protocol import Method
from .._methods.stall import MAX_RESTARTS, Stall
from .._problem import centring, ranges, units
from .._problem.evaluator import Evaluator, Point
from .run import Run, State
from .solver import Solver

_SMALL = 100  # times the step of a difference
_CLEAR_FALL = 0.1  # of |f|


def evaluations_left(solver: Solver, run: Run) -> Any:
    return xp.minimum(solver.limits.maxfev - run.nfev, 2**30).astype(np.int32)


def with_units(solver: Solver, evaluator: Evaluator, run: Run) -> Run:
    """Let a run that has just started go on, in measured units if its variables are few or sparse."""
    state, started, nfev, size = run.state, run, 0, vec.size(run.state.point.x)
    assert state.schedule is not None
    schedule = state.schedule._replace(lowest=state.point.value)
    if state.units is not None and size <= units.MOST_MEASURED:
        evaluator, start, region = solver.region_at(state).smooth_part(evaluator, state.point)
        evaluator = dataclasses.replace(evaluator, box=region.reachable)
        measured, nfev = units.measure(evaluator, start, run.started, evaluations_left(solver, run))
        state = state._replace(units=measured)
    elif state.centring is not None and evaluator.linearize is not None:
        unknown = state.point.x, state.point.x, 0 * run.nhev
        joined, measured, products = once(
            run.started, lambda _: centring.measure(evaluator, state.point, run.started), unknown
        )
        state, started = (
            state._replace(units=measured, centring=joined),
            run._replace(nhev=run.nhev + products),
        )
    state = state._replace(pause=np.int32(Pause.NONE), schedule=schedule)
    return select(run.started, started._replace(state=state, nfev=run.nfev + nfev), run)


def go_on_from(solver: Solver, state: State, point: Point) -> State:
    return state._replace(
        point=point,
        best=None if state.best is None else point,
        method=solver.method.moved(state.method),
        aim_next=np.True_,
        reference=solver.method.reference.start(point.value),
        pause=np.int32(Pause.NONE),
    )


def restart(solver: Solver, run: Run) -> Run:
    """Let a run that has stalled short of `gtol` go on by steepest descent from its best point."""
    old = run.state
    stall = old.stall._replace(idle=np.int32(0), restarts=old.stall.restarts + 1)
    state = go_on_from(solver, old, old.answer)
    state = state._replace(method=solver.method.forget(state.method), stall=stall)
    if old.units is not None:  # they came with a state, and may be why the run has stalled
        state = state._replace(units=xp.full_like(old.units, 1))
    status = xp.where(stall.restarts >= MAX_RESTARTS, stall.failure(old.answer), run.status)
    return select(run.paused, run._replace(state=state, status=status), run)


def request_for(solver: Solver, run: Run) -> CheckRequest:
    state = run.state
    assert state.schedule is not None
    return CheckRequest(
        wanted=run.paused,
        pause=state.pause,
        schedule=state.schedule,
        age=state.stall.age,
        point=state.answer,
        units=solver.units_at(state),
        first_value=state.rounding.first,
        seen_noise=state.rounding.measured,
        budget=evaluations_left(solver, run),
        scale=solver.scale_at(state),
    )


def after_short_check(solver: Solver, run: Run, point: Point, nfev: Array) -> tuple[Run, Run]:
    """Return the run if a short check has confirmed a strict minimum at this point, and if it has not."""
    old = run.state
    moved, run = vec.any_true(point.x != old.answer.x), run._replace(nfev=run.nfev + nfev)
    stall = old.stall._replace(age=old.stall.age + moved)
    state = old._replace(point=point, best=old.best and point, stall=stall, pause=np.int32(Pause.STRICT))
    ended = run._replace(
        state=state, status=np.int32(Status.CONVERGED), nit=run.nit + moved, nhev=run.nhev + point.x.size
    )
    return solver.close_iteration(ended, np.False_, moved), run


def checked(solver: Solver, evaluator: Evaluator, run: Run, **changes: Any) -> Run:
    """Check a paused run, and end it or let it go on. `changes` replace fields of the `CheckRequest`."""
    request, region = request_for(solver, run)._replace(**changes), solver.region_at(run.state)
    x, nfev = request.point.x, 0
    if evaluator.linearize is None and units.MOST_MEASURED < vec.size(x) <= LARGEST_DENSE:
        # The start measured no units, and a difference would overshoot a variable that is small beside its
        # own.
        small = (x != 0) & (abs(x) < _SMALL * evaluator.difference_eps**0.5 * request.units)
        mask = small if evaluator.mask is None else small & evaluator.mask
        probed, point, part = region.smooth_part(evaluator, request.point)
        probed = dataclasses.replace(probed, mask=mask, box=part.reachable)
        lengths, nfev = ranges.along_axes(probed, point, request.wanted, request.budget)
        request = request._replace(units=xp.minimum(request.units, lengths), budget=request.budget - nfev)
    if region.box is None:
        found = check(evaluator, request)
    else:
        found = (check_in_box if evaluator.l1 is None else check_in_orthants)(evaluator, request, region)
    return _after_check(solver, run, found._replace(nfev=found.nfev + nfev))


def _after_check(solver: Solver, run: Run, found: CheckResult) -> Run:
    old, point = run.state, found.point
    assert old.schedule is not None
    stall = Stall.start(point)._replace(
        age=old.stall.age + found.moved,
        cause=old.stall.cause,
        restarts=found.gave_up * np.int32(MAX_RESTARTS),
    )
    state = go_on_from(solver, old, point)._replace(
        rounding=old.rounding._replace(lowest=point.value),
        stall=stall,
        pause=xp.where(found.out_of_budget, Pause.SETTLED, found.pause),  # so a later solve checks it first
        schedule=found.schedule,
    )
    state = select_lazily(found.restart, lambda: _with_measured_curvature(solver.method, state, found), state)
    # Noise stays the cause until f clearly falls, since not every check can see it.
    still_noisy = (run.cause == int(Cause.NOISE)) & (
        old.schedule.lowest - point.value <= _CLEAR_FALL * abs(point.value)
    )
    cause = xp.where(still_noisy & (found.cause != int(Cause.POLE)), int(Cause.NOISE), found.cause)
    unbounded = stall.is_unbounded(point)
    of_precision = ((cause == int(Cause.NOISE)) | (cause == int(Cause.OFFSET))) & ~unbounded
    ends = [
        (cause == int(Cause.POLE), Status.UNBOUNDED),
        (found.gave_up & of_precision, Status.PRECISION),
        (found.gave_up | ((found.pause == Pause.FLAT) & unbounded), stall.failure(point)),
        (found.pause >= Pause.STRICT, Status.CONVERGED),
        (found.out_of_budget, Status.MAXFEV),
    ]
    counts = {"nit": run.nit + found.moved, "nfev": run.nfev + found.nfev, "nhev": run.nhev + found.nhev}
    new = run._replace(state=state, cause=cause, **counts)
    new = select(run.paused, new._replace(status=new.status_after(ends, solver.limits)), run)
    return solver.close_iteration(new, np.False_, run.paused & found.moved)


def _with_measured_curvature(method: Method, state: State, found: CheckResult) -> State:
    """Give any method the measured units. A dense one takes the whole H⁻¹ too, except on its last try."""
    state = state._replace(
        method=method.forget(state.method), units=None if state.units is None else found.units
    )
    if found.basis is None:
        return state
    is_last = found.schedule.failures == MOST_FAILURES - 1
    return select(is_last, state, with_inverse_hessian(method, state, found.basis))


def with_inverse_hessian(method: Method, state: State, basis: Array) -> State:
    """Give the method the matrix WᵀW, for W = `basis` in the user's units, if it can hold one."""
    basis = basis if state.units is None else basis / state.units[None]
    return state._replace(method=method.with_inverse_hessian(state.method, basis))
