"""The general descent method: a direction from a curvature model, a length from a step rule.

Each iteration moves x to x + αd. The model gives d = −B⁻¹g for a definite B, so gᵀd < 0 and f falls at first.
The rule then tries lengths α, one for each evaluation, until f has fallen enough. Under Wolfe's conditions
the step also has sᵀy > 0, which lets the model learn from it and stay definite (Nocedal and Wright 2006,
chapters 3 and 6).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import Vector, select, xp
from .._problem.evaluator import Point
from ..linesearch._interval import Sample
from ..linesearch._rule import Reference, StepRule, Threshold
from .curvature.model import Curvature
from .protocol import Method, StepDecision

_FIRST_DECREASE = 0.03  # the further share of its slope's promise that such a step must keep


class DescentState(NamedTuple):
    direction: Vector
    search: Any
    curvature: Any


def samples(step: Array, point: Point, trial: Point, slopes: Sequence[Array]) -> tuple[Sample, Sample]:
    """Return the current point and the trial as samples on the line between them."""
    origin = Sample(jnp.zeros_like(step), point.value, slopes[0])
    return origin, Sample(step, jnp.where(trial.finite, trial.value, jnp.inf), slopes[1])


@dataclass(frozen=True)
class Descent(Method):
    curvature: Curvature
    rule: StepRule
    first_trial: Array | None = None  # the length with which each search begins, if not 1
    # Whether a step that no curvature backs must keep more of its promise. Else it may end on a far plateau.
    guards_first_step: bool = False

    @property
    def reference(self) -> Reference:
        return self.rule.reference

    @property
    def hessian_period(self) -> int | None:
        return self.curvature.hessian_period

    def init(self, x: Vector) -> DescentState:
        return DescentState(
            xp.full_like(x, 0), self.rule.start(jnp.zeros((), x.dtype)), self.curvature.init(x)
        )

    def aim(self, state: DescentState, point: Point, begins: Array) -> DescentState:
        curvature, direction = self.curvature.direction(state.curvature, point, begins, state.direction)
        search = self.rule.start(point.value)
        if self.first_trial is not None:
            search = search._replace(step=self.first_trial)
        return DescentState(direction, select(begins, search, state.search), curvature)

    def bend(self, state: DescentState, into_region: Callable[[Vector], Vector]) -> DescentState:
        return (
            state._replace(direction=into_region(state.direction))
            if self.curvature.couples_variables
            else state
        )

    def propose(self, state: DescentState, point: Point) -> tuple[Vector, Vector]:
        return point.x + state.search.step * state.direction, state.direction

    def judge(
        self, state: DescentState, point: Point, trial: Point, slopes: Sequence[Array], threshold: Threshold
    ) -> tuple[DescentState, StepDecision]:
        origin, sample = samples(state.search.step, point, trial, slopes)
        if self.guards_first_step:
            required = jnp.where(state.curvature.fresh, _FIRST_DECREASE * sample.step * origin.slope, 0)
            threshold = threshold._replace(reference=threshold.reference + required)
        search, accepted, failed = self.rule.judge(state.search, origin, sample, threshold)
        before, after = sample.step * origin.slope, sample.step * sample.slope
        return state._replace(search=search), StepDecision(
            accepted, accepted, accepted, failed, before, after
        )

    def learn(
        self, state: DescentState, point: Point, trial: Point, decision: StepDecision, noise: Array
    ) -> DescentState:
        return state._replace(curvature=self.curvature.update(state.curvature, point, trial, decision, noise))

    def forget(self, state: DescentState) -> DescentState:
        return state._replace(curvature=self.curvature.forget(state.curvature))

    def with_inverse_hessian(self, state: DescentState, basis: Array) -> DescentState:
        return state._replace(curvature=self.curvature.with_inverse_hessian(state.curvature, basis))

    def inverse_diagonal(self, state: DescentState) -> Vector:
        return self.curvature.inverse_diagonal(state.curvature)
