"""The steps of a fit's solve. Each stage of the method has an inner loop and a short check of its own."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from .._check.fit_check import fit_check
from .._jax.sharding import vary
from .._linalg import LARGEST_DENSE, Array, Box, any_lane, constant, once
from .._linalg.normal import Factor, Gram, Products
from .._methods.curvature.model import DENSE_BYTES
from .._methods.levenberg_marquardt import LevenbergMarquardt
from .._problem.on_host import suits_host
from .._problem.problem import Plan, ProblemData
from .._problem.regions import region_of
from .._problem.residuals import ResidualEvaluator, Residuals
from . import outer
from .eager import LARGEST_ON_HOST
from .eager_fit import FitPrograms
from .fit_queue import FitQueue
from .fit_solver import FitSolver
from .loops import Loops, Test
from .result import Result
from .run import Run
from .solver import Solver
from .task import Solved, Task

_MOST_DENSE = 1000  # variables
_MOST_ENTRIES = 2**26  # of J, unless it has so few columns that products would take as much memory
_FEW_VARIABLES = 16
_MOST_MULTIPLICATIONS = 2**30  # in JᵀJ, beyond `LARGEST_DENSE` variables
_MATRICES = 4  # the size of J, at the peak of a factorisation


@dataclass(frozen=True)
class FitOptions:
    _dense: bool  # all the leaves are kept in one vector
    _name: ClassVar[str] = "levenberg-marquardt"

    @classmethod
    def for_size(cls, size: int) -> "FitOptions":
        return cls(size <= _MOST_DENSE)


@dataclass(frozen=True, kw_only=True)
class FitLoops(Loops):
    solvers: tuple[FitSolver, ...]  # one for each stage that these loops run
    has_short_check: bool

    def stage(self, number: int) -> "FitLoops":
        """Return the loops of one stage alone."""
        return dataclasses.replace(self, solver=self.solvers[number], solvers=(self.solvers[number],))

    def iterate(self, run: Run, goes_on: Test) -> Run:
        for number, solver in enumerate(self.solvers):
            has_work = functools.partial(_has_work, solver, goes_on)
            run = Loops.iterate(self.stage(number), run, has_work)
        return run

    def trip(self, run: Run) -> Run:
        (solver,) = self.solvers
        assert solver.residuals is not None
        return self._watched(run, solver.tell(run, solver.residuals.evaluate(solver.ask(run)[1])))

    def short_check(self, run: Run) -> tuple[Array, Run, Run]:
        solver, state = self.solvers[0], run.state
        assert solver.residuals is not None
        request = outer.request_for(solver, run)._replace(
            wanted=run.paused & solver.is_own(run) & ~state.method.is_stale,
            point=state.point._replace(hessian=solver.normal(state)),
        )
        is_strict, point, nfev = fit_check(
            solver.residuals.evaluate, self.evaluator, request, solver.region_at(state)
        )
        ended, run = outer.after_short_check(solver, run, point._replace(hessian=None), nfev)
        method = state.method._replace(matrix=point.hessian.matrix)
        return is_strict, ended._replace(state=ended.state._replace(method=method)), run

    def check(self, run: Run) -> Run:
        for number, solver in enumerate(self.solvers if self.has_short_check else ()):
            run = once(run.paused & solver.is_own(run), self.stage(number).shortly_checked, run)
        return once(run.paused, super().check, run)


def _has_work(solver: FitSolver, goes_on: Test, run: Run) -> Any:
    return goes_on(run) & any_lane(run.iterating & solver.is_own(run))


class FitTask(Task):
    begins_by_evaluating = True
    needs_matrix = False  # even where products would be quicker

    def __init__(self, plan: Plan, example: ProblemData) -> None:
        self.residuals = Residuals(plan.source, plan.layout, example)
        super().__init__(dataclasses.replace(plan, source=self.residuals.cost), example)
        self.is_dense = self._is_dense(self.layout.size, self.residuals.count)
        self.has_short_check = self.is_dense and self.objective.twice_differentiable
        self.forms = (Gram, Factor) if self.is_dense else (Products, Products)  # in each stage
        self.eager_programs = FitPrograms if suits_host(self.layout, LARGEST_ON_HOST) else None
        ends_early = self.has_short_check or (self.is_dense and example.limits.gtol is not None)
        self.queue = FitQueue if ends_early and not self.has_effects else None

    def _is_dense(self, n: int, m: int) -> bool:
        """Return whether to form the normal matrix, and refuse if that is the only way but cannot fit."""
        is_small = n <= LARGEST_DENSE or (n <= _MOST_DENSE and m * n * n <= _MOST_MULTIPLICATIONS)
        if self.residuals.has_products and not self.needs_matrix:
            return is_small and (n <= _FEW_VARIABLES or m * n <= _MOST_ENTRIES)
        needed = _MATRICES * n * (m + n) * self.layout.dtype.itemsize
        if needed > DENSE_BYTES and n > _FEW_VARIABLES:
            raise ValueError(
                f"this fit needs its whole Jacobian of {m} × {n} entries, and so {needed / 2**30:.3g} GiB of "
                "memory. Call least_squares without jac, on a fun that JAX can differentiate in both "
                "forward and reverse mode, or give minimize the sum of squares"
            )
        return True

    def work_per_trip(self, *loop_trips: float) -> float:
        return super().work_per_trip(*loop_trips) * min(self.layout.size, LARGEST_DENSE)

    def solver(self, problem: ProblemData, box: Box | None) -> Solver:
        eps = self.objective.eps
        method = LevenbergMarquardt(self.is_dense, eps)
        solver = FitSolver(
            method=method,
            count=self.residuals.count,
            limits=constant(problem.limits),
            eps=eps,
            region=region_of(box, eps),
        )
        return self._reporting(solver, has_units=False)

    def loops(self, problem: ProblemData, on_cpu: bool | None = None, progress: bool = False) -> FitLoops:
        loops, data = super().loops(problem, on_cpu, progress), constant(self.objective.data(problem))
        return self.staged(loops, data.mask, functools.partial(self.residuals.evaluator, data))

    def staged(self, loops: Loops, mask: Any, evaluator: Callable[[type], ResidualEvaluator]) -> FitLoops:
        """Return the loops with a solver for each stage. `evaluator` takes a form of the normal matrix."""
        assert isinstance(loops.solver, FitSolver)
        methods = (LevenbergMarquardt(self.is_dense, self.objective.eps, flag) for flag in (False, True))
        solvers = tuple(
            dataclasses.replace(loops.solver, method=method, residuals=evaluator(form), mask=mask)
            for method, form in zip(methods, self.forms, strict=True)
        )
        return FitLoops(**vars(loops), solvers=solvers, has_short_check=self.has_short_check)

    def begin(self, problem: ProblemData) -> Run:
        run, objective = super().begin(problem), self.objective
        if problem.state is not None or objective.has_effects or not self.residuals.has_products:
            return run
        measure = self.residuals.axis_curvatures if self.is_dense else self.residuals.row_curvatures
        curvatures = measure(constant(objective.data(problem)), run.state.point.x)
        method = LevenbergMarquardt.with_curvatures(run.state.method, curvatures)
        return vary(run._replace(state=run.state._replace(method=method)), self.axes)

    def iterate(self, problem: ProblemData, run: Run) -> Result:
        return self._with_summary(problem, super().iterate(problem, run))

    def present(
        self, problem: ProblemData, solved: Solved, attach: Callable[..., Any] | None = None
    ) -> Result:
        return self._with_summary(problem, super().present(problem, solved, attach))

    def _with_summary(self, problem: ProblemData, result: Result) -> Result:
        """Evaluate the summary at the result, so that the loops need not carry the residuals."""
        return dataclasses.replace(result, aux=self.residuals.summary(self.objective.data(problem), result.x))
