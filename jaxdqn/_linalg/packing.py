"""Carry a pytree's small leaves in one array for each type.

A solver has dozens. Apart, each costs a launch on an accelerator, a transfer to and from the host, and a
scatter of its own in a batch.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import elementwise as xp

Packed = tuple[list[Any], list[Any]]


class Packing:
    """Converts pytrees shaped like `example` to and from their packed form.

    Scalars are packed, and so are arrays of at most `largest` entries.
    """

    def __init__(self, example: Any, largest: int = 0) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        self._types = [(leaf.shape, leaf.dtype) for leaf in leaves]
        self._groups: dict[Any, list[int]] = {}
        for index, leaf in enumerate(leaves):
            is_small = leaf.ndim == 0 or 0 < leaf.size <= largest
            if is_small and leaf.dtype in ("bool", "int32", "float32", "float64"):
                self._groups.setdefault("int32" if leaf.dtype == bool else leaf.dtype.name, []).append(index)

    def pack(self, tree: Any) -> Packed:
        leaves, arrays = list[Any](jax.tree.leaves(tree)), []
        for dtype, group in self._groups.items():
            # Under `vmap` over a sharded axis, `stack` would refuse a mix of mapped and shared entries.
            space = np if xp.is_on_host(*(leaves[index] for index in group)) else jnp
            arrays.append(space.concatenate([space.asarray(leaves[index], dtype).ravel() for index in group]))
            for index in group:
                leaves[index] = None
        return arrays, leaves

    def unpack(self, packed: Packed) -> Any:
        leaves = list(packed[1])
        for array, group in zip(packed[0], self._groups.values(), strict=True):
            first = 0
            for index in group:
                shape, dtype = self._types[index]
                entries = array[first : first + math.prod(shape)].reshape(shape) if shape else array[first]
                leaves[index], first = entries if dtype != "bool" else entries != 0, first + math.prod(shape)
        return jax.tree.unflatten(self._structure, leaves)


def repeat_in_groups(
    unfinished: Callable[[Any], Array], change: Callable[[Any], Any], tree: Any, size: int
) -> Any:
    """Run a `while_loop` that tests its condition only after every `size` steps, since that waits."""
    packing = Packing(tree)

    def step(_: Array, packed: Packed) -> Packed:
        return packing.pack(change(packing.unpack(packed)))

    end = lax.while_loop(
        lambda packed: unfinished(packing.unpack(packed)),
        lambda packed: lax.fori_loop(0, size, step, packed),
        packing.pack(tree),
    )
    return packing.unpack(end)
