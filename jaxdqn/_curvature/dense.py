"""Dense BFGS over the learned diagonal."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.control import select
from .._base.protocol import Point, StepDecision
from .model import first_scale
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
class Dense:
    """BFGS is affine in its first matrix, H = MᵀH₀M + C, so H₀ can be chosen anew at every step."""

    in_measured_units: bool = False

    def init(self, x: Array) -> DenseState:
        matrix, zero = vec.zero_rows(x, x.size), jnp.zeros_like(x)
        return DenseState(
            matrix, matrix, Pair(zero, zero), SecantDiagonal.init(x), jnp.ones((), x.dtype), jnp.bool_(True)
        )

    def direction(
        self, state: DenseState, point: Point, clock: Array, current: Array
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
        return self._remember(state._replace(scale=grown(state.scale, decision)), pair, usable)

    def _remember(self, state: DenseState, pair: Pair, usable: Array) -> DenseState:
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

    def forget(self, state: DenseState) -> DenseState:
        return state._replace(fresh=jnp.bool_(True))

    def measured(self, basis: Array) -> DenseState:
        """Return a state whose matrix is WᵀW, for W = `basis`."""
        blank = self.init(basis[0])
        return blank._replace(learned=jnp.matmul(basis.T, basis, precision="highest"), fresh=~blank.fresh)

    def inverse_diagonal(self, state: DenseState) -> Array:
        return state.diagonal.gated
