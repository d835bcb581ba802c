"""Second derivatives in one dimension: exact, estimated, or each in turn (Wang and Deng 1998)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays.control import any_lane, select, when
from .._base.protocol import Point, StepDecision
from .model import first_length
from .pair import end_curvature


class NewtonState(NamedTuple):
    estimate: Array  # of f″, from the last step; 0 before the first
    last_step: Array
    calls: Array


@dataclass(frozen=True)
class SecondDerivative:
    """Calls `exact` on every `period`-th evaluation, or never if that is None, and estimates between."""

    exact: Callable[[Array], Array]
    period: int | None

    def init(self, x: Array) -> NewtonState:
        return NewtonState(jnp.zeros_like(x), jnp.zeros_like(x), jnp.int32(0))

    def direction(
        self, state: NewtonState, point: Point, clock: Array, current: Array
    ) -> tuple[NewtonState, Array]:
        second = state.estimate
        if self.period is not None:
            # The lanes of a batch share their evaluation count, though not their iteration count.
            due = (clock > 0) & ((clock - 1) % self.period == 0)
            second = jnp.where(due, when(any_lane(due), lambda _: self.exact(point.x), second), second)
            state = state._replace(calls=state.calls + due)
        newton = -point.grad / second
        usable = (second > 0) & jnp.isfinite(newton) & (newton != 0)
        # Without positive curvature, go downhill and let the line search find the length.
        length = jnp.where(state.last_step > 0, 2 * state.last_step, first_length(point))
        return state, jnp.where(clock > 0, jnp.where(usable, newton, -jnp.sign(point.grad) * length), current)

    def update(
        self, state: NewtonState, point: Point, trial: Point, decision: StepDecision, noise: Array
    ) -> NewtonState:
        step = trial.x - point.x
        estimate = (trial.grad - point.grad) / step
        if self.period is not None:
            # The cubic's quotient cancels near the solution, where the secant slope is as good.
            mean = decision.after - decision.before
            cubic = end_curvature(trial.value - point.value, decision.before, decision.after)
            estimate *= jnp.where((abs(cubic - mean) > noise) & (cubic > 0) & (mean > 0), cubic / mean, 1)
        return select(decision.learn, state._replace(estimate=estimate, last_step=abs(step)), state)

    def forget(self, state: NewtonState) -> NewtonState:
        return self.init(state.estimate)._replace(calls=state.calls)

    def inverse_diagonal(self, state: NewtonState) -> Array:
        return jnp.ones_like(state.estimate)
