"""The models B of the super-memory method (Gong, Chen, Sun and Chen 2013).

Each fits a secant equation Bs = ȳ. On a quadratic, v = 2(fₖ − fₖ₊₁) + (gₖ + gₖ₊₁)ᵀs is 0, so v measures the
cubic part of f along the step. The modified equations add enough of s or of y to make sᵀȳ = sᵀy + v.
"""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..._linalg import Array, Vector, select, vec, xp
from ..._problem.evaluator import Point
from ..protocol import StepDecision
from .model import FLAT_GROWTH, Curvature, paper_first_scale

_LEAST_SHARE, _MOST_SHARE, _LEAST_CEILING = 0.8, 2.13, 1e5  # the paper's bounds in (8), on the mean curvature


class TrustModel(Curvature):
    """A model that can also multiply by B, as a trust region needs."""

    @abc.abstractmethod
    def multiply(self, state: Any, vector: Vector) -> Vector: ...


def modified_change(point: Point, trial: Point, decision: StepDecision, noise: Array, secant: int) -> Vector:
    """Return ȳ of equation (4): y plus a multiple of s (secant 1) or of y (secant 2)."""
    s, y = trial.x - point.x, trial.grad - point.grad
    if secant == 0:
        return y
    v = 2 * (point.value - trial.value) + decision.before + decision.after
    along = s if secant == 1 else y
    multiple = v / vec.dot(s, along)
    return y + jnp.where((abs(v) > noise) & jnp.isfinite(multiple), multiple, 0) * along


class DiagonalState(NamedTuple):
    diagonal: Vector
    fresh: Array


@dataclass(frozen=True)
class ClippedDiagonal(TrustModel):
    """B = ȳ/s entry by entry, clipped (8). With `learns` off, B stays a multiple of I."""

    secant: int
    learns: bool
    in_measured_units: bool

    def init(self, x: Vector) -> DiagonalState:
        return DiagonalState(xp.full_like(x, 1), jnp.bool_(True))

    def direction(self, state: DiagonalState, point: Point, *_: Any) -> tuple[DiagonalState, Vector]:
        diagonal = xp.where(state.fresh, 1 / paper_first_scale(point, self.in_measured_units), state.diagonal)
        return state._replace(diagonal=diagonal), -point.grad / diagonal

    def update(
        self, state: DiagonalState, point: Point, trial: Point, decision: StepDecision, noise: Array
    ) -> DiagonalState:
        if not self.learns:
            return state._replace(fresh=jnp.bool_(False))
        s = trial.x - point.x
        scale = vec.reciprocal(vec.max_abs(s))
        mean = abs(vec.dot(s * scale, trial.grad - point.grad)) / vec.dot(s * scale, s)
        ratio = modified_change(point, trial, decision, noise, self.secant) / s
        # The paper also floors B at 1e-6, which would stall a solve whose f has small units.
        clipped = xp.clip(ratio, _LEAST_SHARE * mean, jnp.maximum(_MOST_SHARE * mean, _LEAST_CEILING))
        diagonal = xp.where(abs(s) > 0, clipped, state.diagonal)
        return DiagonalState(xp.where(mean > 0, diagonal, state.diagonal / FLAT_GROWTH), jnp.bool_(False))

    def multiply(self, state: DiagonalState, vector: Vector) -> Vector:
        return state.diagonal * vector

    def inverse_diagonal(self, state: DiagonalState) -> Vector:
        return 1 / state.diagonal


def _rank_two_update(matrix: Array, source: Array, target: Array) -> Array:
    """Update a matrix to map `source` to `target`. This is BFGS's formula for B, and DFP's for B⁻¹."""
    image = vec.project(matrix, source)
    removed = jnp.outer(image, image / vec.dot(source, image))
    return matrix - removed + jnp.outer(target, target / vec.dot(source, target))


def _projected_update(matrix: Array, source: Array, target: Array) -> Array:
    """Update a matrix to map `source` to `target`. This is DFP's formula for B, and BFGS's for B⁻¹."""
    residual = target - vec.project(matrix, source)
    dual = target / vec.dot(source, target)
    half = residual - 0.5 * vec.dot(residual, source) * dual
    return matrix + jnp.outer(half, dual) + jnp.outer(dual, half)


class MatrixState(NamedTuple):
    matrix: Array
    inverse: Array
    fresh: Array


@dataclass(frozen=True)
class ClassicDense(TrustModel):
    """B by the DFP or BFGS formula, with B⁻¹ updated beside it so that a step costs O(n²)."""

    secant: int
    bfgs: bool
    in_measured_units: bool

    def init(self, x: Array) -> MatrixState:
        identity = jnp.eye(x.size, dtype=x.dtype)
        return MatrixState(identity, identity, jnp.bool_(True))

    def direction(self, state: MatrixState, point: Point, *_: Any) -> tuple[MatrixState, Array]:
        identity = jnp.eye(point.x.size, dtype=point.x.dtype)
        scale = paper_first_scale(point, self.in_measured_units)
        state = select(state.fresh, MatrixState(identity / scale, identity * scale, state.fresh), state)
        return state, -vec.project(state.inverse, point.grad)

    def update(
        self, state: MatrixState, point: Point, trial: Point, decision: StepDecision, noise: Array
    ) -> MatrixState:
        s, y = trial.x - point.x, modified_change(point, trial, decision, noise, self.secant)
        direct, dual = (_rank_two_update, _projected_update)[:: 1 if self.bfgs else -1]
        updated = MatrixState(direct(state.matrix, s, y), dual(state.inverse, y, s), jnp.bool_(False))
        return select(vec.dot(s, y) > 0, updated, state)

    def multiply(self, state: MatrixState, vector: Array) -> Array:
        return vec.project(state.matrix, vector)

    def inverse_diagonal(self, state: MatrixState) -> Array:
        return jnp.diagonal(state.inverse)
