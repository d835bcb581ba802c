"""Measure the whole Hessian, and find directions along which its curvature is 1."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import vector as vec
from ..._arrays.control import any_lane, repeat_while, select, vary, varying_axes, when
from ..._base.protocol import Point
from .oracle import (
    Oracle,
    Product,
    beside,
    difference_extent,
    difference_size,
    resolution,
    restrict,
    usable_scale,
)

LARGEST_DENSE = 100  # beyond this, factorising H would cost more than a quick solve does
_LARGEST_WITHOUT_LAPACK = 12  # a batch makes one call of it for each problem
LEAST_PASSES = 2  # of differences over all directions
_LONGEST_DIFFERENCE = 0.03  # as a share of each variable's size
NOISY = 0.05  # the asymmetry of DHD beyond which H is mostly noise, and differences are taken again
_GROWTH = 300  # times as long
_TRUSTED_ASYMMETRY = 0.25  # of the whitened H, below the misfit that the probes allow
_SAFE_CONDITION = 1e-2  # times 1/ε, up to which a Cholesky factor is accurate


class DenseHessian(NamedTuple):
    scale: Array  # D, for which DHD has a unit diagonal
    basis: Array  # W, with WHWᵀ = I if H is definite; else |H| stands in, with its eigenvalues floored
    definite: Array
    indefinite: Array
    softest: Array  # a direction of curvature −1 if indefinite, else a mix of the flattest
    probe: Array  # a direction that mixes all
    products: Array
    matrix: Array  # H itself, with 0 for any entry that is not finite
    finite: Array
    asymmetry: Array  # the largest in DHD, as measured

    def whiten(self, grad: Array) -> Array:
        return vec.project(self.basis, grad)

    def newton_step(self, grad: Array) -> Array:
        return -vec.combine(self.whiten(grad), self.basis)

    def resolved_gain(self, grad: Array, eps: float) -> Array:
        """Return about ½gᵀH⁻¹g, less the part from nearly flat directions, in which H predicts little."""
        softness = jnp.sum((self.basis / self.scale[None]) ** 2, axis=1)
        return 0.5 * jnp.sum(self.whiten(grad) ** 2 / (1 + eps**0.5 * softness))


def blank(x: Array, no: Array) -> DenseHessian:
    axes = jnp.eye(x.size, dtype=x.dtype)
    return DenseHessian(x, axes, no, no, x, x, jnp.int32(0), axes, ~no, jnp.zeros_like(x[0]))


def measure(oracle: Oracle, point: Point, size: Array, wanted: Array, budget: Array) -> DenseHessian:
    if oracle.linearize is None:
        return _by_differences(oracle, point, size, wanted, budget)
    matrix = by_products(oracle, oracle.linearize(beside(point, size, oracle.eps)), point.x)
    return decompose(matrix, point, size, oracle.mask, wanted, oracle.eps)


def by_products(oracle: Oracle, product: Product, x: Array, directions: Array | None = None) -> Array:
    """Return H times each of n directions, by default the axes."""
    n = x.size
    blocks = -(-n // oracle.products_at_once) if oracle.linearize else 1
    if directions is None:
        directions = vary(jnp.eye(n + -n % blocks, n, dtype=x.dtype), varying_axes(x))
    else:
        directions = jnp.pad(directions, ((0, -n % blocks), (0, 0)))
    images: Array
    if oracle.linearize is None:  # a callback may refuse `vmap`
        images = lax.map(product, directions)
    elif blocks == 1:
        images = jax.vmap(product)(directions)
    else:
        images = lax.map(jax.vmap(product), directions.reshape(blocks, -1, n)).reshape(-1, n)[:n]
    return images


def inverse_factor(matrix: Array) -> Array:
    """Return L⁻¹, where LLᵀ is the matrix; NaN unless that is positive definite."""
    identity = jnp.zeros_like(matrix) + jnp.eye(len(matrix), dtype=matrix.dtype)
    if len(matrix) > _LARGEST_WITHOUT_LAPACK:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)

    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Apply one step of Cholesky's elimination to the rest of the matrix, and to the identity."""
        pivot, rest, inverse = carry
        place, row = jnp.arange(len(matrix), dtype=jnp.int32) - pivot, vec.get_row(rest, pivot)
        factor = lax.rsqrt(vec.get_row(row, pivot))
        column, done = jnp.where(place > 0, factor * row, 0), factor * vec.get_row(inverse, pivot)
        inverse = jnp.where((place == 0)[:, None], done[None], inverse - jnp.outer(column, done))
        return pivot + 1, rest - jnp.outer(column, column), inverse

    return repeat_while(lambda carry: carry[0] < len(matrix), eliminate, (jnp.int32(0), matrix, identity))[2]


@functools.partial(jax.jit, static_argnames="eps")
def decompose(
    matrix: Array,
    point: Point,
    size: Array,
    mask: Array | None,
    wanted: Array,
    eps: float,
) -> DenseHessian:
    if mask is not None:
        matrix = jnp.where(mask[:, None] & mask[None], matrix, jnp.diag(~mask).astype(matrix.dtype))
    skew, matrix = vec.finite_part(matrix - matrix.T), 0.5 * matrix + 0.5 * matrix.T
    finite = jnp.isfinite(matrix)
    matrix = jnp.where(finite, matrix, 0)
    scale = usable_scale(lax.rsqrt(abs(jnp.diagonal(matrix))), point, size)

    # A Cholesky factor costs a tenth of the eigenvectors, and serves wherever H is safely definite.
    basis = inverse_factor(scale[:, None] * matrix * scale[None])
    safe = jnp.sum(basis**2) * eps < _SAFE_CONDITION
    no, mix = jnp.zeros_like(safe), vec.pseudo_random(size, 0)

    def by_eigenvectors(old: Any) -> Any:
        # Off a minimum the diagonal need not be the largest entry of its row.
        balanced = scale * lax.rsqrt(jnp.maximum(jnp.max(abs(scale[:, None] * matrix * scale[None]), 1), 1))
        values, vectors = jnp.linalg.eigh(balanced[:, None] * matrix * balanced[None], symmetrize_input=False)
        floor = resolution(eps) * jnp.maximum(vec.max_abs(values), 1)
        rows = vectors.T * lax.rsqrt(jnp.maximum(abs(values), floor))[:, None]
        return select(safe, old, (balanced, rows, values[0] > floor, values[0] < -floor))

    found = vary((scale, basis, safe, no), varying_axes((basis, wanted)))
    scale, basis, definite, indefinite = when(any_lane(wanted & ~safe), by_eigenvectors, found)
    basis *= scale[None]
    weights = vec.project(basis, restrict(mix, mask) / size)  # a step of inverse iteration
    softest = jnp.where(indefinite, basis[0], vec.combine(weights / vec.max_abs(weights), basis))
    probe = restrict(vec.combine(mix, basis), mask)
    definite &= jnp.all(finite)
    # The row of a variable that f hardly feels is all rounding, however smooth f is.
    felt = jnp.where(size / scale > eps**0.5 * vec.max_abs(size / scale), scale, 0)
    asymmetry = vec.max_abs(felt[:, None] * skew * felt[None])
    return DenseHessian(
        scale,
        basis,
        definite,
        indefinite,
        softest,
        probe,
        jnp.int32(size.size),
        matrix,
        jnp.all(finite),
        asymmetry,
    )


class _Rows(NamedTuple):
    running: Array
    row: Array
    images: Array


def _differences(oracle: Oracle, point: Point, directions: Array, lengths: Array, wanted: Array) -> Array:
    """Return H times each row of `directions`."""

    def next_row(rows: _Rows) -> _Rows:
        direction, length = _row(directions, lengths, rows.row)
        return _with_row(rows, oracle.difference(point, direction, length))

    return oracle.repeat(next_row, _Rows(wanted, jnp.int32(0), jnp.zeros_like(directions))).images


@jax.jit
def _row(directions: Array, lengths: Array, index: Array) -> tuple[Array, Array]:
    return vec.get_row(directions, index), vec.get_row(lengths, index)


@jax.jit
def _with_row(rows: _Rows, image: Array) -> _Rows:
    return _Rows(rows.row + 1 < image.size, rows.row + 1, vec.set_row(rows.images, rows.row, image))


class _Pass(NamedTuple):
    running: Array
    done: Array
    directions: Array
    lengths: Array
    hessian: DenseHessian


def _by_differences(oracle: Oracle, point: Point, size: Array, wanted: Array, budget: Array) -> DenseHessian:
    """Step along the axes, then along the basis found, by lengths that suit its curvature."""

    def next_pass(old: _Pass) -> _Pass:
        images = _differences(oracle, point, old.directions, old.lengths, old.running)
        return _after_pass(old, images, point, size, oracle.mask, budget, oracle.difference_eps)

    first = _first_pass(point.x, size, wanted, oracle.difference_eps)
    return oracle.repeat(next_pass, first).hessian


@functools.partial(jax.jit, static_argnames="eps")
def _first_pass(x: Array, size: Array, wanted: Array, eps: float) -> _Pass:
    unknown = blank(x, jnp.zeros_like(wanted))._replace(scale=size)
    lengths = (x + eps**0.5 * difference_size(size, abs(x))) - x
    return _Pass(wanted, jnp.int32(0), unknown.basis, lengths, unknown)


@functools.partial(jax.jit, static_argnames="eps")
def _after_pass(
    old: _Pass, images: Array, point: Point, size: Array, mask: Array | None, budget: Array, eps: float
) -> _Pass:
    matrix = jnp.linalg.solve(old.directions / old.hessian.scale[None], images) / old.hessian.scale[:, None]
    hessian = decompose(matrix, point, size, mask, old.running, eps)
    asymmetry, count = matrix - matrix.T, old.done + 1
    noisy = vec.max_abs(hessian.scale[:, None] * asymmetry * hessian.scale[None]) > NOISY
    # Along a curve of minima a difference finds curvature that is not there, and only on one side of H.
    trusted = vec.max_abs(hessian.whiten(vec.project(asymmetry, hessian.probe))) < _TRUSTED_ASYMMETRY
    hessian = hessian._replace(definite=hessian.definite & trusted)
    hessian = select(jnp.isfinite(images).all() | (count == 1), hessian, old.hessian)

    # The gradient must change by far more than its noise. Near a minimum it may be all noise itself.
    balanced = eps**0.5 * difference_extent(point.x, hessian.scale, size)
    near, far = (
        1 / jnp.max(abs(hessian.basis) / each[None], axis=1)
        for each in (_LONGEST_DIFFERENCE * size, jnp.maximum(_LONGEST_DIFFERENCE * size, balanced))
    )
    rounding = eps ** (2 / 3) * jnp.maximum(vec.norm(point.x / hessian.scale), abs(point.value) ** 0.5)
    share = (
        jnp.where(noisy, eps**0.5 * jnp.asarray(_GROWTH, size.dtype) ** count, eps**0.75)
        / _LONGEST_DIFFERENCE
    )
    by_gradient = jnp.maximum(4 * vec.max_abs(hessian.whiten(point.grad)), share * near)
    lengths = jnp.maximum(jnp.minimum(by_gradient, near), jnp.minimum(rounding, far))
    longer = noisy & (share < _GROWTH) & (count < 2 * LEAST_PASSES) & ((count + 1) * size.size < budget)
    hessian = hessian._replace(products=count * size.size)
    taken = ((point.x[None] + lengths[:, None] * hessian.basis) - point.x[None]) / lengths[:, None]
    return _Pass((count < LEAST_PASSES) | longer, count, taken, lengths, hessian)
