"""Lay out a search for each end of each picked variable of each problem, and gather what they find."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._linalg import Array, xp
from ..._problem.layout import Layout
from ..._problem.problem import ProblemData
from .sampling import Sample, as_rows
from .search import EndStatus, Goal, Search

_SLACK = 0.01  # times the scale. A point that passes for a minimum is within half of that
_GUESS = 0.1  # times the larger of |x| and 1, for a first distance where nothing else gives one


class Guide(NamedTuple):
    """What is known of a minimum. In a batch each array has a first axis over the problems."""

    covariance: Array  # of all the variables, or of the picked ones
    scale: Array
    quantile: Array  # the standard errors that the interval would span on each side, if f were a parabola
    is_minimum: Array

    def for_each(self, count: int, batched: "Guide") -> "Guide":
        """Give the batch's axis to the arrays that a `vmap` over so many problems has not `batched`."""
        return Guide._make(
            leaf if flag else jnp.broadcast_to(leaf, (count, *np.shape(leaf)))
            for leaf, flag in zip(self, batched, strict=True)
        )


class Domain(NamedTuple):
    """A row for each problem."""

    x: Array
    free: Array
    lower: Array
    upper: Array

    @classmethod
    def of(
        cls, layout: Layout, problems: ProblemData, stacked: ProblemData, count: int, space: Any
    ) -> "Domain":
        """`stacked` has a flag for each leaf of the problems, which is set if it has the batch's axis."""
        shared = [False] * len(layout.shapes)
        masks = problems.mask or [np.True_] * len(shared), stacked.mask or shared
        sides = problems.bounds or [[-np.inf] * len(shared), [np.inf] * len(shared)]
        pairs = (problems.x0, stacked.x0), masks, *zip(sides, stacked.bounds or [shared] * 2, strict=True)
        return cls(*(as_rows(layout, leaves, count, flags, space) for leaves, flags in pairs))


class Ends(NamedTuple):
    """Each has an entry for each variable, and in a batch a row for each problem."""

    x: Array
    lower: Array
    upper: Array
    lower_status: Array
    upper_status: Array
    best: Array  # the lowest minimum that was met


def tangents(covariance: Array, picked: tuple[int, ...], size: int) -> tuple[Array, Array]:
    """Return each picked variable's standard error, and how a parabola's other variables follow it."""
    index, is_own = np.array(picked), np.arange(size) == np.array(picked)[:, None]
    if covariance.shape[-1] == size:
        rows = covariance[:, index]
    else:
        rows = xp.restrict(covariance[:, :, np.argmax(is_own, axis=0)], is_own.any(axis=0)[None, None])
    variances = xp.restrict(rows, is_own[None]).sum(axis=-1)
    return variances**0.5, xp.where(is_own[None], 1, xp.finite_part(rows / variances[..., None]))


def searches(domain: Domain, at: Sample, guide: Guide, picked: tuple[int, ...]) -> Search:
    """Return the searches in the order of their problem, their variable and their side."""
    space, (count, size), dtype = xp.namespace(at.x), at.x.shape, at.x.dtype
    index, side = np.array(picked), np.array([-1, 1], dtype)[None, None]

    def of_end(array: Array) -> Array:
        """Spread an array whose first three axes may stand for all problems, variables or sides."""
        shape = count, len(picked), 2, *array.shape[3:]
        return space.broadcast_to(array, shape).reshape(count * len(picked) * 2, *array.shape[3:])

    def of_problem(array: Array) -> Array:
        return of_end(array[:, None, None])

    def of_variable(rows: Array) -> Array:
        return of_end(rows[:, index, None])

    stderr, tangent = tangents(guide.covariance.astype(dtype), picked, size)
    scale, quantile = (of_problem(each.astype(dtype)) for each in (guide.scale, guide.quantile))
    threshold, centre = 0.5 * scale * quantile**2, of_variable(at.x)
    by_parabola, by_slope = quantile * of_end(stderr[..., None]), threshold / abs(of_variable(at.grad))
    is_held = of_variable(at.is_at_bound) & xp.is_positive(by_slope)
    first = xp.where(is_held, by_slope, _GUESS * xp.maximum(abs(centre), 1))
    goal = Goal(
        problem=of_problem(space.arange(count, dtype=np.int32)),
        pinned=of_end((np.arange(size) == index[:, None])[None, :, None]),
        free=of_problem(domain.free),
        side=of_end(side),
        centre=centre,
        limit=of_end(space.stack([domain.lower[:, index], domain.upper[:, index]], axis=-1)),
        least=of_problem(at.value),
        threshold=threshold,
        slack=_SLACK * scale,
        first_distance=xp.where(xp.is_positive(by_parabola), by_parabola, first),
    )
    along = of_end(tangent[:, :, None] * side[..., None])
    return Search.begin(goal, of_problem(at.x), along, of_problem(at.noise), of_problem(guide.is_minimum))


def gathered(search: Search, x: Array, picked: tuple[int, ...]) -> Ends:
    """Return the ends of the searches that began at these rows of x."""
    space, (count, size) = xp.namespace(x), x.shape
    is_own = np.arange(size) == np.array(picked)[:, None]

    def by_side(values: Array, otherwise: Any) -> list[Array]:
        rows = values.reshape(count, len(picked), 2)[:, np.argmax(is_own, axis=0)]
        return [xp.where(is_own.any(axis=0)[None], rows[..., side], otherwise) for side in range(2)]

    falls = xp.where(search.status == EndStatus.LOWER_MINIMUM, search.inner.rise, 0)
    falls, points = jax.tree.map(lambda rows: rows.reshape(count, 2 * len(picked), -1), (falls, search.x))
    lowest = space.take_along_axis(points, falls.argmin(axis=1, keepdims=True), axis=1)[:, 0]
    best = xp.where(falls.min(axis=1) < 0, lowest, x)
    return Ends._make(
        [x, *by_side(search.end, np.nan), *by_side(search.status, int(EndStatus.NOT_PICKED)), best]
    )
