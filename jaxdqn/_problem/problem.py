"""A checked request, in two halves: what is compiled in, and what is traced."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .._jax.constants import Constants
from .bounds import Sides
from .joined_constraints import ConstraintLayout
from .layout import Layout
from .limits import Limits
from .tracing import Source


class ConstraintPlan(NamedTuple):
    source: Source  # of their `WeightedSum`
    layout: ConstraintLayout


class ConstraintData(NamedTuple):
    lower: list[Any]  # for each leaf of their values
    upper: list[Any]
    constants: Constants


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
    listener: Any = None  # hands each iterate of a compiled solve to the user's callback
    constraints: ConstraintPlan | None = None


class ProblemData(NamedTuple):
    """The traced half."""

    x0: list[Any]
    mask: list[Any] | None
    operands: list[Any]
    limits: Limits
    state: dict[str, Any] | None
    bounds: Sides | None = None
    l1: list[Any] | None = None  # the weights, for each leaf
    constants: Constants = Constants({}, [])
    bracket: Any = None  # its two ends, for `minimize_scalar`
    hess_constants: Constants | None = None  # what its `hess` closes over
    scale: Any = None  # of the covariance, for `uncertainty`
    constraints: ConstraintData | None = None
