"""The local model of a small constrained problem, with its Jacobian and its Hessian as matrices.

The problem is to minimise f(x) for x in a box, with each entry of c(x) between two *limits*, which are equal
for an equality. With *multipliers* λ its Lagrangian is L = f − λᵀc. At a minimum ∇L vanishes in the free
variables, and λ is positive at a lower limit, negative at an upper one, and otherwise 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.status import Cause, Status
from .._linalg import Array, Box, dense, first_of, map_rows, vec, xp
from .lengths import difference_size


class Linearisation(NamedTuple):
    x: Array
    value: Array
    grad: Array
    values: Array  # c
    jacobian: Array
    extra: Any = None  # the objective's other outputs

    def lagrangian_gradient(self, multipliers: Array, weight: Any = 1) -> Array:
        """Return the gradient of weight·f − λᵀc. A row with no multiplier counts for nothing, even if NaN."""
        rows = xp.restrict(self.jacobian, (multipliers != 0)[:, None])
        return weight * self.grad - dense.matmul(multipliers, rows)

    def gradient_terms(self, multipliers: Array) -> Array:
        """Return the size of the terms that cancel in each entry of ∇L."""
        rows = xp.finite_part(abs(self.jacobian))
        return xp.finite_part(abs(self.grad)) + dense.matmul(abs(multipliers), rows)

    def value_terms(self) -> Array:
        """Return the size of the terms that may cancel in each entry of c. ε times this is its rounding."""
        return xp.finite_part(abs(self.values)) + dense.matmul(
            xp.finite_part(abs(self.jacobian)), abs(self.x)
        )

    def is_finite(self, free: Array) -> Any:
        """Return whether the values are finite, and so are the slopes in the free variables."""
        slopes = xp.restrict(abs(self.grad) + abs(self.jacobian).max(axis=0), free)
        return xp.isfinite(abs(self.value) + vec.max_abs(self.values) + vec.max_abs(slopes + abs(self.x)))


@dataclass(frozen=True)
class ConstrainedEvaluator:
    """Gives one problem's local models. It takes NumPy arrays if the host drives it, and else JAX's."""

    evaluate: Callable[[Array], Linearisation]
    exact_hessian: Callable[[Array, Array, Array], Array] | None  # of weight·f − λᵀc, from x, weight and λ
    box: Box  # which no evaluation may leave. It fixes each masked variable at 0
    limits: Box
    eps: float  # the relative precision of x, f and c
    gradient_eps: float = 0  # that of the slopes, if it is coarser

    @property
    def slope_eps(self) -> float:
        return max(self.eps, self.gradient_eps)

    @property
    def hessian_eps(self) -> float:
        return self.eps if self.exact_hessian is not None else self.slope_eps**0.5

    @property
    def hessian_cost(self) -> int:
        """The evaluations that a Hessian takes."""
        return 0 if self.exact_hessian is not None else self.box.lower.size

    def hessian(self, at: Linearisation, multipliers: Array, size: Array, weight: Any = 1) -> Array:
        """Measure the Hessian of weight·f − λᵀc. Without JAX's, it is made of differences within the box."""
        box, x = self.box, at.x
        if self.exact_hessian is not None:  # f″ need not exist on a bound itself
            inside = box.inset(box.touches(x), self.eps).project(x)
            return self.exact_hessian(inside, xp.full_like(at.value, 1) * weight, multipliers)
        length, steps = self.slope_eps**0.5 * difference_size(size, abs(x)), box.steps_from(x)
        ends = box.project(x + xp.where(steps.upper >= xp.minimum(length, -steps.lower), length, -length))

        def gradient_along(axis: Array) -> Array:
            return self.evaluate(xp.where(axis > 0, ends, x)).lagrangian_gradient(multipliers, weight)

        changes = (
            map_rows(gradient_along, dense.identity(x)) - at.lagrangian_gradient(multipliers, weight)[None]
        )
        matrix = xp.where((ends != x)[:, None], changes / (ends - x)[:, None], 0)
        return 0.5 * (matrix + matrix.T)


def violations(values: Array, limits: Box) -> Array:
    """Return by how much each constraint misses its limits. It is NaN where the constraint is."""
    below, above = limits.lower - values, values - limits.upper
    missed = xp.maximum(xp.where(limits.lower > -np.inf, below, 0), xp.where(limits.upper < np.inf, above, 0))
    return xp.where(xp.equal(values, values), xp.maximum(missed, 0), np.nan)


def most_violated(values: Array, limits: Box) -> tuple[Array, Array]:
    """Return the largest violation, and its place. A value that is not finite comes first."""
    missed = violations(values, limits)
    place = xp.where(xp.isfinite(values), missed, np.inf).argmax().astype(np.int32)
    return vec.get_row(missed, place), place


def final_cause(status: Array, value: Array, values: Array, otherwise: Array) -> Array:
    """Return `Cause.CONSTRAINTS` if they may be why a solve has failed at a point with this f and c."""
    is_own = (status == int(Status.NONFINITE_START_VALUE)) & xp.isfinite(value) & ~xp.isfinite(values).all()
    may_be = (status == int(Status.PRECISION)) | (status == int(Status.NONFINITE_START_GRADIENT))
    return first_of([(is_own | may_be, Cause.CONSTRAINTS)], otherwise)
