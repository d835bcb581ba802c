"""What a check is told, and what it answers."""

from typing import NamedTuple

from jax import Array

from ..._arrays import vector as vec
from ..._arrays.vector import Vector
from ..._base.protocol import Point
from ..._curvature.hessian.oracle import least_length
from .schedule import Pause, Schedule


class CheckRequest(NamedTuple):
    wanted: Array  # False in a lane that only keeps the others company
    pause: Array
    schedule: Schedule
    age: Array  # the solve's iterations
    point: Point
    units: Vector
    first_value: Array  # f(x₀)
    seen_noise: Array  # in f, by the line searches
    budget: Array  # evaluations
    most_noise: float = 1e-2  # as a share of |f(x₀)|; a larger discord between f and its slopes is a fault

    @property
    def polishes(self) -> Array:
        """Whether to take steps whose gain is lost in rounding. A resumed, finished solve stays put."""
        return self.pause < Pause.STRICT

    def sizes(self, eps: float) -> Vector:
        """Return the length over which each variable is taken to change f smoothly."""
        return vec.maximum(self.units, least_length(self.point.x, eps))

    def may_end_flat(self, n: int) -> Array:
        return (self.pause >= Pause.SETTLED) | (self.schedule.spent_share(n) >= 1)


class CheckResult(NamedTuple):
    point: Point  # the best that the check met
    moved: Array
    pause: Array  # STRICT or FLAT at a minimum, NONE to go on, and SETTLED if the budget ran out
    gave_up: Array
    cause: Array  # a `Cause`, in case the solve ends here with no strict minimum
    schedule: Schedule
    restart: Array  # the method should drop what it learned, in favour of what follows
    units: Vector  # in which the curvature is about the same for every variable
    basis: Array | None  # W, with H⁻¹ ≈ WᵀW
    nfev: Array
    nhev: Array
