"""Solve H·d − Jᵀu = a and J·d = b from products, by a normal step and then one in the null space of J.

The answer is NaN unless H is safely definite on that space, and b agrees with any redundant rows of J.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import Product, Vector, dense, vec, xp
from ..._linalg.krylov import probed_row_norms, solve_definite
from ..._linalg.null_space import ActiveSet, NullSpace
from ..._methods.constrained_choice import is_small
from .partials import tied

Pair = tuple[Vector, Array]


@dataclass(frozen=True)
class KKTSystem:
    hessian: Product
    push: Callable[[Vector], Array]  # J times a vector
    pull: Callable[[Array], Vector]  # Jᵀ times one
    free: Vector | None
    active: Array
    scale: Vector  # of the variables, roughly
    grad: Vector  # of f, which gives a curvature to a variable that has none
    eps: float

    def _product(self, pair: Pair) -> Pair:
        step, forces = xp.restrict(pair[0], self.free), xp.restrict(pair[1], self.active)
        pulled = jax.jvp(self.pull, (jnp.zeros_like(forces),), (forces,))[1]  # which JAX knows to be linear
        return self.hessian(step) - pulled, -xp.restrict(self.push(step), self.active)

    def solve(self, first: Vector, second: Array, valid: Array) -> Pair:
        """Return d and u. They are linear in the two sides, and differentiable."""

        def solve(product: Callable[[Pair], Pair], sides: Pair) -> Pair:
            sides = xp.restrict(sides[0], self.free), -xp.restrict(sides[1], self.active)
            largest = jnp.maximum(*map(vec.max_abs, sides))
            factor = vec.reciprocal(largest)
            is_dense = isinstance(first, Array) and is_small(first.size, second.size)
            *found, solved = (self._by_matrices if is_dense else self._by_products)(
                product, sides[0] * factor, sides[1] * factor, valid
            )
            # A solve whose result is not used must not spoil the gradient of the rest of its batch.
            step, forces = (
                xp.where(largest == 0, 0, xp.where(solved & valid, each / factor, jnp.nan)) for each in found
            )
            return step, forces

        return tied(lax.custom_linear_solve(self._product, tied((first, -second)), solve, symmetric=True))

    def _by_matrices(self, product: Callable[[Pair], Pair], first: Array, second: Array, _: Any) -> Any:
        hessian, columns = jax.vmap(lambda axis: product((axis, 0 * second)))(dense.identity(first))
        hessian, jacobian = 0.5 * (hessian + hessian.T), -columns.T
        free = jnp.ones(first.shape, bool) if self.free is None else self.free
        slopes = abs(xp.finite_part(self.grad)) * self.scale
        level = slopes.max() + (abs(dense.diagonal(hessian)) * self.scale**2).max()
        floor = (slopes + jnp.where(level > 0, self.eps**0.5 * level, 1)) / self.scale**2
        space = NullSpace.of(hessian, jacobian, ActiveSet(free, self.active), floor, (self.eps, self.eps))
        step = normal = space.normal_step(second)
        for _ in range(2):  # the second step undoes the small shift in the factor
            step += space.tangent_step(dense.matmul(hessian, step) - first)[0]
        norms = dense.row_norms(jacobian * space.scale[None])
        slack = self.eps**0.5 * (norms * vec.norm(xp.restrict(normal / space.scale, free)) + abs(second))
        is_met = (abs(dense.matmul(jacobian, normal) - second) <= slack).all()
        return step, space.multipliers(dense.matmul(hessian, step) - first), space.is_definite & is_met

    def _by_products(
        self, product: Callable[[Pair], Pair], first: Vector, second: Array, valid: Array
    ) -> Any:
        """Project by conjugate gradients on the rows, within conjugate gradients on the null space."""
        scale, tolerance = xp.restrict(self.scale, self.free), self.eps**0.75
        limit = min(1000 + 10 * vec.size(first), 10**6)

        def curved(step: Vector) -> Vector:
            return product((step, 0 * second))[0]

        def push(step: Vector) -> Array:
            return -product((step, 0 * second))[1]

        def pull(forces: Array) -> Vector:
            return -product((0 * first, forces))[0]

        norms = probed_row_norms(push, scale, second)
        row_scale = jnp.where(norms > 0, 1 / norms, 0)

        def weights_for(change: Array) -> tuple[Array, Array]:
            found = solve_definite(
                lambda forces: push(scale * scale * pull(forces)),
                change,
                row_scale,
                valid,
                4 * self.eps,
                limit,
            )
            return found[0], found[2]

        def projected(vector: Vector) -> Vector:
            return vector - scale * pull(weights_for(push(scale * vector))[0])

        def reduced(vector: Vector) -> Vector:
            return projected(scale * curved(scale * projected(vector)))

        normal = scale * scale * pull(weights_for(second)[0])
        whole = scale * (first - curved(normal))
        side = projected(projected(whole))
        side = xp.where(vec.norm(side) > tolerance * vec.norm(whole), side, 0)
        tangent, definite, converged, _ = solve_definite(
            reduced, side, xp.full_like(side, 1), valid, tolerance, limit
        )
        step = normal + scale * tangent
        is_met = vec.norm(row_scale * (push(normal) - second)) <= self.eps**0.5 * vec.norm(row_scale * second)
        is_met &= ~((norms == 0) & (second != 0)).any()
        return (
            step,
            weights_for(push(scale * scale * (curved(step) - first)))[0],
            definite & converged & is_met,
        )
