"""Bracket a minimum on a line and narrow the bracket. Serves `minimize_scalar` and the exact search."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import select

RULES = ("parabolic", "golden", "fibonacci", "bisection")
GOLDEN_SHARE = (3 - 5**0.5) / 2


class Sample(NamedTuple):
    """A position on a line, with the value and the derivative there."""

    step: Array
    value: Array
    slope: Array


class Interval(NamedTuple):
    """The lowest sample and its two neighbours. An end at ±∞ is still to be found."""

    left: Sample
    best: Sample
    right: Sample
    last_width: Array
    width_before: Array

    @property
    def width(self) -> Array:
        return self.right.step - self.left.step


def between(left: Array, inner: Array, right: Array) -> Interval:
    """Return an interval in which nothing has been evaluated yet."""
    unknown = jnp.full_like(inner, jnp.inf)
    samples = [Sample(step, unknown, jnp.zeros_like(inner)) for step in (left, inner, right)]
    return Interval(samples[0], samples[1], samples[2], unknown, unknown)


def is_lower(trial: Sample, best: Sample, noise: Array) -> Array:
    """Compare values, or slopes once the values differ by no more than rounding."""
    change = trial.value - best.value
    by_slopes = (trial.slope + best.slope) * jnp.sign(trial.step - best.step)
    blurred = (abs(change) <= noise) & (abs(by_slopes) > 0)
    return jnp.isfinite(trial.value) & (jnp.where(blurred, by_slopes, change) < 0)


def insert(known: Interval, trial: Sample, noise: Array, rule: str) -> tuple[Interval, Array]:
    """Return the interval narrowed by a sample, and whether that sample is the new best."""
    lower = is_lower(trial, known.best, noise)
    best, loser = select(lower, trial, known.best), select(lower, known.best, trial)
    left = select(loser.step < best.step, loser, known.left)
    right = select(loser.step > best.step, loser, known.right)
    narrowed = Interval(left, best, right, known.width, known.last_width)
    if rule == "bisection":  # the slope's sign rules out the uphill side
        bounded = jnp.isfinite(narrowed.width)
        left = select(bounded & (best.slope < 0), best, left)
        right = select(bounded & (best.slope > 0), best, right)
    return narrowed._replace(left=left, right=right), lower


def next_point(known: Interval, tolerance: Array, noise: Array, rule: str) -> Array:
    """Advance or retreat until both ends are found, then split the wider side by the rule."""
    best = known.best.step
    behind, ahead = known.left.step - best, known.right.step - best
    wider = jnp.where(ahead >= -behind, ahead, behind)
    if rule == "bisection":
        move = 0.5 * wider
    elif rule == "fibonacci":
        move = _fibonacci_move(wider, tolerance)
    elif rule == "golden":
        move = GOLDEN_SHARE * wider
    else:
        move = _parabolic_move(known, wider, tolerance, noise)
    outward = -2 * jnp.where(jnp.isfinite(behind), behind, ahead)
    return best + jnp.where(jnp.isfinite(known.width), move, outward)


@functools.cache
def _fibonacci_numbers() -> np.ndarray:
    numbers = [1.0, 1.0]
    while len(numbers) < 80:
        numbers.append(numbers[-1] + numbers[-2])
    return np.array(numbers)


def _fibonacci_move(side: Array, tolerance: Array) -> Array:
    """Split a side of Fₖ tolerances at Fₖ₋₂; the last point sits just beside the best."""
    numbers = jnp.asarray(_fibonacci_numbers(), side.dtype)
    nudge = 0.1 * tolerance
    index = jnp.minimum(jnp.sum(numbers * (tolerance - nudge) < abs(side)), numbers.size - 1)
    move = side * numbers[jnp.maximum(index - 2, 0)] / numbers[index]
    last = jnp.sign(side) * jnp.minimum(nudge, 0.5 * abs(side))
    return jnp.where(
        (index >= 2) | (abs(side) < 0.6 * tolerance), jnp.where(index >= 2, move, 0.5 * side), last
    )


def _parabolic_move(known: Interval, wider: Array, tolerance: Array, noise: Array) -> Array:
    """Move to the vertex of the parabola through the three samples, while that keeps paying."""
    left, best, right = known.left, known.best, known.right
    behind, ahead = best.step - left.step, right.step - best.step
    falling, rising = (best.value - left.value) / behind, (right.value - best.value) / ahead
    vertex = -0.5 * behind + 0.5 * known.width * falling / (falling - rising)

    nearer = select(behind < ahead, left, right)
    secant = best.slope * (nearer.step - best.step) / (best.slope - nearer.slope)
    vertex = jnp.where(abs(nearer.value - best.value) <= noise, secant, vertex)

    # A vertex on top of the best point teaches nothing; a point just beside it closes the wide side.
    vertex = jnp.where(abs(vertex) < 0.4 * tolerance, 0.4 * tolerance * jnp.sign(wider), vertex)
    usable = (-behind < vertex) & (vertex < ahead) & (vertex != 0) & (known.width <= 0.5 * known.width_before)
    return jnp.where(usable, vertex, GOLDEN_SHARE * wider)
