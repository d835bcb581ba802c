"""Solve H·v = b from products with H. The answer is NaN unless H is safely positive definite."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import LARGEST_DENSE, Product, Vector, dense, vec, xp
from ..._linalg.krylov import solve_definite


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
    is_dense = vec.size(rhs) <= LARGEST_DENSE

    def free(vector: Vector) -> Vector:
        return xp.restrict(vector, mask)

    def solve(product: Product, b: Vector, check_rank: bool) -> Vector:
        largest = vec.max_abs(free(b))
        factor = vec.reciprocal(largest)
        if is_dense:
            solution, solved = _cholesky(product, free(b) * factor, mask, tolerance, exact)
        else:
            scale, limit = xp.sqrt(lax.stop_gradient(inverse_diagonal)), min(1000 + 10 * vec.size(b), 10**6)
            solution, definite, converged, _ = solve_definite(
                product, free(b) * factor, scale, valid, tolerance, limit
            )
            solved = definite & converged
            if check_rank:
                generic = free(vec.pseudo_random(b, 0) / scale)
                generic = generic * vec.reciprocal(vec.max_abs(generic))
                _, definite, converged, _ = solve_definite(product, generic, scale, valid, tolerance, limit)
                solved &= definite & converged
        # A solve whose result is not used must not spoil the gradient of the rest of its batch.
        return xp.where(largest == 0, 0, xp.where(solved & valid, solution / factor, jnp.nan))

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


def nan_unless(valid: Array, tangent: Array) -> Array:
    """Return the tangent, or NaN if it is not `valid` and not 0. JAX can transpose that."""
    return lax.custom_linear_solve(
        lambda v: v, tangent, lambda _, v: jnp.where(valid | (v == 0), v, jnp.nan), symmetric=True
    )


def _cholesky(
    product: Product, b: Array, mask: Array | None, tolerance: float, exact: bool
) -> tuple[Array, Array]:
    # A callback may refuse `vmap`.
    hessian = dense.free_block(
        jax.vmap(product)(dense.identity(b)) if exact else lax.map(product, dense.identity(b)), mask
    )
    scale = lax.rsqrt(jnp.diagonal(hessian))  # so that the test for rank ignores the units of x
    hessian = dense.scaled(hessian, scale)
    basis = dense.inverse_factor(0.5 * hessian + 0.5 * hessian.T)
    solution = scale * vec.combine(vec.project(basis, scale * b), basis)
    error = 0 if exact else 10 * vec.max_abs(hessian - hessian.T)
    return solution, jnp.all(jnp.diagonal(basis) ** -2 > tolerance + error)
