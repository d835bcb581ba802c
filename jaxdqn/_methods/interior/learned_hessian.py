"""A BFGS estimate of the Lagrangian's Hessian, for when measuring it is dear or a kink defeats that."""

from ..._linalg import Array, dense, vec, xp

_LEAST_CURVATURE = 0.2  # the share of the expected curvature that a step must keep
_LEAST_EIGENVALUE = 1e-4  # in the scale of the diagonal


def updated(hessian: Array, step: Array, change: Array, is_first: Array) -> Array:
    """Return the update for this change in the gradient, damped as by Powell (1978) to stay definite."""
    image = dense.matmul(hessian, step)
    seen, expected = vec.totals(step * change, step * image)
    factor = xp.where(is_first & (seen > 0), seen / expected, 1)
    image, expected = factor * image, factor * expected
    damped = (1 - _LEAST_CURVATURE) * expected / (expected - seen)
    share = xp.where(seen < _LEAST_CURVATURE * expected, damped, 1)
    change = share * change + (1 - share) * image
    added, removed = change * xp.rsqrt(vec.dot(step, change)), image * xp.rsqrt(expected)
    new = factor * hessian + added[:, None] * added[None] - removed[:, None] * removed[None]
    return xp.where(xp.isfinite(vec.max_abs(new)), new, hessian)


def from_measured(hessian: Array, metric: Array) -> Array:
    """Return a measured Hessian with its negative curvatures turned over. `metric` is a typical diagonal."""
    scale = xp.rsqrt(abs(dense.diagonal(hessian)) + _LEAST_EIGENVALUE * metric)
    values, vectors = dense.eigen(dense.scaled(hessian, scale))
    roots = xp.sqrt(xp.maximum(abs(values), _LEAST_EIGENVALUE))
    return dense.gram(roots[:, None] * vectors.T / scale[None])
