"""The steps of a small constrained solve, compiled or on the host."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.status import Status
from .._jax.background import Executable, types_on
from .._jax.jaxprs import LOOP_TRIPS, work
from .._jax.sharding import vary
from .._linalg import Array, constant, first_of
from .._problem.constrained_model import ConstrainedEvaluator
from .._problem.constrained_on_host import ConstrainedPrograms
from .._problem.evaluator import Point
from .._problem.on_host import suits_host, to_host
from .._problem.problem import Plan, ProblemData
from . import checkpoint, eager, history, interior_outer, watch
from .constrained_task import ConstrainedTask
from .interior_solver import InteriorSolver
from .loops import Loops, Test
from .result import Result
from .run import Run
from .task import Solved

# The Hessian is measured in each iteration if that costs no more than so many iterations without it.
_WORTH_MEASURING, _LEAST_WORK = 10, 1e5


@dataclass(frozen=True)
class InteriorLoops(Loops):
    solver: Any  # an `InteriorSolver`
    evaluator: Any

    def advance(self, run: Run, goes_on: Test) -> Run:
        return self.iterate(run, goes_on)

    def trip(self, run: Run) -> Run:
        return self._watched(run, self.solver.trip(run))

    def check(self, run: Run) -> Run:
        return self._watched(run, interior_outer.checked(self.solver, run))


class InteriorTask(ConstrainedTask):
    most_cpu_lanes = 16  # since all wait while one factorises again or takes a further Newton step

    def __init__(self, plan: Plan, example: ProblemData) -> None:
        super().__init__(plan, example)
        self.eager_programs = InteriorPrograms if suits_host(self.layout, eager.LARGEST_ON_HOST) else None
        hessian, rest = self._work(LOOP_TRIPS)
        self.measures = self.constraints.has_hessian and hessian <= _WORTH_MEASURING * (rest + _LEAST_WORK)

    def _work(self, loop_trips: float) -> tuple[float, float]:
        """Estimate the arithmetic in a Hessian, and in the rest of an iteration."""
        n, m = self.layout.size, self.constraints.layout.size
        of_f, of_c = (
            work(each.equations, loop_trips) for each in (self.objective, self.constraints.weighted)
        )
        return 2 * n * (of_f + of_c), of_f + min(m, n) * of_c + n * n * (n + m)

    def work_per_trip(self, loop_trips: float = LOOP_TRIPS) -> float:
        hessian, rest = self._work(loop_trips)
        return rest + (hessian if self.measures else 0)

    def solver_for(self, evaluator: ConstrainedEvaluator, problem: ProblemData) -> InteriorSolver:
        return InteriorSolver(evaluator, constant(problem.limits), self.measures, self.plan.norm)

    def loops(
        self, problem: ProblemData, on_cpu: bool | None = None, progress: bool = False
    ) -> InteriorLoops:
        evaluator = self.constraints.evaluator(problem)
        solver = self.solver_for(evaluator, problem)
        watcher = watch.watcher(
            self.plan.listener, solver, functools.partial(self.iterate, problem), progress
        )
        return InteriorLoops(solver, evaluator, watcher)

    def begin(self, problem: ProblemData) -> Run:
        solver, x = self.loops(problem).solver, self.objective.start(problem)
        length, fill = self.plan.history_length, np.nan if self.plan.history_shows_nan else 0
        run = solver.begin(x, self._blank_outputs(), history.empty(length, x.dtype, fill) if length else None)
        run = vary(jax.tree.map(jnp.asarray, run), self.axes)
        if problem.state is not None:
            saved = checkpoint.restore_whole(
                self.plan.method, constant(problem.state), run.state.without_outputs()
            )
            run = solver.resume(vary(saved, self.axes), run)
        return self._ended_if_invalid(problem, run)

    def _result_with(
        self, problem: ProblemData, run: Run, point: Point, values: Array, multipliers: Array
    ) -> Result:
        result = self._plain_result(problem, run, point, run.state.answer.is_singular)
        return self._with_constraints(problem, result, values, multipliers)

    def iterate(self, problem: ProblemData, run: Run) -> Result:
        state = run.state
        result = self._result_with(problem, run, state.point, state.values, state.method.multipliers)
        return self._in_leaves(result, constant(self.objective.data(problem)).complete(result.x))

    def conclude(self, problem: ProblemData, run: Run, keep_state: bool) -> Solved:
        answer, converged = run.state.answer, run.status == int(Status.CONVERGED)
        result = self._result_with(problem, run, *answer[:3])
        is_measured = problem.limits.tell_isolation(1)
        result = dataclasses.replace(
            result,
            fun=first_of([(~self._is_valid(problem), np.nan)], result.fun),
            isolated=converged & answer.is_strict if is_measured else None,
            _cause=answer.cause(run.status, is_measured),
            history=run.history,
            state=checkpoint.store_whole(self.plan.method, run.state.without_outputs())
            if keep_state
            else None,
        )
        return result, run.state.method.units**2


class InteriorPrograms(eager.Programs):
    """The programs of an eager solve, whose iterations and checks run in NumPy.

    Compiling the method would take a hundred times as long as a small solve, so only the derivatives are.
    """

    task: InteriorTask

    def __init__(self, task: InteriorTask, problem: ProblemData, start: Run, device: Any, _: bool) -> None:
        self.task, is_brief, types = task, eager.is_brief(task), types_on(device, (problem, start))
        self._model = ConstrainedPrograms(task.constraints, problem, device, is_brief)
        self.present, self.report = (
            Executable(jax.jit(functools.partial(step, task)), types, is_brief)
            for step in (eager.present, eager.report)
        )
        self.present.compile_in_background()

    def arrays(self, problem: ProblemData) -> Any:
        return self._model.arrays(problem)

    def steps(
        self, problem: ProblemData, arrays: Any, run: Run, iterations: int
    ) -> Iterator[tuple[Run, None]]:
        """Yield the run after each trip and each check."""
        evaluator, run = self._model.evaluator(problem, arrays), to_host(run)
        with np.errstate(all="ignore"):
            solver = self.task.solver_for(evaluator, problem._replace(limits=to_host(problem.limits)))
        while run.running:
            with np.errstate(all="ignore"):
                run = solver.trip(run) if run.iterating else interior_outer.checked(solver, run)
            yield run, None
