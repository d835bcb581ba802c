"""What a method asks of a step rule. Rules see scalars only."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from ._interval import Sample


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


class Reference(Protocol):
    """The recurrence for the value that a step must improve on."""

    @property
    def monotone(self) -> bool: ...

    def start(self, value: Array) -> Any: ...

    def update(self, state: Any, value: Array) -> Any: ...

    def level(self, state: Any, value: Array) -> Array: ...


@runtime_checkable
class StepRule(Protocol):
    @property
    def reference(self) -> Reference: ...

    def start(self, value: Array) -> Any:
        """Begin a search from a point with this value. The state's `step` is the length to try next."""

    def judge(
        self, state: Any, origin: Sample, trial: Sample, threshold: Threshold
    ) -> tuple[Any, Array, Array]:
        """Return the state, whether the trial is accepted, and whether the search has failed."""


def check_rule(rule: Any) -> None:
    if isinstance(rule, type) or not isinstance(rule, StepRule):
        raise TypeError(
            "linesearch must be a step rule from jaxdqn.linesearch: Armijo(), Goldstein(), Wolfe() or "
            f"Exact(). A reference value goes inside one, as in Wolfe(reference=ZhangHager()); got {rule!r}"
        )


def unchanged(first: Sample, second: Sample) -> Array:
    """Whether two samples cannot be told apart, as when their steps round to the same point."""
    return (first.value == second.value) & (first.slope == second.slope)
