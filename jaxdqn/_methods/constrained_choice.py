"""Choose the method of a solve with constraints."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from .._problem import given_state
from . import choice
from .options import Options

_MOST_VARIABLES = 1000
_MOST_ENTRIES = 2**21  # of the Jacobian


@dataclass(frozen=True)
class InteriorOptions:
    _dense: ClassVar[bool] = True
    _name: ClassVar[str] = "interior-point"


def is_small(size: int, count: int) -> bool:
    """Return whether matrices suit a problem with so many variables, and this count of constraints."""
    return size <= _MOST_VARIABLES and size * count <= _MOST_ENTRIES


def choice_with_constraints(
    method: str | Options, size: int, count: int, state: Mapping[str, Any] | None
) -> Any:
    """Return the interior-point method, or the one that is to minimise an augmented Lagrangian."""
    is_dense = (
        is_small(size, count) if state is None else given_state.method_of(state) == InteriorOptions._name
    )
    return (
        InteriorOptions() if choice.is_auto(method) and is_dense else choice.without_cost(method, size, state)
    )
