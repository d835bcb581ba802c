"""What a solve carries from one evaluation to the next."""

from typing import Any, NamedTuple

from jax import Array

from .._arrays.vector import Vector
from .._base.protocol import Point
from .._base.status import Status
from .check.schedule import Pause, Schedule
from .history import History
from .rounding import Rounding
from .stall import Stall

RUNNING = int(Status.RUNNING)


class State(NamedTuple):
    """All that a later solve needs to go on."""

    point: Point
    best: Point | None  # kept only by methods that may go uphill
    method: Any
    aim_next: Array
    reference: Any
    rounding: Rounding
    stall: Stall
    pause: Any  # a `Pause`
    schedule: Schedule | None  # for the default test only
    units: Vector | None  # the method works on x/units
    clearance: Vector = None  # with bounds only: see `singular.py`

    @property
    def answer(self) -> Point:
        return self.point if self.best is None else self.best


class Run(NamedTuple):
    state: State
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    anchor: tuple[Vector, Array] | None  # x and f when the iteration began, if anything needs them
    history: History | None
    false_starts: Array | None = None  # evaluations at an x₀ that had to be moved off a singular bound
    cause: Array | None = None  # a `Cause` that the checks have found. For the default test only

    @property
    def before_start(self) -> Array | int:
        """The value of `nfev` while f(x₀) is still to be learned."""
        return 0 if self.false_starts is None else self.false_starts

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def iterating(self) -> Array:
        return self.running & (self.state.pause == Pause.NONE)

    @property
    def started(self) -> Array:
        """Whether the run knows its first gradient, and waits for its units."""
        return self.running & (self.state.pause == Pause.STARTED)

    @property
    def paused(self) -> Array:
        return self.running & (self.state.pause != Pause.NONE)
