"""Measure the whole Hessian H, and find directions along which its curvature is 1.

With D = |diag H|^−½, the matrix DHD has a unit diagonal whatever the variables' units. If its Cholesky factor
L is well conditioned, then H is safely definite, and the rows of W = L⁻¹D *whiten* it: WHWᵀ = I. The Newton
step is then −WᵀWg, and it promises the fall ½‖Wg‖². Otherwise the eigenvectors of DHD take the place of L.
Each is divided by the root of its eigenvalue's magnitude, floored at rounding, so W exists for any H.

Where JAX has no second derivative, H comes from differences of gradients, in passes. The first steps along
the axes. Each later one steps along the rows of the last W, so that a soft direction gets a long step.
"""

from typing import Any, NamedTuple

import numpy as np

from .._jax.sharding import vary, varying_axes
from .._linalg import Array, any_lane, dense, repeat, select, vec, when, xp
from .._problem.evaluator import Evaluator, Point
from .._problem.lengths import beside, difference_extent, difference_size, resolution, usable_scale

LEAST_PASSES = 2  # of differences over all directions
NOISY = 0.05  # the asymmetry of DHD beyond which H is mostly noise, and differences are taken again
_GROWTH = 300  # times as long
_LONGEST_DIFFERENCE = 0.03  # as a share of each variable's size
_TRUSTED_ASYMMETRY = 0.25  # of the whitened H, below the misfit that the probes allow


class DenseHessian(NamedTuple):
    scale: Array  # D
    basis: Array  # W
    definite: Any
    indefinite: Any
    softest: Array  # a direction of curvature −1 if indefinite, else a mix of the flattest
    probe: Array  # a direction that mixes all
    products: Any
    matrix: Array  # H itself, with 0 for any entry that is not finite
    finite: Any
    asymmetry: Array  # the largest in DHD, as measured

    @classmethod
    def blank(cls, x: Array, no: Array) -> "DenseHessian":
        """Return a placeholder for a loop to carry."""
        axes = dense.identity(x)
        return cls(x, axes, no, no, x, x, np.int32(0), axes, ~no, xp.full_like(x[0], 0))

    def whiten(self, grad: Array) -> Any:
        return vec.project(self.basis, grad)

    def newton_step(self, grad: Array) -> Any:
        return -vec.combine(self.whiten(grad), self.basis)

    def resolved_gain(self, grad: Array, eps: float) -> Any:
        """Return about ½gᵀH⁻¹g, less the part from nearly flat directions, in which H predicts little."""
        softness = ((self.basis / self.scale[None]) ** 2).sum(axis=1)
        return 0.5 * vec.total(self.whiten(grad) ** 2 / (1 + eps**0.5 * softness))


def measure(evaluator: Evaluator, point: Point, size: Array, wanted: Array, budget: Array) -> DenseHessian:
    """Measure H at the point. Differences spend at most `budget` evaluations beyond their least passes."""
    if evaluator.linearize is None:
        return _by_differences(evaluator, point, size, wanted, budget)
    matrix = evaluator.images(evaluator.linearize(beside(point, size, evaluator.eps)), dense.identity(size))
    return decompose(matrix, point, size, evaluator.mask, wanted, evaluator.eps)


def decompose(
    matrix: Array, point: Point, size: Array, mask: Array | None, wanted: Any, eps: float
) -> DenseHessian:
    """Whiten a measured H. Eigenvectors cost ten Cholesky factors, so they wait until they are `wanted`."""
    matrix = dense.free_block(matrix, mask)
    skew, matrix = xp.finite_part(matrix - matrix.T), 0.5 * matrix + 0.5 * matrix.T
    finite, matrix = xp.isfinite(matrix).all(), xp.finite_part(matrix)
    scale = usable_scale(xp.rsqrt(abs(matrix.diagonal())), point, size)
    basis, safe = dense.whitening(matrix, scale, eps)

    def by_eigenvectors(old: Any) -> Any:
        # Off a minimum the diagonal need not be the largest entry of its row.
        balanced = scale * xp.rsqrt(xp.maximum(abs(dense.scaled(matrix, scale)).max(axis=1), 1))
        values, vectors = dense.eigen(dense.scaled(matrix, balanced))
        floor = resolution(eps) * xp.maximum(vec.max_abs(values), 1)
        rows = vectors.T * xp.rsqrt(xp.maximum(abs(values), floor))[:, None]
        return select(safe, old, (balanced, rows * balanced[None], values[0] > floor, values[0] < -floor))

    found = vary((scale, basis, safe, xp.full_like(safe, False)), varying_axes((basis, wanted)))
    if wanted is not np.False_:
        found = when(any_lane(wanted & ~safe), by_eigenvectors, found)
    scale, basis, definite, indefinite = found
    mix = vec.pseudo_random(size, 0)
    weights = vec.project(basis, xp.restrict(mix, mask) / size)  # a step of inverse iteration
    # The row of a variable that f hardly feels is all rounding, however smooth f is.
    felt = xp.where(size / scale > eps**0.5 * vec.max_abs(size / scale), scale, 0)
    return DenseHessian(
        scale=scale,
        basis=basis,
        definite=definite & finite,
        indefinite=indefinite,
        softest=xp.where(indefinite, basis[0], vec.combine(weights / vec.max_abs(weights), basis)),
        probe=xp.restrict(vec.combine(mix, basis), mask),
        products=np.int32(size.size),
        matrix=matrix,
        finite=finite,
        asymmetry=vec.max_abs(dense.scaled(skew, felt)),
    )


def _by_differences(
    evaluator: Evaluator, point: Point, size: Array, wanted: Array, budget: Array
) -> DenseHessian:
    x, eps, n = point.x, evaluator.difference_eps, size.size

    def next_pass(old: Any) -> Any:
        running, passes, directions, lengths, last = old

        def next_row(rows: Any) -> Any:
            _, row, images = rows
            image = evaluator.difference(point, vec.get_row(directions, row), vec.get_row(lengths, row))
            return row + 1 < n, row + 1, vec.set_row(images, row, image)

        images = repeat(next_row, (running, np.int32(0), xp.full_like(directions, 0)))[2]
        matrix = dense.solve(directions / last.scale[None], images) / last.scale[:, None]
        hessian = decompose(matrix, point, size, evaluator.mask, running, eps)
        skew, passes = matrix - matrix.T, passes + 1
        noisy = vec.max_abs(dense.scaled(skew, hessian.scale)) > NOISY
        # Along a curve of minima a difference finds curvature that is not there, and only on one side of H.
        trusted = vec.max_abs(hessian.whiten(vec.project(skew, hessian.probe))) < _TRUSTED_ASYMMETRY
        hessian = hessian._replace(definite=hessian.definite & trusted)
        hessian = select(xp.isfinite(images).all() | (passes == 1), hessian, last)
        share = xp.where(noisy, eps**0.5 * _GROWTH ** passes.astype(x.dtype), eps**0.75) / _LONGEST_DIFFERENCE
        lengths = _next_lengths(hessian, point, size, share, eps)
        longer = noisy & (share < _GROWTH) & (passes < 2 * LEAST_PASSES) & ((passes + 1) * n < budget)
        taken = ((x[None] + lengths[:, None] * hessian.basis) - x[None]) / lengths[:, None]
        return (passes < LEAST_PASSES) | longer, passes, taken, lengths, hessian._replace(products=passes * n)

    unknown = DenseHessian.blank(x, xp.full_like(wanted, False))._replace(scale=size)
    first_lengths = (x + eps**0.5 * difference_size(size, abs(x))) - x
    hessian: DenseHessian = repeat(next_pass, (wanted, np.int32(0), unknown.basis, first_lengths, unknown))[4]
    return hessian


def _next_lengths(hessian: DenseHessian, point: Point, size: Array, share: Array, eps: float) -> Any:
    """Return how far to step along each row of W: at least this share of the longest step that is near x.

    The gradient must change by far more than its noise, and near a minimum it may be all noise itself.
    """
    balanced = eps**0.5 * difference_extent(point.x, hessian.scale, size)
    near, far = (
        1 / (abs(hessian.basis) / each[None]).max(axis=1)
        for each in (_LONGEST_DIFFERENCE * size, xp.maximum(_LONGEST_DIFFERENCE * size, balanced))
    )
    rounding = eps ** (2 / 3) * xp.maximum(vec.norm(point.x / hessian.scale), abs(point.value) ** 0.5)
    by_gradient = xp.maximum(4 * vec.max_abs(hessian.whiten(point.grad)), share * near)
    return xp.maximum(xp.minimum(by_gradient, near), xp.minimum(rounding, far))
