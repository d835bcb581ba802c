"""Limited-memory BFGS over the learned diagonal.

Let the rows of S and Y hold the last m pairs, each scaled so that sᵀy = 1, and let R be the triangle of the
products sᵢᵀyⱼ in which pair i is not the newer. Applying those m updates to H₀ gives

    Hg = r + SᵀR⁻ᵀ(a − Yr),   where a = R⁻¹Sg and r = H₀(g − Yᵀa).

The two triangular solves are the two loops of the usual recursion (Nocedal and Wright 2006, section 7.2).
Keeping R⁻¹ turns them into products. H₀ = D/(yᵀDy) is the learned diagonal, scaled by the last pair.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._linalg import Array, Vector, select, vec, xp
from ..._linalg.vector import Rows
from ..._problem.evaluator import Point
from ..protocol import StepDecision
from .model import Curvature, first_scale
from .pair import Pair, grown, secant_pair
from .secant_diagonal import SecantDiagonal


class LimitedMemoryState(NamedTuple):
    steps: Rows  # S, a ring
    changes: Rows  # Y
    # R⁻¹, where Rᵢⱼ = sᵢᵀyⱼ unless pair i is newer than pair j; zero for empty rows. The newest pair joins it
    # in `direction`, which reads S in any case.
    coupling: Array
    newest: Array
    diagonal: SecantDiagonal
    scale: Array  # H₀ = scale · D
    fresh: Array


@dataclass(frozen=True)
class LimitedMemory(Curvature):
    """The two-loop recursion as four matrix products, so its cost in kernels does not grow with m."""

    memory: int
    in_measured_units: bool = False
    scaled: bool = True  # else H₀ is the identity
    couples_variables: ClassVar[bool] = True

    def init(self, x: Vector) -> LimitedMemoryState:
        rows, coupling = vec.zero_rows(x, self.memory), jnp.zeros((self.memory, self.memory), x.dtype)
        return LimitedMemoryState(
            rows, rows, coupling, jnp.int32(0), SecantDiagonal.init(x), jnp.ones((), x.dtype), jnp.bool_(True)
        )

    def direction(
        self, state: LimitedMemoryState, point: Point, begins: Array, current: Vector
    ) -> tuple[LimitedMemoryState, Vector]:
        overlaps, slopes = vec.projections(state.steps, vec.get_row(state.changes, state.newest), point.grad)
        coupling = jnp.where(state.fresh, 0, _with_newest(state.coupling, state.newest, overlaps))
        first_loop = vec.project(coupling, slopes)
        initial = xp.where(
            state.fresh, first_scale(point, self.in_measured_units), state.scale * state.diagonal.gated
        )
        scaled = (initial if self.scaled else 1) * (point.grad - vec.combine(first_loop, state.changes))
        second_loop = vec.combine(first_loop - vec.projections(state.changes, scaled)[0], coupling)
        # Without the barrier, XLA would read S again for each use of the direction.
        direction = lax.optimization_barrier(-(scaled + vec.combine(second_loop, state.steps)))
        return state._replace(coupling=coupling), direction

    def update(
        self, state: LimitedMemoryState, point: Point, trial: Point, decision: StepDecision, noise: Array
    ) -> LimitedMemoryState:
        last = Pair(vec.get_row(state.steps, state.newest), vec.get_row(state.changes, state.newest))
        pair, usable = secant_pair(point, trial, decision, noise, last, ~state.fresh)
        # With nothing to learn, the last pair is written again. The barrier ends the reads of the history,
        # which XLA can then change in place.
        pair = lax.optimization_barrier(select(usable, pair, last))
        slot = jnp.where(state.newest + usable < self.memory, state.newest + usable, 0)
        diagonal, _, y_scaled = state.diagonal.update(pair, state.fresh, usable)
        return LimitedMemoryState(
            steps=vec.set_row(state.steps, slot, pair.s),
            changes=vec.set_row(state.changes, slot, pair.y),
            coupling=jnp.where(state.fresh, 0, state.coupling),
            newest=slot,
            diagonal=diagonal,
            scale=jnp.where(usable, 1 / y_scaled, grown(state.scale, decision)),
            fresh=state.fresh & ~usable,
        )

    def inverse_diagonal(self, state: LimitedMemoryState) -> Vector:
        return state.diagonal.gated


def _with_newest(coupling: Array, newest: Array, overlaps: Array) -> Array:
    """Return R⁻¹ with the newest pair in the oldest one's place, which changes one row and one column."""
    replaced = jnp.arange(len(coupling)) == newest
    kept = jnp.where(replaced[:, None] | replaced[None], 0, coupling)
    column = jnp.where(replaced, 1, -vec.project(kept, overlaps))
    return jnp.where(replaced[None], column[:, None], kept)
