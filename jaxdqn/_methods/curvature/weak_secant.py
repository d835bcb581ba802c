"""The weak-secant diagonal of Andrei (2019) and Xie, Yao and Ma (2021).

A diagonal B cannot in general be both positive and satisfy Bs = y. The weak secant equation sᵀBs = sᵀy asks
only for the right curvature along the step. It is one linear condition on B's entries, with the coefficients
sᵢ², so the least change that meets it is a multiple of those:

    Bᵢ ← Bᵢ + (sᵀy − sᵀBs)·sᵢ²/Σsⱼ⁴.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from ..._linalg import Array, Vector, vec, when, xp
from ..._problem.evaluator import Point
from ..protocol import StepDecision
from .model import FLAT_GROWTH, Curvature, paper_first_scale

LEAST_CURVATURE = 1e-8  # ε₂ in (19), which the paper leaves open


def weak_secant_update(diagonal: Vector, step: Vector, grad_change: Vector, trace: bool = False) -> Vector:
    """Return the nearest diagonal B with sᵀBs = sᵀy (Xie, Yao and Ma 2021, eq. 12).

    With `trace`, the distance also counts tr B (Andrei 2019), which lowers every entry by 1 first.
    """
    scale = vec.reciprocal(vec.max_abs(step))  # s⁴ underflows in float32 once steps fall below 1e-10
    s, y = step * scale, grad_change * scale
    diagonal = diagonal - 1 if trace else diagonal
    shortfall, fourth_powers = vec.totals(s * (y - diagonal * s), (s * s) * (s * s))
    return diagonal + jnp.where(fourth_powers > 0, shortfall / fourth_powers, 0) * (s * s)


class WeakSecantState(NamedTuple):
    diagonal: Vector
    fresh: Array


@dataclass(frozen=True)
class WeakSecant(Curvature):
    """B by update (12). The safeguard puts the measured ‖y‖/‖s‖ wherever the paper has the constant 1."""

    trace: bool
    safeguard: bool
    in_measured_units: bool = False
    scaled: bool = True  # else B starts as the identity, even with the safeguard

    def init(self, x: Vector) -> WeakSecantState:
        return WeakSecantState(xp.full_like(x, 1), jnp.bool_(True))

    def solve(self, state: WeakSecantState, grad: Vector) -> Vector:
        """Return B⁻¹g, with the fallback of (19)."""
        if self.safeguard:
            return grad / state.diagonal
        return grad / xp.where(state.diagonal >= LEAST_CURVATURE, state.diagonal, 1)

    def direction(
        self, state: WeakSecantState, point: Point, begins: Array, current: Vector
    ) -> tuple[WeakSecantState, Vector]:
        def aim(_: object) -> tuple[WeakSecantState, Vector]:
            first = (
                1 / paper_first_scale(point, self.in_measured_units) if self.safeguard and self.scaled else 1
            )
            scaled = state._replace(diagonal=xp.where(state.fresh, first, state.diagonal))
            return scaled, -self.solve(scaled, point.grad)

        return when(begins, aim, (state, current))

    def update(
        self, state: WeakSecantState, point: Point, trial: Point, decision: StepDecision, noise: Array
    ) -> WeakSecantState:
        return when(decision.learn, lambda old: self.updated(old, point, trial), state)

    def updated(self, state: WeakSecantState, point: Point, trial: Point) -> WeakSecantState:
        step, grad_change = trial.x - point.x, trial.grad - point.grad
        if not self.safeguard:
            updated = weak_secant_update(state.diagonal, step, grad_change, self.trace)
            return WeakSecantState(updated, jnp.bool_(False))
        longest, steepest = map(vec.reciprocal, vec.max_abs_each(step, grad_change))
        s_total, y_total = vec.totals((step * longest) ** 2, (grad_change * steepest) ** 2)
        overall = jnp.sqrt(y_total / s_total) * (longest / steepest)
        diagonal = xp.where(state.fresh & self.scaled, overall, state.diagonal)
        diagonal = weak_secant_update(diagonal, step, grad_change, self.trace)
        diagonal = xp.where(diagonal > LEAST_CURVATURE * overall, diagonal, overall)
        # A step too short to change the gradient shows only that the next should be longer.
        measured = (overall > 0) & jnp.isfinite(overall)
        return WeakSecantState(xp.where(measured, diagonal, state.diagonal / FLAT_GROWTH), jnp.bool_(False))

    def inverse_diagonal(self, state: WeakSecantState) -> Vector:
        return self.solve(state, xp.full_like(state.diagonal, 1))
