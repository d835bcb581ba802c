"""Sums, norms and products of vectors. The numerics import this module as `vec`."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import elementwise as xp
from .elementwise import Array, Vector, is_on_host, sharded_like

Rows: TypeAlias = Any  # several vectors, stacked along a new first axis

PSEUDO_RANDOM_VARIANCE = 7 / 12


def pseudo_random(like: Vector, seed: Any) -> Vector:
    """Return fixed, patternless entries of either sign and of size ½ to 1. A hash fuses into its users."""
    if is_on_host(like):
        return _pseudo_random_on_host(like.size, like.dtype, int(seed))

    def hashed(part: Array, offset: int) -> Array:
        index = jnp.zeros_like(part, "uint32") + np.uint32(offset % 2**32)
        for axis in range(part.ndim):
            stride = math.prod(part.shape[axis + 1 :]) % 2**32
            index += lax.broadcasted_iota(jnp.uint32, part.shape, axis) * np.uint32(stride)
        return _hash(index, jnp.asarray(seed).astype("uint32"), part.dtype)

    parts, structure = jax.tree.flatten(like)
    offsets = itertools.accumulate((part.size for part in parts), initial=0)
    return jax.tree.unflatten(structure, map(hashed, parts, offsets))


@functools.lru_cache(maxsize=8)
def _pseudo_random_on_host(size: int, dtype: np.dtype, seed: int) -> Vector:
    return _hash(np.arange(size, dtype=np.uint32), np.array([seed], np.uint32), dtype)


def _hash(index: Any, seed: Any, dtype: np.dtype) -> Vector:
    bits = index + (seed + 1) * np.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's constants
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    uniform = (bits >> 8).astype(dtype) * 2.0**-24
    return xp.where(uniform < 0.5, uniform - 1, uniform)


def indices(like: Array) -> Array:
    """Return 0, 1, … for the entries along an array's first axis."""
    return xp.namespace(like).arange(len(like), dtype=np.int32)


def size(vector: Vector) -> int:
    return vector.size if is_on_host(vector) else sum(part.size for part in jax.tree.leaves(vector))


_BEYOND_CACHE = 2**16  # entries
_ROW = 1000  # a vector so long is summed in rows, since one running sum would lose too many digits
_PARTS, _MOST_JOINT_SUMS = 5, 21  # LLVM unrolls a loop over so many parts of so many vectors


def _reduce_jointly(
    arrays: Sequence[Array], pair: Callable[..., Array], axes: Sequence[int]
) -> Sequence[Array]:
    """Reduce the arrays in one kernel. On a CPU, XLA would give each lone sum a temporary array."""
    zeros = (jnp.zeros((), arrays[0].dtype),) * len(arrays)
    results: Sequence[Array] = lax.reduce(
        tuple(arrays), zeros, lambda a, b: tuple(map(pair, a, b)), tuple(axes)
    )
    return results


def _reduce_each(
    vectors: Sequence[Vector], alone: Callable[..., Array], pair: Callable[..., Array]
) -> list[Array]:
    """Reduce vectors of one shape, with an operation for which 0 is neutral."""

    def within(*parts: Array) -> Sequence[Array]:
        # A joint reduction over shards would gather the shards' results.
        if len(parts) == 1 or jax.device_count() > 1:
            return list(map(alone, parts))
        if parts[0].size <= _BEYOND_CACHE:
            return _reduce_jointly(parts, pair, range(parts[0].ndim))
        rows = [jnp.pad(part.ravel(), (0, -part.size % _ROW)).reshape(-1, _ROW) for part in parts]
        return _reduce_jointly(_reduce_jointly(rows, pair, (1,)), pair, (0,))

    by_block = map(within, *map(jax.tree.leaves, vectors))
    return [functools.reduce(pair, results) for results in zip(*by_block, strict=True)]


def totals(*vectors: Vector) -> list[Array]:
    """Return the sum of each vector. Ask for sums together, so that they can share one pass."""
    return list(map(total, vectors)) if is_on_host(*vectors) else _reduce_each(vectors, jnp.sum, lax.add)


def stored_if_long(tree: Any) -> Any:
    """Return the tree with each long array computed by a loop of its own. A longer loop stays scalar."""

    def stored(leaf: Array) -> Array:
        return lax.optimization_barrier(leaf) if leaf.size > _BEYOND_CACHE else leaf

    return jax.tree.map(stored, tree)


def many_totals(*vectors: Vector) -> list[Array]:
    """Return `totals` for many long vectors. A joint running sum is not vectorised, but adding parts is."""
    length = size(vectors[0])
    if length <= _BEYOND_CACHE or isinstance(vectors[0], xp.Blocks) or jax.device_count() > 1:
        return totals(*vectors)
    whole, sums = length - length % _PARTS, list[Array]()
    for first in range(0, len(vectors), _MOST_JOINT_SUMS):
        parts = [each[:whole].reshape(_PARTS, -1) for each in vectors[first : first + _MOST_JOINT_SUMS]]
        sums += map(jnp.sum, _reduce_jointly(parts, lax.add, (0,)))
    return [most + each[whole:].sum() for most, each in zip(sums, vectors, strict=True)]


def total(vector: Vector) -> Any:
    if is_on_host(vector):
        return np.add.reduce(vector)
    return functools.reduce(operator.add, map(jnp.sum, jax.tree.leaves(vector)))


def any_true(vector: Vector) -> Any:
    if is_on_host(vector):
        return np.logical_or.reduce(vector, None)
    return functools.reduce(operator.or_, map(jnp.any, jax.tree.leaves(vector)))


def dot(left: Vector, right: Vector) -> Array:
    return total(left * right)


def max_abs_each(*vectors: Vector) -> list[Array]:
    """Return each ‖v‖∞, or ∞ if an entry is NaN.

    A long vector's magnitudes are compared by their bits, as integers, which is quicker and puts NaN on top.
    """
    if is_on_host(*vectors):
        return list(map(max_abs, vectors))
    if size(vectors[0]) <= _SMALL_MATRIX:  # here fewer operations matter more
        return _reduce_each(
            [xp.where(xp.equal(each, each), abs(each), np.inf) for each in vectors], jnp.max, lax.max
        )
    dtype = vectors[0].dtype
    bits = xp.lifted(lambda part: lax.bitcast_convert_type(abs(part), f"int{8 * dtype.itemsize}"))
    largest = _reduce_each(list(map(bits, vectors)), jnp.max, lax.max)
    floats = (lax.bitcast_convert_type(each, dtype) for each in largest)
    return [jnp.where(each == each, each, jnp.inf) for each in floats]


def max_abs(vector: Vector) -> Any:
    if not is_on_host(vector):
        return max_abs_each(vector)[0]
    largest = np.maximum.reduce(abs(vector), None)
    return largest if largest == largest else largest.dtype.type(np.inf)


def smallest_normal(eps: float) -> float:
    """Return where an objective of this precision underflows."""
    return float(np.finfo("float64" if eps < 1e-10 else "float32").tiny)


def reciprocal(magnitude: Array) -> Array:
    """Return about 1/magnitude, finite and never flushed to zero, as a factor for rescaling."""
    tiny = 4 * float(np.finfo(magnitude.dtype).tiny)
    return 1 / xp.clip(magnitude, tiny, 1 / tiny)


def norm(vector: Vector, order: float = 2, largest: Array | None = None) -> Array:
    """Return the p-norm without overflow or underflow. `largest` is ‖v‖∞, if already known."""
    largest = max_abs(vector) if largest is None else largest
    if order == jnp.inf:
        return largest
    if order == -jnp.inf:
        return 1 / max_abs(abs(vector) ** -1)
    factor = reciprocal(largest)
    return total(abs(vector * factor) ** order) ** (1 / order) / factor


def zero_rows(vector: Vector, count: int) -> Rows:
    if is_on_host(vector):
        return np.zeros((count, *vector.shape), vector.dtype)
    return jax.tree.map(
        lambda part: sharded_like(lax.broadcast(jnp.zeros_like(part), (count,)), part), vector
    )


def get_row(rows: Rows, index: Any) -> Vector:
    if is_on_host(rows, index):
        return rows[index]
    return jax.tree.map(
        lambda part: lax.dynamic_index_in_dim(part, index, keepdims=False, allow_negative_indices=False), rows
    )


def set_row(rows: Rows, index: Any, vector: Vector) -> Rows:
    if is_on_host(rows, index, vector):
        rows = rows.copy()
        rows[index] = vector
        return rows
    return jax.tree.map(
        lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0, allow_negative_indices=False),
        rows,
        vector,
    )


def set_entries(vector: Array, places: Array, entries: Array) -> Array:
    if not is_on_host(vector, places, entries):
        return jnp.asarray(vector).at[places].set(entries, unique_indices=True)
    vector = vector.copy()
    vector[places] = entries
    return vector


def join(*vectors: Array) -> Array:
    return (np if is_on_host(*vectors) else jnp).concatenate(vectors)


# Up to this many entries a fused multiply-and-sum beats a matrix product, above all under vmap.
_SMALL_MATRIX = 1024
_FEW_ROWS = 10  # can be written out one by one


def project_each(matrices: Sequence[Rows], vector: Vector) -> list[Array]:
    """Return, for each matrix, every row's dot product with the vector."""

    def within(part: Array, *blocks: Array) -> Sequence[Array]:
        axes = tuple(range(1, part.ndim + 1))
        small = blocks[0].size <= _SMALL_MATRIX
        # A matrix product over an explicitly sharded axis is refused as ambiguous; a sum is not.
        if any(jax.typeof(part).sharding.spec) or (small and len(blocks) == 1):
            return [jnp.sum(block * part[None], axis=axes) for block in blocks]
        if small:
            return _reduce_jointly([block * part[None] for block in blocks], lax.add, axes)
        return [jnp.tensordot(block, part, part.ndim, precision="highest") for block in blocks]

    by_block = map(within, *map(jax.tree.leaves, (vector, *matrices)))
    return [functools.reduce(operator.add, results) for results in zip(*by_block, strict=True)]


def project(rows: Rows, vector: Vector) -> Any:
    """Return every row's dot product with the vector. On the host, that may be a stack of vectors."""
    return vector @ rows.T if is_on_host(rows, vector) else project_each([rows], vector)[0]


def projections(rows: Rows, *vectors: Vector) -> list[Array]:
    """Return `project(rows, vector)` for each vector. A few long rows are read only once for them all."""
    count = len(jax.tree.leaves(rows)[0])
    if count > _FEW_ROWS or size(vectors[0]) < _BEYOND_CACHE or jax.device_count() > 1:
        return [project(rows, vector) for vector in vectors]
    each = [jax.tree.map(operator.itemgetter(index), rows) for index in range(count)]
    sums = totals(*(row * vector for vector in vectors for row in each))
    return [jnp.stack(sums[first : first + count]) for first in range(0, len(sums), count)]


def combine(weights: Array, rows: Rows) -> Vector:
    """Return the weighted sum of the rows."""
    if is_on_host(weights, rows):
        return weights @ rows

    def within(matrix: Array) -> Array:
        if matrix.size <= _SMALL_MATRIX or len(matrix) <= _FEW_ROWS:
            return functools.reduce(
                operator.add, map(operator.mul, jnp.unstack(weights), jnp.unstack(matrix))
            )
        return jnp.tensordot(weights, matrix, 1, precision="highest")

    return jax.tree.map(within, rows)
