"""Decide from measured curvature whether a guess leads to a constrained minimum.

`landing.py` finds the KKT point. It is *strict* if the reduced Hessian is safely definite, even with the
sides released whose multipliers are 0, and if it predicts the gradient at a probe on each side. Otherwise the
check gives the direction of least curvature, along which the solver looks for a lower minimum.
"""

from typing import Any, NamedTuple

import numpy as np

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
    direction: Array  # of least curvature, with a largest entry of one size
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

    def iterate(old: Any) -> Any:
        direction = dense.matmul(dense.matmul(space.whitening, old[2]), space.whitening)
        return (
            old[1] + 1 < _INVERSE_ITERATIONS,
            old[1] + 1,
            direction * vec.reciprocal(vec.max_abs(direction)),
        )

    start = request.wanted & ~is_strict, np.int32(0), vec.pseudo_random(like.x, 0)
    direction = space.scale * repeat(iterate, start)[2]
    direction = xp.finite_part(direction / vec.max_abs(direction / request.size))
    return Verdict(end, is_strict, direction, nfev + end.nfev(evaluator))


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
