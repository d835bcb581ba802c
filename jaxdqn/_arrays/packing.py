"""Carry a pytree's scalars in a few short arrays.

XLA compiles and launches one kernel for each array that a loop or branch returns, however small. A
solver has dozens of scalars, which would cost more than its vectors do on a small problem.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_WIDTH = 8  # the CPU back end fuses no wider a concatenation

Packed = tuple[list[Array], list[Array | None]]


class Packing:
    """Converts pytrees shaped like `example` to and from their packed form."""

    def __init__(self, example: Any, width: int | None = _WIDTH) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        self._dtypes = [leaf.dtype for leaf in leaves]
        by_type: dict[Any, list[int]] = {}
        for index, leaf in enumerate(leaves):
            if leaf.ndim == 0 and leaf.dtype in ("bool", "int32", "float32", "float64"):
                by_type.setdefault(jnp.dtype("int32") if leaf.dtype == bool else leaf.dtype, []).append(index)
        self._groups = [
            (dtype, indices[start : start + (width or len(indices))])
            for dtype, indices in by_type.items()
            if len(indices) > 1
            for start in range(0, len(indices), width or len(indices))
        ]

    def pack(self, tree: Any) -> Packed:
        leaves, arrays = list[Any](jax.tree.leaves(tree)), []
        for dtype, indices in self._groups:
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
            for position, index in enumerate(indices):
                entry = lax.index_in_dim(array, position, keepdims=False)
                leaves[index] = lax.convert_element_type(entry, self._dtypes[index])
        return jax.tree.unflatten(self._structure, leaves)
