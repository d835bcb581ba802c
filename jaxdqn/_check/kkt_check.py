"""Decide from measured curvature whether a guess leads to a constrained minimum.

`landing.py` finds the KKT point. It is *strict* if the reduced Hessian is safely definite, even with the
sides released whose multipliers are 0, and if it predicts the gradient at a probe on each side. Otherwise the
check gives the direction of least curvature, along which the solver looks for a lower minimum.

Where an active constraint's gradient vanishes, its multiplier grows without limit, and so does the rounding
that the landing allows for. So a point that is not strict must also pass a test that is scaled by f alone.
"""

from typing import Any, NamedTuple

import numpy as np

from .._base.status import Status
from .._linalg import Array, dense, map_rows, once, repeat, vec, xp
from .._linalg.null_space import NullSpace
from .._problem.constrained_model import ConstrainedEvaluator, Linearisation
from .._problem.lengths import MARGIN
from . import criteria
from .landing import NO_MINIMUM, Landing, Request, land, null_space

_PROBE_ROUNDS, _PROBE_DECAY = 3, 16
_NEAR_SINGULAR = 0.05  # of its gap: the most that a probe moves a variable beside a singular bound
_INVERSE_ITERATIONS = 6


class Verdict(NamedTuple):
    end: Landing
    is_strict: Array
    is_spurious: Array  # the landing passed only because its multipliers were huge
    direction: Array  # of least curvature, or down from a spurious point. Its largest entry is one size
    nfev: Array


def check(evaluator: ConstrainedEvaluator, request: Request, like: Linearisation) -> Verdict:
    """Check the guess. `like` is a model near it, strictly inside the box."""
    end = land(evaluator, request, like)
    is_found, strong = (
        end.status != NO_MINIMUM,
        end.guess._replace(sides=xp.where(end.is_weak, 0, end.guess.sides)),
    )
    space = once(
        is_found & end.is_weak.any(),
        lambda _: null_space(evaluator, end.at, strong, end.hessian, end.floor),
        end.space,
    )
    is_strict, nfev = _probes_agree(evaluator, request, end, space, is_found & space.is_definite)
    is_doubtful = (end.status == int(Status.CONVERGED)) & ~is_strict & (request.limits.gtol is None)
    slopes = _uncancelled_slopes(evaluator, end)
    is_spurious, probes = _is_steep(evaluator, request, end, slopes, is_doubtful, nfev)
    end = end._replace(status=xp.where(is_spurious, NO_MINIMUM, end.status))

    def iterate(old: Any) -> Any:
        direction = dense.matmul(dense.matmul(space.whitening, old[2]), space.whitening)
        return (
            old[1] + 1 < _INVERSE_ITERATIONS,
            old[1] + 1,
            direction * vec.reciprocal(vec.max_abs(direction)),
        )

    start = request.wanted & ~is_strict, np.int32(0), vec.pseudo_random(like.x, 0)
    direction = space.scale * repeat(iterate, start)[2]
    direction = xp.where(is_spurious, -slopes * request.size**2, direction)
    direction = xp.finite_part(direction / vec.max_abs(direction / request.size))
    return Verdict(end, is_strict, is_spurious, direction, nfev + probes + end.nfev(evaluator))


def _uncancelled_slopes(evaluator: ConstrainedEvaluator, end: Landing) -> Array:
    """Return the Lagrangian's gradient, less what pushes a variable against its bound."""
    slopes = end.at.lagrangian_gradient(end.guess.multipliers)
    is_held = evaluator.box.fixed | (end.guess.sides[: slopes.size] * slopes < 0)
    return xp.restrict(xp.finite_part(slopes), ~is_held)


def _is_steep(
    evaluator: ConstrainedEvaluator, request: Request, end: Landing, slopes: Array, wanted: Array, nfev: Array
) -> tuple[Array, Array]:
    """Return whether these slopes are large beside those of f near x, and the evaluations spent.

    Usually they are a tiny share of ∇f. But ∇f may vanish too, and then a probe shows how large it is nearby.
    """
    at, size, box = end.at, request.size, evaluator.box

    def largest_change(grad: Array) -> Array:
        return vec.max_abs(xp.restrict(xp.finite_part(grad) * size, ~box.fixed))

    own, eps = largest_change(at.grad), evaluator.slope_eps
    left = xp.minimum(largest_change(slopes), own)  # multipliers of 0 are a choice too

    def is_steep_beside(level: Array) -> Array:
        """Return whether the slopes are too large to be rounding, if f changes by `level` over the sizes."""
        of_x = (eps**0.5 + MARGIN * evaluator.eps * vec.max_abs(at.x / size)) * level
        of_value = xp.sqrt(MARGIN * evaluator.eps * abs(at.value)) * xp.sqrt(level)
        return left > eps**0.25 * own + of_x + of_value

    def probed(_: Array) -> Array:
        step = criteria.NEAR * size * vec.pseudo_random(size, 0)
        other = evaluator.evaluate(box.project(at.x + xp.where(box.touches(at.x + step), -step, step)))
        return is_steep_beside(own + largest_change(other.grad - at.grad) / criteria.NEAR)

    is_steep = wanted & is_steep_beside(own)
    probes = is_steep & (nfev + end.nfev(evaluator) < request.budget)
    return once(probes, probed, is_steep), probes.astype(np.int32)


def _probes_agree(
    evaluator: ConstrainedEvaluator, request: Request, end: Landing, space: NullSpace, wanted: Array
) -> tuple[Array, Array]:
    """Return whether the reduced Hessian predicts the gradient on both sides of x, and the evaluations spent.

    The first probes are long enough to drown rounding. Later ones are shorter, in case H changes quickly.
    """
    at, eps, box = end.at, evaluator.slope_eps, evaluator.box
    # A curvature that is only what rounding has left of two that cancel must not pass.
    multipliers = end.guess.multipliers * (1 + MARGIN * eps * vec.pseudo_random(at.values, 0))
    probe = space.scale * dense.matmul(vec.pseudo_random(at.x, 1), space.whitening)
    reach = vec.max_abs(probe / request.size)
    most = xp.where(end.is_singular, _NEAR_SINGULAR * box.distance(at.x), np.inf)
    slope = xp.sqrt(2 * space.tangent_step(at.lagrangian_gradient(end.guess.multipliers))[1])
    least = criteria.first_probe_length(
        slope, vec.norm(xp.finite_part(at.x / space.scale)), reach, evaluator.eps
    )

    def agrees(step: Array) -> Array:
        other = evaluator.evaluate(box.project(at.x + step))
        change = other._replace(grad=other.grad - at.grad, jacobian=other.jacobian - at.jacobian)
        expected = dense.matmul(end.hessian, other.x - at.x)
        misfit = space.tangent_step(change.lagrangian_gradient(multipliers) - expected)[1]
        is_finite = other.is_finite(space.scale > 0)
        return is_finite & (misfit <= criteria.MOST_MISFIT**2 * space.tangent_step(expected)[1])

    def one_round(old: Any) -> Any:
        _, _, nfev, length = old
        step = xp.clip(xp.maximum(length, least) * probe, -most, most)
        agreed = map_rows(agrees, xp.namespace(step).stack([step, -step])).all()
        goes_on = ~agreed & (length > least) & (nfev + 4 <= allowed)
        return goes_on, agreed, nfev + 2, length / _PROBE_DECAY

    is_vertex = ~((space.whitening * space.whitening).sum() > eps)
    allowed = xp.minimum(request.budget - end.nfev(evaluator), 2 * _PROBE_ROUNDS)
    start = wanted & ~is_vertex & (allowed >= 2), wanted & is_vertex, np.int32(0), eps ** (1 / 3) / reach
    _, agreed, nfev, _ = repeat(one_round, start)
    return agreed, nfev
