"""Turn a step into the secant pair that the BFGS models learn from."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._linalg import vector as vec
from ..._linalg.elementwise import Array, Vector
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
    """Where f curves downward there is nothing to learn but that the next step can be longer."""
    return jnp.where(decision.learn, 2 * scale, scale)
