"""Turn a step into the secant pair that the BFGS models learn from.

The plain pair is the step s and the change y in the gradient. Two corrections cost no evaluation.

- sᵀy is the mean curvature over the step, but the next step starts from its end. The cubic through f and its
  slope at both ends gives the curvature there, and y is stretched to match.
- An update with (s, y) spoils the secant equation of the last pair (s′, y′), unless sᵀy′ = yᵀs′ = 0. For one
  symmetric Hessian those two products are equal, and (s − (sᵀy′)s′, y − (yᵀs′)y′) is a true pair for which
  both vanish. So that pair is used whenever the two products nearly agree.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._linalg import Array, Vector, vec
from ..._problem.evaluator import Point
from ..protocol import StepDecision

_CLEAR_CURVATURE = 100  # times the noise in f, below which the cubic through two points is not to be trusted
_STRETCH = (0.3, 3)  # the most that the cubic may change a step's mean curvature
_LEAST_REMAINDER = 1e-3  # of sᵀy, after the last pair's part is taken out. With less, the two are parallel
_MOST_ASYMMETRY = 0.03  # squared, between sᵀy′ and yᵀs′, which one symmetric Hessian would make equal


class Pair(NamedTuple):
    """A step s and its gradient change y, scaled so that sᵀy = 1."""

    s: Vector
    y: Vector


def secant_pair(
    point: Point, trial: Point, decision: StepDecision, noise: Array, last: Pair, has_last: Array
) -> tuple[Pair, Array]:
    """Return the pair, and whether to use it: the step was accepted, and its curvature is positive.

    Where the two agree with one symmetric Hessian, the pair is made conjugate to the last one. A BFGS
    update then keeps both secant equations, as it would after an exact line search.
    """
    s, y = trial.x - point.x, trial.grad - point.grad
    product, s_overlap, y_overlap = vec.totals(s * y, s * last.y, y * last.s)
    # y gives the mean curvature over the step, but the next step starts from its end.
    mean = decision.after - decision.before
    stretch = end_curvature(trial.value - point.value, decision.before, decision.after) / mean
    stretch = jnp.where(mean > _CLEAR_CURVATURE * noise, jnp.clip(stretch, *_STRETCH), 1)
    s_factor = lax.rsqrt(product * stretch)
    y_factor = s_factor * stretch
    usable = decision.learn & (product > 0) & (y_factor > 0) & jnp.isfinite(y_factor)

    s_overlap, y_overlap = s_factor * s_overlap, y_factor * y_overlap
    remainder = 1 - s_overlap * y_overlap
    conjugate = (
        has_last
        & (remainder > _LEAST_REMAINDER)
        & ((s_overlap - y_overlap) ** 2 < _MOST_ASYMMETRY * remainder)
    )
    rescale = jnp.where(conjugate, lax.rsqrt(remainder), 1)
    s = (rescale * s_factor) * s - jnp.where(conjugate, rescale * s_overlap, 0) * last.s
    y = (rescale * y_factor) * y - jnp.where(conjugate, rescale * y_overlap, 0) * last.y
    return Pair(s, y), usable


def end_curvature(rise: Array, before: Array, after: Array) -> Array:
    """Return sᵀBs at a step's end, from the cubic through both ends (Wang and Deng 1998, eq. 3)."""
    return 4 * after + 2 * before - 6 * rise


def grown(scale: Array, decision: StepDecision) -> Array:
    """Double the scale after a step on which f curved downward, and which so teaches nothing else."""
    return jnp.where(decision.learn, 2 * scale, scale)
