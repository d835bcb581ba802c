"""The trust-region subproblem (10) of Gong, Chen, Sun and Chen (2013), solved exactly.

In an orthonormal basis of the subspace that diagonalises B, the model is Σ gᵢpᵢ + ½λᵢpᵢ². Its minimum within
the radius Δ is pᵢ = −gᵢ/(λᵢ + σ), for the least σ ≥ 0 at which ‖p‖ ≤ Δ. Since 1/‖p‖ is nearly linear in σ,
Newton's method finds that σ in a few steps (Nocedal and Wright 2006, section 4.3). The basis does not depend
on Δ, so one serves every radius of an iteration.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import Vector, vec, xp
from .._linalg.vector import Rows

_NEWTON_STEPS = 30  # on the secular equation, which converges monotonically and in far fewer


class Subspace(NamedTuple):
    """The model gᵀp + ½pᵀBp on a subspace, diagonalised once for every radius."""

    basis: Rows  # orthonormal rows, or zero where the spanning vectors lost rank
    rotation: Array  # the eigenvectors of B in that basis
    curvatures: Array  # its eigenvalues
    slopes: Array  # g along those eigenvectors


def orthonormalise(rows: Rows) -> Rows:
    """Apply Gram-Schmidt twice to each row, and zero a row that lies in the span of those before it."""
    leaf = jax.tree.leaves(rows)[0]
    rank_cut = float(jnp.finfo(leaf.dtype).eps) ** (2 / 3)

    def add_row(index: Array, basis: Rows) -> Rows:
        row = vec.get_row(rows, index)
        row = row * vec.reciprocal(vec.norm(row))
        for _ in range(2):
            row = row - vec.combine(vec.project(basis, row), basis)
        length = jnp.sqrt(vec.dot(row, row))
        return vec.set_row(basis, index, xp.where(length > rank_cut, row / length, 0))

    return lax.fori_loop(0, leaf.shape[0], add_row, xp.full_like(rows, 0))


def model_on(spanning: Rows, grad: Vector, multiply: Callable[[Vector], Vector]) -> Subspace:
    basis = orthonormalise(spanning)
    small = jax.vmap(lambda row: vec.project(basis, multiply(row)))(basis)
    largest = jnp.max(jnp.diagonal(small))
    # A lost row gets a curvature of its own, and has no slope, so the step never moves along it.
    small = small / largest + jnp.diag(jnp.diagonal(small) == 0).astype(small.dtype)
    curvatures, rotation = jnp.linalg.eigh(small)
    curvatures = largest * jnp.maximum(curvatures, jnp.finfo(small.dtype).eps)
    return Subspace(basis, rotation, curvatures, vec.combine(vec.project(basis, grad), rotation))


def trust_step(space: Subspace, radius: Array) -> tuple[Vector, Array]:
    """Return the minimiser of the model within the radius, and the decrease that the model predicts."""
    largest = jnp.max(space.curvatures)
    curvatures, slopes = space.curvatures / largest, space.slopes / largest / radius

    def refine(_: Array, shift: Array) -> Array:
        """Take a Newton step on 1/‖p(shift)‖ = 1, where p = −(B + shift·I)⁻¹g in units of the radius."""
        squares = (slopes / (curvatures + shift)) ** 2
        length_squared = jnp.sum(squares)
        change = (jnp.sqrt(length_squared) - 1) * length_squared / jnp.sum(squares / (curvatures + shift))
        return jnp.maximum(shift + change, 0)

    shift = lax.fori_loop(0, _NEWTON_STEPS, refine, jnp.maximum(jnp.max(abs(slopes) - curvatures), 0))
    step = -radius * slopes / (curvatures + shift)
    predicted = -jnp.sum(step * (space.slopes + 0.5 * space.curvatures * step))
    return vec.combine(vec.project(space.rotation, step), space.basis), predicted
