"""A solve in one variable: Newton steps, or a bracket that narrows."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._base.status import Status
from .._check.schedule import Pause
from .._linalg import Box, any_lane, constant, repeat_while, select, vec
from .._methods.bracket import Bracketing
from .._methods.curvature.newton import SecondDerivative
from .._methods.descent import Descent
from .._problem.limits import Limits
from .._problem.problem import Plan, ProblemData
from .._problem.tracing import Source
from ..linesearch import Wolfe
from . import outer
from .loops import Loops
from .run import Run
from .solver import Solver
from .task import Solved, Task

PERIODS = {"hybrid": 2, "newton": 1, "secant": None}  # evaluations from one call of f″ to the next
_NUDGE = 128  # rounding errors of x, enough for the gradient to show the sign of f″


@dataclass(frozen=True)
class ScalarOptions:
    name: str
    hess: Source | None = None
    _dense: ClassVar[bool] = False


class _ScalarLoops(Loops):
    def restart(self, run: Run) -> Run:
        """Where `gtol` holds, first take one more gradient, which rules out a maximum."""
        solver, point = self.solver, run.state.answer

        if not solver.confirms_gtol:
            return super().restart(run)

        def confirm(run: Run) -> Run:
            reach = _NUDGE * solver.eps * jnp.where(point.x == 0, 1, abs(point.x))
            trial = self.evaluator.evaluate(point.x + jnp.where(point.grad > 0, -reach, reach))
            ceiling = run.state.rounding.threshold(point.value, point.value, self.evaluator.eps).ceiling
            no_higher = trial.value <= ceiling
            concave = trial.finite & no_higher & (vec.dot(trial.grad - point.grad, trial.x - point.x) < 0)
            state = outer.go_on_from(solver, run.state, select(concave, trial, point))
            new = run._replace(state=state, nit=run.nit + concave, nfev=run.nfev + 1)
            status = new.status_after([(~concave, Status.CONVERGED)], solver.limits)
            new = select(held(run), new._replace(status=status), run)
            return solver.close_iteration(new, jnp.bool_(False), held(run) & concave)

        def held(run: Run) -> Array:
            return run.running & (run.state.pause == Pause.UNCONFIRMED)

        return super().restart(repeat_while(lambda run: any_lane(held(run)), confirm, run))


class ScalarTask(Task):
    joins_queue = False  # which would part the lanes' evaluation counts, by which they share the calls of f″

    def needs_hessian(self, plan: Plan, limits: Limits) -> bool:
        return plan.method.name in PERIODS and (plan.method.name != "secant" or limits.gtol is None)

    def solver(self, problem: ProblemData, box: Box | None) -> Solver:
        options, limits, eps = self.plan.method, constant(problem.limits), self.objective.eps
        if options.name in PERIODS:
            # Where JAX's f″ is missing or would be wrong, the secant slope stands in.
            period = PERIODS[options.name] if self.objective.twice_differentiable or options.hess else None
            return self._reporting(
                Solver(Descent(SecondDerivative(period), Wolfe()), limits, eps, confirms_gtol=True), False
            )
        low, high = (
            jnp.asarray(end, self.layout.dtype) for end in constant(problem.bracket) or (-jnp.inf, jnp.inf)
        )
        method = Bracketing(
            options.name, (low, high), limits.xtol, limits.xrtol, literal=limits.gtol is not None
        )
        return self._reporting(Solver(method, limits._replace(xtol=None, xrtol=None), eps), False)

    def loops(self, problem: ProblemData, on_cpu: bool | None = None, progress: bool = False) -> Loops:
        loops, hess = super().loops(problem, on_cpu, progress), self.plan.method.hess

        def second_derivative(x: Array) -> Any:
            if hess is None:
                return jax.jvp(lambda x: loops.evaluator.evaluate(x).grad, (x,), (jnp.ones_like(x),))[1]
            second = hess.program(problem.hess_constants, self.layout.unpack(x), problem.operands)[0].value
            return jnp.asarray(second, x.dtype).reshape(x.shape)

        evaluator = dataclasses.replace(loops.evaluator, hessian=second_derivative)
        return _ScalarLoops(**{**vars(loops), "evaluator": evaluator})

    def conclude(self, problem: ProblemData, run: Run, keep_state: bool) -> Solved:
        if problem.bracket is not None:
            (low, high), x0 = problem.bracket, problem.x0[0]
            valid = (low < x0) & (x0 < high) & jnp.isfinite(high - low)
            run = run._replace(status=jnp.where(valid, run.status, int(Status.INVALID_BRACKET)))
        result, diagonal = super().conclude(problem, run, keep_state=False)
        return result if self.plan.method.name in PERIODS else dataclasses.replace(
            result, isolated=None
        ), diagonal
