"""One solve, from a checked request to its result. Single solves and batches share these steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import vector as vec
from .._arrays.control import vary
from .._arrays.vector import Vector
from .._base.status import Status
from .._curvature.hessian.dense import LARGEST_DENSE
from .._curvature.hessian.oracle import Oracle, Product
from .._inputs import second_derivatives
from .._inputs.objective import Data, Objective
from .._inputs.problem import Plan, ProblemData
from .._inputs.tracing.function import Outputs
from .._inputs.tracing.jaxprs import work
from .._methods.options import build
from . import checkpoint, implicit, watch
from .check.schedule import Pause
from .history import History
from .loop import Loops, Watcher
from .result import Result
from .run import Run, State
from .solver import Solver
from .step_control import StepControl

# A GPU does so many operations in about the time that it takes to launch a trip's kernels. Up to there, a few
# trips beyond the end of a solve cost less than asking the host after each whether to go on.
_LAUNCH_BOUND_WORK = 10**8
_TRIPS_PER_TEST = 4


class Outcome(NamedTuple):
    """What is kept of a finished run."""

    x: Vector
    grad: Vector
    outputs: Outputs
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    pause: Array
    history: History | None
    state: dict[str, Array] | None
    inverse_diagonal: Vector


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
                lambda x: self.objective(data, x)[1], x, self.objective.has_users_rules(data, x)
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

    def data(self, problem: ProblemData) -> Data:
        if problem.mask is None:
            return Data(problem.operands, problem.constants)
        mask = self.layout.pack_mask(problem.mask)
        return Data(problem.operands, problem.constants, mask, self.layout.pack(problem.x0))

    def _start(self, problem: ProblemData) -> Vector:
        return vary(lax.stop_gradient(self.data(problem).restrict(self.layout.pack(problem.x0))), self.axes)

    def _step_control(self, problem: ProblemData) -> StepControl:
        method = build(
            self.options, jax.eval_shape(self.layout.pack, problem.x0), problem.limits.gtol is None
        )
        return StepControl(method, problem.limits, self.eps)

    def solver(self, problem: ProblemData) -> Solver:
        has_units = problem.limits.gtol is None or problem.state is not None
        fill = jnp.nan if self.plan.history_shows_nan else 0
        return Solver(
            self._step_control(constant(problem)),
            self.plan.norm,
            self.plan.history_length,
            has_units,
            fill,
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
        )

    def loops(self, problem: ProblemData, progress: bool) -> Loops:
        cheap = work(self.objective.equations) + 100 * self.layout.size <= _LAUNCH_BOUND_WORK
        trips = None if self.has_effects or self.axes else _TRIPS_PER_TEST if cheap else 1
        return Loops(self.solver(problem), self.oracle(problem), self.watcher(problem, progress), trips)

    def begin(self, problem: ProblemData) -> Run:
        solver, x = self.solver(problem), self._start(problem)
        run = solver.begin(x, self.objective.blank_outputs())
        if problem.state is not None:
            saved = checkpoint.restore(self.options, constant(problem.state), _without_outputs(run.state))
            run = solver.resume(
                vary(saved, self.axes), self.oracle(problem).evaluate(x), vary(run, self.axes)
            )
        return vary(run, self.axes)

    def watcher(self, problem: ProblemData, progress: bool) -> Watcher | None:
        data = constant(self.data(problem))

        def iterate(run: Run) -> Result:
            point = run.state.point
            x, jac = (
                self.layout.unpack(data.complete(point.x)),
                self.layout.unpack(point.grad, conjugate=True),
            )
            return Result(
                x=x,
                fun=point.extra.value,
                jac=jac,
                aux=point.extra.aux,
                status=run.status,
                nit=run.nit,
                nfev=run.nfev,
                nhev=run.nhev,
            )

        return watch.watcher(self.plan.listener, problem.ticket, self.solver(problem), iterate, progress)

    def outcome(self, problem: ProblemData, run: Run, keep_state: bool) -> Outcome:
        answer = run.state.answer
        state = checkpoint.store(self.options, _without_outputs(run.state)) if keep_state else None
        diagonal = self._step_control(problem).method.inverse_diagonal(run.state.method)
        if run.state.units is not None:
            units = run.state.units * vec.reciprocal(vec.max_abs(run.state.units))
            diagonal = diagonal * units * units
        counts = run.nit, run.nfev, run.nhev
        return Outcome(
            answer.x,
            answer.grad,
            answer.extra,
            run.status,
            *counts,
            run.state.pause,
            run.history,
            state,
            diagonal,
        )

    def present(self, problem: ProblemData, outcome: Outcome) -> Result:
        """Return the result, with `x` and `jac` as lists of leaves, and with its derivatives attached."""
        data = self.data(problem)
        self.objective.show_to_checkify(constant(data), self._start(problem), outcome.x)
        hints = implicit.Hints(outcome.status, outcome.inverse_diagonal, self._start(problem))
        x, outputs = implicit.attach(self.objective, outcome.x, outcome.outputs, data, hints)
        converged = outcome.status == int(Status.CONVERGED)
        measured = problem.limits.tell_isolation(self.layout.size)
        return Result(
            x=self.layout.unpack(data.complete(x)),
            fun=outputs.value,
            jac=self.layout.unpack(outcome.grad, conjugate=True),
            aux=outputs.aux,
            status=outcome.status,
            nit=outcome.nit,
            nfev=outcome.nfev,
            nhev=outcome.nhev,
            isolated=converged & (outcome.pause == Pause.STRICT) if measured else None,
            _flat=converged & (outcome.pause == Pause.FLAT),
            history=outcome.history,
            state=outcome.state,
        )

    def finish(self, problem: ProblemData, progress: bool) -> Run:
        return self.loops(problem, progress).finish(self.begin(problem))


def constant(tree: Any) -> Any:
    """The loop is never differentiated: `_implicit` gives the derivatives of its result."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, Array) else leaf, tree)


def _without_outputs(state: State) -> State:
    best = None if state.best is None else state.best._replace(extra=None)
    return state._replace(point=state.point._replace(extra=None), best=best)
