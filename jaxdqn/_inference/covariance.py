"""The covariance scale·H⁻¹ at a point that is claimed to be a minimum.

A masked variable, or one that a bound holds, has no error and is left out of H. The rest is inverted as a
matrix by `dense_inverse.py`, or for a few picked variables among many by `krylov_inverse.py`. Either also
says whether the point is a minimum, and which variables it leaves undetermined.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._drivers.lanes import Lanes
from .._jax.codegen.one_operation import as_one_operation
from .._jax.sharding import inside_shard_map, on_one_device
from .._linalg import Array, first_of, map_rows, vec, xp
from .._linalg.control import refusing_derivatives
from .._linalg.dense import identity
from .._problem import ranges, singular
from .._problem.batch_axes import Batch
from .._problem.evaluator import Evaluator
from .._problem.layout import Layout
from .._problem.objective import Objective
from .._problem.problem import ProblemData
from . import dense_inverse, krylov_inverse
from .candidate import Candidate, Finding, Inverse

LARGEST_PICKED_FROM_DENSE = 500  # variables. Up to here a matrix is worth its cost, since it can be refined
_OFFSET = 100  # times the finest rounding among the variables, in standard errors
not_differentiated = refusing_derivatives(
    "uncertainty and intervals have no derivative. Pass their inputs through jax.lax.stop_gradient, or "
    "invert jax.hessian"
)


def candidate_at(evaluator: Evaluator, x: Array, scale: Array, is_dense: bool = True) -> Candidate:
    """Evaluate f at x, which must lie within any bounds, and find the lengths for any differences."""
    candidate = _evaluated(evaluator, x, scale)
    if evaluator.linearize is not None:
        return candidate
    probed = dataclasses.replace(evaluator, mask=candidate.free)
    return candidate._replace(
        ranges=ranges.for_differences(probed, candidate.point, candidate.sizes(), is_dense)
    )


def _evaluated(evaluator: Evaluator, x: Array, scale: Array) -> Candidate:
    box = evaluator.box
    free = xp.full_like(x > 0, True) if evaluator.mask is None else evaluator.mask
    if box is None:
        return Candidate(
            evaluator, evaluator.evaluate(x)._replace(extra=None), free, xp.full_like(free, 0), scale
        )
    on_bound = box.touches(x)
    beside = box.inset(on_bound, evaluator.eps).project(x)
    retreat = singular.retreat(box, beside, on_bound & free, evaluator.eps)
    points = map_rows(
        lambda x: evaluator.evaluate(x)._replace(extra=None),
        xp.namespace(x).stack([x, beside, beside + retreat]),
    )
    point, inside, back = (jax.tree.map(operator.itemgetter(row), points) for row in range(3))
    slope = vec.dot(xp.finite_part(back.grad), retreat)
    at_pole = (point.value == -np.inf) | (
        ~xp.isfinite(point.value)
        & singular.is_pole(back.value - inside.value, slope, inside.value, evaluator.eps)
    )
    # On a singular bound the slope may be NaN, and then the one beside it says which way f goes.
    is_singular = on_bound & ~xp.isfinite(point.grad)
    loose = free & on_bound & ~box.holds(x, xp.where(is_singular, inside.grad, point.grad))
    grad = xp.where(on_bound, xp.where(loose, point.grad, 0), inside.grad)
    inside, at_pole = inside._replace(grad=grad), at_pole & on_bound.any()
    return Candidate(evaluator, inside, free & ~on_bound, loose, scale, at_pole=at_pole)


def as_covariance(candidate: Candidate, inverse: Inverse, picked: Any = slice(None)) -> tuple[Array, Array]:
    """Return the covariance and the finding. `inverse` is that of the picked variables."""
    free, (matrix, undetermined, finding, *_) = candidate.free[picked], inverse
    valid = (candidate.scale >= 0) & (candidate.scale < np.inf)
    finding = first_of([(~valid, Finding.INVALID_SCALE), (candidate.at_pole, Finding.POLE)], finding)
    undetermined = undetermined | _is_underflow(
        matrix.diagonal(), candidate.point.x[picked], candidate.evaluator.eps
    )
    unknown = xp.where(identity(matrix[0]) > 0, xp.full_like(matrix, np.inf), np.nan)
    matrix = xp.where(undetermined[:, None] | undetermined[None], unknown, candidate.scale * matrix)
    matrix = xp.where(free[:, None] & free[None], matrix, 0)
    return xp.where(finding == Finding.MINIMUM, matrix, np.nan), finding


def _rounding(candidate: Candidate, inverse: Inverse, picked: Any) -> Array:
    """Return by how many times rounding exceeds the statistical error: that of a variable, and that of f.

    With the others fixed, one standard error moves a variable by D·√scale, and raises f by half the scale.
    An exact fit has no statistical error, so a variable counts only if it is far coarser than the finest.
    """
    eps, point = candidate.evaluator.eps, candidate.point
    spacing = xp.where(candidate.free[picked], eps * abs(point.x[picked]) / inverse.scale, 0)
    finest = xp.where(spacing > 0, spacing, np.inf).min()
    of_x = spacing.max() / xp.maximum(candidate.scale**0.5, xp.where(spacing.size > 1, _OFFSET * finest, 0))
    return xp.namespace(of_x).stack([of_x, eps * abs(point.value) / (0.5 * candidate.scale)])


def _is_underflow(variances: Array, x: Array, eps: float) -> Array:
    """Return which variables have followed an asymptote until the slope underflowed.

    The curvature that is left there seems steady, and would pass for that of a minimum.
    """
    return (variances > eps / vec.smallest_normal(eps)) & (abs(x) < eps * xp.sqrt(variances))


def covariance_at(
    evaluator: Evaluator,
    x: Array,
    inside: Array,
    scale: Array,
    picked: tuple[int, ...] | None,
    invert: Callable[[Candidate], Inverse] | None = None,
) -> tuple[Array, Array, Array, Array | None]:
    """Return the covariance, the finding, `_rounding`, and any factor of the covariance.

    `inside` says whether x lay within valid bounds. A given `invert` gets the whole Hessian.
    """
    # In NumPy, since the rule for `vmap` runs after its trace has ended.
    index: Any = slice(None) if picked is None else np.array(picked, np.int32)
    is_dense = picked is None or x.size <= LARGEST_PICKED_FROM_DENSE or invert is not None
    candidate = candidate_at(evaluator, x, scale, is_dense)
    if is_dense:
        matrix, undetermined, finding, scales, rows = (invert or dense_inverse.invert)(candidate)
        factor = scale**0.5 * xp.restrict(rows, candidate.free[None])[:, index]
        inverse = Inverse(matrix[index][:, index], undetermined[index], finding, scales[index])
    else:
        inverse, factor = krylov_inverse.invert(candidate, index), None
    inverse = inverse._replace(finding=first_of([(~inside, Finding.OUTSIDE)], inverse.finding))
    return *as_covariance(candidate, inverse, index), _rounding(candidate, inverse, index), factor


def compiled_covariance(objective: Objective, problem: ProblemData, picked: tuple[int, ...] | None) -> Any:
    """Return `covariance_at` x0, as one program. Under `vmap` on a CPU, it works in groups of lanes."""
    layout = objective.layout

    def alone(problem: ProblemData, *invert: Callable[[Candidate], Inverse]) -> Any:
        evaluator = objective.evaluator(objective.data(problem), objective.box(problem)[0])
        point = objective.start(problem), objective.admits_start(problem)
        return covariance_at(evaluator, *point, jnp.asarray(problem.scale, layout.dtype), picked, *invert)

    def together(count: int, batched: ProblemData, problems: ProblemData) -> Any:
        batch = Batch.under_vmap(batched)
        at_once = functools.partial(jax.vmap(alone, in_axes=(batch.in_axes(problems),)), problems)

        def in_turn() -> Any:
            return lax.map(lambda row: alone(batch.pick(problems, row)), jnp.arange(count))

        def in_lanes() -> Any:
            """Factorise the problems in lanes, and then refine the few that need it one at a time."""
            lanes = Lanes.choose(objective, 4 * layout.size**2 * layout.dtype.itemsize, count, on_cpu=True)

            def updating(invert: Callable[[Candidate], Inverse]) -> Callable[[Array, Any], Any]:
                return lambda row, _: (alone(batch.pick(problems, row), invert), np.int32(0))

            quick, blank = updating(dense_inverse.by_one_factor), _blank(layout, picked, count)
            found = (lanes if lanes.are_last else lanes._replace(number=1)).update(
                quick, blank, jnp.ones(count, bool)
            )[0]
            unsettled = found[1] != Finding.MINIMUM
            return Lanes(1, False).update(updating(dense_inverse.by_refinement), found, unsettled)[0]

        if not count:
            return at_once()
        if objective.has_effects:  # `vmap` refuses a branch around a callback
            return in_turn()
        is_dense = picked is None or layout.size <= LARGEST_PICKED_FROM_DENSE
        return lax.platform_dependent(cpu=in_lanes if is_dense else in_turn, default=at_once)

    rule = together if on_one_device() and not inside_shard_map() else None
    return as_one_operation(alone, objective.traced, rule)(problem)


def _blank(layout: Layout, picked: tuple[int, ...] | None, count: int) -> tuple[Array, ...]:
    """Return blank results for so many problems."""
    size = layout.size if picked is None else len(picked)
    return (
        jnp.zeros((count, size, size), layout.dtype),
        jnp.zeros(count, jnp.int32),
        jnp.zeros((count, 2), layout.dtype),
        jnp.zeros((count, layout.size, size), layout.dtype),
    )
