"""What a method asks of a curvature model, and the first step, when no curvature is known."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from ..._linalg import Array, Vector, vec
from ..._problem.evaluator import Point
from ..protocol import StepDecision

_BOLD_STEP = 4.0  # the longest first step, in the user's units
_CAUTIOUS_STEP = 0.1  # the same in measured units. It keeps a fit in the basin of the user's guess
_SANE_STEPS = (2.0**-10, 2.0**16)  # as shares of ‖x‖∞. The papers' own problems start within these
FLAT_GROWTH = 16  # of the next step, after one that was too short to change the gradient
DENSE_BYTES = 2**32


class Curvature(abc.ABC):
    """A model B of the Hessian, learned from steps. Its other methods are as those of `Method`."""

    couples_variables: ClassVar[bool] = False  # B is not diagonal, so projecting its direction is not enough

    @property
    def hessian_period(self) -> int | None:
        return None

    @abc.abstractmethod
    def init(self, x: Vector) -> Any: ...

    @abc.abstractmethod
    def direction(self, state: Any, point: Point, begins: Any, current: Vector) -> tuple[Any, Vector]:
        """Return the state and −B⁻¹g. Unless an iteration `begins`, the `current` direction will do."""

    @abc.abstractmethod
    def update(self, state: Any, point: Point, trial: Point, decision: StepDecision, noise: Array) -> Any:
        """Learn from the step from `point` to `trial`, if `decision.learn` is set."""

    def forget(self, state: Any) -> Any:
        return state._replace(fresh=np.True_)

    def with_inverse_hessian(self, state: Any, basis: Array) -> Any:
        return state

    @abc.abstractmethod
    def inverse_diagonal(self, state: Any) -> Vector: ...


def _beyond_rounding(length: Array, point: Point) -> Array:
    return jnp.maximum(length, 2 * jnp.finfo(length.dtype).eps * point.x_max)


def first_length(point: Point, in_measured_units: bool = False) -> Array:
    """Return how far a step along −g moves the steepest variable, when no curvature is known.

    It ends at the minimum of the parabola that falls to 0, as a misfit may, whatever the units of x. Where f
    is 0 already, it is 1. The size of x says nothing, since its origin is arbitrary.
    """
    if in_measured_units:  # which already allow for f
        return _beyond_rounding(jnp.asarray(_CAUTIOUS_STEP, point.x_max.dtype), point)
    factor = vec.reciprocal(point.grad_max)
    length = 2 * abs(point.value) * factor / vec.total((factor * point.grad) ** 2)
    return _beyond_rounding(jnp.minimum(_BOLD_STEP, jnp.where(length > 0, length, 1)), point)


def first_scale(point: Point, in_measured_units: bool = False) -> Array:
    """Return γ such that −γg is that step."""
    return first_length(point, in_measured_units) * vec.reciprocal(point.grad_max)


def paper_first_scale(point: Point, in_measured_units: bool) -> Array:
    """Return the papers' γ = 1, unless the units of x and f make −g an absurd step.

    A far origin only widens the limits. In measured units −g is no longer the papers' step, so `first_scale`
    serves there.
    """
    if in_measured_units:
        return first_scale(point, in_measured_units)
    size, factor = jnp.where(point.x_max > 0, point.x_max, 1), vec.reciprocal(point.grad_max)
    least = _beyond_rounding(_SANE_STEPS[0] * jnp.minimum(size, 1), point)
    return jnp.clip(jnp.ones_like(size), least * factor, _SANE_STEPS[1] * (size * factor))


def check_dense_size(name: str, n: int, dtype: np.dtype, rows: int, max_bytes: int) -> None:
    """Refuse a size at which so many rows of n entries would take more than `max_bytes`."""
    needed = rows * n * dtype.itemsize
    if needed > max_bytes:
        raise ValueError(
            f"method {name} needs {needed / 2**30:.3g} GiB of memory for dense curvature at n = {n}, over "
            f"its limit of {max_bytes / 2**30:.3g} GiB. Use method='diagonal-lbfgs', or in optax "
            "transforms.diagonal_lbfgs(), which need O(n)."
        )
