"""What a small constrained solve carries from one evaluation to the next."""

from typing import Any, NamedTuple

import numpy as np

from .._base.status import Cause, Status
from .._check.landing import NO_MINIMUM
from .._linalg import Array, Box, first_of, vec, xp
from .._methods.interior.barrier import InteriorState
from .._problem.constrained_model import Linearisation, final_cause, violations
from .._problem.evaluator import Point
from .._problem.lengths import MARGIN, relative_noise


class Answer(NamedTuple):
    """The best point so far."""

    point: Point
    values: Array
    multipliers: Array
    status: Array  # that of a success if a check has confirmed it, and else `NO_MINIMUM`
    is_strict: Array
    is_singular: Array  # the variables that keep a rounding error from their bounds, where f is not finite

    @classmethod
    def unconfirmed(cls, point: Point, values: Array, multipliers: Array) -> "Answer":
        return cls(point, values, multipliers, np.int32(NO_MINIMUM), np.False_, xp.full_like(point.x, 0) > 0)

    @property
    def is_confirmed(self) -> Array:
        return self.status != NO_MINIMUM

    def cause(self, status: Array, is_measured: bool) -> Array:
        """Return the `Cause` behind a final status. Only the default test has measured whether x is flat."""
        is_flat = (status == int(Status.CONVERGED)) & ~self.is_strict & is_measured
        return final_cause(
            status, self.point.value, self.values, first_of([(is_flat, Cause.FLAT)], 0 * status)
        )


class ConstrainedState(NamedTuple):
    point: Point  # its `grad_max` is the norm of the Lagrangian's gradient
    values: Array
    jacobian: Array
    method: InteriorState
    answer: Answer
    pause: Array
    first_value: Array  # f(x₀)
    mark: Array  # μ, and the answer's f and excess, at the last pause
    escapes: Array  # starts beside the answer that have found nothing lower
    failures: Array  # stalls at feasible points
    restarts: Array  # for an escape or for restoration
    last_resort: Array  # restoration has stalled once, and now works in the user's units

    @property
    def model(self) -> Linearisation:
        point = self.point
        return Linearisation(point.x, point.value, point.grad, self.values, self.jacobian, point.extra)

    def at(self, model: Linearisation, steepness: Array) -> "ConstrainedState":
        point = Point(model.x, model.value, model.grad, vec.max_abs(model.x), steepness, model.extra)
        return self._replace(point=point, values=model.values, jacobian=model.jacobian)

    def without_outputs(self) -> "ConstrainedState":
        """Return the state as it is stored, without the objective's other outputs."""
        return self.with_outputs(None, None)

    def with_outputs(self, of_point: Any, of_answer: Any) -> "ConstrainedState":
        answer = self.answer._replace(point=self.answer.point._replace(extra=of_answer))
        return self._replace(point=self.point._replace(extra=of_point), answer=answer)

    def excess(self, values: Array, limits: Box) -> Array:
        """Return the largest violation, in the rows' scale."""
        return vec.max_abs(self.method.row_scale * violations(values, limits))

    def is_infeasible(self, limits: Box, eps: float) -> Array:
        """Return whether the current point misses a limit by clearly more than rounding."""
        terms = self.model.value_terms() + relative_noise(eps) / self.method.row_scale
        return (violations(self.values, limits) > MARGIN * eps * terms).any()

    def noise(self, answer: Answer, limits: Box, eps: float) -> Array:
        """Return by how much f may lie below its least feasible value, at an answer near this point."""
        forces = abs(answer.multipliers)
        terms = abs(answer.point.value) + vec.dot(forces, self.model.value_terms()) + eps * self.method.level
        return MARGIN * eps * terms + 4 * vec.dot(forces, violations(answer.values, limits))

    def is_better(self, new: Answer, limits: Box, eps: float) -> Array:
        """Return whether a point is nearer to feasible than the answer, or feasible too and lower."""
        old = self.answer
        before, after = self.excess(old.values, limits), self.excess(new.values, limits)
        is_lower = (
            new.point.value + xp.where(old.is_confirmed, self.noise(new, limits, eps), 0) < old.point.value
        )
        is_open = (before > relative_noise(eps)) & ~old.is_confirmed
        return xp.where(is_open, after < before, is_lower & (after <= relative_noise(eps)))
