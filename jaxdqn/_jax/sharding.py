"""Ask where a traced value lies, and keep its type steady inside `shard_map`."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
from jax import Array, lax

Tree = TypeVar("Tree")


def varying_axes(tree: Any) -> frozenset[str]:
    """Return the `shard_map` axes over which any leaf varies."""
    if not inside_shard_map():
        return frozenset()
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
    """Return whether no array can be sharded."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() == 1 if mesh.empty else mesh.are_all_axes_manual


@contextlib.contextmanager
def explaining_sharded_vmap(inputs: Any, batched: Any) -> Iterator[None]:
    """Say what to do if JAX cannot map over these inputs' first axis, and that axis is explicitly sharded.

    A queue of problems indexes its tables, and JAX will not choose a sharding for such an index.
    """
    try:
        yield
    except Exception as error:
        pairs = zip(jax.tree.leaves(inputs), jax.tree.leaves(batched), strict=True)
        is_sharded = any(is_batched and jax.typeof(leaf).sharding.spec[0] for leaf, is_batched in pairs)
        # JAX exports no class for these errors.
        if not (is_sharded and re.search("ShardingTypeError|not found in mesh", repr(error))):
            raise
        raise TypeError(
            "this call cannot run under vmap over an explicitly sharded axis. Put the vmap inside "
            "jax.shard_map, or give the mesh axes of the type jax.sharding.AxisType.Auto"
        ) from error
