"""What a solve and its method exchange."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.vector import Vector
from .status import Status


class Point(NamedTuple):
    """An evaluated point. Methods carry `extra`, the objective's other outputs, without reading it."""

    x: Vector
    value: Array
    grad: Vector
    x_max: Array
    grad_max: Array
    extra: Any

    @classmethod
    def at(cls, x: Vector, value: Array | float, grad: Vector, extra: Any = None) -> "Point":
        x_max, grad_max = vec.max_abs_each(x, grad)
        return cls(x, jnp.asarray(value, x.dtype), grad, x_max, grad_max, extra)

    @property
    def bare(self) -> "Point":
        """The scalars alone."""
        return self._replace(x=None, grad=None, extra=None)

    def with_arrays_of(self, other: "Point") -> "Point":
        return self._replace(x=other.x, grad=other.grad, extra=other.extra)

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.x_max) & jnp.isfinite(self.grad_max)


class Slopes(NamedTuple):
    """gᵀd at the current point and at the trial, for the method's direction d."""

    origin: Array
    trial: Array


class Threshold(NamedTuple):
    """What a trial's value is judged against."""

    reference: Array  # f(x), or the reference value of a non-monotone rule
    noise: Array  # a smaller difference in f may be rounding
    ceiling: Array  # the highest f that can pass for no rise

    def is_met_by(self, value: Array, before: Array, after: Array, required: Array | float) -> Array:
        """Test f − reference ≤ required, given the slopes gᵀs before and after the step s.

        Once the difference sinks into rounding, the trapezoid rule on the slopes stands in for it
        (Hager and Zhang 2005).
        """
        change = value - self.reference
        by_slopes = (0.5 * (before + after) <= required) & (value <= self.ceiling)
        holds = jnp.where(abs(change) <= self.noise, by_slopes, change <= required)
        return holds & jnp.isfinite(value) & jnp.isfinite(after)


class StepDecision(NamedTuple):
    """A method's judgement of a trial."""

    take: Array  # the trial becomes the current point
    learn: Array  # the method has something to learn from it
    done: Array  # the iteration is complete
    failed: Array  # no acceptable point can be found
    before: Array  # gᵀs at the current point, for the step s to the trial
    after: Array  # gᵀs at the trial
    status: Any = Status.RUNNING.value  # only a bracketing method ends a solve itself


class Reference(Protocol):
    """The recurrence for the value that a step must improve on."""

    @property
    def monotone(self) -> bool: ...

    def start(self, value: Array) -> Any: ...

    def update(self, state: Any, value: Array) -> Any: ...

    def level(self, state: Any, value: Array) -> Array: ...


class Method(Protocol):
    """A state machine that proposes points and is told what the objective is there."""

    @property
    def reference(self) -> Reference: ...

    @property
    def monotone(self) -> bool:
        """Whether the current point is always the best so far."""

    def init(self, x: Vector) -> Any:
        """Return a state that has learned nothing."""

    def aim(self, state: Any, point: Point, clock: Array) -> Any:
        """Begin an iteration, unless `clock` is 0. Otherwise it counts the evaluations so far."""

    def propose(self, state: Any, point: Point) -> tuple[Vector, Vector]:
        """Return the point to evaluate, and the direction along which `judge` wants its slopes."""

    def judge(
        self, state: Any, point: Point, trial: Point, slopes: Slopes, threshold: Threshold
    ) -> tuple[Any, StepDecision]:
        """Judge a trial from scalars alone: the points are bare, and the state's vectors stay as they are."""

    def learn(self, state: Any, point: Point, trial: Point, decision: StepDecision, noise: Array) -> Any:
        """Do the vector work that a trial calls for, if `decision.learn` is set."""

    def forget(self, state: Any) -> Any:
        """Drop the learned curvature, so that the next iteration is steepest descent. Scalars only."""

    def inverse_diagonal(self, state: Any) -> Vector:
        """Return a positive estimate, up to a factor, of the inverse Hessian's diagonal."""
