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
_LARGEST_UNROLLED = 8
_LONGEST_WITHOUT_LAPACK = 4096  # entries in a row. A running sum of more would lose digits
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
        return _or_nan(lambda: _triangular_inverse(np.linalg.cholesky(matrix)), matrix)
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


def _triangular_inverse(lower: np.ndarray) -> Any:
    """Invert it. NumPy does eight times the work, but a small matrix does not pay for importing SciPy."""
    if len(lower) <= 2 * LARGEST_DENSE:
        return np.linalg.inv(lower)
    from scipy.linalg import lapack

    return lapack.get_lapack_funcs("trtri", [lower])(lower, lower=True)[0]


def unrolled_inverse_factor(matrix: Array) -> Array:
    """Return what `inverse_factor` does. A small matrix takes a tenth of the work, and longer to compile."""
    if len(matrix) > _LARGEST_UNROLLED or xp.is_on_host(matrix):
        return inverse_factor(matrix)
    columns: list[Array] = []  # of L
    rows: list[Array] = []  # of L⁻¹
    for pivot, (column, row) in enumerate(
        zip(jnp.unstack(matrix), np.eye(len(matrix), dtype=matrix.dtype), strict=True)
    ):
        for earlier_column, earlier_row in zip(columns, rows, strict=True):
            entry = earlier_column[pivot]
            column, row = column - entry * earlier_column, row - entry * earlier_row
        factor = lax.rsqrt(column[pivot])
        columns.append(factor * column)
        rows.append(factor * row)
    return jnp.stack(rows)


def diagonal(matrix: Array) -> Array:
    """Return the diagonal. JAX's own is a gather, which is slow for a batch of small matrices."""
    return xp.where(np.eye(len(matrix), dtype=bool), matrix, 0).sum(axis=0)


def row_norms(rows: Array) -> Array:
    """Return the 2-norm of each row, without overflow or underflow."""
    factor = vec.reciprocal(abs(rows).max(axis=1))
    return xp.sqrt(((rows * factor[:, None]) ** 2).sum(axis=1)) / factor


def triangular_factor(rows: Array) -> tuple[Array, Array]:
    """Return L and L⁻¹, where LLᵀ = rows·rowsᵀ. Forming that product would lose half of the digits."""
    factor, (count, length) = vec.reciprocal(abs(rows).max(axis=1)), rows.shape
    rows, axes = rows * factor[:, None], identity(factor)

    def eliminate(carry: tuple[Any, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        """Take one row's direction out of the later ones, as modified Gram-Schmidt does."""
        pivot, rest, lower, inverse = carry
        place, row = vec.indices(factor) - pivot, vec.get_row(rest, pivot)
        overlaps = vec.project(rest, row)
        square = vec.get_row(overlaps, pivot)
        scale = jnp.where(square > 0, lax.rsqrt(square), 0)
        column, done = jnp.where(place >= 0, scale * overlaps, 0), scale * vec.get_row(inverse, pivot)
        inverse = jnp.where((place == 0)[:, None], done[None], inverse - jnp.outer(column, done))
        lower = jnp.where((place == 0)[None], column[:, None], lower)
        return pivot + 1, rest - jnp.outer(column, scale * row), lower, inverse

    if xp.is_on_host(rows):
        lower: Any = np.linalg.qr(np.pad(rows, ((0, 0), (0, max(0, count - length)))).T, mode="r").T
        inverse: Any = np.zeros_like(lower)
        for pivot in np.flatnonzero(lower.diagonal()):
            inverse[pivot] = (axes[pivot] - lower[pivot] @ inverse) / lower[pivot, pivot]
    elif count > _LARGEST_WITHOUT_LAPACK or length > _LONGEST_WITHOUT_LAPACK:
        lower = jnp.linalg.qr(jnp.pad(rows, ((0, 0), (0, max(0, count - length)))).T, mode="r").T
        inverse = lax.linalg.triangular_solve(lower, axes, left_side=True, lower=True)
    else:
        lower, inverse = repeat_while(
            lambda carry: carry[0] < count, eliminate, (np.int32(0), rows, axes, axes)
        )[2:]
    return lower / factor[:, None], inverse * factor[None]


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
            found = np.linalg.eigh(0.5 * matrix + 0.5 * matrix.T)
            return found.eigenvalues, found.eigenvectors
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
