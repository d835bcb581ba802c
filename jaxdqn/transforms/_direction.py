"""The quasi-Newton direction alone, for a step that optax chooses. It takes the place of `scale_by_lbfgs`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._arrays import vector as vec
from .._base.protocol import Point, StepDecision
from .._inputs import modes
from .._inputs.tracing.compiled import compiled
from .._methods.aitken import AitkenState
from .._solve.codegen.seal import sealed
from ._setup import Setup, layout_of


class DirectionState(NamedTuple):
    """It has no `value` or `grad`, since `optax.tree.get` must find the line search's."""

    count: Array  # type: ignore[assignment]  # optax's name, though tuples have a `count`
    last_grad: Any
    solver: dict[str, Array]


def scale_by_direction(setup: Setup) -> optax.GradientTransformation:
    return optax.GradientTransformation(functools.partial(blank, setup), functools.partial(update, setup))


def blank(setup: Setup, params: Any) -> DirectionState:
    layout = layout_of(params)
    if not layout.size:
        return DirectionState(jnp.zeros((), jnp.int32), jax.tree.map(jnp.zeros_like, params), {})
    with modes.relaxed():
        run = setup.settled().solver(layout).begin(layout.pack(jax.tree.leaves(params)))
        grad = jax.tree.unflatten(jax.tree.structure(params), layout.unpack(run.state.point.grad))
        # A buffer that appears twice cannot be donated.
        state: DirectionState = jax.tree.map(jnp.copy, DirectionState(run.nit, grad, setup.store(run.state)))
    return state


def update(
    setup: Setup, updates: Any, state: DirectionState, params: Any = None
) -> tuple[Any, DirectionState]:
    """Return B⁻¹g. As everywhere in optax, `updates` is the conjugate of JAX's gradient."""
    if params is None:
        raise ValueError(
            "this optimiser learns from its steps, so it needs params. Call update(grads, state, params)"
        )
    if not state.solver:
        return updates, state
    with modes.relaxed():
        new: tuple[Any, DirectionState] = compiled(_update, setup.settled(state.solver))(
            (updates, state, params)
        )
    return new


def _update(setup: Setup, inputs: Any) -> Any:
    return sealed(lambda inputs: _learn_and_aim(setup, *inputs))(inputs)


def _learn_and_aim(
    setup: Setup, updates: Any, state: DirectionState, params: Any
) -> tuple[Any, DirectionState]:
    layout, structure = layout_of(params), jax.tree.structure(params)
    solver, x = setup.solver(layout), layout.pack(jax.tree.leaves(params))
    saved = setup.restore(state.solver, solver.begin(x).state)
    last = saved.point._replace(grad=layout.pack(jax.tree.leaves(state.last_grad)))
    point = Point.at(x, last.value, layout.pack(jax.tree.leaves(updates)))

    # Only the slopes are known. Infinite noise keeps the model from using f.
    before, after = vec.totals(last.grad * (x - last.x), point.grad * (x - last.x))
    learn = (state.count > 0) & point.finite & (after > before)
    model: Any = solver.method.curvature  # type: ignore[attr-defined]
    descent = saved.method.descent if isinstance(saved.method, AitkenState) else saved.method
    decision = StepDecision(learn, learn, learn, ~learn, before, after)
    curvature = model.update(descent.curvature, last, point, decision, jnp.inf)
    curvature, downhill = model.direction(curvature, point, jnp.int32(1), point.grad)
    # No search may follow, so until there is curvature to go by, the step is optax's: −g, at most 1 long.
    first = point.grad / jnp.maximum(vec.norm(point.grad), 1) if setup.scaled else point.grad
    direction = vec.where(curvature.fresh, first, -downhill)

    descent = descent._replace(curvature=curvature)
    method = saved.method._replace(descent=descent) if isinstance(saved.method, AitkenState) else descent
    stored = setup.store(saved._replace(point=point, method=method))
    new = DirectionState(
        optax.safe_increment(state.count), jax.tree.unflatten(structure, layout.unpack(point.grad)), stored
    )
    return jax.tree.unflatten(structure, layout.unpack(direction)), new
