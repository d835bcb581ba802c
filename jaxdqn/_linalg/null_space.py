"""The null space of a problem's active constraints, with the curvature of its Lagrangian there."""

from typing import Any, NamedTuple

import numpy as np

from . import dense
from . import elementwise as xp
from . import vector as vec
from .elementwise import Array
from .row_space import RowSpace, row_space
from .saddle_point import shifted_inverse_factor

_SAFE_CONDITION = 0.04  # times the reciprocal of the noise in H


class ActiveSet(NamedTuple):
    free: Array  # the variables that are neither masked nor at a bound
    active: Array  # the constraints that hold as equalities
    priority: Array | None = None  # with which each constraint keeps its multiplier, if others depend on it


class NullSpace(NamedTuple):
    """All of it is in the scale D, in which H has about a unit diagonal."""

    scale: Array  # D, which is 0 for a variable that is not free
    rows: RowSpace
    whitening: Array  # W, for which WᵀW inverts the reduced Hessian, shifted if need be, on the null space
    is_definite: Array
    is_concave: Array  # some curvature is clearly negative

    @classmethod
    def of(
        cls,
        hessian: Array,
        jacobian: Array,
        sets: ActiveSet,
        floor: Array,
        eps: tuple[float, float],
        shift: Any = 0,
    ) -> "NullSpace":
        """Factorise both matrices, whose relative precisions are `eps`. D sees no curvature below `floor`."""
        scale = xp.restrict(xp.rsqrt(abs(dense.diagonal(hessian)) + floor), sets.free)
        rows = xp.restrict(jacobian * scale[None], sets.active[:, None] & sets.free[None])
        space = row_space(rows, eps[1] ** (2 / 3), sets.priority)
        projector, hessian = (
            xp.restrict(space.null_projector(), sets.free[None]),
            dense.scaled(hessian, scale),
        )
        reduced, axes = dense.matmul(projector, dense.matmul(hessian, projector)), dense.identity(scale)
        noise = 4 * eps[0] * xp.maximum(vec.max_abs(hessian), 1)
        matrix = reduced + (axes - projector) + axes * xp.maximum(noise, shift)
        factor, added = shifted_inverse_factor(matrix, xp.full_like(scale, 1), 4 * noise, np.True_)
        whitening = dense.matmul(factor, projector)
        is_safe = (whitening * whitening).sum(axis=0).max() * noise < _SAFE_CONDITION
        return cls(
            scale,
            space,
            whitening,
            is_safe & (added == 0) & (shift == 0),
            added > 8 * noise * eps[0] ** -0.25,
        )

    def normal_step(self, change: Array) -> Array:
        """Return the shortest step that changes the active constraints by so much."""
        return self.scale * self.rows.least_step(change)

    def tangent_step(self, grad: Array) -> tuple[Array, Array]:
        """Return the Newton step within the null space for this gradient, and the fall that it promises."""
        image = dense.matmul(self.whitening, xp.finite_part(self.scale * grad))
        return -self.scale * dense.matmul(image, self.whitening), 0.5 * vec.dot(image, image)

    def multipliers(self, grad: Array) -> Array:
        """Return the λ for which Jᵀλ is nearest to this gradient."""
        return self.rows.weights(xp.finite_part(self.scale * grad))
