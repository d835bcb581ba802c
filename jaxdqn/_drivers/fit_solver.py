"""One trip of a fit's inner loop, in one stage of Levenberg and Marquardt's method.

Each trip ends by solving for the next step. The fall that this step promises is nearly the Newton decrement,
so the solve can pause for its check without spending an evaluation on it.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.status import Status
from .._check.schedule import Pause
from .._linalg import Array, Vector, first_of, select, vec, xp
from .._linalg.normal import Factor, Gram, Normal, Products
from .._methods.levenberg_marquardt import FIRST_STAGE, LevenbergMarquardt, LocalModel
from .._methods.protocol import StepDecision
from .._methods.rounding import Rounding
from .._methods.stall import Stall
from .._problem.evaluator import Point
from .._problem.lengths import relative_noise
from .._problem.orthants import AnyRegion
from .._problem.residuals import ResidualEvaluator
from ..linesearch._rule import Threshold
from .assessment import failed_starts
from .run import Run, State
from .solver import Solver

_MOST_NOISE = 0.01  # as a share of f
_ALLOWANCE = 20  # iterations, between the first checks
# A fit that gains less than this share of f after so many iterations has large residuals.
_CRAWL, _CRAWL_AGE = 1e-3, 10


@dataclass(frozen=True, kw_only=True)
class FitSolver(Solver):
    method: LevenbergMarquardt
    count: int  # of the residuals
    residuals: ResidualEvaluator | None = None  # which the host's check does not need
    mask: Vector | None = None

    def is_own(self, run: Run) -> Array:
        """Return whether the run is in this solver's stage."""
        return run.state.method.is_in_second_stage == self.method.is_second_stage

    def normal(self, state: State, wanted: Any = None) -> Normal:
        """Return the normal matrix at the current point."""
        if self.method.is_dense:
            matrix: Any = state.method.matrix
            return (
                Factor(matrix, xp.full_like(state.point.x, 0))
                if self.method.is_second_stage
                else Gram(matrix)
            )
        assert self.residuals is not None
        return Products(state.method.norms, self.residuals.product(state.point.x), wanted)

    def units_at(self, state: State) -> Vector:
        """Return lengths that change the residuals by the geometric mean of their first and present norms."""
        first, value = abs(state.rounding.first), abs(state.answer.value)
        units = (2 * (first**0.5 * value**0.5 + self.eps * first)) ** 0.5 / state.method.largest
        return xp.where(xp.is_positive(units), units, 1)

    def scale_at(self, state: State) -> Vector:
        return xp.finite_part(1 / state.method.norms)

    def begin(self, x: Vector, extra: Any = None) -> Run:
        run = super().begin(x, extra)
        schedule = run.state.schedule and run.state.schedule._replace(allowance=np.int32(_ALLOWANCE))
        return run._replace(state=run.state._replace(schedule=schedule))

    def ask(self, run: Run, hessian_at: Any = None) -> tuple[Run, Vector]:
        point, region = run.state.point, self.region_at(run.state)
        end, step = self.method.propose(run.state.method, point)
        return run, end if region.box is None else region.trial(point.x, step, None)

    def tell(self, run: Run, trial: Point, wanted: Any = np.True_) -> Run:
        return super().tell(run, trial, wanted & self.is_own(run))

    def _advance(self, run: Run, region: AnyRegion, trial: Point, active: Array) -> Run:
        old, point, starting = run.state, run.state.point, run.starting & active
        threshold = self._threshold(old)
        slopes = [each.grad if region.box is None else xp.finite_part(each.grad) for each in (point, trial)]
        slopes = vec.totals(*(grad * (trial.x - point.x) for grad in slopes))
        method, decision = self.method.judge(old.method, point, trial, slopes, threshold)
        holds: Any = np.False_
        if self.limits.gtol is not None:  # at the rounding floor, the very point that passes may be refused
            is_level = starting | (trial.value <= point.value + threshold.noise)
            holds = active & is_level & trial.finite & (self.grad_norm(region, trial) <= self.limits.gtol)
        take = starting | holds | (decision.take & active)
        decision = decision._replace(take=take, learn=take, done=take & ~old.method.is_stale)
        method = self.method.learn(
            select(active, method, old.method), point, trial, decision, threshold.noise
        )
        state = old._replace(
            point=select(take, trial._replace(hessian=None), point),
            method=self._counted(method, trial, active, decision.failed),
            stall=self._stall(old, trial, decision, threshold, active),
        )
        state = select(starting, _started(state, trial), state)
        run = run._replace(state=state, nit=run.nit + decision.done, nfev=run.nfev + active)
        run = self._aimed(run, region, trial, active & ~holds, decision.failed)
        ends = [*failed_starts(trial, starting), (holds, Status.CONVERGED)]
        run = run._replace(status=xp.where(active, run.status_after(ends, self.limits), run.status))
        return self.close_iteration(run, starting, decision.done)

    def _threshold(self, state: State) -> Threshold:
        """Return the noise in f. A residual is rounded as the model's value is, which may be far larger."""
        value, values = state.point.value, self.eps**2 * _scaled_squares(state) / self.count
        noise = relative_noise(self.eps) * value + xp.minimum(
            xp.sqrt(8 * values * value), _MOST_NOISE * value
        )
        return Threshold(value, noise, state.rounding.first)

    def _counted(self, method: Any, trial: Point, active: Array, failed: Array) -> Any:
        """Count a trial of the first stage, and leave that stage at its end or if A is out of range."""
        if self.method.is_second_stage:
            return method
        method, norms = method._replace(trials=method.trials + active), trial.hessian.norms
        is_lost = vec.any_true((abs(trial.grad) > 0) & ~xp.is_positive(norms)) & trial.finite
        leaves = active & ((method.trials >= FIRST_STAGE) | is_lost | failed)
        return select(leaves, self.method.moved(method), method)

    def _stall(
        self, old: State, trial: Point, decision: StepDecision, threshold: Threshold, active: Array
    ) -> Stall:
        if not self.method.is_second_stage:
            return old.stall._replace(age=old.stall.age + decision.done)
        is_judged = active & ~self.method.is_away(old.method)
        stall = select(is_judged, old.stall.diagnose(old.point, trial, decision, threshold), old.stall)
        return select(decision.done, stall.after_iteration(trial, threshold, self.eps), stall)

    def _aimed(self, run: Run, region: AnyRegion, trial: Point, active: Array, failed: Array) -> Run:
        """Solve for the next step, and pause if it promises too little."""
        assert self.residuals is not None
        state, free, steps, is_away = run.state, self.mask, None, self.method.is_away(run.state.method)
        begins = active & ~state.method.is_stale & state.point.finite
        point = select(is_away, trial, state.point._replace(hessian=self.normal(state, begins)))
        if region.box is not None:
            free, steps = ~region.reachable.holds(point.x, point.grad), region.steps_from(point.x)  # type: ignore[union-attr]
        bend = self.residuals.bend if self.method.is_second_stage else None
        model = LocalModel(point.hessian, free, steps, bend and functools.partial(bend, point.x))
        method, decrement, products = self.method.solve(state.method, point._replace(hessian=model), begins)
        if self.method.makes_excursions:
            method = method._replace(step=method.step + xp.where(begins, point.x - state.point.x, 0))
        rules = [
            (begins & holds, pause) for holds, pause in self._pauses(state._replace(method=method), decrement)
        ]
        if self.method.is_second_stage:
            rules.append((active & (failed | state.stall.stalled), Pause.STALLED))
        pause = first_of(rules, state.pause)
        has_failed_a_check = state.schedule is not None and state.schedule.checks > 0
        method = self.method.with_excursion(
            method, begins & ((pause >= Pause.SETTLED) | (pause == Pause.SLOW)), has_failed_a_check
        )
        state = state._replace(method=method, pause=select(self.method.is_away(method), state.pause, pause))
        return run._replace(state=state, nhev=run.nhev + xp.where(begins, products, np.int32(0)))

    def _pauses(self, state: State, decrement: Array) -> list[tuple[Array, int]]:
        """Return the rules for a pause, in the order in which they apply."""
        eps, value, schedule, age = self.eps, state.point.value, state.schedule, state.stall.age
        rounding = 0.25 * eps**2 * _scaled_squares(state)  # of x, by its effect on f

        def is_below(fall: Array) -> Array:
            return state.method.is_spent & (decrement <= fall)

        if schedule is None:
            return [(is_below(eps**2 * value + 0.01 * rounding), Pause.STALLED)]
        # The first stage may be blind to a soft direction, so it cannot say that the method can do no more.
        rules = [
            (state.point.grad_max == 0, Pause.SETTLED),
            (
                is_below(0.1 * eps * value + rounding),
                Pause.SETTLED if self.method.is_second_stage else Pause.LEVEL,
            ),
        ]
        if self.limits.on_change:  # those must see the method's own iterations
            return rules
        # From here one Newton step ends a small fit. An exact one at x = 0 would never reach its rounding.
        # But tiny data look like that too, for the first few steps from a start of about 1.
        is_late = age >= _CRAWL_AGE
        near = (eps**0.5 if self.method.is_dense else eps) * value
        near += xp.where(is_late, eps**2 * state.rounding.first, 0)
        crawls = is_late & (decrement <= _CRAWL * value) & self.method.is_dense
        rules.append(((schedule.checks == 0) & (is_below(near + rounding) | crawls), Pause.LEVEL))
        return [*rules, (age >= schedule.due, Pause.SLOW)] if self.method.is_second_stage else rules

    def start_from(self, run: Run, start: Point) -> Run:
        """Tell a new run its first point. That has no normal matrix, so the first trip evaluates it again."""
        start = self.region_at(run.state).observed(start)
        state = _started(run.state._replace(point=start, method=self.method.init(start.x)), start)
        run = run._replace(state=state, nfev=run.nfev + 1)
        run = run._replace(status=run.status_after(failed_starts(start, np.True_)[:2], self.limits))
        return self.close_iteration(run, np.True_, np.False_)


def _started(state: State, start: Point) -> State:
    schedule = state.schedule and state.schedule._replace(lowest=start.value)
    return state._replace(rounding=Rounding.start(start.value), stall=Stall.start(start), schedule=schedule)


def _scaled_squares(state: State) -> Array:
    """Return ‖x/D‖², which is about the sum of the squares of the model's values."""
    return vec.total((state.point.x * state.method.norms) ** 2)
