"""Pack the variables' leaves into one real vector, and unpack it again."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg import Vector
from .._linalg.elementwise import Blocks

_LEAST_BLOCK = 256  # a smaller leaf is not worth keeping apart, even if it is sharded
_FEW_LEAVES = 16


def is_explicitly_sharded(leaf: Any) -> bool:
    return isinstance(leaf, Array) and any(jax.typeof(leaf).sharding.spec)


def may_be_sharded(leaves: Sequence[Any]) -> bool:
    def spans_devices(leaf: Any) -> bool:
        if jnp.size(leaf) < _LEAST_BLOCK:
            return False
        if isinstance(leaf, jax.core.Tracer):  # its sharding is settled only at compile time
            return jax.device_count() > 1
        return isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1

    return any(map(spans_devices, leaves))


@dataclass(frozen=True)
class Layout:
    """Leaves are joined end to end, except those kept `apart`. A complex entry counts as two real ones."""

    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[jnp.dtype, ...]
    apart: tuple[bool, ...]
    gathered: bool = False  # explicitly sharded leaves are replicated, as a dense matrix needs

    @classmethod
    def of(cls, leaves: Sequence[Any], keep_large_apart: bool, dense: bool = False) -> "Layout":
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        dtypes = (
            leaf.dtype if isinstance(leaf, jax.ShapeDtypeStruct) else jnp.result_type(leaf) for leaf in leaves
        )
        floating = tuple(
            each if jnp.issubdtype(each, jnp.inexact) else jnp.result_type(float) for each in dtypes
        )
        apart = tuple(keep_large_apart and not dense and math.prod(each) >= _LEAST_BLOCK for each in shapes)
        return cls(shapes, floating, apart, dense and any(map(is_explicitly_sharded, leaves)))

    @functools.cached_property
    def dtype(self) -> jnp.dtype:
        """The type the solver works in: the widest leaf's, and at least float32."""
        return jnp.dtype(
            "float64" if any(jnp.finfo(dtype).bits == 64 for dtype in set(self.dtypes)) else "float32"
        )

    @property
    def eps(self) -> float:
        used = {dtype for dtype, shape in zip(self.dtypes, self.shapes, strict=True) if math.prod(shape)}
        return max(float(jnp.finfo(dtype).eps) for dtype in used)

    @functools.cached_property
    def _real_shapes(self) -> list[tuple[int, ...]]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [(*shape, 2) if dtype.kind == "c" else shape for shape, dtype in pairs]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self._real_shapes))

    def pack(self, leaves: Sequence[Any], conjugate: bool = False) -> Vector:
        """Join the leaves into one real vector. Set `conjugate` for a gradient, as JAX conjugates it."""

        def as_real(leaf: Any, dtype: jnp.dtype) -> Array:
            if dtype.kind == "c":
                leaf = jnp.stack([jnp.real(leaf), -jnp.imag(leaf) if conjugate else jnp.imag(leaf)], axis=-1)
            return lax.convert_element_type(leaf, self.dtype)

        return self._join(list(map(as_real, leaves, self.dtypes)))

    def pack_mask(self, masks: Sequence[Any]) -> Vector:
        def spread(mask: Any, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
            return jnp.broadcast_to(jnp.asarray(mask)[..., None] if dtype.kind == "c" else mask, shape)

        return self._join(list(map(spread, masks, self._real_shapes, self.dtypes)))

    def pack_numbers(self, numbers: Sequence[Any]) -> Vector:
        """Join one real number for each entry. A single number stands for a whole leaf."""
        return self.pack_mask([jnp.asarray(each, self.dtype) for each in numbers])

    def pack_bounds(self, side: Sequence[Any]) -> Vector:
        """Join one side's bounds. Each is rounded to its leaf's type, so rounding x cannot leave the box."""

        def spread(bound: Any, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
            bound = jnp.asarray(bound)[..., None] if dtype.kind == "c" else jnp.asarray(bound, dtype)
            return jnp.broadcast_to(bound.astype(self.dtype), shape)

        return self._join(list(map(spread, side, self._real_shapes, self.dtypes)))

    def unpack(self, vector: Vector, conjugate: bool = False, as_results: bool = False) -> list[Array]:
        """Split a vector into leaves. With `as_results`, they do not fuse into their users."""
        blocks = list(jax.tree.leaves(vector))
        sizes = [
            math.prod(shape) for shape, apart in zip(self._real_shapes, self.apart, strict=True) if not apart
        ]
        split: Any = _split_by_one_kernel if as_results and len(sizes) > _FEW_LEAVES else lax.split
        joined = (
            [] if not sizes else split(blocks.pop() if sum(sizes) else jnp.zeros(0, self.dtype), tuple(sizes))
        )
        sources = {True: iter(blocks), False: iter(joined)}

        def restore(apart: bool, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
            leaf = next(sources[apart]).reshape(shape)
            if dtype.kind == "c":
                leaf = lax.complex(leaf[..., 0], -leaf[..., 1] if conjugate else leaf[..., 1])
            return lax.convert_element_type(leaf, dtype)

        return list(map(restore, self.apart, self._real_shapes, self.dtypes))

    def _join(self, leaves: list[Array]) -> Vector:
        blocks = [leaf for leaf, apart in zip(leaves, self.apart, strict=True) if apart]
        small = [
            (replicated(leaf) if self.gathered else leaf).reshape(-1)
            for leaf, apart in zip(leaves, self.apart, strict=True)
            if not apart and leaf.size
        ]
        if small:
            blocks.append(jnp.concatenate(small))
        return blocks[0] if len(blocks) == 1 else Blocks(tuple(blocks))


def replicated(leaf: Array) -> Array:
    sharding = jax.typeof(leaf).sharding
    return jax.reshard(leaf, sharding.update(spec=jax.P())) if any(sharding.spec) else leaf


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _split_by_one_kernel(vector: Array, sizes: tuple[int, ...]) -> list[Array]:
    """Split the vector at hidden offsets, so that XLA compiles one kernel for all the pieces of a size."""
    offsets = lax.optimization_barrier(list(map(np.int32, itertools.accumulate(sizes[:-1], initial=0))))
    pairs = zip(offsets, sizes, strict=True)
    return [lax.dynamic_slice(vector, (at,), (size,), allow_negative_indices=False) for at, size in pairs]


@_split_by_one_kernel.defjvp
def _(sizes: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    return list(lax.split(primals[0], sizes)), list(lax.split(tangents[0], sizes))
