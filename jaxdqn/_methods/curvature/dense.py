"""Dense BFGS over the learned diagonal (Nocedal and Wright 2006, section 6.1).

For a pair with sᵀy = 1, BFGS turns the inverse Hessian H into VᵀHV + ssᵀ, where V = I − ysᵀ. That is affine
in H, so after any number of steps

    H = MᵀH₀M + C,

where M is the product of every V, and C is the matrix that H₀ = 0 would give. Keeping the two apart lets H₀
be chosen anew at every step. It is the learned diagonal, scaled by the last pair, so the directions that no
step has explored yet always have an up-to-date length.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._linalg import Array, select, vec, xp
from ..._linalg.dense import gram
from ..._problem.evaluator import Point
from ..protocol import StepDecision
from .model import Curvature, first_scale
from .pair import Pair, grown, secant_pair
from .secant_diagonal import SecantDiagonal, secant_ratio


class DenseState(NamedTuple):
    unexplored: Array  # M, the product of every pair's I − ysᵀ
    learned: Array  # C, the BFGS matrix that H₀ = 0 would give
    last: Pair
    diagonal: SecantDiagonal
    scale: Array  # H₀ = scale · D
    fresh: Array


@dataclass(frozen=True)
class Dense(Curvature):
    in_measured_units: bool = False
    couples_variables: ClassVar[bool] = True

    def init(self, x: Array) -> DenseState:
        matrix, zero, one = vec.zero_rows(x, x.size), xp.full_like(x, 0), xp.namespace(x).ones((), x.dtype)
        return DenseState(matrix, matrix, Pair(zero, zero), SecantDiagonal.init(x), one, np.True_)

    def direction(
        self, state: DenseState, point: Point, begins: Array, current: Array
    ) -> tuple[DenseState, Array]:
        mapped, predicted = vec.project_each([state.unexplored, state.learned], point.grad)
        product = vec.combine(state.scale * state.diagonal.gated * mapped, state.unexplored) + predicted
        return state, -jnp.where(
            state.fresh, first_scale(point, self.in_measured_units) * point.grad, product
        )

    def update(
        self, state: DenseState, point: Point, trial: Point, decision: StepDecision, noise: Array
    ) -> DenseState:
        pair, usable = secant_pair(point, trial, decision, noise, state.last, ~state.fresh)
        state = state._replace(scale=grown(state.scale, decision))
        s, y = pair
        mapped, predicted = vec.project_each([state.unexplored, state.learned], y)
        mapped, predicted = jnp.where(state.fresh, y, mapped), jnp.where(state.fresh, 0, predicted)
        unexplored = jnp.where(state.fresh, jnp.eye(s.size, dtype=s.dtype), state.unexplored)
        unexplored -= jnp.outer(mapped, s)

        correction = 0.5 * (1 + vec.dot(y, predicted)) * s - predicted
        learned = jnp.where(state.fresh, 0, state.learned) + (
            jnp.outer(correction, s) + jnp.outer(s, correction)
        )

        diagonal, s_scaled, y_scaled = state.diagonal.update(pair, state.fresh, usable)
        scale = secant_ratio(s_scaled, y_scaled)
        updated = DenseState(unexplored, learned, pair, diagonal, scale, jnp.bool_(False))
        return select(usable, updated, state._replace(diagonal=diagonal))

    def with_inverse_hessian(self, state: DenseState, basis: Array) -> DenseState:
        return self.init(basis[0])._replace(learned=gram(basis), fresh=np.False_)

    def inverse_diagonal(self, state: DenseState) -> Array:
        return state.diagonal.gated
