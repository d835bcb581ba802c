"""The quasi-Newton direction alone, for a step that optax chooses. It takes the place of `scale_by_lbfgs`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._arrays import vector as vec
from .._arrays.box import Box
from .._base.protocol import Point, StepDecision
from .._curvature import two_metric
from .._inputs import modes
from .._inputs.bounds import Sides, checked_box
from .._inputs.layout import Layout
from .._inputs.tracing.compiled import compiled
from .._methods.aitken import AitkenState
from .._solve.codegen.seal import sealed
from ._bounds import sides_for
from ._setup import Setup


class DirectionState(NamedTuple):
    """It has no `value` or `grad`, since `optax.tree.get` must find the line search's."""

    count: Array  # type: ignore[assignment]  # optax's name, though tuples have a `count`
    last_grad: Any
    solver: dict[str, Array]


def scale_by_direction(setup: Setup, bounds: Any) -> optax.GradientTransformation:
    return optax.GradientTransformation(
        functools.partial(blank, setup, bounds), functools.partial(update, setup, bounds)
    )


def blank(setup: Setup, bounds: Any, params: Any) -> DirectionState:
    layout = setup.layout(params)
    if not layout.size:
        return DirectionState(jnp.zeros((), jnp.int32), jax.tree.map(jnp.zeros_like, params), {})
    with modes.relaxed():
        box = _box(layout, sides_for(bounds, params))
        run = setup.settled().solver(layout, box=box).begin(layout.pack(jax.tree.leaves(params)))
        grad = jax.tree.unflatten(jax.tree.structure(params), layout.unpack(run.state.point.grad))
        # A buffer that appears twice cannot be donated.
        state: DirectionState = jax.tree.map(jnp.copy, DirectionState(run.nit, grad, setup.store(run.state)))
    return state


def update(
    setup: Setup, bounds: Any, updates: Any, state: DirectionState, params: Any = None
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
            (updates, state, params, sides_for(bounds, params))
        )
    return new


def _box(layout: Layout, sides: Sides | None) -> Box | None:
    return None if sides is None else checked_box(layout, sides)[0]


def _update(setup: Setup, inputs: Any) -> Any:
    return sealed(lambda inputs: _learn_and_aim(setup, *inputs))(inputs)


def _learn_and_aim(
    setup: Setup, updates: Any, state: DirectionState, params: Any, sides: Sides | None
) -> tuple[Any, DirectionState]:
    layout, structure = setup.layout(params), jax.tree.structure(params)
    box, x = _box(layout, sides), layout.pack(jax.tree.leaves(params))
    solver = setup.solver(layout, box=box)
    saved = setup.restore(state.solver, solver.begin(x).state)
    last = saved.point._replace(grad=layout.pack(jax.tree.leaves(state.last_grad)))
    point = Point.at(x, last.value, layout.pack(jax.tree.leaves(updates)))

    whole_grad = point.grad
    if box is not None:  # a pair leaves out the variables that bounds hold
        held = box.holds(x, point.grad)
        point = Point.at(x, last.value, vec.where(held, 0, point.grad))
        last = last._replace(
            x=vec.where(held, x, last.x), grad=vec.where(held, 0, vec.finite_part(last.grad))
        )

    # Only the slopes are known. Infinite noise keeps the model from using f.
    before, after = vec.totals(last.grad * (x - last.x), point.grad * (x - last.x))
    learn = (state.count > 0) & point.finite & (after > before)
    model: Any = solver.method.curvature  # type: ignore[attr-defined]
    descent = saved.method.descent if isinstance(saved.method, AitkenState) else saved.method
    decision = StepDecision(learn, learn, learn, ~learn, before, after)
    curvature = model.update(descent.curvature, last, point, decision, jnp.inf)
    model = model if box is None else two_metric.within(model, box.steps_from(x), overshoots=True)
    curvature, downhill = model.direction(curvature, point, jnp.int32(1), point.grad)
    # No search may follow, so until there is curvature to go by, the step is optax's: −g, at most 1 long.
    first = point.grad / jnp.maximum(vec.norm(point.grad), 1) if setup.scaled else point.grad
    direction = vec.where(curvature.fresh, first, -downhill)

    descent = descent._replace(curvature=curvature)
    method = saved.method._replace(descent=descent) if isinstance(saved.method, AitkenState) else descent
    stored = setup.store(saved._replace(point=point, method=method))
    new = DirectionState(
        optax.safe_increment(state.count), jax.tree.unflatten(structure, layout.unpack(whole_grad)), stored
    )
    return jax.tree.unflatten(structure, layout.unpack(direction)), new
