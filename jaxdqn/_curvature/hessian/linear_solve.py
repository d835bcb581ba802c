"""Solve H·v = b from products with H. The answer is NaN unless H is safely positive definite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import vector as vec
from ..._arrays.control import repeat_while, vary, varying_axes
from ..._arrays.vector import Vector
from .dense import inverse_factor
from .oracle import Product, restrict

MOST_COLUMNS = 64  # up to here the solve takes a product for each variable, and factorises


def solve_hessian(
    product: Product,
    rhs: Vector,
    mask: Vector | None,
    inverse_diagonal: Vector,
    valid: Array,
    eps: float,
    exact: bool,
) -> Vector:
    """Return H⁻¹·rhs on the entries that `mask` leaves free. It is linear in `rhs`, and differentiable.

    Products that are not `exact` are differences of gradients.
    """
    tolerance = eps**0.75
    dense = vec.size(rhs) <= MOST_COLUMNS

    def free(vector: Vector) -> Vector:
        return restrict(vector, mask)

    def solve(product: Product, b: Vector, check_rank: bool) -> Vector:
        largest = vec.max_abs(free(b))
        factor = vec.reciprocal(largest)
        if dense:
            solution, solved = _cholesky(product, free(b) * factor, mask, tolerance, exact)
        else:
            diagonal = lax.stop_gradient(inverse_diagonal)
            limit = min(1000 + 10 * vec.size(b), 10**6)
            solution, definite, converged, _ = conjugate_gradients(
                product, free(b) * factor, diagonal, valid, tolerance, limit
            )
            solved = definite & converged
            if check_rank:
                other = conjugate_gradients(
                    product, free(_generic_like(b, diagonal)), diagonal, valid, tolerance, limit
                )
                solved &= other.definite & other.converged
        # A solve whose result is not used must not spoil the gradient of the rest of its batch.
        return vec.where(largest == 0, 0, vec.where(solved & valid, solution / factor, jnp.nan))

    # Conjugate gradients can solve a singular system whose right side is in range. In reverse mode the
    # loss then ignores the flat directions, and the answer is right. In forward mode it would be one
    # answer of many, so a second right side checks the rank.
    return lax.custom_linear_solve(
        product,
        rhs,
        solve=lambda product, b: solve(product, b, check_rank=True),
        transpose_solve=lambda product, b: solve(product, b, check_rank=False),
        symmetric=True,
    )


def _cholesky(
    product: Product, b: Array, mask: Array | None, tolerance: float, exact: bool
) -> tuple[Array, Array]:
    axes = vary(jnp.eye(b.size, dtype=b.dtype), varying_axes(b))
    hessian = jax.vmap(product)(axes) if exact else lax.map(product, axes)  # a callback may refuse `vmap`
    if mask is not None:
        hessian = jnp.where(mask[:, None] & mask[None], hessian, jnp.eye(b.size, dtype=b.dtype))
    scale = lax.rsqrt(jnp.diagonal(hessian))  # so that the test for rank ignores the units of x
    hessian = scale[:, None] * hessian * scale[None]
    basis = inverse_factor(0.5 * hessian + 0.5 * hessian.T)
    solution = scale * vec.combine(vec.project(basis, scale * b), basis)
    error = 0 if exact else 10 * vec.max_abs(hessian - hessian.T)
    return solution, jnp.all(jnp.diagonal(basis) ** -2 > tolerance + error)


def _generic_like(vector: Vector, inverse_diagonal: Vector) -> Vector:
    generic = vec.pseudo_random(vector, 0) * vec.rsqrt(inverse_diagonal)
    return generic * vec.reciprocal(vec.max_abs(generic))


class _Iterate(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    misfit: Array  # rᵀDr
    length: Array  # pᵀD⁻¹p
    stiffest: Array  # the largest pᵀHp/pᵀD⁻¹p so far
    definite: Array
    gain: Array  # in bᵀv, by the last step, or by the one that a flat direction prevented
    steps: Array


class Solution(NamedTuple):
    solution: Vector
    definite: Array  # no direction on the way was flat, to within the tolerance
    converged: Array
    gain: Array  # what a flat direction would add to bᵀv, if it had the least curvature that can be told


def conjugate_gradients(
    product: Product, b: Vector, inverse_diagonal: Vector, wanted: Array, tolerance: float, limit: int
) -> Solution:
    diagonal = inverse_diagonal * vec.reciprocal(vec.max_abs(inverse_diagonal))
    first = vec.dot(b, diagonal * b)
    goal = tolerance**2 * first

    def advance(old: _Iterate) -> _Iterate:
        image = product(old.direction)
        curvature = vec.dot(old.direction, image)
        stiffest = jnp.maximum(old.stiffest, curvature / old.length)
        residual = old.residual - (old.misfit / curvature) * image
        misfit = vec.dot(residual, diagonal * residual)
        carry, least = misfit / old.misfit, tolerance * stiffest * old.length
        definite = curvature > least
        return _Iterate(
            solution=old.solution + jnp.where(definite, old.misfit / curvature, 0) * old.direction,
            residual=residual,
            direction=diagonal * residual + carry * old.direction,
            misfit=misfit,
            length=misfit + carry**2 * old.length,
            stiffest=stiffest,
            definite=definite,
            gain=old.misfit**2 / jnp.maximum(abs(curvature), least),
            steps=old.steps + 1,
        )

    start = _Iterate(
        vec.full_like(b, 0),
        b,
        diagonal * b,
        first,
        first,
        jnp.zeros_like(first),
        wanted,
        first + jnp.inf,
        jnp.int32(0),
    )
    start = vary(start, varying_axes(start))
    end = repeat_while(lambda it: it.definite & (it.misfit > goal) & (it.steps < limit), advance, start)
    return Solution(end.solution, end.definite, end.misfit <= goal, end.gain)
