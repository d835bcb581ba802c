"""An orthonormal basis for the rows of a matrix A, some of which may depend on others."""

from typing import Any, NamedTuple

import numpy as np

from . import dense
from . import elementwise as xp
from . import vector as vec
from .control import repeat
from .elementwise import Array

_LARGEST_BY_LOOP = 32  # rows of the basis, on the host. Beyond this LAPACK pays for importing SciPy's


class RowSpace(NamedTuple):
    basis: Array  # Q, with rows of 0 beyond the rank
    coefficients: Array  # C, for which Q = CA. It has a column of 0 for each dependent row of A

    @property
    def is_independent(self) -> Array:
        """Which rows of A the basis was made from."""
        return abs(self.coefficients).max(axis=0) > 0

    def least_step(self, change: Array) -> Array:
        """Return the shortest d for which A·d is this change, in the independent rows."""
        return dense.matmul(dense.matmul(self.coefficients, change), self.basis)

    def weights(self, vector: Array) -> Array:
        """Return a u for which Aᵀu is nearest to the vector."""
        return dense.matmul(dense.matmul(self.basis, vector), self.coefficients)

    def null_projector(self) -> Array:
        """Return the matrix that projects onto the null space of A."""
        return dense.identity(self.basis[0]) - dense.gram(self.basis)


def row_space(rows: Array, least_share: float, priority: Array | None = None) -> RowSpace:
    """Orthogonalise the rows by Gram and Schmidt's method, with pivoting.

    A row is dependent if less than this share of it is new. One of a higher `priority` tends to come first.
    """
    norms = dense.row_norms(rows)
    row_scale = xp.where(norms > 0, vec.reciprocal(norms), 0)
    priority = xp.full_like(norms, 1) if priority is None else priority
    rows, size = rows * row_scale[:, None], min(rows.shape)
    if xp.is_on_host(rows) and min(np.count_nonzero(norms), size) > _LARGEST_BY_LOOP:
        basis, coefficients = _by_lapack(rows, least_share, priority)
        return RowSpace(basis, coefficients * row_scale[None])

    def scores(rest: Array) -> Array:
        squares = (rest * rest).sum(axis=1)
        return xp.where(squares > least_share**2, squares * priority * priority, 0)

    def add_row(old: Any) -> Any:
        _, rank, rest, score, basis, coefficients = old
        pivot = score.argmax().astype(np.int32)
        new = vec.get_row(rest, pivot)
        new = new - dense.matmul(dense.matmul(basis, new), basis)  # twice is enough
        factor, overlaps = xp.rsqrt(vec.dot(new, new)), dense.matmul(basis, vec.get_row(rows, pivot))
        combination = xp.where(vec.indices(rows) == pivot, xp.full_like(norms, 1), 0)
        combination, new = factor * (combination - dense.matmul(overlaps, coefficients)), factor * new
        rest = rest - dense.matmul(rest, new)[:, None] * new[None]
        score = scores(rest)
        grown = vec.set_row(basis, rank, new), vec.set_row(coefficients, rank, combination)
        return (score.max() > 0) & (rank + 1 < size), rank + 1, rest, score, *grown

    score, blank = scores(rows), (vec.zero_rows(rows[0], size), vec.zero_rows(norms, size))
    *_, basis, coefficients = repeat(add_row, (score.max() > 0, np.int32(0), rows, score, *blank))
    return RowSpace(basis, coefficients * row_scale[None])


def _by_lapack(rows: np.ndarray, least_share: float, priority: np.ndarray) -> tuple[Array, Array]:
    from scipy import linalg

    used, size = np.flatnonzero(rows.any(axis=1)), min(rows.shape)
    columns = xp.finite_part(rows[used] * priority[used, None]).T
    orthogonal, upper, order = linalg.qr(columns, mode="economic", pivoting=True, check_finite=False)
    pivots = used[order[: len(upper)]]
    rank = np.argmin(np.append(abs(upper.diagonal()) > least_share * priority[pivots], False))
    basis, coefficients = np.zeros((size, rows.shape[1]), rows.dtype), np.zeros((size, len(rows)), rows.dtype)
    basis[:rank] = orthogonal[:, :rank].T
    coefficients[:rank, pivots[:rank]] = linalg.solve_triangular(
        upper[:rank, :rank], np.diag(priority[pivots[:rank]]), trans="T", check_finite=False
    )
    return basis, coefficients
