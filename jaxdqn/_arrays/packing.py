"""Carry a pytree's scalars in one array for each type.

A solver has dozens. Apart, each costs a launch on an accelerator, and a transfer to and from the host.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Packed = tuple[list[Array], list[Array | None]]


class Packing:
    """Converts pytrees shaped like `example` to and from their packed form."""

    def __init__(self, example: Any) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        self._dtypes = [leaf.dtype for leaf in leaves]
        by_type: dict[Any, list[int]] = {}
        for index, leaf in enumerate(leaves):
            if leaf.ndim == 0 and leaf.dtype in ("bool", "int32", "float32", "float64"):
                by_type.setdefault(jnp.dtype("int32") if leaf.dtype == bool else leaf.dtype, []).append(index)
        self._groups = [(dtype, indices) for dtype, indices in by_type.items() if len(indices) > 1]

    def pack(self, tree: Any) -> Packed:
        leaves, arrays = list[Any](jax.tree.leaves(tree)), []
        for dtype, indices in self._groups:
            # Under `vmap` over a sharded axis, `stack` refuses a mix of mapped and shared entries.
            entries = [
                lax.broadcast(lax.convert_element_type(leaves[index], dtype), (1,)) for index in indices
            ]
            arrays.append(lax.concatenate(entries, 0))
            for index in indices:
                leaves[index] = None
        return arrays, leaves

    def unpack(self, packed: Packed) -> Any:
        leaves = list(packed[1])
        for array, (_, indices) in zip(packed[0], self._groups, strict=True):
            for index, entry in zip(indices, jnp.unstack(array), strict=True):
                leaves[index] = entry if entry.dtype == self._dtypes[index] else entry != 0
        return jax.tree.unflatten(self._structure, leaves)


def repeat_in_groups(
    unfinished: Callable[[Any], Array], change: Callable[[Any], Any], tree: Any, size: int
) -> Any:
    """A `while_loop` that tests its condition, which waits for the host, only after every `size` steps."""
    packing = Packing(tree)

    def step(_: Array, packed: Packed) -> Packed:
        return packing.pack(change(packing.unpack(packed)))

    end = lax.while_loop(
        lambda packed: unfinished(packing.unpack(packed)),
        lambda packed: lax.fori_loop(0, size, step, packed),
        packing.pack(tree),
    )
    return packing.unpack(end)
