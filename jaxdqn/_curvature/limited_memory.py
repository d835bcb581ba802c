"""Limited-memory BFGS over the learned diagonal."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.control import any_lane, select, when
from .._arrays.vector import Rows, Vector
from .._base.protocol import Point, StepDecision
from .model import BOLD_STEP, relative_first_scale
from .pair import Pair, grown, secant_pair
from .secant_diagonal import SecantDiagonal


class LimitedMemoryState(NamedTuple):
    steps: Rows  # S, a ring
    changes: Rows  # Y
    coupling: Array  # R⁻¹, where Rᵢⱼ = sᵢᵀyⱼ unless pair i is newer than pair j; zero for empty rows
    newest: Array
    diagonal: SecantDiagonal
    scale: Array  # H₀ = scale · D
    fresh: Array

    @property
    def live_coupling(self) -> Array:
        return jnp.where(self.fresh, 0, self.coupling)


@dataclass(frozen=True)
class LimitedMemory:
    """The two-loop recursion as four matrix products, so its cost in kernels does not grow with m."""

    memory: int
    first_step: float = BOLD_STEP
    scaled: bool = True  # else H₀ is the identity

    def init(self, x: Vector) -> LimitedMemoryState:
        rows, coupling = vec.zero_rows(x, self.memory), jnp.zeros((self.memory, self.memory), x.dtype)
        return LimitedMemoryState(
            rows, rows, coupling, jnp.int32(0), SecantDiagonal.init(x), jnp.ones((), x.dtype), jnp.bool_(True)
        )

    def direction(
        self, state: LimitedMemoryState, point: Point, clock: Array, current: Vector
    ) -> tuple[LimitedMemoryState, Vector]:
        coupling = state.live_coupling
        first_loop = vec.project(coupling, vec.project(state.steps, point.grad))
        initial = vec.where(
            state.fresh, relative_first_scale(point, self.first_step), state.scale * state.diagonal.gated
        )
        scaled = (initial if self.scaled else 1) * (point.grad - vec.combine(first_loop, state.changes))
        second_loop = vec.combine(first_loop - vec.project(state.changes, scaled), coupling)
        return state, -(scaled + vec.combine(second_loop, state.steps))

    def update(
        self, state: LimitedMemoryState, point: Point, trial: Point, decision: StepDecision, noise: Array
    ) -> LimitedMemoryState:
        last = Pair(vec.get_row(state.steps, state.newest), vec.get_row(state.changes, state.newest))
        pair, usable = secant_pair(point, trial, decision, noise, last, ~state.fresh)
        # A lane with nothing to learn writes its last pair again; a select would copy the whole history.
        pair = select(usable, pair, last)
        state = state._replace(scale=grown(state.scale, decision))
        return when(any_lane(usable), lambda old: self._remember(old, pair, usable), state)

    def _remember(self, state: LimitedMemoryState, pair: Pair, usable: Array) -> LimitedMemoryState:
        slot = jnp.where(state.newest + usable < self.memory, state.newest + usable, 0)
        steps, changes = vec.set_row(state.steps, slot, pair.s), vec.set_row(state.changes, slot, pair.y)

        # R is triangular, so dropping its oldest pair just drops a row and a column of its inverse.
        replaced = jnp.arange(self.memory) == slot
        kept = jnp.where(replaced[:, None] | replaced[None], 0, state.live_coupling)
        column = jnp.where(replaced, 1, -vec.project(kept, vec.project(steps, pair.y)))
        coupling = jnp.where(replaced[None], column[:, None], kept)

        diagonal, _, y_scaled = state.diagonal.update(pair, state.fresh, usable)
        updated = LimitedMemoryState(steps, changes, coupling, slot, diagonal, 1 / y_scaled, jnp.bool_(False))
        return select(usable, updated, state._replace(steps=steps, changes=changes, diagonal=diagonal))

    def forget(self, state: LimitedMemoryState) -> LimitedMemoryState:
        return state._replace(fresh=jnp.bool_(True))

    def inverse_diagonal(self, state: LimitedMemoryState) -> Vector:
        return state.diagonal.gated
