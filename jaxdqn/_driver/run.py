"""What a solve carries from one evaluation to the next."""

from typing import Any, NamedTuple

from jax import Array

from .._protocol import Point
from .._status import Status
from .._vector import Vector
from .history import History
from .probes import Probes
from .rounding import Rounding
from .stall import Stall

RUNNING = int(Status.RUNNING)


class State(NamedTuple):
    """All that a later solve needs to go on. Its field names are the stored format: see `checkpoint`."""

    point: Point
    best: Point | None  # kept only by methods that may go uphill
    method: Any
    aim_next: Array
    reference: Any
    rounding: Rounding
    stall: Stall
    probes: Probes

    @property
    def answer(self) -> Point:
        return self.point if self.best is None else self.best


class Run(NamedTuple):
    state: State
    status: Array
    nit: Array
    nfev: Array
    anchor: tuple[Vector, Array] | None  # x and f when the iteration began, if anything needs them
    history: History | None

    @property
    def running(self) -> Array:
        return self.status == RUNNING
