"""A full-batch transformation with a line search of its own: one update is one iteration of `minimize`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from .._arrays import vector as vec
from .._arrays.control import select, vary
from .._base.protocol import Point
from .._base.status import Status
from .._curvature.hessian.oracle import Oracle
from .._inputs import modes
from .._inputs.arguments import first_accepted
from .._inputs.bounds import Sides, checked_box
from .._inputs.layout import Layout
from .._inputs.objective import Data, Objective
from .._inputs.static_tree import StaticTree
from .._inputs.tracing.compiled import compiled
from .._inputs.tracing.function import Function, Source, trace
from .._solve.bounded import BoundedSolver
from .._solve.codegen.seal import sealed
from .._solve.loop import Loops
from .._solve.run import RUNNING, Run
from .._solve.solver import Solver
from .._solve.stall import MAX_RESTARTS
from . import _direction
from ._bounds import keep_inside, sides_for, updates_to
from ._setup import Setup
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


def searching(
    setup: Setup, learning_rate: Any, bounds: Any, needs_value_fn: bool
) -> optax.GradientTransformationExtraArgs:
    def init(params: Any) -> FullBatchState:
        count, grad, solver = _direction.blank(setup, bounds, params)
        with modes.relaxed():
            unknown = jnp.full((), jnp.inf, setup.layout(params).dtype)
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
            return _whole_step(setup, bounds, updates, state, params)
        if params is None or value_fn is None:
            name = "params" if params is None else "value_fn"
            raise ValueError(f"this optimiser searches along a line, so it needs {name}. Call {_CALL}")
        if not state.solver:
            return updates, state
        if len(jax.tree.leaves(grad)) != len(jax.tree.leaves(params)):  # absent, or not masked as params is
            grad = updates
        layout = setup.layout(params)
        source, data = _trace(value_fn, params, layout, _accepted_by(value_fn, extra_args), state)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        with modes.relaxed(keeps_precision=True):
            solve = compiled(_update, setup.settled(state.solver), source, layout, reusable=source.reusable)
            new: tuple[Any, FullBatchState] = solve(
                _Inputs(state, params, value, grad, rate, data, sides_for(bounds, params))
            )
        return new

    return optax.GradientTransformationExtraArgs(init, update)


def _whole_step(
    setup: Setup, bounds: Any, updates: Any, state: FullBatchState, params: Any
) -> tuple[Any, FullBatchState]:
    plain = _direction.DirectionState(state.count, state.grad, state.solver)
    direction, (count, grad, solver) = _direction.update(setup, bounds, updates, plain, params)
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


def _update(setup: Setup, source: Source, layout: Layout, inputs: _Inputs) -> Any:
    x = layout.pack(jax.tree.leaves(inputs.params))
    if inputs.sides is not None:
        x = checked_box(layout, inputs.sides)[0].project(x)
    objective = Objective.of(source, layout, inputs.data, vary(x, source.axes), "value_fn")
    objective.show_to_checkify(inputs.data, x, x)
    return sealed(lambda inputs: _iterate(setup, objective, inputs), objective)(inputs)


def _iterate(setup: Setup, objective: Objective, inputs: _Inputs) -> tuple[Any, FullBatchState]:
    layout, structure, state = objective.layout, jax.tree.structure(inputs.params), inputs.state
    x = layout.pack(jax.tree.leaves(inputs.params))
    value = jnp.asarray(jnp.nan if inputs.value is None else inputs.value)
    rate = None if inputs.rate is None else jnp.asarray(inputs.rate, layout.dtype)
    box, valid = (None, True) if inputs.sides is None else checked_box(layout, inputs.sides)
    solver = setup.solver(layout, 0 if inputs.value is None else float(jnp.finfo(value.dtype).eps), rate, box)
    run = _continued(
        setup, solver, layout, state, Point.at(x, value, layout.pack(jax.tree.leaves(inputs.grad)))
    )
    if box is not None:
        run = run._replace(status=jnp.where(valid, run.status, int(Status.INVALID_BOUNDS)))
    before, moves = run.nfev, rate is None or rate > 0

    oracle = Oracle(lambda x: objective.point(inputs.data, x)._replace(extra=None), solver.step_control.eps)
    run = Loops(solver, oracle).finish(
        vary(run, objective.source.axes),
        unfinished=lambda run: run.running & (run.nit == 0) & (moves | (run.nfev == run.before_start)),
    )
    point = run.state.point
    # A bad gradient must show in the updates, as with any optimiser, so that `apply_if_finite` can act.
    if box is None:
        step = layout.unpack(vec.where(point.finite, point.x - x, jnp.nan))
    else:
        target = vec.where(point.finite & valid, point.x, jnp.nan)
        step = updates_to(target, jax.tree.leaves(inputs.params), layout, box)
    return jax.tree.unflatten(structure, step), FullBatchState(
        count=optax.safe_increment(state.count),
        value=point.value,
        grad=jax.tree.unflatten(structure, layout.unpack(point.grad, conjugate=True)),
        nfev=run.nfev - before,
        status=run.status,
        solver=setup.store(run.state),
    )


def _continued(setup: Setup, solver: Solver, layout: Layout, state: FullBatchState, given: Point) -> Run:
    """Go on from the last update, or keep only its curvature if the loss or the parameters have changed."""
    # Some loops conjugate a complex gradient and some do not, so only our own can be trusted.
    ambiguous = any(dtype.kind == "c" for dtype in layout.dtypes)
    if ambiguous:
        given = Point.at(given.x, given.value, layout.pack(jax.tree.leaves(state.grad), conjugate=True))
    new = solver.begin(given.x)
    saved = setup.restore(state.solver, new.state)
    last, eps = saved.point, solver.step_control.eps
    given = solver.observed(saved, given)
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
    stale = ambiguous | jnp.isnan(given.value) | (~in_place & (given.value == last.value) & (state.count > 0))
    if isinstance(solver, BoundedSolver):  # the given point may be outside the box, or on a singular bound
        inside = solver.reachable(saved).project(given.x)
        unusable = ~given.finite | (vec.max_abs(inside - given.x) > 0)
        warm = warm._replace(state=warm.state._replace(point=given._replace(x=inside)))
        goes_on, stale = goes_on & ~unusable, stale | unusable
    return select(goes_on, going, select(stale, warm, solver.start_from(warm, given)))
