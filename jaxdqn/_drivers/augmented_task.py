"""The steps of a large constrained solve. Its inner loop is that of any solve, on the augmented Lagrangian φ.

The loop also pauses once φ's gradient is small beside the gap. At a pause the multipliers are renewed,
unless the gap is lost in rounding. Then the usual check runs on φ, and its minimum is projected onto the
constraints.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._base.status import Status
from .._check.schedule import Pause, Schedule
from .._jax.sharding import vary
from .._linalg import Array, Box, Vector, constant, once, select, vec, xp
from .._methods.augmented_lagrangian import FIRST_STIFFNESS, AugmentedLagrangian, Penalty
from .._methods.stall import Stall
from .._problem.constrained_model import final_cause
from .._problem.evaluator import Evaluator, Point
from .._problem.lengths import MARGIN
from .._problem.limits import Limits
from .._problem.problem import ProblemData
from .._problem.tracing import Outputs
from . import outer
from .constrained_task import ConstrainedTask
from .loops import Loops
from .result import Result
from .run import RUNNING, Run, State
from .solver import Solver
from .task import Solved

_INEXACT = 0.1  # the most that ‖D∇φ‖ may be of √(2·gap), for the multipliers to be renewed
_PROGRESS = 0.1  # the share of the gap that a renewal may leave, with no rise in the penalties
_GROWTH, _SIMILAR = 10, 3  # factors on a penalty
_IDLE, _MOST_IDLE = 0.9, 6  # the share of the gap that an idle renewal leaves, and how many may in a row
_MOST_REFUSALS = 4


@dataclass(frozen=True, kw_only=True)
class AugmentedLoops(Loops):
    lagrangian: AugmentedLagrangian
    gtol: Any  # the user's. The inner solver always has the default test

    def evaluator_at(self, state: State) -> Evaluator:
        return self.lagrangian.evaluator(state.penalty)

    def trip(self, run: Run) -> Run:
        asked, x = self.solver.ask(run)
        told = self.solver.tell(asked, self.evaluator_at(run.state).evaluate(x))
        state, point = told.state, told.state.point
        gap = self.lagrangian.gap(state.penalty, point.extra.aux[1])
        is_due = self.lagrangian.steepness(point, state.penalty, point.grad) <= _INEXACT * jnp.sqrt(2 * gap)
        is_due = told.iterating & (told.nit > run.nit) & (is_due | (gap > state.penalty.ceiling))
        state = state._replace(pause=jnp.where(is_due, Pause.UNCONFIRMED, state.pause))
        return self._watched(run, told._replace(state=state))

    def _watched(self, before: Run, after: Run) -> Run:
        if after.history is not None:  # the solver has recorded φ
            values = after.history.fun.at[after.nit].set(
                after.state.point.extra.value.astype(after.history.fun.dtype)
            )
            after = after._replace(history=after.history._replace(fun=values))
        return super()._watched(before, after)

    def check(self, run: Run) -> Run:
        lagrangian, penalty, point = self.lagrangian, run.state.penalty, run.state.answer
        gap, noise, least_gap = _gap_and_noise(lagrangian, penalty, point)
        has_fallen, is_lost = gap < _PROGRESS * penalty.gap, gap > penalty.ceiling
        is_small = (gap <= noise) & ((gap <= least_gap) | ~has_fallen)
        # A gap that stays large may be that of a saddle, which only the check can leave.
        checks = (
            run.paused & (run.state.pause != Pause.UNCONFIRMED) & (is_small | (gap >= _IDLE * penalty.gap))
        )
        checked = once(checks, lambda run: outer.checked(self.solver, self.evaluator_at(run.state), run), run)
        end, is_minimum = checked.state.answer, checks & (checked.status == int(Status.CONVERGED))

        x, is_feasible, nfev = lagrangian.projected(end, penalty, is_minimum & is_small)
        x = xp.where(is_feasible, x, xp.where(is_lost, penalty.anchor, end.x))
        renewed = _renewed(lagrangian, penalty, x, end, has_fallen | (gap <= noise), is_lost)
        multipliers, fall = lagrangian.best_multipliers(x, renewed, is_feasible)
        is_refused = is_feasible & ~(fall <= noise)
        renewed = renewed._replace(multipliers=xp.where(is_feasible, multipliers, renewed.multipliers))
        renewed = select(is_refused, _softened(renewed), renewed)
        region = self.solver.region_at(checked.state)
        start = region.observed(lagrangian.evaluator(renewed).evaluate(x))
        is_solved = is_feasible & ~is_refused & (start.extra.value <= end.value + noise)
        if self.gtol is not None:
            is_solved &= self.solver.grad_norm(region, start) <= self.gtol

        is_stuck = (renewed.idle >= _MOST_IDLE) | (renewed.refusals >= _MOST_REFUSALS)
        ends = [
            (is_solved, Status.CONVERGED),
            (checks & (checked.status == int(Status.UNBOUNDED)) & ~is_lost, Status.UNBOUNDED),
            (is_stuck & (gap > noise) & lagrangian.is_least_violation(end, penalty), Status.INFEASIBLE),
            (is_stuck, Status.PRECISION),
        ]
        state = self._started_again(checked.state, start, renewed)
        state = state._replace(pause=jnp.where(is_solved, checked.state.pause, state.pause))
        new = checked._replace(state=state, status=jnp.int32(RUNNING), nfev=checked.nfev + nfev + 1)
        new = new._replace(status=new.status_after(ends, self.solver.limits))
        is_spent = (checked.status == int(Status.MAXITER)) | (checked.status == int(Status.MAXFEV))
        keeps_phi = checks & ((is_small & checked.running) | is_spent)
        return self._watched(run, select(run.paused, select(keeps_phi, checked, new), run))

    def _started_again(self, old: State, start: Point, penalty: Penalty) -> State:
        """Return the state on a new φ. The method keeps the curvature that it has learned."""
        assert old.schedule is not None
        age, schedule = old.stall.age, Schedule.start(start.value, vec.size(start.x))
        state = outer.go_on_from(self.solver, old, start)
        has_changed = vec.any_true(penalty.weights != old.penalty.weights)
        return state._replace(
            method=select(has_changed, self.solver.method.forget(state.method), state.method),
            rounding=old.rounding._replace(lowest=start.value),
            stall=Stall.start(start)._replace(age=age),
            schedule=schedule._replace(due=age + schedule.due),
            penalty=penalty,
        )


def _gap_and_noise(
    lagrangian: AugmentedLagrangian, penalty: Penalty, point: Point
) -> tuple[Array, Array, Array]:
    """Return the gap, the noise in φ, and the gap that rounding the constraints leaves."""
    values = point.extra.aux[1]
    rounding, forces = lagrangian.rounding(point.x, values, penalty), lagrangian.forces(penalty, values)
    least_gap = 0.5 * vec.total(xp.restrict(penalty.weights * rounding * rounding, forces != 0))
    noise = MARGIN * (lagrangian.eps * abs(point.value) + vec.dot(abs(forces), rounding) + MARGIN * least_gap)
    return lagrangian.gap(penalty, values), noise, least_gap


def _renewed(
    lagrangian: AugmentedLagrangian, old: Penalty, x: Vector, end: Point, suffices: Array, is_lost: Array
) -> Penalty:
    """Return the next φ, which begins at x. If the last has run away, only its penalties change."""
    growth = jnp.where(is_lost, _GROWTH**2, jnp.where(suffices, 1, _GROWTH))
    stiffness = jnp.minimum(old.stiffness * growth, FIRST_STIFFNESS * lagrangian.eps ** (-2 / 3))
    scale, weights, _ = lagrangian.scales(x)
    kept = old.weights * (stiffness / old.stiffness)
    weights = jnp.clip(stiffness * weights, kept / _GROWTH**3, kept * _GROWTH)
    # Any change costs the method its curvature.
    weights = jnp.where((weights < _SIMILAR * kept) & (_SIMILAR * weights > kept), kept, weights)
    forces = lagrangian.forces(old, end.extra.aux[1])
    misfit = (old.multipliers - forces) / old.weights
    return old._replace(
        multipliers=jnp.where(is_lost, old.multipliers, forces),
        weights=weights,
        stiffness=stiffness,
        scale=scale,
        anchor=x,
        gap=jnp.where(is_lost, old.gap, 0.5 * vec.dot(weights * misfit, misfit)),
        ceiling=old.ceiling * jnp.where(is_lost, 1, stiffness / old.stiffness),
        idle=jnp.where(lagrangian.gap(old, end.extra.aux[1]) >= _IDLE * old.gap, old.idle + 1, 0),
    )


def _softened(penalty: Penalty) -> Penalty:
    """Go back to the first stiffness, since the present one hides what is left to gain."""
    share = FIRST_STIFFNESS / penalty.stiffness
    return penalty._replace(
        weights=share * penalty.weights,
        stiffness=share * penalty.stiffness,
        ceiling=share * penalty.ceiling,
        gap=penalty.gap + np.inf,
        idle=0 * penalty.idle,
        refusals=penalty.refusals + 1,
    )


class AugmentedTask(ConstrainedTask):
    begins_by_evaluating, checks_on_host = True, False

    def solver(self, problem: ProblemData, box: Box | None) -> Solver:
        budgets = Limits(maxiter=problem.limits.maxiter, maxfev=problem.limits.maxfev)
        return dataclasses.replace(
            super().solver(problem._replace(limits=budgets), box), eps=self.constraints.eps
        )

    def _lagrangian(self, problem: ProblemData) -> AugmentedLagrangian:
        regions = vary(
            constant((self.objective.box(problem)[0], self.constraints.limits(problem)[0])), self.axes
        )
        return AugmentedLagrangian(self.constraints, constant(self.constraints.both_data(problem)), *regions)

    def loops(
        self, problem: ProblemData, on_cpu: bool | None = None, progress: bool = False
    ) -> AugmentedLoops:
        loops = super().loops(problem, on_cpu, progress)
        return AugmentedLoops(
            **vars(loops), lagrangian=self._lagrangian(problem), gtol=constant(problem.limits.gtol)
        )

    def _first_run(self, problem: ProblemData, solver: Solver, x: Vector) -> Run:
        blank, penalty = self._blank_outputs(), self._lagrangian(problem).first_penalty(x)
        run = solver.begin(x, Outputs(blank.value, (blank.aux, penalty.multipliers)))
        return run._replace(state=run.state._replace(penalty=penalty))

    def _result_at(self, problem: ProblemData, run: Run, point: Point) -> Result:
        (aux, values), lagrangian = point.extra.aux, self._lagrangian(problem)
        grad, penalty = self.objective.as_call(lagrangian.data[0], point.x)[1], run.state.penalty
        result = dataclasses.replace(super()._result_at(problem, run, point), aux=aux, jac=grad)
        return self._with_constraints(
            problem, result, values, xp.restrict(penalty.multipliers, run.status != int(Status.INFEASIBLE))
        )

    def conclude(self, problem: ProblemData, run: Run, keep_state: bool) -> Solved:
        result = super().conclude(problem, run, keep_state)[0]
        cause = final_cause(run.status, result.fun, run.state.answer.extra.aux[1], result._cause)
        return dataclasses.replace(result, _cause=cause), run.state.penalty.scale**2
