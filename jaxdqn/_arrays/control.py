"""Control flow that behaves well under `vmap` and `shard_map`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .packing import Packed, Packing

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
    """Return `change(tree)` if the flag is set, else `tree`, and skip the work if it is not.

    A branch also stops XLA from copying the work inside it into each kernel that uses the result.
    """
    packing = Packing(tree)
    scalars, rest = packing.pack(tree)
    packed = list(map(lax.optimization_barrier, scalars)), rest  # or lowering would unpack them again
    return packing.unpack(lax.cond(flag, _on_packed(change, packing), lambda old: old, packed))


def repeat_while(unfinished: Callable[[Tree], Array], change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    packing = Packing(tree)
    final = lax.while_loop(
        lambda old: unfinished(packing.unpack(old)), _on_packed(change, packing), packing.pack(tree)
    )
    return packing.unpack(final)


def _on_packed(change: Callable[[Any], Any], packing: Packing) -> Callable[[Packed], Packed]:
    def changed(old: Packed) -> Packed:
        new = packing.pack(change(packing.unpack(old)))
        # Inside `shard_map` a constant's type differs from that of the varying value it replaces.
        return jax.tree.map(lambda a, b: vary(a, varying_axes(b)), new, old) if inside_shard_map() else new

    return changed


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


def sealed(function: Callable[[Any], Any], rule: Callable[..., Any] | None = None) -> Callable[[Any], Any]:
    """Return the function, hidden from `checkify`: the solver divides by 0 and makes NaN on purpose.

    Under `vmap`, `rule(count, batched, inputs)` stands in for it, where `batched` has a flag for each input.
    """
    if jax.config.values["jax_disable_jit"]:  # this would trace it
        return function
    hidden = jax.custom_batching.custom_vmap(function)

    @hidden.def_vmap
    def _(count: int, batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, batched[0])
        mapped = functools.partial(rule, count, batched[0]) if rule else jax.vmap(function, (axes,))
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            outputs = sealed(mapped)(inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return hidden


def across_lanes(reduce: Callable[..., Array]) -> Callable[[Array], Array]:
    """Return the identity, except that under `vmap` it reduces over the lanes to one shared value."""

    @jax.custom_batching.custom_vmap
    def shared(value: Array) -> Array:
        return value

    @shared.def_vmap
    def _(lanes: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
        return shared(reduce(value, axis=0) if batched[0] else value), False

    return shared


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
