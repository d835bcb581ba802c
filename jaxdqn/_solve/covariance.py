"""The covariance at a point, from a checked request. Under `vmap` on a CPU, it works in groups of lanes."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import vector as vec
from .._arrays.control import first_of, inside_shard_map, on_one_device, repeat_while
from .._curvature import ranges
from .._curvature.hessian import dense_inverse, krylov_inverse
from .._curvature.hessian.candidate import Candidate, Finding, Inverse
from .._curvature.hessian.oracle import Oracle
from .._inputs.batch_axes import Batch
from .._inputs.problem import ProblemData
from . import singular
from .codegen.lanes_last import lanes_last
from .codegen.seal import sealed
from .lane_count import lane_counts
from .lanes import MOST_VARIABLES_LANES_LAST
from .task import Task

LARGEST_PICKED_FROM_DENSE = 500  # variables. Beyond this, a few errors come from products alone
_OFFSET = 100  # times the finest rounding among the variables, in standard errors


def candidate_at(oracle: Oracle, x: Array, scale: Array, is_dense: bool = True) -> Candidate:
    """x must lie within any bounds. If H is to come from differences, probes find their lengths."""
    candidate = _evaluated(oracle, x, scale)
    if oracle.linearize is not None:
        return candidate
    probed = dataclasses.replace(oracle, mask=candidate.free)
    return candidate._replace(
        ranges=ranges.for_differences(probed, candidate.point, candidate.sizes(), is_dense)
    )


def _evaluated(oracle: Oracle, x: Array, scale: Array) -> Candidate:
    box = oracle.box
    free = jnp.ones_like(x, bool) if oracle.mask is None else oracle.mask
    if box is None:
        return Candidate(oracle, oracle.evaluate(x)._replace(extra=None), free, jnp.zeros_like(free), scale)
    on_bound = box.touches(x)
    beside = box.inset(on_bound, oracle.eps).project(x)
    retreat = singular.retreat(box, beside, on_bound & free, oracle.eps)
    points = lax.map(
        lambda x: oracle.evaluate(x)._replace(extra=None), jnp.stack([x, beside, beside + retreat])
    )
    point, inside, back = (jax.tree.map(operator.itemgetter(row), points) for row in range(3))
    slope = vec.dot(vec.finite_part(back.grad), retreat)
    at_pole = (point.value == -jnp.inf) | (
        ~jnp.isfinite(point.value)
        & singular.is_pole(back.value - inside.value, slope, inside.value, oracle.eps)
    )
    # On a singular bound the slope may be NaN, and then the one beside it says which way f goes.
    is_singular = on_bound & ~jnp.isfinite(point.grad)
    loose = free & on_bound & ~box.holds(x, jnp.where(is_singular, inside.grad, point.grad))
    grad = jnp.where(on_bound, jnp.where(loose, point.grad, 0), inside.grad)
    return Candidate(
        oracle,
        inside._replace(grad=grad),
        free & ~on_bound,
        loose,
        scale,
        at_pole=at_pole & jnp.any(on_bound),
    )


def as_covariance(candidate: Candidate, inverse: Inverse, picked: Any = slice(None)) -> tuple[Array, Array]:
    """Return the covariance and the finding. `inverse` is that of the picked variables."""
    free, (matrix, undetermined, finding, _) = candidate.free[picked], inverse
    valid = (candidate.scale >= 0) & (candidate.scale < jnp.inf)
    finding = first_of(
        [(~valid, Finding.INVALID_SCALE), (jnp.asarray(candidate.at_pole), Finding.POLE)], finding
    )
    undetermined |= _is_underflow(jnp.diagonal(matrix), candidate.point.x[picked], candidate.oracle.eps)
    unknown = jnp.where(jnp.eye(len(matrix), dtype=bool), jnp.inf, jnp.nan)
    matrix = jnp.where(undetermined[:, None] | undetermined[None], unknown, candidate.scale * matrix)
    matrix = jnp.where(free[:, None] & free[None], matrix, 0)
    return jnp.where(finding == Finding.MINIMUM, matrix, jnp.nan), finding


def _rounding(candidate: Candidate, inverse: Inverse, picked: Any) -> Array:
    """Return by how many times rounding exceeds the statistical error: that of a variable, and that of f.

    With the others fixed, one standard error moves a variable by D·√scale, and raises f by half the scale.
    An exact fit has no statistical error, so a variable counts only if it is far coarser than the finest.
    """
    eps, point = candidate.oracle.eps, candidate.point
    spacing = jnp.where(candidate.free[picked], eps * abs(point.x[picked]) / inverse.scale, 0)
    finest = jnp.min(jnp.where(spacing > 0, spacing, jnp.inf))
    of_x = jnp.max(spacing) / jnp.maximum(
        candidate.scale**0.5, jnp.where(spacing.size > 1, _OFFSET * finest, 0)
    )
    return jnp.stack([of_x, eps * abs(point.value) / (0.5 * candidate.scale)])


def _is_underflow(variances: Array, x: Array, eps: float) -> Array:
    """A solve follows an asymptote until the slope underflows. The curvature left there then seems steady."""
    return (variances > eps / vec.smallest_normal(eps)) & (abs(x) < eps * jnp.sqrt(variances))


def covariance_of(
    task: Task, problem: ProblemData, picked: tuple[int, ...] | None
) -> tuple[Array, Array, Array]:
    """Return the covariance, the finding and `_rounding`. `problem.extra` is the scale."""
    # In NumPy, since the rule for `vmap` runs after this trace has ended.
    index: Any = slice(None) if picked is None else np.array(picked, np.int32)
    is_dense = picked is None or task.layout.size <= LARGEST_PICKED_FROM_DENSE

    def measured(invert: Callable[[Candidate], Any], problem: ProblemData) -> tuple[Any, Any]:
        x, inside = task.given_point(problem)
        candidate = candidate_at(task.oracle(problem), x, jnp.asarray(problem.extra, x.dtype), is_dense)
        inverse, clean = invert(candidate)
        if is_dense:
            inverse = Inverse(
                inverse.matrix[index][:, index],
                inverse.undetermined[index],
                inverse.finding,
                inverse.scale[index],
            )
        if problem.bounds is not None:
            inverse = inverse._replace(finding=first_of([(~inside, Finding.OUTSIDE)], inverse.finding))
        return (*as_covariance(candidate, inverse, index), _rounding(candidate, inverse, index)), clean

    def alone(problem: ProblemData) -> Any:
        invert = dense_inverse.invert if is_dense else functools.partial(krylov_inverse.invert, picked=index)
        return measured(lambda candidate: (invert(candidate), None), problem)[0]

    def together(count: int, batched: ProblemData, problems: ProblemData) -> Any:
        batch = Batch.under_vmap(batched)
        at_once = functools.partial(jax.vmap(alone, in_axes=(batch.in_axes(problems),)), problems)
        if not count:
            return at_once()
        lanes = lane_counts(task, batch.pick(problems, 0), count, None)[0]

        def in_turn() -> Any:
            return lax.map(lambda row: alone(batch.pick(problems, row)), jnp.arange(count))

        def in_lanes() -> Any:
            """Few problems need refining, and those are better taken one at a time."""
            found, clean = _in_groups(
                lambda row: measured(dense_inverse.by_one_factor, batch.pick(problems, row)),
                count,
                lanes if task.layout.size <= MOST_VARIABLES_LANES_LAST and task.allows_lanes_last else 1,
            )
            return _replace_rows(
                found,
                ~clean,
                lambda row: measured(
                    lambda candidate: (dense_inverse.by_refinement(candidate), None),
                    batch.pick(problems, row),
                )[0],
            )

        if task.has_effects:  # `vmap` refuses a branch around a callback
            return in_turn()
        return lax.platform_dependent(cpu=in_lanes if is_dense else in_turn, default=at_once)

    rule = together if on_one_device() and not inside_shard_map() else None
    found: tuple[Array, Array, Array] = sealed(alone, task.objective, rule)(problem)
    return found


def _in_groups(function: Callable[[Array], Any], count: int, lanes: int) -> Any:
    rows = jnp.minimum(jnp.arange(count + -count % lanes, dtype=jnp.int32), count - 1)
    group = function if lanes == 1 else lanes_last(function)
    groups = rows if lanes == 1 else rows.reshape(-1, lanes)

    def next_group(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return carry[0] + 1, vec.set_row(carry[1], carry[0], group(vec.get_row(groups, carry[0])))

    shapes = jax.eval_shape(function, rows[0])
    last = () if lanes == 1 else (lanes,)
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(groups), *leaf.shape, *last), leaf.dtype), shapes)
    found = repeat_while(lambda carry: carry[0] < len(groups), next_group, (jnp.int32(0), blank))[1]
    if lanes == 1:
        return found
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 1).reshape(-1, *leaf.shape[1:-1])[:count], found)


def _replace_rows(stacked: Any, wanted: Array, function: Callable[[Array], Any]) -> Any:
    rows, count = (
        jnp.flatnonzero(wanted, size=wanted.size).astype(jnp.int32),
        jnp.sum(wanted, dtype=jnp.int32),
    )

    def next_row(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        row = vec.get_row(rows, carry[0])
        return carry[0] + 1, vec.set_row(carry[1], row, function(row))

    return repeat_while(lambda carry: carry[0] < count, next_row, (jnp.int32(0), stacked))[1]
