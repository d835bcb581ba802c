"""Control flow that behaves well under `vmap` and `shard_map`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")

_WORTH_ORDERING = 30_000


def select(flag: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees. Leaves that they share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), if_true, if_false)


def first_of(rules: list[tuple[Array, Any]], otherwise: Array) -> Array:
    """Return the value of the first (condition, value) rule that holds."""
    for holds, value in reversed(rules):
        otherwise = jnp.where(holds, int(value) if isinstance(value, int) else value, otherwise)
    return otherwise


def when(flag: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Return `change(tree)` if the flag is set, else `tree`, and skip the work if it is not."""
    changed: Tree = lax.cond(flag, _keeping_types(change), lambda old: old, jax.tree.map(_on_the_mesh, tree))
    return changed


def repeat_while(unfinished: Callable[[Tree], Array], change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    return lax.while_loop(unfinished, _keeping_types(change), jax.tree.map(_on_the_mesh, tree))


def _on_the_mesh(leaf: Array) -> Array:
    """A constant has no mesh, and `vmap` over a sharded axis would fail once a loop gave it lanes."""
    lacks_mesh = jax.sharding.get_abstract_mesh().explicit_axes and jax.typeof(leaf).sharding.mesh.empty
    return jax.reshard(leaf, jax.P()) if lacks_mesh else leaf


def _keeping_types(change: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Inside `shard_map` a constant's type differs from that of the varying value it replaces."""
    if not inside_shard_map():
        return change
    return lambda old: jax.tree.map(lambda a, b: vary(a, varying_axes(b)), change(old), old)


def after(tree: Any, flag: Array) -> Array:
    """Return the flag, but only once the tree's vectors are computed.

    XLA overwrites an array in place only if all its readers provably come first; else it keeps a copy.
    """
    if jax.device_count() > 1:  # reading one entry of a sharded array would take communication
        return flag
    for leaf in jax.tree.leaves(tree):
        if leaf.size >= _WORTH_ORDERING:
            entry = leaf[(0,) * leaf.ndim]
            flag &= (entry == entry) | (entry != entry)
    return flag


def refusing_derivatives(message: str) -> Callable[[Any], Any]:
    """Return the identity, except that differentiating it raises a TypeError."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(message)

    identity: Any = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity


def across_lanes(reduce: Callable[..., Array]) -> Callable[[Array], Array]:
    """Return the identity, except that under `vmap` it reduces over the lanes to one shared value."""

    @jax.custom_batching.custom_vmap
    def _across_lanes(value: Array) -> Array:
        return value

    @_across_lanes.def_vmap
    def _(lanes: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
        return _across_lanes(reduce(value, axis=0) if batched[0] else value), False

    return _across_lanes


def is_across_lanes(equation: Any) -> bool:
    call = equation.params["call"] if equation.primitive.name == "custom_vmap_call" else None
    return call is not None and call.jaxpr.debug_info.func_name == "_across_lanes"


# A branch on this stays a branch under `vmap`, where a branch on a lane's own flag runs both sides.
any_lane = across_lanes(jnp.any)
sum_lanes = across_lanes(functools.partial(jnp.sum, dtype=jnp.int32))


def varying_axes(tree: Any) -> frozenset[str]:
    """Return the `shard_map` axes over which any leaf varies."""
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def vary(tree: Tree, axes: frozenset[str]) -> Tree:
    """Mark every leaf as varying over these `shard_map` axes."""

    def mark(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def inside_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def on_one_device() -> bool:
    """Whether no array can be sharded."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() == 1 if mesh.empty else mesh.are_all_axes_manual
