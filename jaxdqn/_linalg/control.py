"""Control flow that behaves well under `vmap` and `shard_map`, and is plain Python on the host."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.validation import is_traced
from .._jax.sharding import inside_shard_map, vary, varying_axes
from . import elementwise as xp

Tree = TypeVar("Tree")

_WORTH_ORDERING = 30_000


def select(flag: Any, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees. Leaves that they share cost nothing."""
    if type(flag) is np.bool_:
        return if_true if flag else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), if_true, if_false)


def select_lazily(flag: Any, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Choose as `select` does. The host computes the first pytree only if it is chosen."""
    return otherwise if flag is np.False_ else select(flag, compute(), otherwise)


def first_of(rules: list[tuple[Any, Any]], otherwise: Any) -> Any:
    """Return the value of the first (condition, value) rule that holds."""
    for holds, value in reversed(rules):
        if holds is not np.False_:
            otherwise = xp.where(holds, int(value) if isinstance(value, int) else value, otherwise)
    return otherwise


def when(flag: Any, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Return `change(tree)` if the flag is set, else `tree`, and skip the work if it is not."""
    if type(flag) is np.bool_:
        return change(tree) if flag else tree
    changed: Tree = lax.cond(flag, _keeping_types(change), lambda old: old, jax.tree.map(_on_the_mesh, tree))
    return changed


def seldom(flag: Any, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Choose as `select` does, where the first pytree is seldom chosen and is dear to compute.

    A CPU branches past that work. An accelerator does it in any case, since a branch would wait for the host.
    """
    traced_once = jax.jit(compute)
    chosen: Tree = lax.platform_dependent(
        cpu=lambda: when(flag, lambda _: traced_once(), otherwise),
        default=lambda: select(flag, traced_once(), otherwise),
    )
    return chosen


def repeat_while(unfinished: Callable[[Tree], Any], change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Run a compiled loop."""
    return lax.while_loop(unfinished, _keeping_types(change), jax.tree.map(_on_the_mesh, tree))


def repeat(step: Callable[[Any], Any], state: Any) -> Any:
    """Apply `step` to a tuple for as long as its first entry is true.

    Under `vmap` the lanes share the loop, and one that has finished keeps its state.
    """
    if type(state[0]) is np.bool_ and not any(map(is_traced, jax.tree.leaves(state))):
        while state[0]:
            state = step(state)
        return state
    return repeat_while(
        lambda old: any_lane(old[0]),
        lambda old: select(old[0], step(old), old),
        vary(state, varying_axes(state)),
    )


def once(wanted: Any, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Act as `when` does, by each lane's flag. It is a loop, as `vmap` refuses a `cond` around a callback."""
    changed: Tree = repeat(lambda old: (np.False_, change(old[1])), (wanted, tree))[1]
    return changed


def scan_rows(function: Callable[..., tuple[Any, Any]], carry: Any, *stacks: Any) -> Any:
    """Apply `function(carry, *rows)` to one row of each stack at a time, and stack its second outputs."""
    if not xp.is_on_host(*stacks):
        return lax.scan(lambda carry, rows: function(carry, *rows), carry, stacks)[1]
    outputs = []
    for rows in zip(*stacks, strict=True):
        carry, output = function(carry, *rows)
        outputs.append(output)
    return jax.tree.map(lambda *rows: np.stack(rows), *outputs)


def map_rows(function: Callable[..., Any], *stacks: Any) -> Any:
    """Apply a function to one row of each stack at a time, and stack its results."""
    return scan_rows(lambda _, *rows: (None, function(*rows)), None, *stacks)


def _on_the_mesh(leaf: Array) -> Array:
    """Give a constant the mesh. Without one, `vmap` over a sharded axis fails once a loop gives it lanes."""
    lacks_mesh = jax.sharding.get_abstract_mesh().explicit_axes and jax.typeof(leaf).sharding.mesh.empty
    return jax.reshard(leaf, jax.P()) if lacks_mesh else leaf


def _keeping_types(change: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Make each new value vary as the one that it replaces does. Inside `shard_map` a constant does not."""
    if not inside_shard_map():
        return change
    return lambda old: jax.tree.map(lambda a, b: vary(a, varying_axes(b)), change(old), old)


def after(tree: Any, flag: Any) -> Array:
    """Return the flag, but only once the tree's vectors are computed.

    XLA overwrites an array in place only if all its readers provably come first; else it keeps a copy.
    """
    if jax.device_count() == 1:  # reading one entry of a sharded array would take communication
        for leaf in jax.tree.leaves(tree):
            if leaf.size >= _WORTH_ORDERING:
                entry = leaf[(0,) * leaf.ndim]
                flag &= (entry == entry) | (entry != entry)
    return flag


def constant(tree: Tree) -> Tree:
    """Return the tree with no derivative. A solve's loops have none: its result gets one afterwards."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, Array) else leaf, tree)


def refusing_derivatives(message: str) -> Callable[[Any], Any]:
    """Return the identity, except that differentiating it raises a TypeError."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(message)

    identity: Any = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity


def across_lanes(reduce: Callable[..., Array]) -> Callable[[Any], Any]:
    """Return the identity, except that under `vmap` it reduces over the lanes to one shared value."""

    @jax.custom_batching.custom_vmap
    def _across_lanes(value: Array) -> Array:  # `lanes_last` knows it by this name
        return value

    @_across_lanes.def_vmap
    def _(lanes: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
        return _across_lanes(reduce(value, axis=0) if batched[0] else value), False

    return lambda value: value if xp.is_on_host(value) else _across_lanes(value)


# A branch on this stays a branch under `vmap`, where a branch on a lane's own flag runs both sides.
any_lane = across_lanes(jnp.any)
sum_lanes = across_lanes(functools.partial(jnp.sum, dtype=jnp.int32))
