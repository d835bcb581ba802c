"""What follows a pause in a large constrained solve.

The first pause measures the weights. At a later one the multipliers are renewed, and now and then Newton's
method tries to finish. Once the gap is lost in rounding, the usual check runs on φ. Its minimum is projected
onto the constraints, and is the answer if there is no way down along them.

This runs compiled or in NumPy, and leaves alone a run that has not paused.
"""

from typing import Any, NamedTuple

import numpy as np

from .._base.status import Status
from .._check import along_constraints
from .._check.krylov_hessian import LEAST_PRODUCTS
from .._check.schedule import Pause, Schedule
from .._linalg import Array, first_of, once, select, vec, xp
from .._methods.augmented import weights
from .._methods.augmented.lagrangian import AugmentedLagrangian, Penalty, values_at
from .._methods.augmented.newton import MOST_EVALUATIONS, MOST_PROJECTIONS, Newton
from .._methods.augmented.weights import Noise
from .._methods.stall import Stall
from .._problem.evaluator import Point
from .._problem.lengths import least_length
from . import outer
from .run import RUNNING, Run, State
from .solver import Solver

_PROGRESS = 0.1  # the share of the gap that a renewal may leave, with no rise in the weights
_MOST_IDLE, _MOST_REFUSALS = 6, 4
# A Krylov solve may take so many products, and these more for each iteration so far.
_PRODUCTS, _PRODUCTS_PER_ITERATION = 1000, 5
_LEAST_WAIT, _PRODUCTS_PER_WAIT = 50, 3  # iterations after Newton's method has failed


class _Verdict(NamedTuple):
    """What a feasible point has shown."""

    is_minimum: Array
    has_fallen: Array  # along the constraints
    penalty: Penalty  # for the next φ
    nfev: Array
    nhev: Array


def resolved(solver: Solver, newton: Newton, gtol: Any, run: Run) -> Run:
    """Give a run its first φ or its next, or end it. `gtol` is the user's."""
    is_new = run.state.penalty.stiffness == 0
    run = once(run.paused & ~is_new, lambda run: _after_minimising(solver, newton, gtol, run), run)
    return once(run.paused & is_new, lambda run: _started(solver, newton.lagrangian, run), run)


def _started(solver: Solver, lagrangian: AugmentedLagrangian, run: Run) -> Run:
    penalty = weights.first_penalty(lagrangian, run.state.penalty, run.state.point)
    state = _started_again(solver, lagrangian, run.state, penalty)
    first = state.rounding._replace(first=state.point.value)
    run = run._replace(state=state._replace(pause=np.int32(Pause.STARTED), rounding=first), nfev=run.nfev + 1)
    run = outer.with_units(solver, lagrangian.evaluator(penalty), run)
    return run._replace(status=run.status_after([], solver.limits))


def _after_minimising(solver: Solver, newton: Newton, gtol: Any, run: Run) -> Run:
    """Check φ if its gap is small or stays large. Then go on with the same φ or the next, or end."""
    lagrangian, penalty, pause = newton.lagrangian, run.state.penalty, run.state.pause
    is_due, age = run.paused & (penalty.stiffness > 0), run.state.stall.age
    gap = lagrangian.gap(penalty, values_at(run.state.answer))
    noise = weights.noise_at(lagrangian, penalty, run.state.answer)
    has_fallen, is_lost = gap < _PROGRESS * penalty.gap, gap > penalty.ceiling
    is_small = (gap <= noise.value) & ((gap <= noise.gap) | ~has_fallen)
    tries_newton = is_due & (age >= penalty.newton_due) & ~is_lost & (~is_small | (pause == Pause.SLOW))
    # A gap that stays large may be that of a saddle, which only the check can leave.
    checks = is_due & (pause != Pause.UNCONFIRMED) & (is_small | (gap >= weights.IDLE * penalty.gap))
    checks &= ~(tries_newton & (pause == Pause.SLOW) & lagrangian.problem.has_hessian)
    checked = once(checks, lambda run: outer.checked(solver, lagrangian.evaluator(penalty), run), run)

    def with_next_phi(run: Run) -> Run:
        end, products = run.state.answer, _PRODUCTS + _PRODUCTS_PER_ITERATION * age
        spare = outer.evaluations_left(solver, run) - along_constraints.MOST_EVALUATIONS - MOST_PROJECTIONS
        if not lagrangian.problem.has_hessian:  # then a product takes two evaluations
            products, spare = xp.minimum(products, spare), spare - 2 * LEAST_PRODUCTS
        # A check that gives up may have met a saddle that only a step along the constraints can leave.
        is_confirmed = run.status == int(Status.CONVERGED)
        may_end = checks & is_small & (is_confirmed | (run.status == int(Status.PRECISION))) & (spare > 0)
        pressed = penalty._replace(multipliers=lagrangian.forces(penalty, values_at(end)))
        x, is_feasible, nfev = newton.projected(end, pressed, noise.of_rows, products, may_end)
        x = xp.where(is_feasible, x, xp.where(is_lost, penalty.anchor, end.x))
        new = weights.renewed(lagrangian, penalty, x, end, has_fallen | (gap <= noise.value), is_lost)
        verdict = _judged(solver, newton, run.state._replace(penalty=new), noise, products, is_feasible)
        new = select(is_confirmed | verdict.has_fallen, verdict.penalty, new)
        state = _started_again(solver, lagrangian, run.state, new)

        is_solved = is_confirmed & verdict.is_minimum
        is_solved &= _objective_at(state.point) <= end.value + noise.value
        if gtol is not None:
            is_solved &= solver.grad_norm_at(state) <= gtol
        is_stuck, is_violated = (new.idle >= _MOST_IDLE) | (new.refusals >= _MOST_REFUSALS), gap > noise.value
        ends = [
            (is_solved, Status.CONVERGED),
            (checks & (run.status == int(Status.UNBOUNDED)) & ~is_lost, Status.UNBOUNDED),
            (is_stuck & ~is_violated & state.stall.is_unbounded(end), Status.UNBOUNDED),
            (is_stuck & is_violated & lagrangian.is_least_violation(end, penalty), Status.INFEASIBLE),
            (checks & is_small & is_confirmed & (spare <= 0), Status.MAXFEV),  # too few to judge this minimum
            (is_stuck, Status.PRECISION),
        ]
        state = state._replace(pause=xp.where(is_solved, run.state.pause, state.pause))
        counts = {"nfev": run.nfev + nfev + verdict.nfev + 1, "nhev": run.nhev + verdict.nhev}
        run = run._replace(state=state, status=np.int32(RUNNING), **counts)
        run = run._replace(status=run.status_after(ends, solver.limits))
        if not lagrangian.problem.has_hessian:
            return run
        wanted = tries_newton & run.running & (outer.evaluations_left(solver, run) > MOST_EVALUATIONS)
        stiffness = penalty.stiffness
        return once(
            wanted, lambda run: _after_newton(solver, newton, run, stiffness, noise, products, wanted), run
        )

    # A verdict on φ ends nothing, and the next φ needs an evaluation.
    has_none_left = checks & (outer.evaluations_left(solver, checked) < 1)
    checked = checked._replace(status=first_of([(has_none_left, Status.MAXFEV)], checked.status))
    is_spent = (checked.status == int(Status.MAXITER)) | (checked.status == int(Status.MAXFEV))
    keeps_phi = checks & ((is_small & checked.running) | is_spent)
    return once(~keeps_phi, with_next_phi, checked)


def _judged(
    solver: Solver, newton: Newton, state: State, noise: Noise, products: Array, is_feasible: Array
) -> _Verdict:
    """Measure the multipliers at the penalty's anchor, if that is feasible, and look for a way down."""

    def judge(old: _Verdict) -> _Verdict:
        lagrangian, x = newton.lagrangian, old.penalty.anchor
        point = lagrangian.problem.objective.evaluate(x)
        multipliers, slopes = newton.best_multipliers(old.penalty, point.grad, products, is_feasible)
        is_stationary = lagrangian.promised_fall(x, old.penalty.scale, slopes) <= noise.value
        is_spurious = once(
            is_stationary, lambda _: weights.is_steep(lagrangian, point, slopes), is_stationary
        )
        is_stationary &= ~is_spurious
        measured = old.penalty._replace(multipliers=xp.restrict(multipliers, ~is_spurious))
        size = xp.maximum(solver.units_at(state), least_length(x, lagrangian.eps))
        lower = along_constraints.descend(
            newton, measured, noise, size, products // 2, is_feasible & is_stationary
        )
        # Newton's method may have led to this saddle, so the next φ gets some time without it.
        refused = weights.softened(measured)._replace(
            anchor=lower.x,
            refusals=measured.refusals + ~lower.has_fallen,
            newton_due=xp.where(lower.has_fallen, 2 * state.stall.age + _LEAST_WAIT, measured.newton_due),
        )
        is_minimum = is_stationary & ~lower.has_fallen
        penalty = select(is_minimum, measured, refused)
        return _Verdict(is_minimum, lower.has_fallen, penalty, lower.nfev, lower.nhev)

    no, none = xp.full_like(is_feasible, 0), np.int32(0)
    return once(is_feasible, judge, _Verdict(no, no, state.penalty, none, none))


def _after_newton(
    solver: Solver, newton: Newton, run: Run, stiffness: Array, noise: Noise, products: Array, wanted: Array
) -> Run:
    """Try Newton steps from the start of a new φ. If they help, φ keeps the `stiffness` of the last one."""
    penalty, age = run.state.penalty, run.state.stall.age
    enough = xp.sqrt((2 * noise.gap + 1e-4 * noise.value) / stiffness)
    attempt, is_useful = newton.attempt(penalty, enough, products, wanted)
    has_landed, zero = attempt.best.residual <= enough, xp.full_like(enough, 0)
    improved = weights.stiffened(penalty, stiffness / penalty.stiffness)._replace(
        multipliers=attempt.best.multipliers,
        anchor=attempt.best.x,
        gap=xp.where(has_landed, zero, np.inf),
        idle=0 * penalty.idle,
    )
    moved = _started_again(solver, newton.lagrangian, run.state, improved)
    moved = moved._replace(pause=xp.where(has_landed, Pause.SETTLED, moved.pause))
    due = age + _LEAST_WAIT + attempt.products // _PRODUCTS_PER_WAIT
    state = select(is_useful, moved, run.state._replace(penalty=penalty._replace(newton_due=due)))
    run = run._replace(
        state=state, nfev=run.nfev + attempt.nfev + is_useful, nhev=run.nhev + attempt.products
    )
    return run._replace(status=run.status_after([], solver.limits))


def _objective_at(point: Point) -> Array:
    return xp.namespace(point.value).asarray(point.extra.value, point.value.dtype)[()]


def _started_again(solver: Solver, lagrangian: AugmentedLagrangian, old: State, penalty: Penalty) -> State:
    """Return the state at the anchor of a new φ. The method keeps its curvature unless the weights change."""
    start = solver.region_at(old).observed(lagrangian.evaluate(penalty, penalty.anchor))
    age, schedule = old.stall.age, Schedule.start(start.value, vec.size(start.x))
    state = outer.go_on_from(solver, old, start)
    has_changed = vec.any_true(penalty.weights != old.penalty.weights)
    return state._replace(
        method=select(has_changed, solver.method.forget(state.method), state.method),
        rounding=old.rounding._replace(lowest=start.value),
        stall=Stall.start(start)._replace(age=age),
        schedule=schedule._replace(due=age + schedule.due),
        penalty=penalty,
    )
