"""Invert the whole Hessian, and find which variables it leaves undetermined.

One Cholesky factor serves where H is well conditioned and x is well converged. Otherwise H is measured again
along the directions that whiten it, which for a fit loses only half as many digits. It is then tested: a
direction counts as flat unless its curvature comes out the same again, both here and one Newton step on.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import vector as vec
from ..._arrays.control import any_lane, first_of, select, when
from . import dense
from .candidate import LEAST_PART, MOST_CHANGE, MOST_NOISE, Candidate, Finding, Inverse
from .dense import DenseHessian
from .oracle import MARGIN, restrict

_MOST_ERROR = 2e-3  # the condition number times the noise in H, for one factor to do
_LEAST_NOISE = 1e-3  # in an entry of DHD, for noise to be why two variables seem undetermined
_RESOLVED = 100  # times ε, for the root of the least scaled curvature that a second measurement can show
_UNRESOLVED = 0.1  # ε over a scaled curvature, beyond which rounding H's entries hides it
_FIT_NOISE = 10  # times ε over the root of a scaled curvature
_SOFT = 300  # the inverse of a scaled curvature so slight that it may be due to x being off the minimum
_LENGTHS = (1, 0.73, 0.59, 0.87)  # of the directions in the tests, so that each test rounds differently


class _First(NamedTuple):
    hessian: DenseHessian
    asymmetry: Array  # of DHD, which shows the noise in each entry
    finite: Array  # f and its gradient


def _images(candidate: Candidate, x: Array, size: Array, directions: Array | None = None) -> Array:
    return dense.by_products(candidate.oracle, candidate.product(x, size), x, directions)


def _first(candidate: Candidate, by_eigenvectors: bool) -> _First:
    point, size = candidate.point, candidate.sizes()
    matrix, wanted = _images(candidate, point.x, size), jnp.bool_(by_eigenvectors)
    hessian = dense.decompose(matrix, point, size, candidate.free, wanted, candidate.eps)
    asymmetry = abs(hessian.scale[:, None] * (matrix - matrix.T) * hessian.scale[None])
    finite = jnp.isfinite(point.value + vec.max_abs(restrict(point.grad, candidate.free | candidate.loose)))
    return _First(hessian, asymmetry, finite)


def _gram(rows: Array) -> Array:
    return jnp.matmul(rows.T, rows, precision="highest")


def by_one_factor(candidate: Candidate) -> tuple[Inverse, Array]:
    """Return the inverse, and whether it can be relied on."""
    (hessian, asymmetry, finite), x = (
        _first(candidate, by_eigenvectors=False),
        restrict(candidate.point.x, candidate.free),
    )
    grad = restrict(candidate.point.grad, candidate.free)
    step, condition = hessian.newton_step(grad), jnp.sum((hessian.basis / hessian.scale[None]) ** 2)
    decrement = -0.5 * vec.dot(step, grad)
    here, ahead, share = vec.max_abs_each(
        x / hessian.scale, step / hessian.scale, jnp.where(step == 0, 0, step / x)
    )
    # Towards an asymptote such as exp(−x), a step is 1, and x at most where that underflows.
    steady = (condition * ahead <= MOST_NOISE * here) & (
        share < -0.5 / float(np.log(jnp.finfo(x.dtype).tiny))
    )
    if candidate.oracle.box is not None:  # so slight a curvature may be due to the step inside a bound
        slight = (x / hessian.scale) ** 2 < _RESOLVED * candidate.oracle.eps * (
            here**2 + abs(candidate.point.value)
        )
        steady &= jnp.all(candidate.free) | ~jnp.any(candidate.free & slight)
    rounding = (MARGIN * candidate.oracle.difference_eps * here) ** 2
    converged = steady & (decrement <= 1e-4 * abs(candidate.point.value) + rounding)
    noise = jnp.maximum(vec.max_abs(asymmetry), candidate.eps)
    accurate = hessian.definite & (condition * noise < min(_MOST_ERROR, 5 * candidate.eps**0.5))
    clean = (
        finite
        & accurate
        & converged
        & ~candidate.is_off(decrement, step, hessian.scale)
        & ~jnp.any(candidate.loose)
    )
    none = jnp.zeros_like(candidate.free)
    return Inverse(_gram(hessian.basis), none, jnp.int32(Finding.MINIMUM), hessian.scale), clean


def invert(candidate: Candidate) -> Inverse:
    quick, clean = by_one_factor(candidate)
    return when(any_lane(~clean), lambda quick: select(clean, quick, by_refinement(candidate)), quick)


def by_refinement(candidate: Candidate) -> Inverse:
    first, x = _first(candidate, by_eigenvectors=True), candidate.point.x
    scale, grad = first.hessian.scale, restrict(candidate.point.grad, candidate.free)
    size = candidate.sizes(scale)

    def whitened(x: Array, basis: Array) -> Array:
        return jnp.matmul(basis, _images(candidate, x, size, basis).T, precision="highest")

    def softness(rows: Array) -> Array:
        return jnp.sum((rows / scale[None]) ** 2, axis=1)

    def beyond_noise(rows: Array) -> Array:
        """Return the slope along each row, less what rounding may have put there."""
        terms = vec.norm(restrict(x, candidate.free) / scale) + abs(candidate.point.value) ** 0.5
        noise = candidate.oracle.difference_eps * terms * softness(rows) ** 0.5
        slopes = vec.project(rows, grad)
        return jnp.sign(slopes) * jnp.maximum(abs(slopes) - MARGIN * noise, 0)

    second = vec.finite_part(whitened(x, first.hessian.basis))
    values, vectors = jnp.linalg.eigh(second)
    basis = jnp.matmul(vectors.T, first.hessian.basis, precision="highest")
    # A flat direction may be made only so long that its noise does not spill into the others.
    asymmetry = jnp.sum(jnp.matmul(0.5 * (second - second.T), vectors, precision="highest") ** 2, axis=0)
    least = candidate.eps if candidate.oracle.linearize is None else min(_RESOLVED * candidate.eps, 0.1) ** 2
    floor = jnp.maximum(least * softness(basis), asymmetry / MOST_NOISE**2)
    basis *= lax.rsqrt(jnp.maximum(abs(values), floor))[:, None]
    basis, order = _unmixed(basis, scale, values > floor)
    curved, signs = (abs(values) > floor)[order], jnp.where(values < -floor, -1, jnp.ones_like(values))[order]

    noisy = softness(basis) > candidate.eps**-0.5
    slopes = jnp.where(curved, signs * jnp.where(noisy, beyond_noise(basis), vec.project(basis, grad)), 0)

    again = _measured_again(candidate, whitened, scale, basis, signs, slopes, softness(basis) > _SOFT)
    # Only the Hessian of a fit resolves a curvature below ε, and does so with this little noise. Any other
    # would pass the usual limit now and then by chance.
    of_a_fit = jnp.clip(_FIT_NOISE * candidate.eps * softness(basis) ** 0.5, MOST_NOISE / 100, MOST_NOISE)
    most_noise = jnp.where(candidate.eps * softness(basis) > _UNRESOLVED, of_a_fit, MOST_NOISE)
    rows, flat, negative = _split(basis, signs, again, most_noise)

    slopes = jnp.where(flat, beyond_noise(rows), vec.project(rows, grad))
    step = -vec.combine(slopes, rows)
    gain, curves_down = _gain_from_bounds(candidate, size)
    is_off = candidate.is_off(0.5 * jnp.sum(slopes**2) + gain, step, scale)
    matrix = _gram(jnp.where(flat[:, None], 0, rows))
    along_flat = jnp.sum(jnp.where(flat[:, None], rows, 0) ** 2, axis=0)
    undetermined = ~(along_flat <= LEAST_PART**2 * jnp.diagonal(matrix))
    # JAX's own products are symmetric but for noise, which then says nothing about flatness or slope.
    lost = jnp.any(undetermined[:, None] & undetermined[None] & (first.asymmetry > _LEAST_NOISE))
    lost |= (negative | is_off) & jnp.any(first.asymmetry > MOST_NOISE)
    rules = [
        (~first.finite, Finding.NONFINITE),
        (~first.hessian.finite, Finding.NO_HESSIAN),
        (lost & (candidate.oracle.linearize is not None), Finding.NOISE),
        (negative | curves_down, Finding.NEGATIVE_CURVATURE),
        (is_off, Finding.SLOPE),
    ]
    return Inverse(matrix, undetermined, first_of(rules, jnp.int32(Finding.MINIMUM)), scale)


def _unmixed(basis: Array, scale: Array, convex: Array) -> tuple[Array, Array]:
    """Turn the convex rows until they are orthogonal, and put them last. Also return that order.

    Rows of equal curvature come mixed at random, and a soft direction's noise would then hide a stiff one.
    """
    order = jnp.argsort(convex, stable=True)
    basis, convex = basis[order], convex[order]
    both = convex[:, None] & convex[None]
    overlaps = jnp.where(both, _gram((basis / scale[None]).T), 0)
    vectors = jnp.linalg.eigh(overlaps - jnp.diag(jnp.where(convex, 0, vec.max_abs(overlaps))))[1]
    turned = jnp.matmul(jnp.where(both, vectors.T, 0), basis, precision="highest")
    return jnp.where(convex[:, None], turned, basis), order


def _measured_again(
    candidate: Candidate,
    whitened: Callable[[Array, Array], Array],
    scale: Array,
    basis: Array,
    signs: Array,
    slopes: Array,
    soft: Array,
) -> Array:
    """Return the whitened H twice at x, and twice a Newton step on."""
    x = candidate.point.x

    def after_newton(used: Array, side: int) -> Array:
        return candidate.moved(-vec.combine(jnp.where(used, slopes, 0), basis), scale, side)

    def test(last: Array, each: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """The last step adds the soft directions that held. Along a flat one it would change all the rest."""
        at, length, is_last = each
        held = abs(jnp.diagonal(last) - signs) <= MOST_CHANGE
        found = whitened(jnp.where(is_last, after_newton(~soft | held, 1), at), length * basis) / length**2
        return found, found

    points = jnp.stack([x, candidate.further_inside(x), after_newton(~soft, -1), x])
    lengths = jnp.array(_LENGTHS, x.dtype)
    is_last = jnp.arange(len(points)) == len(points) - 1
    return lax.scan(test, jnp.zeros_like(basis), (points, lengths, is_last))[1]


def _split(basis: Array, signs: Array, again: Array, most_noise: Array) -> tuple[Array, Array, Array]:
    """Turn the basis so that each row is reliable or flat. Also say whether a reliable one curves down."""
    at_x = (jnp.arange(len(again)) < 2)[:, None, None]
    limits = jnp.where(at_x, jnp.maximum(most_noise[:, None], most_noise[None])[None], MOST_CHANGE)
    errors = jnp.where(
        jnp.isfinite(again), again - jnp.diag(signs)[None], jnp.eye(len(basis), dtype=basis.dtype)
    )
    # A huge error would swamp the others in the eigenvalues.
    shrink = lax.rsqrt(jnp.maximum(1, jnp.max(abs(jnp.diagonal(errors, axis1=1, axis2=2)), axis=0)))
    errors = shrink[None, :, None] * 0.5 * (errors + errors.mT) * shrink[None, None] / limits
    # A flat direction turns as x moves. That couples it to others, and says nothing against their curvature.
    own = jnp.max(abs(jnp.diagonal(errors, axis1=1, axis2=2)), axis=0)
    most = jnp.where(jnp.maximum(own[:, None], own[None]) >= 1, jnp.sqrt(jnp.outer(own, own)), jnp.inf)
    errors = jnp.clip(errors, -most[None], most[None])
    sizes, vectors = jnp.linalg.eigh(_gram(errors.reshape(-1, len(basis))))
    flat = ~(sizes < 1)
    negative = jnp.sum(jnp.where((signs < 0)[:, None] & ~flat[None], vectors**2, 0)) > 0.5
    turn = vectors.T * shrink[None]
    # Off a curve of minima a flat direction is tilted. It is the one at the Newton point that counts.
    coupling = jnp.linalg.multi_dot([turn, vec.finite_part(again[2]), turn.T], precision="highest")
    tilt = jnp.where(flat[:, None] & ~flat[None], coupling, 0)
    rows = jnp.matmul(turn, basis, precision="highest")
    return rows - jnp.matmul(tilt, rows, precision="highest"), flat, negative


def _gain_from_bounds(candidate: Candidate, size: Array) -> tuple[Array, Array]:
    """Return what moving the loose variables off their bounds would gain, and whether f curves down there."""
    oracle, point = candidate.oracle, candidate.point
    if oracle.box is None:
        return jnp.zeros_like(point.value), jnp.bool_(False)
    if oracle.linearize is not None:
        curvatures = jnp.diagonal(dense.by_products(oracle, oracle.linearize(point.x), point.x))
    else:

        def along(axis: Array, size: Array, loose: Array) -> Array:
            length = oracle.difference_eps**0.5 * jnp.maximum(size, 1)
            return vec.dot(axis, vec.finite_part(oracle.difference(point, axis, length, loose)))

        axes = jnp.eye(size.size, dtype=size.dtype)
        curvatures = lax.map(lambda each: along(*each), (axes, size, candidate.loose))
    gains = jnp.where(candidate.loose & (point.grad != 0), 0.5 * point.grad**2 / abs(curvatures), 0)
    return jnp.sum(gains), jnp.any(candidate.loose & (curvatures < 0))
