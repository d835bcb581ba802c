"""What follows a pause in a small constrained solve: a check, and then the end or another start.

- After a minimum that is not strict, the method starts a little way off on each side, in case of a lower one.
  It also goes back to any lower feasible point that it has left.
- After a stall at an infeasible point, it starts restoration. If that stalls too, it tries once more from
  nearby, in the user's own units, and the solve then ends at that least violation.
- After a stall at a feasible point it starts again there. From the second time on it learns the Hessian,
  which copes with kinks as a measured one cannot.

This runs compiled or in NumPy, and leaves alone a run that has not paused.
"""

import numpy as np

from .._base.status import Status
from .._check import kkt_check
from .._check.kkt_check import Verdict
from .._check.landing import NO_MINIMUM, Guess, Request
from .._check.schedule import Pause
from .._linalg import Array, first_of, once, select, select_lazily, vec, xp
from .._methods.interior import learned_hessian
from .._methods.interior.method import FIRST_WEIGHT
from .._problem.constrained_model import violations
from .._problem.lengths import least_length, relative_noise
from .interior_solver import InteriorSolver
from .interior_state import Answer, ConstrainedState
from .run import RUNNING, Run

_ESCAPE = 0.1  # of the variables' sizes
_ESCAPE_WEIGHT, _RESTART_WEIGHT = 1e-4, 1e-3  # of the barrier, as shares of the level
_MOST_FAILURES, _MOST_RESTARTS = 5, 20
_STATIONARY = 0.05  # the most that the violation's gradient may be of its terms, at its least


def checked(solver: InteriorSolver, run: Run) -> Run:
    """Check a paused run, and end it or let it go on."""
    old, evaluator, budget = (
        _with_progress_judged(solver, run.state),
        solver.evaluator,
        solver.limits.maxfev - run.nfev,
    )
    method, is_stalled = old.method, old.pause == Pause.STALLED
    # At the least violation, one evaluation puts the variables on their bounds.
    is_last = is_stalled & method.is_restoring & old.last_resort
    request = Request(
        wanted=run.paused & (~method.is_restoring | is_stalled),
        guess=_guess(solver, old),
        size=xp.maximum(method.units, least_length(old.point.x, evaluator.eps)),
        # One very stiff variable can make the level absurd, and it must not excuse the slopes of the others.
        level=xp.minimum(
            method.level, abs(old.first_value) + abs(old.point.value) + method.weight * evaluator.eps
        ),
        is_hessian_dear=np.bool_(not solver.measures),
        budget=xp.minimum(budget, xp.where(is_last, 1, np.int32(2**30))).astype(np.int32),
        limits=solver.limits,
        norm=solver.norm,
    )
    found = kkt_check.check(evaluator, request, old.model)
    is_found = found.end.status != NO_MINIMUM
    failed = select_lazily(~is_found, lambda: _after_failure(solver, old, found), (old, run.status))
    state, status = select_lazily(is_found, lambda: _after_minimum(solver, old, found), failed)
    products = found.end.hessians * np.int32(old.point.x.size * (not evaluator.hessian_cost))
    moves = is_found & (found.end.at.x != old.point.x).any() & (run.nit < solver.limits.maxiter)
    new = run._replace(state=state, nit=run.nit + moves, nfev=run.nfev + found.nfev, nhev=run.nhev + products)
    new = new._replace(status=new.status_after([(status != RUNNING, status)], solver.limits))
    return select(run.paused, solver.recorded(run, new, state.answer.point), run)


def _with_progress_judged(solver: InteriorSolver, state: ConstrainedState) -> ConstrainedState:
    """Turn a routine pause into a stall, unless μ, the answer's f or its excess has fallen since the last."""
    method, (weight, value, excess) = state.method, state.mark
    now = method.weight, state.answer.point.value, state.excess(state.answer.values, solver.evaluator.limits)
    has_gained = (now[0] != weight) | (now[1] < value - method.weight) | (now[2] < 0.9 * excess)
    is_idle = (state.pause == Pause.SLOW) & ~has_gained
    mark = xp.namespace(state.mark).stack(now)
    return state._replace(pause=xp.where(is_idle, Pause.STALLED, state.pause), mark=mark)


def _guess(solver: InteriorSolver, state: ConstrainedState) -> Guess:
    """Return the end of the method's next step, or at a warm start x with the saved multipliers' sides."""
    method, x, box, limits = state.method, state.point.x, solver.evaluator.box, solver.evaluator.limits
    multipliers = method.multipliers + method.length * xp.finite_part(method.dual_step)
    guess = Guess(
        solver.method.propose(method, x), multipliers, solver.method.barrier.active_sides(method, x)
    )
    saved = state.answer.multipliers
    is_low = vec.join(x <= box.lower, limits.fixed | ((saved > 0) & (limits.lower > -np.inf)))
    is_high = vec.join(x >= box.upper, (saved < 0) & (limits.upper < np.inf))
    warm = Guess(x, saved, first_of([(is_low, -1), (is_high, 1)], xp.full_like(guess.sides, 0)))
    return select(state.pause == Pause.STARTED, warm, guess)


def _ended(state: ConstrainedState, answer: Answer) -> ConstrainedState:
    return state._replace(answer=answer, pause=xp.where(answer.is_strict, Pause.STRICT, np.int32(Pause.FLAT)))


def _after_minimum(
    solver: InteriorSolver, old: ConstrainedState, found: Verdict
) -> tuple[ConstrainedState, Array]:
    """Keep a KKT point if it is the best, and end unless it may be a saddle. Return the status too."""
    end, known, evaluator = found.end, old.answer, solver.evaluator
    at, multipliers, is_saddle = end.at, end.guess.multipliers, end.space.is_concave
    duals = xp.restrict(
        xp.finite_part(at.lagrangian_gradient(multipliers)), end.guess.sides[: at.x.size] != 0
    )
    landed = old.at(at, xp.finite_part(solver.steepness(at, multipliers, duals)))
    status = xp.where(is_saddle, NO_MINIMUM, end.status)
    answer = Answer(landed.point, at.values, multipliers, status, found.is_strict, end.is_singular)
    noise = landed.noise(answer, evaluator.limits, evaluator.eps)
    is_lower = ~known.is_confirmed | (at.value < known.point.value - noise)
    is_as_low = (at.value <= known.point.value + noise) & found.is_strict & ~known.is_strict
    answer = select(is_lower | is_as_low, answer, known)
    # The barrier may have led away from a lower valley, such as that of a good start.
    margin = noise + landed.noise(known, evaluator.limits, evaluator.eps) + _RESTART_WEIGHT * old.method.level
    returns = ~known.is_confirmed & (known.point.value < at.value - margin) & (old.restarts < 2)
    returns &= old.excess(known.values, evaluator.limits) <= relative_noise(evaluator.eps)

    escapes = xp.where(is_lower & ~is_saddle, 0, old.escapes + 1)
    is_settled = (answer.is_strict & ~returns) | (escapes >= 2) | (end.status != int(Status.CONVERGED))
    is_settled |= (old.restarts >= _MOST_RESTARTS) | (solver.limits.gtol is not None)
    rules = [
        (is_settled & answer.is_confirmed, answer.status),
        ((escapes > _MOST_FAILURES) | (old.restarts >= _MOST_RESTARTS), Status.PRECISION),
    ]
    status = first_of(rules, np.int32(RUNNING))
    start = at.x + xp.where(escapes % 2 == 0, _ESCAPE * found.direction, -_ESCAPE * found.direction)
    start = xp.where(returns, known.point.x, start)
    method = solver.method.restarted(
        old.method, old.point.x, start, xp.full_like(at.value, _ESCAPE_WEIGHT), np.False_
    )
    state = old._replace(
        method=method, answer=answer, escapes=escapes, restarts=old.restarts + 1, pause=np.int32(Pause.NONE)
    )
    return select(status == RUNNING, state, _ended(landed, answer)), status


def _after_failure(
    solver: InteriorSolver, old: ConstrainedState, found: Verdict
) -> tuple[ConstrainedState, Array]:
    """Go on, start again or give up, after a pause at which no minimum was found. Return the status too."""
    method, x, limits, is_stalled = (
        old.method,
        old.point.x,
        solver.evaluator.limits,
        old.pause == Pause.STALLED,
    )
    restores = is_stalled & old.is_infeasible(limits, solver.evaluator.eps)
    is_stuck = restores & method.is_restoring
    state = old._replace(
        pause=np.int32(Pause.NONE),
        failures=old.failures + (is_stalled & ~restores),
        restarts=old.restarts + restores,
        last_resort=old.last_resort | is_stuck,
    )
    downhill = xp.where(vec.dot(old.point.grad, found.direction) > 0, -found.direction, found.direction)
    rules = [
        (is_stuck, method.units * vec.pseudo_random(x, 0)),
        ((found.end.space.is_concave | found.is_spurious) & ~restores, downhill),
    ]
    start = x + _ESCAPE * first_of(rules, xp.full_like(x, 0))
    share = xp.where(
        restores | method.is_restoring, FIRST_WEIGHT, xp.full_like(method.level, _RESTART_WEIGHT)
    )
    uniform = xp.where(violations(old.values, limits) > 0, method.row_scale, np.inf).min()
    changed = method._replace(
        row_scale=xp.where(restores & state.last_resort, uniform, method.row_scale),
        learns=method.learns | (state.failures + state.restarts // 4 >= 2),
    )
    if not solver.measures:
        metric, is_new = method.level / method.units / method.units, (found.end.hessians > 0) & ~is_stalled
        hessian = once(
            is_new, lambda _: learned_hessian.from_measured(found.end.hessian, metric), method.hessian
        )
        method = method._replace(hessian=hessian)
    method = select(old.pause == Pause.STARTED, solver.method.init(x, method.learns), method)
    restarts = is_stalled | (method.is_restoring & (old.pause == Pause.LEVEL))
    state = state._replace(
        method=select(restarts, solver.method.restarted(changed, x, start, share, restores), method)
    )
    ended, status = _given_up(solver, old, state, found, is_stuck & old.last_resort)
    return select(status == RUNNING, state, ended), status


def _given_up(
    solver: InteriorSolver, old: ConstrainedState, new: ConstrainedState, found: Verdict, is_last: Array
) -> tuple[ConstrainedState, Array]:
    """Return the final state after a failure, and its status, which is RUNNING if there is more to try."""
    method, answer, limits = old.method, old.answer, solver.evaluator.limits
    gives_up = is_last | (new.restarts > _MOST_RESTARTS) | (new.failures >= _MOST_FAILURES)
    excess, on_bounds = old.excess(old.values, limits), found.end.at
    is_least = solver.method.dual_error(method, old.model) <= _STATIONARY * vec.max_abs(
        method.multipliers / method.row_scale
    )
    is_infeasible = is_last & is_least & (old.excess(answer.values, limits) > 0.01 * excess)
    rules = [
        (
            answer.is_confirmed & (gives_up | (old.pause != Pause.LEVEL)),
            answer.status,
        ),  # an escape has failed
        (is_infeasible, Status.INFEASIBLE),
        (gives_up, Status.PRECISION),
    ]
    status = first_of(rules, np.int32(RUNNING))
    is_as_near = old.excess(on_bounds.values, limits) <= 1.01 * excess
    least = select(is_as_near, old.at(on_bounds, old.point.grad_max), old)
    nearest = Answer.unconfirmed(least.point, least.values, xp.full_like(old.values, 0))
    return _ended(old, select(status == int(Status.INFEASIBLE), nearest, answer)), status
