"""Algorithm 1 of Xie, Yao and Ma (2021): a diagonal quasi-Newton step, then an Aitken step."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _vector as vec
from .._control import branch, select
from .._curvature.weak_secant import WeakSecant
from .._protocol import Bar, Point, Reference, Verdict
from .._vector import Vector
from ..linesearch._rule import StepRule
from .descent import Descent, DescentState

# An iteration evaluates the line search's trials (14), then φ of its result (17), then the Aitken point (18).
SEARCH, FIXED_POINT, EXTRAPOLATION = range(3)


def aitken_step(point: Point, mapped: Point, plain_step: Vector, safeguard: bool) -> Vector:
    """Return the step from `mapped` = φ(`point`) to the Aitken point (18).

    That point is a Newton step with each coordinate's secant slope, a form that avoids the cancellation
    in the second difference. A coordinate with no usable slope takes the plain step of φ.
    """
    inverse_slope = (mapped.x - point.x) / (mapped.grad - point.grad)
    usable = vec.isfinite(inverse_slope) & ((inverse_slope if safeguard else abs(inverse_slope)) > 0)
    return vec.where(usable, -inverse_slope * mapped.grad, plain_step)


class AitkenState(NamedTuple):
    descent: DescentState
    stage: Array
    length: Array  # α in φ(x) = x − αB⁻¹g(x)


@dataclass(frozen=True)
class Aitken:
    curvature: WeakSecant
    rule: StepRule

    @property
    def descent(self) -> Descent:
        return Descent(self.curvature, self.rule)

    @property
    def reference(self) -> Reference:
        return self.rule.reference

    @property
    def monotone(self) -> bool:
        return self.curvature.safeguard and self.reference.monotone

    def init(self, x: Vector) -> AitkenState:
        return AitkenState(self.descent.init(x), jnp.int32(SEARCH), jnp.ones((), x.dtype))

    def aim(self, state: AitkenState, point: Point, clock: Array) -> AitkenState:
        return state._replace(descent=self.descent.aim(state.descent, point, clock), stage=jnp.int32(SEARCH))

    def propose(self, state: AitkenState, point: Point) -> Vector:
        return self.descent.propose(state.descent, point)

    def judge(self, state: AitkenState, point: Point, trial: Point, bar: Bar) -> tuple[AitkenState, Verdict]:
        judged, line = self.descent.judge(state.descent, point, trial, bar)
        searching = state.stage == SEARCH
        if self.curvature.safeguard:
            no_rise = bar._replace(reference=point.value).cleared(trial.value, line.before, line.after, 0)
        else:
            no_rise = state.stage == EXTRAPOLATION
        extrapolate = (state.stage == FIXED_POINT) & trial.finite
        verdict = line._replace(
            take=jnp.where(searching, line.take, no_rise & trial.finite),
            learn=jnp.where(searching, line.take, extrapolate),
            done=~searching & ~extrapolate,
            failed=searching & line.failed,
        )
        return state._replace(descent=select(searching, judged, state.descent)), verdict

    def learn(
        self, state: AitkenState, point: Point, trial: Point, verdict: Verdict, bar: Bar
    ) -> AitkenState:
        def begin_fixed_point(state: AitkenState) -> AitkenState:
            # The safeguard rescales B after the first step, so that step's α no longer applies.
            rescaled = state.descent.curvature.fresh & self.curvature.safeguard
            length = jnp.where(rescaled, 1, state.descent.search.step)
            descent = self.descent.learn(state.descent, point, trial, verdict, bar)
            direction = -length * self.curvature.solve(descent.curvature, trial.grad)
            return AitkenState(descent._replace(direction=direction), state.stage, length)

        def begin_extrapolation(state: AitkenState) -> AitkenState:
            plain_step = -state.length * self.curvature.solve(state.descent.curvature, trial.grad)
            direction = aitken_step(point, trial, plain_step, self.curvature.safeguard)
            direction = vec.where(verdict.take, direction, direction + (trial.x - point.x))
            return state._replace(descent=state.descent._replace(direction=direction))

        state = branch(state.stage == SEARCH, begin_fixed_point, begin_extrapolation, state)
        unit_step = self.rule.start(trial.value)
        return state._replace(descent=state.descent._replace(search=unit_step), stage=state.stage + 1)

    def forget(self, state: AitkenState) -> AitkenState:
        return state._replace(descent=self.descent.forget(state.descent))

    def inverse_diagonal(self, state: AitkenState) -> Vector:
        return self.descent.inverse_diagonal(state.descent)
