"""A quasi-Newton direction within bounds, after Bertsekas's (1982) two-metric projection."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.box import Box
from .._arrays.vector import Vector
from .._base.protocol import Point
from .dense import Dense
from .limited_memory import LimitedMemory
from .model import Curvature
from .self_scaled import SelfScaled

_LEAST_SLOPE = 0.5  # the share of its slope that a direction must keep when it is projected


@dataclass(frozen=True)
class TwoMetric:
    """The model's direction in the free variables, bent so that the whole step stays in the box."""

    model: Curvature
    steps: Box  # those that stay within the bounds
    overshoots: bool = False  # so that a step which is shortened by a learning rate can still reach a bound

    def direction(self, state: Any, point: Point, clock: Array, current: Vector) -> tuple[Any, Vector]:
        """`point` has the projected gradient."""
        state, direction = self.model.direction(state, point, clock, current)
        held = self.steps.touches(vec.full_like(direction, 0)) & vec.equal(point.grad, 0)
        direction = vec.where(held, 0, direction)
        bent = self.steps.project(direction)
        falls = -point.grad * bent
        kept, at_most, whole = vec.totals(falls, vec.maximum(falls, 0), -point.grad * direction)

        # If bounds stop the variables that lead downhill, go only as far as to the first stop. A bent step
        # would leave the floor of a narrow valley, and the same variables would come and go for ever.
        stopped = (falls > 0) & ~vec.equal(bent, direction)
        excess = vec.where(stopped, direction / bent, 0)
        most = jnp.maximum(1, vec.max_abs(excess))
        most = jnp.where(kept > _LEAST_SLOPE * jnp.minimum(whole, at_most), 1, most)
        shortened = self.steps.project(direction / most)
        return state, vec.where(excess >= most, direction if self.overshoots else bent, shortened)


def within(model: Any, steps: Box, overshoots: bool = False) -> Any:
    """A diagonal model commutes with the projection, and stays as it is."""
    couples = isinstance(model, Dense | LimitedMemory | SelfScaled)
    return TwoMetric(model, steps, overshoots) if couples else model
