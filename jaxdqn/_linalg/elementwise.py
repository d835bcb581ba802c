"""Elementwise operations on a JAX array, a NumPy array, or a few arrays that act as one vector.

The numerics import this module as `xp`. An operation stays in NumPy if all its operands are NumPy's.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Array: TypeAlias = Any  # JAX's or NumPy's, perhaps a scalar
Vector: TypeAlias = Any  # an `Array` or `Blocks`

_HOST_TYPES = frozenset((np.ndarray, np.float32, np.float64, np.bool_, np.int32, np.int64, float, int, bool))


def is_on_host(*values: Any) -> bool:
    """Return whether all these are NumPy's arrays or scalars, or Python's numbers."""
    return _HOST_TYPES.issuperset(map(type, values))


def namespace(array: Any) -> Any:
    """Return `numpy` or `jax.numpy`, whichever the array belongs to."""
    return np if type(array) in _HOST_TYPES else jnp


def lifted(on_device: Callable[..., Any], on_host: Callable[..., Any] | None = None) -> Callable[..., Vector]:
    """Extend an array function to vectors. Operands that are not `Blocks` are broadcast."""

    def function(*operands: Any) -> Vector:
        if on_host is not None and _HOST_TYPES.issuperset(map(type, operands)):
            return on_host(*operands)
        count = next((len(each.parts) for each in operands if isinstance(each, Blocks)), None)
        if count is None:
            return on_device(*operands)
        columns = (each.parts if isinstance(each, Blocks) else (each,) * count for each in operands)
        return Blocks(tuple(map(on_device, *columns)))

    return function


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Blocks:
    """A vector whose parts stay apart, because joining sharded arrays would gather them."""

    parts: tuple[Array, ...]

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to these
    __add__ = __radd__ = lifted(operator.add)
    __mul__ = __rmul__ = lifted(operator.mul)
    __sub__ = lifted(operator.sub)
    __rsub__ = lifted(lambda self, other: other - self)
    __truediv__ = lifted(operator.truediv)
    __rtruediv__ = lifted(lambda self, other: other / self)
    __neg__ = lifted(operator.neg)
    __abs__ = lifted(operator.abs)
    __pow__ = lifted(operator.pow)
    __gt__ = lifted(operator.gt)
    __ge__ = lifted(operator.ge)
    __lt__ = lifted(operator.lt)
    __le__ = lifted(operator.le)
    __invert__ = lifted(operator.invert)
    __and__ = __rand__ = lifted(operator.and_)
    __or__ = __ror__ = lifted(operator.or_)

    @property
    def dtype(self) -> jnp.dtype:
        return self.parts[0].dtype


def _where_on_host(flag: Any, if_true: Any, if_false: Any) -> Any:
    """Choose as `np.where` does, but keep a scalar a scalar, whose arithmetic is ten times as fast."""
    if type(flag) is not np.ndarray:
        chosen, other = (if_true, if_false) if flag else (if_false, if_true)
        if type(chosen) is type(other) or type(other) in (int, float):
            return chosen
        if type(other) is not np.ndarray:
            return type(other)(chosen) if type(chosen) in (bool, int, float) else chosen
    return np.where(flag, if_true, if_false)


def _full_on_host(like: Any, value: Any) -> Any:
    return np.full(like.shape, value, like.dtype) if like.ndim else like.dtype.type(value)


def sharded_like(new: Array, part: Array) -> Array:
    """Give a constant the explicit sharding of `part` on its last axes, which JAX may not pass on."""
    sharding = jax.typeof(part).sharding
    if not any(sharding.spec):
        return new
    return jax.reshard(new, sharding.update(spec=jax.P(*[None] * (new.ndim - part.ndim), *sharding.spec)))


where = lifted(jnp.where, _where_on_host)
maximum = lifted(jnp.maximum, np.maximum)
minimum = lifted(jnp.minimum, np.minimum)
fmax = lifted(jnp.fmax, np.fmax)
fmin = lifted(jnp.fmin, np.fmin)
clip = lifted(jnp.clip, lambda value, least, most: np.minimum(np.maximum(value, least), most))
hypot = lifted(jnp.hypot, np.hypot)
sign = lifted(jnp.sign, np.sign)
log = lifted(jnp.log, np.log)
exp = lifted(jnp.exp, np.exp)
sqrt = lifted(lax.sqrt, np.sqrt)
rsqrt = lifted(lax.rsqrt, lambda value: 1 / np.sqrt(value))
isfinite = lifted(lax.is_finite, np.isfinite)
equal = lifted(jnp.equal, np.equal)
full_like = lifted(lambda part, value: sharded_like(jnp.full_like(part, value), part), _full_on_host)


def finite_part(vector: Vector) -> Vector:
    return where(isfinite(vector), vector, 0)


def is_positive(vector: Vector) -> Vector:
    """Return which entries are positive and finite."""
    return (vector > 0) & (vector < np.inf)


def restrict(vector: Vector, mask: Vector | None) -> Vector:
    """Return the vector with 0 wherever the mask is False. No mask keeps every entry."""
    return vector if mask is None else where(mask, vector, 0)
