"""The inner loop of a small constrained solve. Each trip makes one evaluation, compiled or in NumPy.

It pauses when the interior-point method is near a minimum or can get no further, and every so often in any
case. `interior_outer.py` then decides what follows.
"""

import functools
from typing import Any

import numpy as np

from .._base.status import Status
from .._check.schedule import Pause
from .._linalg import Array, first_of, once, select, select_lazily, vec, xp
from .._methods.interior import filter_search
from .._methods.interior.barrier import NEW, PROBING, RESTARTING, InteriorState
from .._methods.interior.method import InteriorPoint
from .._problem.constrained_model import ConstrainedEvaluator, Linearisation, violations
from .._problem.evaluator import Point
from .._problem.lengths import relative_noise
from .._problem.limits import Limits
from . import history
from .history import History
from .interior_state import Answer, ConstrainedState
from .run import RUNNING, Run

_CHECKED_WEIGHT = 1e-3  # times the level. Below this, each fall in μ is followed by a check
_RESTORED = 0.1  # the share of its infeasibility at which restoration ends
_ALLOWANCE = 50  # iterations between pauses
_NUDGE = 1e-3  # of |x| or 1: how far a start moves off a point where a constraint has no gradient


class InteriorSolver:
    """Solves one problem. If it `measures` the Hessian, it does so in each iteration until it stalls."""

    default_test = True  # every solve ends in a check

    def __init__(
        self, evaluator: ConstrainedEvaluator, limits: Limits, measures: bool, norm: float = np.inf
    ) -> None:
        self.evaluator, self.limits, self.measures, self.norm = evaluator, limits, measures, norm
        self.method = InteriorPoint(evaluator.box, evaluator.limits, evaluator.eps)

    def begin(self, x: Array, extra: Any = None, record: History | None = None) -> Run:
        """Return a run whose first trial is x, moved inside the box."""
        method, none = self.method.init(x, np.bool_(not self.measures)), np.int32(0)
        zero, values = xp.full_like(method.level, 0), xp.full_like(method.slack, 0)
        point = Point(x, zero, xp.full_like(x, 0), vec.max_abs(x), zero, extra)
        answer, mark = Answer.unconfirmed(point, values, values), xp.full_like(zero[None].repeat(3), np.inf)
        jacobian = vec.zero_rows(x, values.size)
        state = ConstrainedState(
            point, values, jacobian, method, answer, none, zero, mark, none, none, none, np.False_
        )
        return Run(state, np.int32(RUNNING), none, none, none, None, record, cause=none)

    def resume(self, saved: ConstrainedState, new: Run) -> Run:
        """Make a new run go on exactly, if it starts where the saved one was cut short on the same problem.

        Otherwise it first checks its start with the saved multipliers, which solves a nearby problem in a few
        Newton steps. A start that is not finite gains nothing from the state.
        """
        x, known, box, eps = new.state.point.x, saved.answer, self.evaluator.box, self.evaluator.eps
        at = self.evaluator.evaluate(box.inset(known.is_singular, eps).project(x))
        change = abs(vec.join(at.values - known.values, (at.value - known.point.value)[None]))
        is_same = (change <= relative_noise(eps) * vec.join(at.value_terms(), abs(at.value)[None])).all()
        is_same &= (x == known.point.x).all() & self.method.holds(saved.method, saved.point.x)
        is_same &= saved.pause < Pause.STRICT
        exact = saved.with_outputs(self.evaluator.evaluate(box.project(saved.point.x)).extra, at.extra)

        warm = new.state.at(at, self.steepness(at, known.multipliers, xp.full_like(x, 0)))
        method = warm.method._replace(units=saved.method.units, level=saved.method.level)
        answer = Answer.unconfirmed(warm.point, at.values, known.multipliers)
        warm = warm._replace(
            method=method, answer=answer, pause=np.int32(Pause.STARTED), first_value=saved.first_value
        )
        run = new._replace(state=select(is_same, exact, warm), nfev=new.nfev + 1)
        run = self.recorded(new, run._replace(status=run.status_after([], self.limits)), answer.point)
        return select(at.is_finite(~box.touches(x)) & (saved.method.units > 0).any(), run, new)

    def grad_norm_at(self, state: ConstrainedState) -> Array:
        return state.point.grad_max

    def steepness(self, at: Linearisation, multipliers: Array, duals: Array) -> Array:
        """Return the norm of the Lagrangian's gradient, less what the bounds' duals take up."""
        return vec.norm(
            xp.restrict(at.lagrangian_gradient(multipliers) - duals, ~self.evaluator.box.fixed), self.norm
        )

    def trip(self, run: Run) -> Run:
        """Evaluate the next trial, judge it, and solve for the one after. Any other run stays as it is."""
        old, method, age, box = run.state, self.method, run.state.method.age, self.evaluator.box
        trial = self.evaluator.evaluate(method.propose(old.method, old.point.x))
        judged, is_sound = (
            filter_search.judge(method.barrier, old.method, old.model, trial),
            trial.is_finite(~box.fixed),
        )
        accepts, corrects, fails = (flag & (age >= 0) for flag in judged[:3])
        at = select(accepts | (age == NEW) | ((age == RESTARTING) & is_sound), trial, old.model)
        state = select(age < 0, old.method, filter_search.shortened(old.method, corrects))
        state = select_lazily(accepts, lambda: method.advanced(old.method, old.model, trial, judged), state)

        starts = (age == PROBING) | (age == RESTARTING)
        measures = run.iterating & (accepts | starts) & ~state.learns
        if self.measures:
            state = once(measures, functools.partial(self._with_measured_hessian, at), state)
        state = once(run.iterating & (age < 0), functools.partial(self._started, old, at, trial), state)
        is_centred = accepts & method.is_centred(state, at)
        pause = self._pause(old.at(at, old.point.grad_max)._replace(method=state), accepts, is_centred, fails)
        state = select_lazily(
            is_centred | fails, lambda: method.lowered(state, at, (old.model, trial)), state
        )
        aims = run.iterating & (accepts | starts | corrects | fails)
        state = once(aims, lambda state: method.aimed(state, at, trial, corrects & ~fails), state)

        duals = (state.duals[0] - state.duals[1])[: at.x.size]
        new = old.at(at, self.steepness(at, state.multipliers, duals))._replace(method=state, pause=pause)
        current = Answer.unconfirmed(
            new.point, at.values, xp.restrict(state.multipliers, ~state.is_restoring)
        )
        is_best = (age == NEW) | new.is_better(current, self.evaluator.limits, self.evaluator.eps)
        ends = [
            ((age == NEW) & ~xp.isfinite(new.point.x_max), Status.NONFINITE_START),
            ((age == NEW) & ~xp.isfinite(at.value + vec.max_abs(at.values)), Status.NONFINITE_START_VALUE),
            (
                (age == NEW) & ~is_sound & ~(run.starting & (state.age == NEW)),
                Status.NONFINITE_START_GRADIENT,
            ),
            (self._is_unbounded(new), Status.UNBOUNDED),
        ]
        told = run._replace(
            state=new._replace(
                answer=select(is_best, current, old.answer),
                first_value=xp.where(age == NEW, at.value, old.first_value),
            ),
            nit=run.nit + accepts,
            nfev=run.nfev + 1,
            nhev=run.nhev + measures * np.int32(at.x.size),
        )
        told = told._replace(status=told.status_after(ends, self.limits))
        return select(run.iterating, self.recorded(run, told, new.point), run)

    def _with_measured_hessian(self, at: Linearisation, state: InteriorState) -> InteriorState:
        hessian = self.evaluator.hessian(at, state.multipliers, state.units, state.objective_weight)
        return state._replace(hessian=xp.finite_part(hessian))

    def _started(
        self, old: ConstrainedState, at: Linearisation, trial: Linearisation, state: InteriorState
    ) -> InteriorState:
        """Take in a trial that comes before the first iteration."""
        method, free = self.method, ~self.evaluator.box.fixed
        # Starts at the centre of a ball are common, and there a norm has no gradient.
        is_kink = ~at.is_finite(free) & at._replace(jacobian=xp.full_like(at.jacobian, 0)).is_finite(free)
        aside = at.x + _NUDGE * xp.where(at.x == 0, 1, xp.minimum(abs(at.x), 1)) * vec.pseudo_random(at.x, 0)
        nudged = method.restarted(state, at.x, aside, state.weight, np.False_)._replace(age=state.age)
        new = select(is_kink, nudged, method.probing(state, at))
        state = select_lazily(state.age == PROBING, lambda: method.probed(state, at, trial), state)
        keeps_rows = old.last_resort & state.is_restoring
        return select_lazily(
            state.age != NEW, lambda: method.start(state, at, (old.model, trial), keeps_rows), new
        )

    def _pause(self, here: ConstrainedState, accepts: Array, is_centred: Array, fails: Array) -> Array:
        state, eps = here.method, self.evaluator.eps
        share, theta = (
            state.weight / state.level,
            vec.dot(state.row_scale, violations(here.values, self.evaluator.limits)),
        )
        is_restored = (theta <= _RESTORED * state.first_infeasibility) | ~here.is_infeasible(
            self.evaluator.limits, eps
        )
        least_share = xp.where(
            state.is_restoring, 0.03 * eps**0.5 * xp.minimum(state.stiffness * theta**2, 1), 0.01 * eps
        )
        rules = [
            (state.is_restoring & accepts & is_restored, Pause.LEVEL),
            (fails | (is_centred & (share <= least_share)), Pause.STALLED),
            (~state.is_restoring & is_centred & (share <= _CHECKED_WEIGHT), Pause.LEVEL),
            (accepts & (state.age % _ALLOWANCE == 0), Pause.SLOW),
        ]
        return first_of(rules, np.int32(Pause.NONE))

    def _is_unbounded(self, state: ConstrainedState) -> Array:
        point, largest = state.point, float(np.finfo(state.values.dtype).max)
        missed = violations(state.values, self.evaluator.limits)
        is_feasible = (missed <= self.evaluator.eps**0.5 * state.model.value_terms()).all()
        is_huge = (point.x_max > largest**0.45) | (point.value < -(largest**0.75))
        return is_feasible & is_huge & (state.method.age > 0)

    def recorded(self, before: Run, run: Run, point: Point) -> Run:
        """Enter the point in the history, if it is the start or a new iterate."""
        if run.history is None:
            return run
        is_start = before.starting | (before.state.method.age == NEW) & (run.nit == 0)
        step = xp.where(is_start, 0, vec.norm(point.x - before.state.point.x, self.norm))
        entry = History(point.value, point.grad_max, step, run.nfev)
        return run._replace(
            history=history.record(run.history, is_start | (run.nit > before.nit), run.nit, entry)
        )
