"""What a method asks of a curvature model, and the first step, when no curvature is known."""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.vector import Vector
from .._base.protocol import Point, StepDecision

BOLD_STEP = 0.8  # needs the fewest evaluations
CAUTIOUS_STEP = 0.1  # keeps a fit in the basin of the user's guess, and off the plateaus beyond it
_SANE_STEPS = (2.0**-10, 2.0**16)  # as shares of ‖x‖∞. The papers' own problems start within these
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


def _unit_step_scale(point: Point) -> Array:
    return jnp.where(point.x_max > 0, point.x_max, 1 / BOLD_STEP) * vec.reciprocal(point.grad_max)


def relative_first_scale(point: Point, share: float = BOLD_STEP) -> Array:
    """Return γ such that −γg moves the largest entry by this share of ‖x‖∞, or by 1 from the origin."""
    return jnp.where(point.x_max > 0, share, jnp.full_like(point.x_max, BOLD_STEP)) * _unit_step_scale(point)


def paper_first_scale(point: Point) -> Array:
    """Return the papers' γ = 1, unless the units of x and f make −g an absurd step."""
    unit = _unit_step_scale(point)
    return jnp.clip(jnp.ones_like(unit), _SANE_STEPS[0] * unit, _SANE_STEPS[1] * unit)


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
