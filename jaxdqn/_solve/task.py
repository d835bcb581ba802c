"""One solve, from a checked request to its result. Single solves and batches share these steps."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import vector as vec
from .._arrays.box import Box
from .._arrays.control import on_one_device, vary
from .._arrays.vector import Vector
from .._base import release
from .._base.protocol import Point
from .._base.status import Status
from .._curvature.hessian.dense import LARGEST_DENSE
from .._curvature.hessian.oracle import Oracle, Product
from .._inputs import second_derivatives
from .._inputs.bounds import checked_box
from .._inputs.objective import Data, Objective
from .._inputs.problem import Plan, ProblemData
from .._inputs.tracing.function import Outputs
from .._inputs.tracing.jaxprs import LOOP_TRIPS, work
from .._methods.options import METHOD_NAMES, Options
from . import causes, checkpoint, watch
from .bounded import BoundedSolver
from .build import build_solver
from .check.schedule import Pause
from .implicit.rule import Hints, attach, holding_active
from .loop import Loops, Watcher
from .result import Result
from .run import Run, State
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

    def __init__(self, plan: Plan, example: ProblemData) -> None:
        self.plan, self.options, self.layout, self.axes = plan, plan.method, plan.layout, plan.source.axes
        data, x = constant(self.data(example)), self._start(example)
        self.objective = Objective.of(plan.source, plan.layout, data, x)
        self.eps = self.objective.eps
        self.twice_differentiable = (
            self._wants_second_derivatives(example)
            and not plan.source.first_order
            and not second_derivatives.calls_host(self.objective.equations)
            and second_derivatives.is_differentiable(
                lambda x: self.objective(data, x)[1], x, self.objective.has_users_rules
            )
        )

    def _wants_second_derivatives(self, example: ProblemData) -> bool:
        return example.limits.gtol is None

    @property
    def is_watched(self) -> bool:
        return self.plan.progress or self.plan.listener is not None

    @property
    def has_effects(self) -> bool:
        return self.is_watched or self.objective.has_effects

    @property
    def allows_lanes_last(self) -> bool:
        return release.is_tested() and on_one_device() and not self.has_effects

    @property
    def work_per_trip(self) -> float:
        """An estimate of the arithmetic in one trip of one problem."""
        return work(self.objective.equations, LOOP_TRIPS) + _WORK_PER_VARIABLE * self.layout.size

    def data(self, problem: ProblemData) -> Data:
        if problem.mask is None:
            return Data(problem.operands, problem.constants)
        mask = self.layout.pack_mask(problem.mask)
        return Data(problem.operands, problem.constants, mask, self.layout.pack(problem.x0))

    def _start(self, problem: ProblemData) -> Vector:
        x = self.data(problem).restrict(self.layout.pack(problem.x0))
        if problem.bounds is not None:
            x = self._box(problem)[0].project(x)
        return vary(lax.stop_gradient(x), self.axes)

    def _box(self, problem: ProblemData) -> tuple[Box, Array]:
        return checked_box(self.layout, problem.bounds, self.data(problem).mask)

    def given_point(self, problem: ProblemData) -> tuple[Vector, Array]:
        """Return x0 as a solve would begin with it, and whether it lay within valid bounds."""
        x = self._start(problem)
        if problem.bounds is None:
            return x, jnp.bool_(True)
        given = self.data(problem).restrict(self.layout.pack(problem.x0))
        return x, self._box(problem)[1] & ~vec.any_true(abs(given - x) > 0)

    def solver(self, problem: ProblemData) -> Solver:
        box = None if problem.bounds is None else vary(constant(self._box(problem)[0]), self.axes)
        solver = build_solver(self.options, self.layout, constant(problem.limits), self.eps, box)
        return self._reporting(solver, solver.has_units or problem.state is not None)

    def _reporting(self, solver: Solver, has_units: bool) -> Solver:
        return dataclasses.replace(
            solver,
            norm=self.plan.norm,
            has_units=has_units,
            history_length=self.plan.history_length,
            history_fill=jnp.nan if self.plan.history_shows_nan else 0,
        )

    def oracle(self, problem: ProblemData) -> Oracle:
        data = constant(self.data(problem))
        at_once = second_derivatives.products_at_once(self.objective.equations)

        def gradient(x: Vector) -> Vector:
            return self.objective.as_call(data, x)[1]

        def linearize(x: Vector) -> Product:
            if self.layout.size <= min(at_once, LARGEST_DENSE):  # one call, so there is nothing to keep
                return lambda direction: jax.jvp(gradient, (x,), (direction,))[1]
            return jax.linearize(gradient, x)[1]

        return Oracle(
            lambda x: self.objective.point(data, x),
            self.eps,
            linearize=linearize if self.twice_differentiable else None,
            mask=data.mask,
            products_at_once=at_once,
            box=None if problem.bounds is None else constant(self._box(problem)[0]),
            is_autodiff=self.objective.is_autodiff,
            product_eps=self.objective.product_eps,
        )

    def loops(self, problem: ProblemData, progress: bool) -> Loops:
        cheap = work(self.objective.equations) + _WORK_PER_VARIABLE * self.layout.size <= _LAUNCH_BOUND_WORK
        trips = None if self.has_effects or self.axes else _TRIPS_PER_TEST if cheap else 1
        return Loops(self.solver(problem), self.oracle(problem), self.watcher(problem, progress), trips)

    def begin(self, problem: ProblemData) -> Run:
        solver, x = self.solver(problem), self._start(problem)
        run = solver.begin(x, self.objective.blank_outputs())
        if problem.state is not None:
            saved = checkpoint.restore(self.options, constant(problem.state), _without_outputs(run.state))
            if isinstance(solver, BoundedSolver):
                x = solver.reachable(saved).project(x)
            run = solver.resume(
                vary(saved, self.axes), self.oracle(problem).evaluate(x), vary(run, self.axes)
            )
        if problem.bounds is not None:
            status = jnp.where(self._box(problem)[1], run.status, int(Status.INVALID_BOUNDS))
            run = run._replace(status=status)
        return vary(run, self.axes)

    def watcher(self, problem: ProblemData, progress: bool) -> Watcher | None:
        data = constant(self.data(problem))

        def iterate(run: Run) -> Result:
            result = _result_at(run, run.state.point)
            x, jac = (
                self.layout.unpack(data.complete(result.x)),
                self.layout.unpack(result.jac, conjugate=True),
            )
            if problem.bounds is not None:
                result = dataclasses.replace(
                    result, active=self._as_marks(self._active(problem, run, run.state.point))
                )
            return dataclasses.replace(result, x=x, jac=jac)

        return watch.watcher(self.plan.listener, problem.ticket, self.solver(problem), iterate, progress)

    def _active(self, problem: ProblemData, run: Run, point: Point) -> Vector:
        rounded = point._replace(x=self.layout.pack(self.layout.unpack(point.x)))  # as the objective saw it
        return self.data(problem).restrict(self.solver(problem).active(run.state, rounded))

    def _as_marks(self, active: Vector) -> list[Array]:
        return [jnp.real(leaf).astype(jnp.int32) for leaf in self.layout.unpack(active, as_results=True)]

    def conclude(self, problem: ProblemData, run: Run, keep_state: bool) -> Solved:
        state, converged = run.state, run.status == int(Status.CONVERGED)
        measured = problem.limits.tell_isolation(self.layout.size)
        result = dataclasses.replace(
            _result_at(run, state.answer),
            isolated=converged & (state.pause == Pause.STRICT) if measured else None,
            _cause=causes.final(run, self.objective.is_autodiff),
            history=run.history,
            state=checkpoint.store(self.options, _without_outputs(state)) if keep_state else None,
        )
        if problem.bounds is not None:
            value = jnp.where(run.status == int(Status.INVALID_BOUNDS), jnp.nan, result.fun)
            result = dataclasses.replace(result, fun=value, active=self._active(problem, run, state.answer))
        diagonal = self.solver(problem).method.inverse_diagonal(state.method)
        if state.units is not None:
            units = state.units * vec.reciprocal(vec.max_abs(state.units))
            diagonal = diagonal * units * units
        return result, diagonal

    def present(self, problem: ProblemData, solved: Solved) -> Result:
        """Return the result, with `x` and `jac` as lists of leaves, and with its derivatives attached."""
        (result, diagonal), data, start = solved, self.data(problem), self._start(problem)
        self.objective.show_to_checkify(constant(data), start, result.x)
        hints = Hints(result.status, diagonal, start)
        x, seen = result.x, data
        if problem.bounds is not None:
            box = self._box(problem)[0]
            data, seen = holding_active(data, box, result.active, result.x, result.jac, self.eps)
            x, hints = data.restrict(x), hints._replace(box=constant(box))
            result = dataclasses.replace(result, active=self._as_marks(result.active))
        x, outputs = attach(self.objective, x, Outputs(result.fun, result.aux), seen, hints)
        return dataclasses.replace(
            result,
            x=self.layout.unpack(data.complete(x), as_results=True),
            jac=self.layout.unpack(result.jac, conjugate=True, as_results=True),
            fun=outputs.value,
            aux=outputs.aux,
            _method=self._method_index(result.status),
        )

    def _method_index(self, like: Array) -> Array | None:
        if not isinstance(self.options, Options):  # a method for one variable
            return None
        return jnp.full_like(like, METHOD_NAMES.index(self.options._name))

    def finish(self, problem: ProblemData, progress: bool) -> Run:
        return self.loops(problem, progress).finish(self.begin(problem))


def _result_at(run: Run, point: Point) -> Result:
    counts: dict[str, Any] = {"nit": run.nit, "nfev": run.nfev, "nhev": run.nhev}
    return Result(
        x=point.x, fun=point.extra.value, jac=point.grad, aux=point.extra.aux, status=run.status, **counts
    )


def constant(tree: Any) -> Any:
    """The loop is never differentiated: `implicit` gives the derivatives of its result."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, Array) else leaf, tree)


def _without_outputs(state: State) -> State:
    best = None if state.best is None else state.best._replace(extra=None)
    return state._replace(point=state.point._replace(extra=None), best=best)
