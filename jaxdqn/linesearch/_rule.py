"""What a method asks of a step rule. Rules see scalars only."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from jax import Array

from .._base.protocol import Reference, Threshold
from ._interval import Sample


class SearchResult(NamedTuple):
    accepted: Array
    failed: Array


@runtime_checkable
class StepRule(Protocol):
    @property
    def reference(self) -> Reference: ...

    def start(self, value: Array) -> Any:
        """Begin a search from a point with this value. The state's `step` is the length to try next."""

    def judge(
        self, state: Any, origin: Sample, trial: Sample, threshold: Threshold
    ) -> tuple[Any, SearchResult]: ...


def check_rule(rule: Any) -> None:
    if isinstance(rule, type) or not isinstance(rule, StepRule):
        raise TypeError(
            "linesearch must be a step rule from jaxdqn.linesearch: Armijo(), Goldstein(), Wolfe() or "
            f"Exact(). A reference value goes inside one, as in Wolfe(reference=ZhangHager()); got {rule!r}"
        )


def unchanged(first: Sample, second: Sample) -> Array:
    """Whether two samples cannot be told apart, as when their steps round to the same point."""
    return (first.value == second.value) & (first.slope == second.slope)
