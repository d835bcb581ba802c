"""Factorise small symmetric matrices. A failure gives NaN, in NumPy as in JAX."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jax.sharding import vary, varying_axes
from . import elementwise as xp
from . import vector as vec
from .control import repeat_while
from .elementwise import Array

LARGEST_DENSE = 100  # variables. Beyond this, factorising a Hessian would cost more than a quick solve does
_LARGEST_WITHOUT_LAPACK = 12  # a batch makes one call of it for each problem
_SAFE_CONDITION = 1e-2  # times 1/ε


def matmul(left: Array, right: Array) -> Any:
    """Multiply with all the operands' digits, whatever precision the user has set."""
    return left @ right if xp.is_on_host(left, right) else jnp.matmul(left, right, precision="highest")


def gram(rows: Array) -> Any:
    """Return WᵀW for the matrix W with these rows."""
    return matmul(rows.T, rows)


def identity(like: Array) -> Any:
    """Return the identity matrix whose rows have the length and type of this vector."""
    if xp.is_on_host(like):
        return np.eye(like.size, dtype=like.dtype)
    return vary(jnp.eye(like.size, dtype=like.dtype), varying_axes(like))


def scaled(matrix: Array, scale: Array) -> Array:
    """Return DHD, for the diagonal D = `scale`."""
    return scale[:, None] * matrix * scale[None]


def free_block(matrix: Array, mask: Array | None) -> Any:
    """Return the matrix with the identity's rows and columns wherever the mask is False."""
    return matrix if mask is None else xp.where(mask[:, None] & mask[None], matrix, identity(matrix[0]))


def inverse_factor(matrix: Array) -> Any:
    """Return L⁻¹, where LLᵀ is the matrix. It is NaN unless the matrix is positive definite."""
    if xp.is_on_host(matrix):
        return _or_nan(lambda: np.linalg.inv(np.linalg.cholesky(matrix)), matrix)
    axes = jnp.zeros_like(matrix) + jnp.eye(len(matrix), dtype=matrix.dtype)
    if len(matrix) > _LARGEST_WITHOUT_LAPACK:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, axes, left_side=True, lower=True)

    def eliminate(carry: tuple[Any, Array, Array]) -> tuple[Array, Array, Array]:
        """Apply one step of Cholesky's elimination to the rest of the matrix, and to the identity."""
        pivot, rest, inverse = carry
        place, row = vec.indices(matrix) - pivot, vec.get_row(rest, pivot)
        factor = lax.rsqrt(vec.get_row(row, pivot))
        column, done = jnp.where(place > 0, factor * row, 0), factor * vec.get_row(inverse, pivot)
        inverse = jnp.where((place == 0)[:, None], done[None], inverse - jnp.outer(column, done))
        return pivot + 1, rest - jnp.outer(column, column), inverse

    return repeat_while(lambda carry: carry[0] < len(matrix), eliminate, (np.int32(0), matrix, axes))[2]


def whitening(matrix: Array, scale: Array, eps: float) -> tuple[Array, Any]:
    """Return W with WHWᵀ = I, from the Cholesky factor of DHD, and whether H is *safely definite*.

    That is, DHD must be definite, with a condition number so far below 1/ε that rounding cannot be why.
    """
    factor = inverse_factor(scaled(matrix, scale))
    return factor * scale[None], (factor**2).sum() * eps < _SAFE_CONDITION


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Return the rising eigenvalues of the matrix's symmetric part, and their eigenvectors as columns."""
    if not xp.is_on_host(matrix):
        return tuple(jnp.linalg.eigh(matrix))
    unknown = xp.full_like(matrix, np.nan)
    if np.isfinite(matrix).all():
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.eigh(0.5 * matrix + 0.5 * matrix.T)
    return unknown[0], unknown


def solve(matrix: Array, sides: Array) -> Any:
    """Return matrix⁻¹·sides, for any square matrix."""
    if xp.is_on_host(matrix, sides):
        return _or_nan(lambda: np.linalg.solve(matrix, sides), sides)
    return jnp.linalg.solve(matrix, sides)


def _or_nan(compute: Callable[[], Any], like: Array) -> Any:
    try:
        return compute()
    except np.linalg.LinAlgError:
        return xp.full_like(like, np.nan)
