"""The steps of a large constrained solve. Its inner loop is that of any solve, on the augmented Lagrangian φ.

The loop also pauses once φ's gradient is small beside the gap. `augmented_outer.py` decides what follows.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.status import Status
from .._check.schedule import Pause
from .._jax.background import Executable, types_on
from .._linalg import Array, Box, Vector, constant, xp
from .._linalg.minres import Minres
from .._methods.augmented.lagrangian import AugmentedLagrangian, AugmentedOutputs, values_at
from .._methods.augmented.newton import Newton, System, krylov_steps
from .._methods.augmented.weights import blank_penalty
from .._problem.constrained_model import final_cause
from .._problem.constraint_products import ProductPrograms, compiled_products
from .._problem.evaluator import Evaluator, Point
from .._problem.limits import Limits
from .._problem.on_host import suits_host, to_host
from .._problem.problem import Plan, ProblemData
from .._problem.tracing import Outputs
from . import augmented_outer, eager
from .constrained_task import ConstrainedTask
from .loops import Loops, Test
from .pacing import SliceLengths
from .result import Result
from .run import RUNNING, Run, State
from .solver import Solver
from .task import Solved

_INEXACT = 0.1  # the most that ‖D∇φ‖ may be of √(2·gap), for the multipliers to be renewed
_LARGEST_ON_HOST = 100_000  # variables


@dataclass(frozen=True, kw_only=True)
class AugmentedLoops(Loops):
    lagrangian: AugmentedLagrangian
    gtol: Any  # the user's. The inner solver always has the default test

    def evaluator_at(self, state: State) -> Evaluator:
        return self.lagrangian.evaluator(state.penalty)

    def advance(self, run: Run, goes_on: Test) -> Run:
        return self.iterate(run, goes_on)

    def trip(self, run: Run) -> Run:
        asked, x = self.solver.ask(run)
        told = self.solver.tell(asked, self.lagrangian.evaluate(run.state.penalty, x))
        state, point, penalty = told.state, told.state.point, told.state.penalty
        gap = point.extra.aux.gap
        is_due = self.lagrangian.steepness(point.x, penalty, point.grad) <= _INEXACT * jnp.sqrt(2 * gap)
        is_due |= (gap > penalty.ceiling) | (penalty.stiffness == 0)
        is_due &= told.iterating & (told.nit > run.nit)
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
        return self._watched(
            run, augmented_outer.resolved(self.solver, Newton.of(self.lagrangian), self.gtol, run)
        )


class AugmentedTask(ConstrainedTask):
    checks_on_host = False

    def __init__(self, plan: Plan, example: ProblemData) -> None:
        super().__init__(plan, example)
        self.eager_programs = AugmentedPrograms if suits_host(self.layout, _LARGEST_ON_HOST) else None

    def solver(self, problem: ProblemData, box: Box | None) -> Solver:
        budgets = Limits(maxiter=problem.limits.maxiter, maxfev=problem.limits.maxfev)
        return super().solver(problem._replace(limits=budgets), box)

    def lagrangian(self, problem: ProblemData) -> AugmentedLagrangian:
        return AugmentedLagrangian(compiled_products(self.constraints, problem))

    def loops(
        self, problem: ProblemData, on_cpu: bool | None = None, progress: bool = False
    ) -> AugmentedLoops:
        loops = super().loops(problem, on_cpu, progress)
        return AugmentedLoops(
            **vars(loops), lagrangian=self.lagrangian(problem), gtol=constant(problem.limits.gtol)
        )

    def _first_run(self, problem: ProblemData, solver: Solver, x: Vector) -> Run:
        blank, penalty = self._blank_outputs(), blank_penalty(self.lagrangian(problem), x)
        run = solver.begin(
            x, Outputs(blank.value, AugmentedOutputs(blank.aux, penalty.multipliers, penalty.stiffness))
        )
        return run._replace(state=run.state._replace(penalty=penalty))

    def _result_at(self, problem: ProblemData, run: Run, point: Point) -> Result:
        (aux, values, _), objective = point.extra.aux, self.lagrangian(problem).problem.objective
        grad, penalty = objective.evaluate(point.x).grad, run.state.penalty
        result = dataclasses.replace(super()._result_at(problem, run, point), aux=aux, jac=grad)
        return self._with_constraints(
            problem, result, values, xp.restrict(penalty.multipliers, run.status != int(Status.INFEASIBLE))
        )

    def conclude(self, problem: ProblemData, run: Run, keep_state: bool) -> Solved:
        result = super().conclude(problem, run, keep_state)[0]
        cause = final_cause(run.status, result.fun, values_at(run.state.answer), result._cause)
        return dataclasses.replace(result, _cause=cause), run.state.penalty.scale**2


class AugmentedPrograms(eager.Programs):
    """The programs of an eager solve: the inner loop, the Krylov solve and the products.

    The rest runs for a few steps only, and would take several times as long to compile.
    """

    task: AugmentedTask

    def __init__(
        self, task: AugmentedTask, problem: ProblemData, start: Run, device: Any, one_by_one: bool
    ) -> None:
        self.task, is_brief = task, eager.is_brief(task)
        self.work_per_trip = np.inf if task.has_effects else task.work_per_trip()

        def program(step: Callable[..., Any], *inputs: Any) -> Executable:
            return Executable(
                jax.jit(functools.partial(step, task)), types_on(device, (problem, *inputs)), is_brief
            )

        iterate = functools.partial(eager.iterate, until_pause=True, one_by_one=one_by_one)
        self.iterate = program(iterate, start, np.zeros(2, np.int32)).compile_in_background()
        self._products = ProductPrograms(task.constraints, problem, device, is_brief)
        self._krylov_types = jax.eval_shape(functools.partial(_krylov_inputs, task), problem, start)
        self._krylov_steps = program(_krylov_steps, *self._krylov_types).compile_in_background()
        self.present = program(eager.present, start).compile_in_background()
        self.report = program(eager.report, start)

    def arrays(self, problem: ProblemData) -> Any:
        return self._products.arrays(problem)

    def _solved(self, problem: ProblemData, system: System, state: Minres, limit: Array) -> Minres:
        """Run a Krylov solve in slices of time, so that Ctrl-C can stop it."""
        slices = SliceLengths(self.work_per_trip)
        while state.running:
            inputs = system, state, min(int(state.steps) + slices.next_length(), limit)
            typed = jax.tree.map(eager.with_type_of, inputs, self._krylov_types)
            state = to_host(self._krylov_steps(problem, *typed)).until(limit)
        return state

    def steps(
        self, problem: ProblemData, arrays: Any, run: Run, iterations: int
    ) -> Iterator[tuple[Run, None]]:
        """Yield the run after each slice of at most so many iterations, and after each pause."""
        lagrangian = AugmentedLagrangian(self._products.products(problem, arrays))
        limits, slices = to_host(problem.limits), SliceLengths(self.work_per_trip)
        solver = self.task.solver(problem._replace(limits=limits), lagrangian.box)
        newton = Newton(lagrangian, functools.partial(self._solved, problem))
        while np.asarray(run.status) == RUNNING:
            if np.asarray(run.state.pause) == Pause.NONE:
                run = self.iterate(problem, run, np.array([slices.next_length(), iterations], np.int32))
            else:
                with np.errstate(all="ignore"):
                    new = augmented_outer.resolved(solver, newton, limits.gtol, to_host(run))
                run = jax.tree.map(eager.with_type_of, new, run)
            yield run, None


def _krylov_inputs(task: AugmentedTask, problem: ProblemData, run: Run) -> tuple[System, Minres, Array]:
    """Return an example of what `_krylov_steps` takes."""
    newton, x, penalty = Newton.of(task.lagrangian(problem)), run.state.point.x, run.state.penalty
    system = newton.projection(x, penalty, penalty.multipliers != 0)
    return system, newton.begun(system, x, penalty.multipliers, 1, np.True_), run.nit


def _krylov_steps(task: AugmentedTask, problem: ProblemData, *inputs: Any) -> Minres:
    return krylov_steps(task.lagrangian(problem), *inputs)
