"""A solve in one variable: Newton steps, or a bracket that narrows."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.control import any_lane, repeat_while, select
from .._base.status import Status
from .._curvature.newton import SecondDerivative
from .._inputs.problem import Plan, ProblemData
from .._inputs.tracing.function import Source
from .._methods.bracket import Bracketing
from .._methods.descent import Descent
from ..linesearch import Wolfe
from . import outer
from .check.schedule import Pause
from .codegen.seal import sealed
from .loop import Loops
from .result import Result
from .run import Run
from .solver import Solver
from .step_control import StepControl
from .task import Task, constant

PERIODS = {"hybrid": 2, "newton": 1, "secant": None}  # evaluations from one call of f″ to the next
_NUDGE = 128  # rounding errors of x, enough for the gradient to show the sign of f″


@dataclass(frozen=True)
class ScalarOptions:
    name: str
    hess: Source | None = None
    _dense: ClassVar[bool] = False


class _ScalarLoops(Loops):
    def resolve(self, run: Run) -> Run:
        """Where `gtol` holds, one more gradient rules out a maximum."""
        solver, point = self.solver, run.state.answer
        if solver.step_control.limits.gtol is None:
            return super().resolve(run)

        def confirm(run: Run) -> Run:
            reach = _NUDGE * solver.step_control.eps * jnp.where(point.x == 0, 1, abs(point.x))
            trial = self.oracle.evaluate(point.x + jnp.where(point.grad > 0, -reach, reach))
            no_higher = (
                trial.value <= run.state.rounding.threshold(point.value, point.value, self.oracle.eps).ceiling
            )
            concave = trial.finite & no_higher & (vec.dot(trial.grad - point.grad, trial.x - point.x) < 0)
            state = outer.go_on_from(solver, run.state, select(concave, trial, point))
            new = run._replace(state=state, nit=run.nit + concave, nfev=run.nfev + 1)
            new = select(held(run), solver.step_control.with_status(new, [(~concave, Status.CONVERGED)]), run)
            return solver.close_iteration(new, jnp.bool_(False), held(run) & concave)

        def held(run: Run) -> Array:
            return run.running & (run.state.pause == Pause.SETTLED)

        return super().resolve(repeat_while(lambda run: any_lane(held(run)), confirm, run))


class _ScalarTask(Task):
    def _wants_second_derivatives(self, example: ProblemData) -> bool:
        name = self.plan.method.name
        return name in PERIODS and (name != "secant" or example.limits.gtol is None)

    def _step_control(self, problem: ProblemData) -> StepControl:
        name, limits = self.plan.method.name, problem.limits
        if name in PERIODS:
            # Where JAX's f″ is missing or would be wrong, the secant slope stands in.
            period = PERIODS[name] if self.twice_differentiable or self.plan.method.hess else None
            curvature = SecondDerivative(lambda x: self._second_derivative(problem, x), period)
            return StepControl(Descent(curvature, Wolfe()), limits, self.eps, confirms_gtol=True)
        low, high = (jnp.asarray(end, self.layout.dtype) for end in problem.extra or (-jnp.inf, jnp.inf))
        method = Bracketing(name, (low, high), limits.xtol, limits.xrtol, literal=limits.gtol is not None)
        return StepControl(method, limits._replace(xtol=None, xrtol=None), self.eps, self_stopping=True)

    def solver(self, problem: ProblemData) -> Solver:
        return self._reporting(Solver(self._step_control(constant(problem))), has_units=False)

    def loops(self, problem: ProblemData, progress: bool) -> Loops:
        return _ScalarLoops(**vars(super().loops(problem, progress)))

    def _second_derivative(self, problem: ProblemData, x: Array) -> Array:
        if (hess := self.plan.method.hess) is not None:
            second = hess.program(problem.extra, self.layout.unpack(x), problem.operands)[0].value
            return jnp.asarray(second, x.dtype).reshape(x.shape)
        evaluate = self.oracle(problem).evaluate
        return jax.jvp(lambda x: evaluate(x).grad, (x,), (jnp.ones_like(x),))[1]


def solve_scalar(plan: Plan, problem: ProblemData) -> Result:
    task = _ScalarTask(plan, problem)
    run = sealed(lambda problem: task.finish(problem, plan.progress), task.objective)(constant(problem))
    if plan.method.name not in PERIODS and problem.extra is not None:
        (low, high), x0 = problem.extra, problem.x0[0]
        valid = (low < x0) & (x0 < high) & jnp.isfinite(high - low)
        run = run._replace(status=jnp.where(valid, run.status, int(Status.INVALID_BRACKET)))
    result = task.present(problem, task.conclude(problem, run, keep_state=False))
    if plan.method.name not in PERIODS:
        return dataclasses.replace(result, isolated=None)
    return dataclasses.replace(result, nhev=run.nhev + run.state.method.curvature.calls)
