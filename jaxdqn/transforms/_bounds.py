"""Keep an optax loop's parameters within bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from .._jax import modes
from .._linalg import Box, Vector, xp
from .._problem.bounds import Sides, check_shapes, check_values, checked_box, read_bounds
from .._problem.layout import Layout
from .._problem.static_tree import StaticTree
from ._settings import layout_of


def sides_for(bounds: Any, params: Any) -> Sides | None:
    leaves = jax.tree.leaves(params)
    if bounds is None or not leaves:
        return None
    variables = StaticTree.of_arrays(params)
    with modes.relaxed():
        sides = read_bounds(bounds, variables, leaves)
        check_shapes(sides, variables, leaves)
        check_values(sides, None, variables, layout_of(params))
    return sides


def updates_to(target: Vector, params: list[Array], layout: Layout, box: Box) -> list[Array]:
    """Return the updates that lead to `target`, or stop a rounding error short of a bound."""

    def update(old: Array, new: Array, lower: Array, upper: Array) -> Array:
        step = lax.optimization_barrier(new - old)  # XLA must not see through the rounding
        if jnp.iscomplexobj(step):
            return step
        reached = lax.optimization_barrier(old + step)
        inward = jnp.where(reached < lower, jnp.inf, jnp.where(reached > upper, -jnp.inf, step))
        return jnp.nextafter(step, inward)

    return list(map(update, params, *map(layout.unpack, (target, *box))))


def keep_inside(bounds: Any) -> optax.GradientTransformation:
    """Return the last link of a chain, which projects the step into the bounds."""

    def update(updates: Any, state: optax.EmptyState, params: Any = None) -> tuple[Any, optax.EmptyState]:
        if not layout_of(params).size:
            return updates, state
        with modes.relaxed():
            return _projected(updates, params, sides_for(bounds, params)), state

    return optax.GradientTransformation(lambda params: optax.EmptyState(), update)


@jax.jit
def _projected(updates: Any, params: Any, sides: Sides) -> Any:
    (leaves, structure), layout = jax.tree.flatten(params), layout_of(params)
    box, valid = checked_box(layout, sides)
    target = xp.where(valid, box.move(layout.pack(leaves), layout.pack(jax.tree.leaves(updates))), jnp.nan)
    return jax.tree.unflatten(structure, updates_to(target, leaves, layout, box))
