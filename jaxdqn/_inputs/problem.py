"""A checked request, in two halves: what is compiled in, and what is traced."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .bounds import Sides
from .layout import Layout
from .limits import Limits
from .tracing.constants import Constants
from .tracing.function import Source


@dataclass(frozen=True)
class Plan:
    """The hashable half. It holds none of the user's functions or data, since the cache keeps it."""

    source: Source
    layout: Layout
    method: Any
    norm: float
    history_length: int
    history_shows_nan: bool
    progress: bool
    listener: Any = None  # hands each iterate to the user's callback


class ProblemData(NamedTuple):
    """The traced half."""

    x0: list[Any]
    mask: list[Any] | None
    operands: list[Any]
    limits: Limits
    state: dict[str, Any] | None
    bounds: Sides | None = None
    constants: Constants = Constants({}, [])
    extra: Any = None  # what a front end adds
    ticket: Any = None  # by which the listener finds the callback
