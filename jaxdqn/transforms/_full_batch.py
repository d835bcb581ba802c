"""The line-search methods as optax transformations: one update is one iteration of `minimize`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .. import _vector as vec
from .._control import select
from .._door import checkpoint
from .._door.compiled import compiled
from .._door.layout import Layout
from .._door.skeleton import Skeleton, split_operands
from .._driver.limits import Limits
from .._driver.loop import Loops
from .._driver.referee import Referee
from .._driver.run import RUNNING, Run, State
from .._driver.solver import Solver
from .._driver.stall import MAX_RESTARTS
from .._hessian.oracle import Oracle
from .._methods.options import AADQN, DiagonalLBFGS, Options, build
from .._protocol import Point
from .._vector import Vector
from ..linesearch._rule import StepRule

_CALL = "update(grads, state, params, value=value, grad=grads, value_fn=loss)"


class FullBatchState(NamedTuple):
    """The state of `aadqn` and `diagonal_lbfgs`. `optax.tree.get` finds its fields by name.

    Attributes:
        count: updates so far.
        value: the loss at the new parameters.
        grad: its gradient there.
        nfev: evaluations of `value_fn` in the last update.
        status: `Status.RUNNING`, or why the last update could not move.
        solver: the method's state, as a flat dict of arrays.
    """

    count: Array  # type: ignore[assignment]  # optax's name, though tuples have a `count`
    value: Array
    grad: Any
    nfev: Array
    status: Array
    solver: dict[str, Array]


def aadqn(*, linesearch: StepRule | None = None) -> optax.GradientTransformationExtraArgs:
    """`jaxdqn.AADQN` for a full-batch loop, called exactly as `optax.lbfgs` is.

    Args:
        linesearch: a step rule from `jaxdqn.linesearch`; None for the method's own.
    """
    return _transformation(AADQN(**_given(linesearch=linesearch)))


def diagonal_lbfgs(
    *, memory_size: int | None = None, linesearch: StepRule | None = None
) -> optax.GradientTransformationExtraArgs:
    """`jaxdqn.DiagonalLBFGS` for a full-batch loop, called exactly as `optax.lbfgs` is.

    Args:
        memory_size: how many steps it remembers; None for the method's own.
        linesearch: a step rule from `jaxdqn.linesearch`; None for the method's own.

    Example:
        >>> import jax.numpy as jnp, optax, jaxdqn
        >>> def loss(w):
        ...     return jnp.sum((w - 2) ** 2)
        >>> optimiser, w = jaxdqn.transforms.diagonal_lbfgs(), jnp.zeros(2)
        >>> state = optimiser.init(w)
        >>> for _ in range(5):
        ...     value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        ...     updates, state = optimiser.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        ...     w = optax.apply_updates(w, updates)
        >>> w.round(3).tolist()
        [2.0, 2.0]
    """
    return _transformation(DiagonalLBFGS(**_given(memory=memory_size, linesearch=linesearch)))


def _given(**options: Any) -> dict[str, Any]:
    """The defaults are None because `optax.inject_hyperparams` would trace a number."""
    return {name: value for name, value in options.items() if value is not None}


def _transformation(options: Options) -> optax.GradientTransformationExtraArgs:
    def init(params: Any) -> FullBatchState:
        layout = _layout(params)
        run = _solver(options, layout, params).begin(layout.pack(jax.tree.leaves(params)))
        grad = layout.unpack(run.state.point.grad)
        state = FullBatchState(
            count=run.nit,
            value=jnp.full((), jnp.inf, layout.dtype),
            grad=jax.tree.unflatten(jax.tree.structure(params), grad),
            nfev=run.nfev,
            status=run.status,
            solver=checkpoint.store_for_optax(options._name, _without_gradient(run.state)),
        )
        return jax.tree.map(jnp.copy, state)  # a buffer that appears twice cannot be donated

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
        for name, given in (("params", params), ("value_fn", value_fn)):
            if given is None:
                raise ValueError(f"this optimiser searches along a line, so it needs {name}. Call {_CALL}")
        if len(jax.tree.leaves(grad)) != len(jax.tree.leaves(params)):  # absent, or not masked as params is
            grad = updates
        operands, call = split_operands((value_fn, _accepted_by(value_fn, extra_args)))
        new: tuple[Any, FullBatchState] = compiled(_update, call, options, call)(
            state, params, value, grad, operands
        )
        return new

    return optax.GradientTransformationExtraArgs(init, update)


def _accepted_by(function: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """Leave out the extra arguments that are meant for other links of a chain."""
    if not arguments:
        return arguments
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return arguments
    return {name: value for name, value in arguments.items() if name in parameters}


def _layout(params: Any) -> Layout:
    leaves = jax.tree.leaves(params)
    if not any(jnp.size(leaf) for leaf in leaves):
        raise ValueError(f"params must hold at least one number; got {params!r}")
    return Layout.of(leaves, keep_large_apart=True)


def _solver(options: Options, layout: Layout, params: Any, eps: float = 0) -> Solver:
    method = build(options, jax.eval_shape(layout.pack, jax.tree.leaves(params)), default_test=False)
    return Solver(Referee(method, Limits(gtol=0.0).checked(), max(eps, layout.eps)))


def _without_gradient(state: State) -> State:
    return state._replace(point=state.point._replace(grad=None))


def _update(
    options: Options,
    call: Skeleton,
    state: FullBatchState,
    params: Any,
    value: Any,
    grad: Any,
    operands: list[Array],
) -> tuple[Any, FullBatchState]:
    layout, structure = _layout(params), jax.tree.structure(params)
    value_fn, extra_args = call.fill(operands)

    def evaluate(x: Vector) -> Point:
        value, grad = jax.value_and_grad(value_fn)(
            jax.tree.unflatten(structure, layout.unpack(x)), **extra_args
        )
        return Point.at(x, value, layout.pack(jax.tree.leaves(grad), conjugate=True))

    x = layout.pack(jax.tree.leaves(params))
    solver = _solver(
        options, layout, params, 0 if value is None else float(jnp.finfo(jnp.result_type(value)).eps)
    )
    given = Point.at(
        x, jnp.nan if value is None else value, layout.pack(jax.tree.leaves(grad), conjugate=True)
    )
    run = _continued(solver, options, state, given)
    before = run.nfev
    loops = Loops(solver, Oracle(evaluate, solver.referee.eps))
    run = loops.finish(run, unfinished=lambda run: run.running & (run.nit == 0))

    point = run.state.point
    # A bad gradient must show in the updates, as with any optimiser, so that `apply_if_finite` can act.
    step = vec.where(point.finite, point.x - x, jnp.nan)
    return jax.tree.unflatten(structure, layout.unpack(step)), FullBatchState(
        count=optax.safe_increment(state.count),
        value=point.value,
        grad=jax.tree.unflatten(structure, layout.unpack(point.grad, conjugate=True)),
        nfev=run.nfev - before,
        status=run.status,
        solver=checkpoint.store_for_optax(options._name, _without_gradient(run.state)),
    )


def _continued(solver: Solver, options: Options, state: FullBatchState, given: Point) -> Run:
    """Go on from the last update, or keep only its curvature if the loss or the parameters have changed."""
    new = solver.begin(given.x)
    saved = checkpoint.restore(options._name, state.solver, _without_gradient(new.state))
    last, eps = saved.point, solver.referee.eps
    saved = saved._replace(point=given)
    # Adding an update rounds at the scale of the old parameters, which the stored direction bounds.
    reach = given.x_max + vec.max_abs(solver.method.propose(saved.method, given)[0] - given.x)
    in_place = vec.max_abs(given.x - last.x) <= 4 * eps * reach
    same_loss = abs(given.value - last.value) <= saved.rounding.bar(last.value, last.value, eps).noise
    goes_on = (state.count > 0) & in_place & same_loss
    ended = (saved.stall.restarts >= MAX_RESTARTS) | (given.grad_max == 0)
    going = new._replace(state=saved, nfev=new.nfev + 1, status=jnp.where(ended, state.status, RUNNING))

    warm = new._replace(state=new.state._replace(point=given, method=saved.method))
    # If a later transformation changed the step, a value cached in the state belongs to another point.
    stale = jnp.isnan(given.value) | (~in_place & (given.value == last.value) & (state.count > 0))
    return select(goes_on, going, select(stale, warm, solver.start_from(warm, given)))
