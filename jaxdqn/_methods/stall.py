"""Notice that a solve has stopped making progress, and work out why."""

from typing import NamedTuple

import numpy as np

from .._base.status import Status
from .._linalg import Array, xp
from .._problem.evaluator import Point
from ..linesearch._rule import Threshold
from .protocol import StepDecision

MAX_RESTARTS = 3
_CLEAR_RISE = 4  # times the noise in f
_BEYOND_SLOPE = 10  # times the slope at the trial, which may be 0 but for rounding
_WALL = 1e3  # times the promised fall. A larger rise is a wall ahead, and says nothing of the gradient
_STREAK = 2  # trials in a row, since one may be chance
_RECORD_GRADIENT = 0.7  # of the last record. Where f shows no progress, the gradient still can
_LEAST_IDLE, _IDLE_SHARE = 8, 4  # a solve may idle for 8 iterations and a quarter of its age


class Stall(NamedTuple):
    """A solve stalls at a failed search, or after a long run of iterations that set no record."""

    record_value: Array
    record_grad: Array
    idle: Array  # iterations since the last record
    age: Array  # iterations in all
    restarts: Array  # since the last record
    streak: Array  # trials in a row that were not finite or contradicted the gradient
    cause: Array  # the status to report if the solve fails

    @classmethod
    def start(cls, point: Point) -> "Stall":
        zero = np.int32(0)
        return cls(point.value, point.grad_max, zero, zero, zero, zero, np.int32(Status.PRECISION))

    def diagnose(self, point: Point, trial: Point, decision: StepDecision, threshold: Threshold) -> "Stall":
        rise = trial.value - point.value
        unexplained = rise > xp.maximum(_CLEAR_RISE * threshold.noise, _BEYOND_SLOPE * decision.after)
        contradicts = unexplained & (rise < -_WALL * decision.before)
        streak = xp.where((contradicts | ~trial.finite) & ~decision.take, self.streak + 1, 0)
        symptom = xp.where(trial.finite, np.int32(Status.NO_DESCENT), np.int32(Status.NONFINITE))
        return self._replace(streak=streak, cause=xp.where(streak >= _STREAK, symptom, self.cause))

    def after_iteration(self, point: Point, threshold: Threshold, eps: float) -> "Stall":
        fall = self.record_value - point.value
        clear_fall = fall > threshold.noise
        record = (fall > 2 * eps * abs(point.value)) | (point.grad_max < _RECORD_GRADIENT * self.record_grad)
        # A non-monotone method well above its best value is exploring, not idling.
        idling = point.value <= threshold.ceiling
        record_grad = xp.where(clear_fall, point.grad_max, xp.minimum(self.record_grad, point.grad_max))
        return Stall(
            record_value=xp.where(record, xp.minimum(self.record_value, point.value), self.record_value),
            record_grad=xp.where(record, record_grad, self.record_grad),
            idle=xp.where(record, 0, self.idle + idling),
            age=self.age + 1,
            restarts=xp.where(record, 0, self.restarts),
            streak=self.streak,
            cause=xp.where(clear_fall, np.int32(Status.PRECISION), self.cause),
        )

    @property
    def stalled(self) -> Array:
        return self.idle >= _LEAST_IDLE + self.age // _IDLE_SHARE

    def is_unbounded(self, point: Point) -> Array:
        huge = float(np.finfo(point.value.dtype).max) ** 0.5
        return ((point.value < -huge) | (point.x_max > huge)) & (self.age > 0)

    def failure(self, point: Point) -> Array:
        return xp.where(self.is_unbounded(point), np.int32(Status.UNBOUNDED), self.cause)
