"""A full-batch transformation with a line search of its own: one update is one iteration of `minimize`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from .._base.status import Status
from .._drivers.loops import Loops
from .._drivers.run import RUNNING, Run
from .._drivers.solver import Solver
from .._jax import modes
from .._jax.codegen.one_operation import as_one_operation
from .._jax.compiled import compiled
from .._jax.sharding import vary
from .._linalg import select, vec, xp
from .._methods.stall import MAX_RESTARTS
from .._problem.arguments import first_accepted
from .._problem.bounds import Sides
from .._problem.evaluator import Evaluator, Point
from .._problem.layout import Layout
from .._problem.limits import Limits
from .._problem.objective import Data, Objective
from .._problem.problem import ProblemData
from .._problem.static_tree import StaticTree
from .._problem.tracing import Function, Source, trace
from . import _direction
from ._bounds import keep_inside, sides_for, updates_to
from ._l1 import penalised, unpenalised, weights_for
from ._settings import MethodSettings
from ._state import FullBatchState  # pickles of release 0.2.0 look for it here

_CALL = "update(grads, state, params, value=value, grad=grads, value_fn=loss)"


class _Inputs(NamedTuple):
    state: FullBatchState
    params: Any
    value: Any
    grad: Any
    rate: Any
    data: Data
    sides: Sides | None
    weights: list[Any] | None  # of an L1 penalty

    def as_problem(self) -> ProblemData:
        x0, (operands, constants) = jax.tree.leaves(self.params), self.data[:2]
        return ProblemData(x0, None, operands, Limits(), None, self.sides, self.weights, constants)


def searching(
    settings: MethodSettings, learning_rate: Any, bounds: Any, l1: Any, needs_value_fn: bool
) -> optax.GradientTransformationExtraArgs:
    def init(params: Any) -> FullBatchState:
        weights_for(l1, params)  # to refuse bad ones at once
        count, grad, solver = _direction.blank(settings, bounds, params)
        with modes.relaxed():
            unknown = jnp.full((), jnp.inf, settings.layout(params).dtype)
            return FullBatchState(count, unknown, grad, jnp.copy(count), count + RUNNING, solver)

    def update(
        updates: Any,
        state: FullBatchState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[Any, FullBatchState]:
        if value_fn is None and not needs_value_fn:
            return _whole_step(settings, bounds, updates, state, params)
        if params is None or value_fn is None:
            name = "params" if params is None else "value_fn"
            raise ValueError(f"this optimiser searches along a line, so it needs {name}. Call {_CALL}")
        if not state.solver:
            return updates, state
        if len(jax.tree.leaves(grad)) != len(jax.tree.leaves(params)):  # absent, or not masked as params is
            grad = updates
        layout = settings.layout(params)
        source, data = _trace(value_fn, params, layout, _accepted_by(value_fn, extra_args), state)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        with modes.relaxed(keeps_precision=True):
            solve = compiled(
                _update, settings.settled(state.solver), source, layout, reusable=source.reusable
            )
            new: tuple[Any, FullBatchState] = solve(
                _Inputs(
                    state, params, value, grad, rate, data, sides_for(bounds, params), weights_for(l1, params)
                )
            )
        return new

    return optax.GradientTransformationExtraArgs(init, update)


def _whole_step(
    settings: MethodSettings, bounds: Any, updates: Any, state: FullBatchState, params: Any
) -> tuple[Any, FullBatchState]:
    plain = _direction.DirectionState(state.count, state.grad, state.solver)
    direction, (count, grad, solver) = _direction.update(settings, bounds, updates, plain, params)
    step = jax.tree.map(jnp.negative, direction)
    if bounds is not None:
        step, _ = keep_inside(bounds).update(step, optax.EmptyState(), params)
    return step, state._replace(count=count, grad=grad, solver=solver)


def _accepted_by(function: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """Leave out the extra arguments that are meant for other links of a chain."""
    if not arguments:
        return arguments
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return arguments
    return {name: value for name, value in arguments.items() if name in parameters}


def _trace(
    value_fn: Callable[..., Any], params: Any, layout: Layout, keywords: dict[str, Any], state: FullBatchState
) -> tuple[Source, Data]:
    leaves, variables = jax.tree.leaves(params), StaticTree.of_arrays(params)

    def read(operands: list[Any], arguments: StaticTree) -> tuple[Source, Data]:
        function = Function(lambda params, keywords: value_fn(params, **keywords), variables, arguments)
        source, constants = trace(function, layout, leaves, operands, state.count)
        return source, Data(operands, constants)

    return first_accepted(read, [(keywords,)], "value_fn", "extra_args")


def _update(settings: MethodSettings, source: Source, layout: Layout, inputs: _Inputs) -> Any:
    objective = Objective(source, layout, example := inputs.as_problem(), second_order=False, name="value_fn")
    objective.show_to_checkify(inputs.data, *[objective.start(example)] * 2)
    return as_one_operation(lambda inputs: _iterate(settings, objective, inputs), objective.traced)(inputs)


def _iterate(settings: MethodSettings, objective: Objective, inputs: _Inputs) -> tuple[Any, FullBatchState]:
    layout, structure, state = objective.layout, jax.tree.structure(inputs.params), inputs.state
    x = layout.pack(jax.tree.leaves(inputs.params))
    value = jnp.asarray(jnp.nan if inputs.value is None else inputs.value)
    rate = None if inputs.rate is None else jnp.asarray(inputs.rate, layout.dtype)
    data, (box, valid) = objective.data(inputs.as_problem()), objective.box(inputs.as_problem())
    eps = 0 if inputs.value is None else float(jnp.finfo(value.dtype).eps)
    solver = settings.solver(layout, eps, rate, box).with_l1(data.l1)
    given = Point.at(x, value, layout.pack(jax.tree.leaves(inputs.grad)))
    run = _continued(settings, solver, layout, state, given, data.l1)
    if box is not None:
        run = run._replace(status=jnp.where(valid, run.status, int(Status.INVALID_BOUNDS)))
    before, moves = run.nfev, rate is None or rate > 0

    evaluator = Evaluator(lambda x: objective.evaluator(data).evaluate(x)._replace(extra=None), solver.eps)
    run = Loops(solver, evaluator).finish(
        vary(run, objective.source.axes),
        unfinished=lambda run: run.running & (run.nit == 0) & (moves | run.starting),
    )
    point = run.state.point
    loss = unpenalised(point, data.l1)
    # A bad gradient must show in the updates, as with any optimiser, so that `apply_if_finite` can act.
    if box is None:
        step = layout.unpack(xp.where(point.finite, point.x - x, jnp.nan))
    else:
        target = xp.where(point.finite & valid, point.x, jnp.nan)
        step = updates_to(target, jax.tree.leaves(inputs.params), layout, box)
    return jax.tree.unflatten(structure, step), FullBatchState(
        count=optax.safe_increment(state.count),
        value=loss.value,
        grad=jax.tree.unflatten(structure, layout.unpack(loss.grad, conjugate=True)),
        nfev=run.nfev - before,
        status=run.status,
        solver=settings.store(run.state),
    )


def _continued(
    settings: MethodSettings,
    solver: Solver,
    layout: Layout,
    state: FullBatchState,
    given: Point,
    weights: Any,
) -> Run:
    """Go on from the last update, or keep only its curvature if the loss or the parameters have changed."""
    # Some loops conjugate a complex gradient and some do not, so only our own can be trusted.
    ambiguous = any(dtype.kind == "c" for dtype in layout.dtypes)
    if ambiguous:
        given = Point.at(given.x, given.value, layout.pack(jax.tree.leaves(state.grad), conjugate=True))
    loss, given = given.value, penalised(given, weights)
    new = solver.begin(given.x)
    saved = settings.restore(state.solver, new.state)
    last, eps = saved.point, solver.eps
    given = solver.region.at(saved.clearance).observed(given)
    saved = saved._replace(point=given)
    # Adding an update rounds at the scale of the old parameters, which the stored direction bounds.
    reach = given.x_max + vec.max_abs(solver.method.propose(saved.method, given)[0] - given.x)
    in_place = vec.max_abs(given.x - last.x) <= 4 * eps * reach
    same_loss = abs(given.value - last.value) <= saved.rounding.threshold(last.value, last.value, eps).noise
    goes_on = (state.count > 0) & in_place & same_loss
    ended = (saved.stall.restarts >= MAX_RESTARTS) | (given.grad_max == 0)
    going = new._replace(state=saved, nfev=new.nfev + 1, status=jnp.where(ended, state.status, RUNNING))

    warm = new._replace(state=new.state._replace(point=given, method=saved.method, clearance=saved.clearance))
    # If a later transformation changed the step, a value cached in the state belongs to another point.
    cached = last.value if weights is None else state.value
    stale = ambiguous | jnp.isnan(loss) | (~in_place & (loss == cached) & (state.count > 0))
    if saved.clearance is not None:  # the given point may be outside the box, or on a singular bound
        inside = solver.region_at(saved).project(given.x)
        unusable = ~given.finite | (vec.max_abs(inside - given.x) > 0)
        warm = warm._replace(state=warm.state._replace(point=given._replace(x=inside)))
        goes_on, stale = goes_on & ~unusable, stale | unusable
    return select(goes_on, going, select(stale, warm, solver.start_from(warm, given)))
