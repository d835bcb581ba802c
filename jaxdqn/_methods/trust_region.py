"""The non-monotone super-memory gradient method of Gong, Chen, Sun and Chen (2013).

Each step minimises the model q(s) = gᵀs + ½sᵀBs within a radius, over the span of d = −B⁻¹g and the last m
steps. The first radius is ‖d‖, so d itself is the first trial. A trial is accepted if f lies below a
reference value by the share μ of the fall that q predicts. That value is a running mean of f, so f may rise
for a while. After a rejection the radius shrinks by the factor ρ, and `subspace.py` solves for the next
trial. The numbers in brackets below are those of the paper's equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._linalg import Array, Vector, vec, when, xp
from .._linalg.vector import Rows
from .._problem.evaluator import Point
from ..linesearch._rule import Reference, Threshold, unchanged
from .curvature.trust_models import TrustModel
from .descent import samples
from .protocol import Method, StepDecision
from .subspace import Subspace, model_on, trust_step

_MAX_TRIALS = 100


class TrustState(NamedTuple):
    step: Vector
    predicted: Array  # q(0) − q(step)
    radius: Array
    trials: Array
    recent: Rows  # the last steps, a ring
    taken: Array  # how many steps were taken since the ring was emptied
    subspace: Subspace
    curvature: Any


@dataclass(frozen=True)
class SubspaceTrustRegion(Method):
    curvature: TrustModel
    memory: int
    decrease: float
    shrink: float
    reference_rule: Reference

    @property
    def reference(self) -> Reference:
        return self.reference_rule

    def init(self, x: Vector) -> TrustState:
        zero, none, size = jnp.zeros((), x.dtype), jnp.int32(0), self.memory + 1
        small = jnp.zeros(size, x.dtype)
        subspace = Subspace(vec.zero_rows(x, size), jnp.diag(small), small, small)
        recent = vec.zero_rows(x, self.memory)
        return TrustState(
            xp.full_like(x, 0), zero, zero, none, recent, none, subspace, self.curvature.init(x)
        )

    def aim(self, state: TrustState, point: Point, begins: Array) -> TrustState:
        def begin(state: TrustState) -> TrustState:
            # With α = 1 the radius in (10) is ‖d‖, so d = −B⁻¹g is the solution and needs no subspace.
            curvature, step = self.curvature.direction(state.curvature, point, np.True_, state.step)
            predicted, radius = -0.5 * vec.dot(point.grad, step), vec.norm(step)
            return state._replace(
                step=step, predicted=predicted, radius=radius, trials=jnp.int32(0), curvature=curvature
            )

        return when(begins, begin, state)

    def propose(self, state: TrustState, point: Point) -> tuple[Vector, Vector]:
        return point.x + state.step, state.step

    def judge(
        self, state: TrustState, point: Point, trial: Point, slopes: Sequence[Array], threshold: Threshold
    ) -> tuple[TrustState, StepDecision]:
        origin, sample = samples(jnp.ones_like(point.value), point, trial, slopes)
        hopeless = ~(state.predicted > 0) | (unchanged(origin, sample) & (state.trials > 0))
        required = -self.decrease * state.predicted
        accepted = threshold.is_met_by(sample.value, origin.slope, sample.slope, required) & ~hopeless
        failed = ~accepted & (hopeless | (state.trials + 1 >= _MAX_TRIALS))
        decision = StepDecision(accepted, ~failed, accepted, failed, origin.slope, sample.slope)
        return state._replace(trials=state.trials + 1), decision

    def learn(
        self, state: TrustState, point: Point, trial: Point, decision: StepDecision, noise: Array
    ) -> TrustState:
        def remember(state: TrustState) -> TrustState:
            recent = vec.set_row(state.recent, state.taken % self.memory, trial.x - point.x)
            curvature = self.curvature.update(state.curvature, point, trial, decision, noise)
            return state._replace(recent=recent, taken=state.taken + 1, curvature=curvature)

        def shrink(state: TrustState) -> TrustState:
            subspace = when(state.trials == 1, lambda _: self._subspace(state, point), state.subspace)
            radius = self.shrink * state.radius
            step, predicted = trust_step(subspace, radius)
            return state._replace(step=step, predicted=predicted, radius=radius, subspace=subspace)

        return when(decision.learn & ~decision.take, shrink, when(decision.take, remember, state))

    def _subspace(self, state: TrustState, point: Point) -> Subspace:
        def stack(direction: Array, recent: Array) -> Array:
            filled = jnp.expand_dims(jnp.arange(self.memory) < state.taken, range(1, recent.ndim))
            return jnp.concatenate([direction[None], jnp.where(filled, recent, 0)])

        spanning = xp.lifted(stack)(state.step, state.recent)
        return model_on(spanning, point.grad, lambda row: self.curvature.multiply(state.curvature, row))

    def forget(self, state: TrustState) -> TrustState:
        return state._replace(taken=np.int32(0), curvature=self.curvature.forget(state.curvature))

    def inverse_diagonal(self, state: TrustState) -> Vector:
        return self.curvature.inverse_diagonal(state.curvature)
