"""Solve the linear system of a primal-dual Newton step, with Cholesky factors alone.

    H·d − Jᵀu = a,    J·d + δ·u = b.

Each row of J has a *compliance* δ ≥ 0, which is 0 for an equality. Eliminating u would add JᵀJ/δ to H, and
rounding would then lose H. So only the part 1/(δ + 1/ρ) of each row's weight goes into that matrix K, for a
moderate ρ. The rest stays in a Schur complement, whose eigenvalues then cluster (Golub and Greif 2003). The
split is exact. K is definite only if H is so on the null space of the rows that have little compliance, so
its factor also shows when H needs a shift.
"""

from typing import Any, NamedTuple

import numpy as np

from . import dense
from . import elementwise as xp
from . import vector as vec
from .control import repeat
from .elementwise import Array

_FIRST_SHIFT, _SHIFT_GROWTH, _SHIFT_DECAY, _MOST_SHIFTS = 1e-4, 8, 3, 40
_MOST_ROWS_PER_VARIABLE = 2  # in the Schur complement. No more rows than variables can be independent


class Solution(NamedTuple):
    primal: Array  # d
    dual: Array  # u
    shift: Array
    is_stiff: Array  # the rows that hold nearly as an equality does


def shifted_inverse_factor(matrix: Array, diagonal: Array, first: Array, wanted: Any) -> tuple[Array, Array]:
    """Return L⁻¹ for the matrix plus t times the diagonal, and t. That is 0, or else grows from `first`."""
    axes = dense.identity(diagonal)

    def attempt(old: Any) -> Any:
        _, count, shift, _ = old
        shift = xp.where(count == 0, shift, xp.where(count == 1, first, _SHIFT_GROWTH * shift))
        factor = dense.inverse_factor(matrix + axes * (shift * diagonal)[None])
        return ~xp.isfinite(abs(factor[-1]).sum()) & (count < _MOST_SHIFTS), count + 1, shift, factor

    _, _, shift, factor = repeat(attempt, (wanted, np.int32(0), xp.full_like(first, 0), matrix))
    return factor, shift


def solve(
    hessian: Array,
    metric: Array,
    jacobian: Array,
    compliance: Array,
    sides: tuple[Array, Array],
    last_shift: Array,
    eps: float,
) -> Solution:
    """Solve the system, with H shifted by the least multiple of a diagonal `metric` that was found to do.

    The metric is positive, and of the size of the curvature that each variable is expected to have.
    """
    scale = xp.rsqrt(abs(dense.diagonal(hessian)) + metric)
    rows = jacobian * scale[None]
    norms = dense.row_norms(rows)
    row_scale = xp.where(norms > 0, vec.reciprocal(norms), 0)
    rows, side = rows * row_scale[:, None], row_scale * sides[1]
    softness = xp.where(norms > 0, xp.minimum(compliance * row_scale * row_scale, eps**-2), eps**-2)

    penalty, chosen = eps ** (-1 / 3), _stiffest(softness, _MOST_ROWS_PER_VARIABLE * scale.size)
    weights = 1 / (softness + penalty**-2)
    weights = _with_entries(weights, chosen, 1 / (softness[chosen] + 1 / penalty))
    matrix = dense.scaled(hessian, scale) + dense.matmul(rows.T * weights[None], rows)
    matrix += dense.identity(scale) * (4 * eps * abs(dense.diagonal(matrix)) + eps**2)[None]
    first = xp.where(last_shift > 0, xp.maximum(last_shift / _SHIFT_DECAY, eps), _FIRST_SHIFT)
    factor, shift = shifted_inverse_factor(matrix, metric * scale * scale, first, np.True_)

    whitened = dense.matmul(rows[chosen], factor.T)
    schur = dense.matmul(whitened, whitened.T)
    diagonal, rest = dense.diagonal(schur), softness[chosen] * (1 + penalty * softness[chosen])
    schur += dense.identity(rest) * (rest + eps**0.75 * diagonal)[None]  # so that rows may be redundant
    schur_factor = shifted_inverse_factor(schur, diagonal, xp.full_like(shift, 16 * eps**0.75), np.True_)[0]

    image = dense.matmul(factor, scale * sides[0] + dense.matmul(weights * side, rows))
    misfit = side[chosen] - dense.matmul(whitened, image)
    forces = dense.matmul(dense.matmul(schur_factor, misfit), schur_factor)
    step = dense.matmul(image + dense.matmul(forces, whitened), factor)
    dual = weights * (side - dense.matmul(rows, step))
    dual = row_scale * _with_entries(dual, chosen, dual[chosen] + forces)
    dual = xp.where(norms > 0, dual, xp.finite_part(sides[1] / compliance))
    return Solution(scale * step, dual, shift, softness < 1)


def _stiffest(softness: Array, most: int) -> Any:
    return slice(None) if softness.size <= most else softness.argsort()[:most]


def _with_entries(vector: Array, chosen: Any, entries: Array) -> Array:
    return entries if isinstance(chosen, slice) else vec.set_entries(vector, chosen, entries)
