"""The steps of one solve, from a checked request to its result. Every driver puts these together."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.status import Status
from .._check.schedule import Pause
from .._jax.jaxprs import LOOP_TRIPS, work
from .._jax.sharding import vary
from .._linalg import LARGEST_DENSE, Box, Vector, constant, first_of, vec
from .._problem.evaluator import Point
from .._problem.given_state import has_centring
from .._problem.l1 import least_subgradient
from .._problem.limits import Limits
from .._problem.objective import Objective
from .._problem.problem import Plan, ProblemData
from .._problem.regions import BoxRegion
from .._problem.tracing import Outputs
from . import checkpoint, watch
from .lanes import CPU_LANES
from .loops import Loops
from .result import RESULT_METHODS, Result
from .run import Run
from .solver import Solver

# A GPU does so many operations in about the time that it takes to launch a trip's kernels. Up to there, a few
# trips beyond the end of a solve cost less than asking the host after each whether to go on.
_LAUNCH_BOUND_WORK = 10**8
_WORK_PER_VARIABLE = 100  # the solver's own, in one trip
_TRIPS_PER_TEST = 4

# A result whose `x` and `jac` are still single vectors, and the diagonal that preconditions its derivatives.
Solved = tuple[Result, Vector]


class Task:
    """The objective and the method for every problem shaped like `example`."""

    joins_queue = True  # under `vmap`
    queue: Any = None  # the class of a batch's queue, if it is not `Queue`
    eager_programs: Any = None  # the same for `eager.Programs`
    begins_by_evaluating = False  # even with no state to go on from
    most_cpu_lanes = CPU_LANES
    checks_on_host = True  # in an eager call, if the problem is small

    def __init__(self, plan: Plan, example: ProblemData) -> None:
        self.plan, self.layout, self.axes = plan, plan.layout, plan.source.axes
        second_order = self.needs_hessian(plan, example.limits)
        self.objective = Objective(plan.source, plan.layout, example, second_order)
        self.eps = self.objective.eps
        self.is_watched = plan.progress or plan.listener is not None
        self.has_effects = self.is_watched or self.objective.has_effects
        self.has_short_check = self.objective.twice_differentiable and self.layout.size <= LARGEST_DENSE

    @staticmethod
    def ends_by_check(limits: Limits) -> bool:
        return limits.gtol is None

    def needs_hessian(self, plan: Plan, limits: Limits) -> bool:
        return self.ends_by_check(limits)

    def work_per_trip(self, loop_trips: float = LOOP_TRIPS) -> float:
        """Estimate the arithmetic in one trip, if each loop in the objective makes so many."""
        return work(self.objective.equations, loop_trips) + _WORK_PER_VARIABLE * self.layout.size

    def solver(self, problem: ProblemData, box: Box | None) -> Solver:
        plan = self.plan
        solver = Solver.of(plan.method, self.layout, constant(problem.limits), self.eps, box)
        # A state that gained or lost an entry here would make the next call of a loop compile again.
        solver = dataclasses.replace(solver, may_centre=solver.may_centre or has_centring(problem.state))
        return self._reporting(solver, solver.has_units or problem.state is not None)

    def _reporting(self, solver: Solver, has_units: bool) -> Solver:
        length, fill = self.plan.history_length, np.nan if self.plan.history_shows_nan else 0
        return dataclasses.replace(
            solver, norm=self.plan.norm, has_units=has_units, history_length=length, history_fill=fill
        )

    def loops(self, problem: ProblemData, on_cpu: bool | None = None, progress: bool = False) -> Loops:
        """Return one problem's loops. `on_cpu` is None where the platform is not known yet."""
        box = vary(constant(self.objective.box(problem)[0]), self.axes)
        solver = self.solver(problem, box)
        evaluator = self.objective.evaluator(constant(self.objective.data(problem)), box)
        solver = solver.with_l1(vary(evaluator.l1, self.axes))
        is_cheap = self.work_per_trip(np.inf) <= _LAUNCH_BOUND_WORK
        trips = 0 if on_cpu or self.has_effects or self.axes else _TRIPS_PER_TEST if is_cheap else 1
        iterate = functools.partial(self.iterate, problem)
        watcher = watch.watcher(self.plan.listener, solver, iterate, progress)
        return Loops(solver, evaluator, watcher, trips, on_cpu is not None)

    def begin(self, problem: ProblemData) -> Run:
        """Return a run that is about to evaluate x0, or that goes on from a given state."""
        loops, x = self.loops(problem, True), self.objective.start(problem)
        run = self._first_run(problem, loops.solver, x)
        if problem.state is not None:
            saved = checkpoint.restore(self.plan.method, constant(problem.state), run.state.without_outputs())
            start = loops.evaluator_at(saved).evaluate(loops.solver.region_at(saved).project(x))
            run = loops.solver.resume(vary(saved, self.axes), start, vary(run, self.axes))
        return self._ended_if_invalid(problem, run)

    def _ended_if_invalid(self, problem: ProblemData, run: Run) -> Run:
        status = first_of([(~self._is_valid(problem), Status.INVALID_BOUNDS)], run.status)
        return vary(run._replace(status=status), self.axes)

    def _first_run(self, problem: ProblemData, solver: Solver, x: Vector) -> Run:
        return solver.begin(x, self._blank_outputs())

    def _blank_outputs(self) -> Any:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), self.objective.shapes[0])

    def _is_valid(self, problem: ProblemData) -> Any:
        """Return whether the bounds leave room for x, and no L1 weight is negative."""
        return self.objective.box(problem)[1]

    def solve(self, problem: ProblemData, keep_state: bool) -> Solved:
        """Take one problem from its start to its end, as a pure program."""
        run = self.loops(problem, progress=self.plan.progress).finish(self.begin(problem))
        return self.conclude(problem, run, keep_state)

    def _result_at(self, problem: ProblemData, run: Run, point: Point) -> Result:
        return self._plain_result(problem, run, point, run.state.clearance)

    def _plain_result(self, problem: ProblemData, run: Run, point: Point, clearance: Vector) -> Result:
        """Return the fields that every solve has. The `clearance` is positive at singular bounds."""
        active = None
        if problem.l1 is not None:
            weights = constant(self.objective.data(problem).l1)
            point = point._replace(grad=least_subgradient(weights, point.x, point.grad))
        if (box := self.objective.bounds(problem)[0]) is not None:
            # Leaves of a narrower type are rounded, as they were for the objective.
            rounded = point._replace(x=self.layout.pack(self.layout.unpack(point.x)))
            region = BoxRegion(constant(box), self.eps, clearance)
            active = self.objective.data(problem).restrict(region.active(rounded))
        counts: dict[str, Any] = {"status": run.status, "nit": run.nit, "nfev": run.nfev, "nhev": run.nhev}
        return Result(
            x=point.x, fun=point.extra.value, jac=point.grad, aux=point.extra.aux, active=active, **counts
        )

    def iterate(self, problem: ProblemData, run: Run) -> Result:
        """Return what a callback sees: the current point, which need not be the best."""
        result = self._result_at(problem, run, run.state.point)
        return self._in_leaves(result, constant(self.objective.data(problem)).complete(result.x))

    def conclude(self, problem: ProblemData, run: Run, keep_state: bool) -> Solved:
        state, converged = run.state, run.status == int(Status.CONVERGED)
        result = self._result_at(problem, run, state.answer)
        tells_isolation = problem.limits.tell_isolation(self.layout.size)
        result = dataclasses.replace(
            result,
            fun=first_of([(~self._is_valid(problem), np.nan)], result.fun),
            isolated=converged & (state.pause == Pause.STRICT) if tells_isolation else None,
            _cause=run.final_cause(self.objective.is_autodiff),
            history=run.history,
            state=checkpoint.store(self.plan.method, state.without_outputs()) if keep_state else None,
        )
        diagonal = self.solver(problem, None).method.inverse_diagonal(state.method)
        if state.units is not None:
            units = state.units * vec.reciprocal(vec.max_abs(state.units))
            diagonal = diagonal * units * units
        return result, diagonal

    def conclude_early(self, problem: ProblemData, run: Run, keep_state: bool) -> Solved:
        """Conclude a run that has ended in its first stage, without the whole check."""
        return self.conclude(problem, run, keep_state)

    def present(
        self, problem: ProblemData, solved: Solved, attach: Callable[..., Any] | None = None
    ) -> Result:
        """Return the result with `x` and `jac` as lists of leaves. `attach` gives it its derivatives."""
        (result, diagonal), objective = solved, self.objective
        data, box = objective.data(problem), objective.bounds(problem)[0]
        if attach is not None or objective.has_checks:
            objective.show_to_checkify(constant(data), objective.start(problem), result.x)
        x, outputs = result.x, Outputs(result.fun, result.aux)
        if attach is not None:
            x, outputs = attach(objective, problem, result, diagonal)
        if box is not None:  # an active variable equals its bound, and so moves with it
            data = data.holding(result.active, box.side(result.active))
        method, index = self.plan.method, None
        if getattr(method, "_name", None) in RESULT_METHODS:
            index = jnp.full_like(result.status, RESULT_METHODS.index(method._name))
        result = dataclasses.replace(result, fun=outputs.value, aux=outputs.aux, _method=index)
        return self._in_leaves(result, data.complete(x))

    def _in_leaves(self, result: Result, x: Vector) -> Result:
        unpack, active = functools.partial(self.layout.unpack, as_results=True), None
        if result.active is not None:
            active = [jnp.real(leaf).astype(jnp.int32) for leaf in unpack(result.active)]
        return dataclasses.replace(result, x=unpack(x), jac=unpack(result.jac, conjugate=True), active=active)
