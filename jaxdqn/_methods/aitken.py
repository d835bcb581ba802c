"""Algorithm 1 of Xie, Yao and Ma (2021): a diagonal quasi-Newton step, then an Aitken step.

A line search along −B⁻¹g gives the point x₁ and the length α. A minimum is a fixed point of
φ(x) = x − αB⁻¹g(x), and iterating φ approaches it linearly. Aitken's Δ² process removes the linear part of
that error, coordinate by coordinate. With x₂ = φ(x₁) and x₃ = φ(x₂), the next iterate is

    x₃ − (x₃ − x₂)²/(x₃ − 2x₂ + x₁) = x₂ − g(x₂)/h,   where h = (g(x₂) − g(x₁))/(x₂ − x₁).

So it is a Newton step with each coordinate's secant slope h. That is exact on a separable quadratic, and can
be wild where the variables are coupled. The paper never tests f there. With the safeguard, neither x₂ nor the
Aitken point is taken if f rises. The numbers in brackets below are those of the paper's equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import Vector, select, vec, when, xp
from .._problem.evaluator import Point
from ..linesearch._rule import Reference, StepRule, Threshold
from .curvature.weak_secant import WeakSecant, WeakSecantState
from .descent import Descent, DescentState
from .protocol import Method, StepDecision

# An iteration evaluates the line search's trials (14), then φ of its result (17), then the Aitken point (18).
SEARCH, FIXED_POINT, EXTRAPOLATION = range(3)
_REACH = 8  # times the last step, or one unit if that is more: the longest step that no search checks


def aitken_step(point: Point, mapped: Point, plain_step: Vector, safeguard: bool) -> Vector:
    """Return the step from `mapped` = φ(`point`) to the Aitken point (18).

    That point is a Newton step with each coordinate's secant slope, a form that avoids the cancellation
    in the second difference. A coordinate with no usable slope takes the plain step of φ.
    """
    inverse_slope = (mapped.x - point.x) / (mapped.grad - point.grad)
    usable = xp.isfinite(inverse_slope) & ((inverse_slope if safeguard else abs(inverse_slope)) > 0)
    return xp.where(usable, -inverse_slope * mapped.grad, plain_step)


class AitkenState(NamedTuple):
    descent: DescentState
    stage: Array
    length: Array  # α in φ(x) = x − αB⁻¹g(x)


@dataclass(frozen=True)
class Aitken(Method):
    curvature: WeakSecant
    rule: StepRule
    first_trial: Array | None = None
    follows_last_step: bool = False  # it limits the steps that no search checks. Else ‖x‖∞ does

    @property
    def descent(self) -> Descent:
        return Descent(self.curvature, self.rule, self.first_trial)

    @property
    def reference(self) -> Reference:
        return self.rule.reference

    @property
    def monotone(self) -> bool:
        return self.curvature.safeguard and self.reference.monotone

    def init(self, x: Vector) -> AitkenState:
        return AitkenState(self.descent.init(x), jnp.int32(SEARCH), jnp.ones((), x.dtype))

    def aim(self, state: AitkenState, point: Point, begins: Array) -> AitkenState:
        stage = jnp.where(begins, SEARCH, state.stage)
        return state._replace(descent=self.descent.aim(state.descent, point, begins), stage=stage)

    def propose(self, state: AitkenState, point: Point) -> tuple[Vector, Vector]:
        return self.descent.propose(state.descent, point)

    def judge(
        self, state: AitkenState, point: Point, trial: Point, slopes: Sequence[Array], threshold: Threshold
    ) -> tuple[AitkenState, StepDecision]:
        judged, line = self.descent.judge(state.descent, point, trial, slopes, threshold)
        searching = state.stage == SEARCH
        if self.curvature.safeguard:
            no_rise = threshold._replace(reference=point.value).is_met_by(
                trial.value, line.before, line.after, 0
            )
        else:
            no_rise = state.stage == EXTRAPOLATION
        extrapolate = (state.stage == FIXED_POINT) & trial.finite
        decision = line._replace(
            take=jnp.where(searching, line.take, no_rise & trial.finite),
            learn=jnp.where(searching, line.take, extrapolate),
            done=~searching & ~extrapolate,
            failed=searching & line.failed,
        )
        return state._replace(descent=select(searching, judged, state.descent)), decision

    def learn(
        self, state: AitkenState, point: Point, trial: Point, decision: StepDecision, noise: Array
    ) -> AitkenState:
        descent, searching = state.descent, state.stage == SEARCH
        # The safeguard rescales B after the first step, so that step's α no longer applies.
        rescaled = descent.curvature.fresh & (self.curvature.safeguard and self.curvature.scaled)
        length = jnp.where(searching, jnp.where(rescaled, 1, descent.search.step), state.length)

        def bounded(step: Vector) -> Vector:
            """Limit a step that no search checks, since it is wild where a slope is nearly 0."""
            if self.follows_last_step:
                reach = jnp.maximum(1, _REACH * vec.max_abs(trial.x - point.x))
            else:  # far from the origin this limit is idle, which leaves the paper's own step
                reach = jnp.maximum(point.x_max, trial.x_max)
            return xp.clip(step, -reach, reach) if self.curvature.safeguard else step

        def to_fixed_point(old: tuple[WeakSecantState, Vector]) -> tuple[WeakSecantState, Vector]:
            curvature = self.curvature.updated(old[0], point, trial)
            return curvature, bounded(-length * self.curvature.solve(curvature, trial.grad))

        def to_aitken_point(_: Vector) -> Vector:
            plain_step = -length * self.curvature.solve(curvature, trial.grad)
            step = bounded(aitken_step(point, trial, plain_step, self.curvature.safeguard))
            return xp.where(decision.take, step, step + (trial.x - point.x))

        curvature, direction = when(
            decision.learn & searching, to_fixed_point, (descent.curvature, descent.direction)
        )
        direction = when(decision.learn & ~searching, to_aitken_point, direction)
        search = select(decision.learn, self.rule.start(trial.value), descent.search)
        return AitkenState(DescentState(direction, search, curvature), state.stage + decision.learn, length)

    def forget(self, state: AitkenState) -> AitkenState:
        return state._replace(descent=self.descent.forget(state.descent))

    def inverse_diagonal(self, state: AitkenState) -> Vector:
        return self.descent.inverse_diagonal(state.descent)
