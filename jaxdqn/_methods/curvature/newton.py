"""Second derivatives in one dimension: exact, estimated, or each in turn (Wang and Deng 1998).

The cubic through f and f′ at both ends of a step s has, at the end xₖ, the second derivative

    B = [4f′(xₖ) + 2f′(xₖ₋₁) − 6(f(xₖ) − f(xₖ₋₁))/s]/s.

It errs by O(s²), and after a Newton step that is of the order of the error in xₖ. So a step with B in place
of f″ still converges quadratically, and the hybrid method needs f″ only on every other step.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from ..._linalg import Array, select, xp
from ..._problem.evaluator import Point
from ..protocol import StepDecision
from .model import Curvature, first_length
from .pair import end_curvature


class NewtonState(NamedTuple):
    estimate: Array  # of f″, from the last step; 0 before the first
    last_step: Array


@dataclass(frozen=True)
class SecondDerivative(Curvature):
    """Asks for f″ on every `period`-th evaluation, or never if that is None, and estimates it between."""

    period: int | None

    @property
    def hessian_period(self) -> int | None:
        return self.period

    def init(self, x: Array) -> NewtonState:
        return NewtonState(xp.full_like(x, 0), xp.full_like(x, 0))

    def direction(
        self, state: NewtonState, point: Point, begins: Array, current: Array
    ) -> tuple[NewtonState, Array]:
        second = state.estimate
        if point.hessian is not None:
            second = jnp.where(jnp.isnan(point.hessian), second, point.hessian)
        newton = -point.grad / second
        usable = (second > 0) & jnp.isfinite(newton) & (newton != 0)
        # Without positive curvature, go downhill and let the line search find the length.
        length = jnp.where(state.last_step > 0, 2 * state.last_step, first_length(point))
        return state, jnp.where(begins, jnp.where(usable, newton, -jnp.sign(point.grad) * length), current)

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
        return self.init(state.estimate)

    def inverse_diagonal(self, state: NewtonState) -> Array:
        return jnp.ones_like(state.estimate)
