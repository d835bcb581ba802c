"""The quasi-Newton direction alone, for a step that optax chooses. It takes the place of `scale_by_lbfgs`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from .._jax import modes
from .._jax.codegen.one_operation import as_one_operation
from .._jax.compiled import compiled
from .._linalg import Box, vec, xp
from .._methods.aitken import AitkenState
from .._methods.protocol import StepDecision
from .._problem.bounds import Sides, checked_box
from .._problem.evaluator import Point
from .._problem.layout import Layout
from .._problem.regions import bent_into
from ._bounds import sides_for
from ._settings import MethodSettings


class DirectionState(NamedTuple):
    """It has no `value` or `grad`, since `optax.tree.get` must find the line search's."""

    count: Array  # type: ignore[assignment]  # optax's name, though tuples have a `count`
    last_grad: Any
    solver: dict[str, Array]


def scale_by_direction(settings: MethodSettings, bounds: Any) -> optax.GradientTransformation:
    return optax.GradientTransformation(
        functools.partial(blank, settings, bounds), functools.partial(update, settings, bounds)
    )


def blank(settings: MethodSettings, bounds: Any, params: Any) -> DirectionState:
    layout = settings.layout(params)
    if not layout.size:
        return DirectionState(jnp.zeros((), jnp.int32), jax.tree.map(jnp.zeros_like, params), {})
    with modes.relaxed():
        box = _box(layout, sides_for(bounds, params))
        run = settings.settled().solver(layout, box=box).begin(layout.pack(jax.tree.leaves(params)))
        grad = jax.tree.unflatten(jax.tree.structure(params), layout.unpack(run.state.point.grad))
        # A buffer that appears twice cannot be donated.
        state: DirectionState = jax.tree.map(
            jnp.copy, DirectionState(run.nit, grad, settings.store(run.state))
        )
    return state


def update(
    settings: MethodSettings, bounds: Any, updates: Any, state: DirectionState, params: Any = None
) -> tuple[Any, DirectionState]:
    """Return B⁻¹g. As everywhere in optax, `updates` is the conjugate of JAX's gradient."""
    if params is None:
        raise ValueError(
            "this optimiser learns from its steps, so it needs params. Call update(grads, state, params)"
        )
    if not state.solver:
        return updates, state
    with modes.relaxed():
        new: tuple[Any, DirectionState] = compiled(_update, settings.settled(state.solver))(
            (updates, state, params, sides_for(bounds, params))
        )
    return new


def _box(layout: Layout, sides: Sides | None) -> Box | None:
    return None if sides is None else checked_box(layout, sides)[0]


def _update(settings: MethodSettings, inputs: Any) -> Any:
    return as_one_operation(lambda inputs: _learn_and_aim(settings, *inputs))(inputs)


def _learn_and_aim(
    settings: MethodSettings, updates: Any, state: DirectionState, params: Any, sides: Sides | None
) -> tuple[Any, DirectionState]:
    layout, structure = settings.layout(params), jax.tree.structure(params)
    box, x = _box(layout, sides), layout.pack(jax.tree.leaves(params))
    solver = settings.solver(layout, box=box)
    saved = settings.restore(state.solver, solver.begin(x).state)
    last = saved.point._replace(grad=layout.pack(jax.tree.leaves(state.last_grad)))
    point = Point.at(x, last.value, layout.pack(jax.tree.leaves(updates)))

    whole_grad = point.grad
    if box is not None:  # a pair leaves out the variables that bounds hold
        held = box.holds(x, point.grad)
        point = Point.at(x, last.value, xp.where(held, 0, point.grad))
        last = last._replace(x=xp.where(held, x, last.x), grad=xp.where(held, 0, xp.finite_part(last.grad)))

    # Only the slopes are known. Infinite noise keeps the model from using f.
    before, after = vec.totals(last.grad * (x - last.x), point.grad * (x - last.x))
    learn = (state.count > 0) & point.finite & (after > before)
    model: Any = solver.method.curvature  # type: ignore[attr-defined]
    descent = saved.method.descent if isinstance(saved.method, AitkenState) else saved.method
    decision = StepDecision(learn, learn, learn, ~learn, before, after)
    curvature = model.update(descent.curvature, last, point, decision, jnp.inf)
    curvature, downhill = model.direction(curvature, point, np.True_, point.grad)
    if box is not None and model.couples_variables:
        downhill = bent_into(box.steps_from(x), downhill, point.grad, overshoots=True)
    # No search may follow, so until there is curvature to go by, the step is optax's: −g, at most 1 long.
    first = point.grad / jnp.maximum(vec.norm(point.grad), 1) if settings.scaled else point.grad
    direction = xp.where(curvature.fresh, first, -downhill)

    descent = descent._replace(curvature=curvature)
    method = saved.method._replace(descent=descent) if isinstance(saved.method, AitkenState) else descent
    stored = settings.store(saved._replace(point=point, method=method))
    new = DirectionState(
        optax.safe_increment(state.count), jax.tree.unflatten(structure, layout.unpack(whole_grad)), stored
    )
    return jax.tree.unflatten(structure, layout.unpack(direction)), new
