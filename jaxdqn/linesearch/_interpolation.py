"""Where to try next along a line, from two samples of value and slope."""

import jax.numpy as jnp
from jax import Array

from .._linalg import select
from ._interval import Sample

# The limits widen with every trial, so a step that is wrong by 1e30 costs few evaluations.
_LEAST_SHRINK = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)
_MOST_GROWTH = (10.0, 20.0, 160.0, 5e3, 1e7)
_LEAST_GROWTH = 1.5
_FROM_ENDS = 0.1  # of a bracket, so that each trial narrows it
_STEEP_POWER = 3.2  # clearly above a cubic's
_WALL_POWER, _FROM_WALL = 20, 0.3  # no polynomial is so steep; before an exponential wall, go back this far


def _by_trial(table: tuple[float, ...], trials: Array, like: Array) -> Array:
    entry = jnp.full_like(like, table[0])
    for index in range(1, len(table)):
        entry = jnp.where(trials >= index, table[index], entry)
    return entry


def next_step(previous: Sample, short: Sample, long: Sample, trials: Array, noise: Array) -> Array:
    """Interpolate between `short` and `long`, or go past `previous` and `short` if `long` is at ∞."""
    bracketed = jnp.isfinite(long.step)
    near, far = select(bracketed, short, previous), select(bracketed, long, short)
    width = far.step - near.step
    first, last, rise = near.slope * width, far.slope * width, far.value - near.value
    rise = jnp.where(abs(rise) <= noise, 0.5 * (first + last), rise)
    cubic = _cubic_minimum(first, last, rise)

    least = jnp.where(near.step > 0, _FROM_ENDS, _by_trial(_LEAST_SHRINK, trials, width))
    inside = _steep_minimum(first, last, rise, jnp.where(cubic < jnp.inf, cubic, 0.5))
    inside = jnp.where(jnp.isfinite(rise + last), jnp.clip(inside, least, 1 - _FROM_ENDS), least)
    most = _by_trial(_MOST_GROWTH, trials, width)
    beyond = jnp.clip(near.step + cubic * width, _LEAST_GROWTH * far.step, most * far.step)
    beyond = jnp.minimum(beyond, jnp.finfo(width.dtype).max)
    return jnp.where(bracketed, near.step + inside * width, beyond)


def _cubic_minimum(first: Array, last: Array, rise: Array) -> Array:
    """Minimise the cubic on [0, 1] with these end slopes and this rise; ∞ if it has no minimum ahead."""
    scale = 1 / (abs(first) + abs(last) + abs(rise))  # the squares below would overflow
    first, last, rise = first * scale, last * scale, rise * scale
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    discriminant = square * square - 3 * cube * first
    denominator = square + jnp.sqrt(abs(discriminant))
    return jnp.where((discriminant >= 0) & (denominator > 0), -first / denominator, jnp.inf)


def _steep_minimum(first: Array, last: Array, rise: Array, otherwise: Array) -> Array:
    """Minimise first·t + c·tᵖ if p is clearly above 3, where a cubic backs off far too little."""
    power = (last - first) / (rise - first)
    minimum = jnp.exp(jnp.log(-first / (last - first)) / (power - 1))
    minimum = jnp.where(power > _WALL_POWER, jnp.minimum(minimum, _FROM_WALL), minimum)
    return jnp.where((power > _STEEP_POWER) & (rise > first) & (first < 0), minimum, otherwise)
