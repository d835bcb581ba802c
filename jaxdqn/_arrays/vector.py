"""The one view of a vector that the numerics see: an array, or a few arrays that act as one."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Vector: TypeAlias = Any  # Array | Blocks
Rows: TypeAlias = Any  # several vectors, stacked along a new first axis


def elementwise(function: Callable[..., Any]) -> Callable[..., Vector]:
    """Lift an array function to vectors; operands that are not `Blocks` are broadcast."""

    def lifted(*operands: Any) -> Vector:
        count = next((len(each.parts) for each in operands if isinstance(each, Blocks)), None)
        if count is None:
            return function(*operands)
        columns = (each.parts if isinstance(each, Blocks) else (each,) * count for each in operands)
        return Blocks(tuple(map(function, *columns)))

    return lifted


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Blocks:
    """A vector whose parts stay apart, because joining sharded arrays would gather them."""

    parts: tuple[Array, ...]

    __add__ = __radd__ = elementwise(operator.add)
    __mul__ = __rmul__ = elementwise(operator.mul)
    __sub__ = elementwise(operator.sub)
    __rsub__ = elementwise(lambda self, other: other - self)
    __truediv__ = elementwise(operator.truediv)
    __rtruediv__ = elementwise(lambda self, other: other / self)
    __neg__ = elementwise(operator.neg)
    __abs__ = elementwise(operator.abs)
    __pow__ = elementwise(operator.pow)
    __gt__ = elementwise(operator.gt)
    __ge__ = elementwise(operator.ge)
    __lt__ = elementwise(operator.lt)
    __le__ = elementwise(operator.le)
    __invert__ = elementwise(operator.invert)
    __and__ = __rand__ = elementwise(operator.and_)
    __or__ = __ror__ = elementwise(operator.or_)

    @property
    def dtype(self) -> jnp.dtype:
        return self.parts[0].dtype


where = elementwise(jnp.where)
maximum = elementwise(jnp.maximum)
minimum = elementwise(jnp.minimum)
clip = elementwise(jnp.clip)
sqrt = elementwise(lax.sqrt)
rsqrt = elementwise(lax.rsqrt)
log = elementwise(lax.log)
isfinite = elementwise(lax.is_finite)
equal = elementwise(jnp.equal)


def finite_part(vector: Vector) -> Vector:
    return where(isfinite(vector), vector, 0)


def _sharded_like(new: Array, part: Array) -> Array:
    """Give a constant the explicit sharding of `part` on its last axes, which JAX may not pass on."""
    sharding = jax.typeof(part).sharding
    if not any(sharding.spec):
        return new
    return jax.reshard(new, sharding.update(spec=jax.P(*[None] * (new.ndim - part.ndim), *sharding.spec)))


full_like = elementwise(lambda part, value: _sharded_like(jnp.full_like(part, value), part))


def pseudo_random(like: Vector, seed: Array | int) -> Vector:
    """Return fixed, patternless entries of either sign and of size ½ to 1. A hash fuses into its users."""

    def hashed(part: Array, offset: int) -> Array:
        bits = jnp.zeros_like(part, "uint32") + np.uint32(offset % 2**32)
        for axis in range(part.ndim):
            stride = math.prod(part.shape[axis + 1 :]) % 2**32
            bits += lax.broadcasted_iota(jnp.uint32, part.shape, axis) * np.uint32(stride)
        bits += (jnp.asarray(seed).astype("uint32") + 1) * np.uint32(0x9E3779B9)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's constants
            bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
        uniform = (bits >> 8).astype(part.dtype) * 2.0**-24
        return jnp.where(uniform < 0.5, uniform - 1, uniform)

    parts, structure = jax.tree.flatten(like)
    offsets = itertools.accumulate((part.size for part in parts), initial=0)
    return jax.tree.unflatten(structure, map(hashed, parts, offsets))


def size(vector: Vector) -> int:
    return sum(part.size for part in jax.tree.leaves(vector))


def _reduce(within: Callable[..., Array], between: Callable[..., Array], *vectors: Vector) -> Array:
    return functools.reduce(between, map(within, *map(jax.tree.leaves, vectors)))


_BEYOND_CACHE = 2**16  # entries
_ROW = 1000  # a vector so long is summed in rows, since one running sum would lose too many digits


def _reduce_jointly(
    arrays: Sequence[Array], pair: Callable[..., Array], axes: Sequence[int]
) -> Sequence[Array]:
    """One kernel, into which the operands fuse. On CPU, XLA gives each lone sum a temporary array."""
    zeros = (np.zeros((), arrays[0].dtype),) * len(arrays)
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
    return _reduce_each(vectors, jnp.sum, lax.add)


def total(vector: Vector) -> Array:
    return _reduce(jnp.sum, operator.add, vector)


def any_true(vector: Vector) -> Array:
    return _reduce(jnp.any, operator.or_, vector)


def dot(left: Vector, right: Vector) -> Array:
    return total(left * right)


def max_abs_each(*vectors: Vector) -> list[Array]:
    """Return each ‖v‖∞, or ∞ if an entry is NaN.

    Magnitudes are compared by their bits, as integers. That is quicker, and puts NaN on top on any back end.
    """
    dtype = vectors[0].dtype
    bits = elementwise(lambda part: lax.bitcast_convert_type(abs(part), f"int{8 * dtype.itemsize}"))
    largest = _reduce_each(list(map(bits, vectors)), jnp.max, lax.max)
    floats = (lax.bitcast_convert_type(each, dtype) for each in largest)
    return [jnp.where(each == each, each, jnp.inf) for each in floats]


def max_abs(vector: Vector) -> Array:
    return max_abs_each(vector)[0]


def smallest_normal(eps: float) -> float:
    """Return where an objective of this precision underflows."""
    return float(jnp.finfo("float64" if eps < 1e-10 else "float32").tiny)


def reciprocal(magnitude: Array) -> Array:
    """Return about 1/magnitude, finite and never flushed to zero, as a factor for rescaling."""
    tiny = 4 * float(jnp.finfo(magnitude.dtype).tiny)
    return 1 / jnp.clip(magnitude, tiny, 1 / tiny)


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
    return jax.tree.map(
        lambda part: _sharded_like(lax.broadcast(jnp.zeros_like(part), (count,)), part), vector
    )


def get_row(rows: Rows, index: Array) -> Vector:
    return jax.tree.map(
        lambda part: lax.dynamic_index_in_dim(part, index, keepdims=False, allow_negative_indices=False), rows
    )


def set_row(rows: Rows, index: Array, vector: Vector) -> Rows:
    return jax.tree.map(
        lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0, allow_negative_indices=False),
        rows,
        vector,
    )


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


def project(rows: Rows, vector: Vector) -> Array:
    return project_each([rows], vector)[0]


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

    def within(matrix: Array) -> Array:
        if matrix.size <= _SMALL_MATRIX or len(matrix) <= _FEW_ROWS:
            return functools.reduce(
                operator.add, map(operator.mul, jnp.unstack(weights), jnp.unstack(matrix))
            )
        return jnp.tensordot(weights, matrix, 1, precision="highest")

    return jax.tree.map(within, rows)
