"""What a method asks of a curvature model, and the first step, when no curvature is known."""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.vector import Vector
from .._base.protocol import Point, StepDecision

BOLD_STEP = 4.0  # the longest first step, in the user's units
CAUTIOUS_STEP = 0.1  # the same in measured units. It keeps a fit in the basin of the user's guess
_SANE_STEPS = (2.0**-10, 2.0**16)  # the papers' own problems start within these
FLAT_GROWTH = 16  # of the next step, after one that was too short to change the gradient
DENSE_BYTES = 2**32


class Curvature(Protocol):
    def init(self, x: Vector) -> Any: ...

    def direction(self, state: Any, point: Point, clock: Array, current: Vector) -> tuple[Any, Vector]:
        """Return the state and −B⁻¹g. If `clock` is 0 the search goes on, and `current` will do."""

    def update(self, state: Any, point: Point, trial: Point, decision: StepDecision, noise: Array) -> Any:
        """Learn from the step from `point` to `trial`, if `decision.learn` is set."""

    def forget(self, state: Any) -> Any: ...

    def inverse_diagonal(self, state: Any) -> Vector: ...


def _way_to_zero(point: Point) -> Array:
    """Return how far the steepest variable moves along −g, if f is a parabola whose minimum is 0.

    Where f is 0 already, return 1.
    """
    factor = vec.reciprocal(point.grad_max)
    length = 2 * abs(point.value) * factor / vec.total((factor * point.grad) ** 2)
    return jnp.where(length > 0, length, 1)


def _beyond_rounding(length: Array, point: Point) -> Array:
    return jnp.maximum(length, 2 * jnp.finfo(length.dtype).eps * point.x_max)


def first_length(point: Point, longest: float = BOLD_STEP) -> Array:
    """Return how far a step of steepest descent moves the steepest variable, when no curvature is known.

    A misfit cannot fall below 0, which limits the step whatever the units of x. The size of x says nothing,
    since its origin is arbitrary. Measured units already allow for f.
    """
    length = longest if longest == CAUTIOUS_STEP else jnp.minimum(longest, _way_to_zero(point))
    return _beyond_rounding(jnp.asarray(length, point.x_max.dtype), point)


def first_scale(point: Point, longest: float = BOLD_STEP) -> Array:
    """Return γ such that −γg is that step."""
    return first_length(point, longest) * vec.reciprocal(point.grad_max)


def paper_first_scale(point: Point, longest: float) -> Array:
    """Return the papers' γ = 1, unless the units of x and f make −g an absurd step.

    In the default test's own units −g is no longer the papers' step, so `first_scale` serves there.
    """
    if longest == CAUTIOUS_STEP:
        return first_scale(point, longest)
    length = _way_to_zero(point)
    least, most = _SANE_STEPS[0] * jnp.minimum(length, 1), _SANE_STEPS[1] * jnp.maximum(length, 1)
    least, most = (_beyond_rounding(each, point) * vec.reciprocal(point.grad_max) for each in (least, most))
    return jnp.clip(jnp.ones_like(length), least, most)


def check_dense_size(name: str, x: Vector, rows: int, max_bytes: int) -> None:
    """Refuse a size at which so many rows of n entries would take more than `max_bytes`."""
    n = vec.size(x)
    needed = rows * n * x.dtype.itemsize
    if needed > max_bytes:
        raise ValueError(
            f"method {name} needs {needed / 2**30:.3g} GiB of memory for dense curvature at n = {n}, over "
            f"its limit of {max_bytes / 2**30:.3g} GiB. Use method='diagonal-lbfgs', or in optax "
            "transforms.diagonal_lbfgs(), which need O(n)."
        )
