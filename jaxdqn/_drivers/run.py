"""What a solve carries from one evaluation to the next."""

from typing import Any, NamedTuple

from .._base.status import Cause, Status
from .._check.schedule import Pause, Schedule
from .._linalg import Array, Vector, first_of, xp
from .._methods.rounding import Rounding
from .._methods.stall import Stall
from .._problem.evaluator import Point
from .._problem.limits import Limits
from .history import History

RUNNING = int(Status.RUNNING)


class State(NamedTuple):
    """All that a later solve needs to go on."""

    point: Point
    best: Point | None  # kept only by methods that may go uphill
    method: Any
    aim_next: Any
    reference: Any
    rounding: Rounding
    stall: Stall
    pause: Any  # a `Pause`
    schedule: Schedule | None  # for the default test only
    units: Vector | None  # the method works on x/units
    clearance: Vector = None  # with bounds only: see `singular.py`
    penalty: Any = None  # with constraints only: see `_methods/augmented/`
    centring: Vector = None  # of a large problem with an L1 penalty only: see `centring.py`

    @property
    def answer(self) -> Point:
        return self.point if self.best is None else self.best

    def without_outputs(self) -> "State":
        """Return the state as it is stored, without the objective's other outputs."""
        return self._replace(
            point=self.point._replace(extra=None), best=self.best and self.best._replace(extra=None)
        )


class Run(NamedTuple):
    state: Any  # a `State`, or the interior-point method's own
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    anchor: tuple[Vector, Array] | None  # x and f when the iteration began, if anything needs them
    history: History | None
    false_starts: Array | None = None  # evaluations at an x₀ that had to be moved off a singular bound
    cause: Array | None = None  # a `Cause` that the checks have found. For the default test only

    @property
    def starting(self) -> Array:
        """Whether f(x₀) is still to be learned."""
        return self.nfev == (0 if self.false_starts is None else self.false_starts)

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

    def status_after(self, ends: list[tuple[Any, Any]], limits: Limits) -> Any:
        """Return the status of the first (condition, status) rule that holds, or of a spent budget."""
        budgets = [(self.nit >= limits.maxiter, Status.MAXITER), (self.nfev >= limits.maxfev, Status.MAXFEV)]
        return first_of([*ends, *budgets], self.status)

    def final_cause(self, is_autodiff: bool = False) -> Any:
        """Return the `Cause` behind the final status. `is_autodiff` says that the gradient is JAX's own."""
        status, none = self.status, xp.full_like(self.status, 0)
        found = none if self.cause is None else self.cause
        flat = (status == int(Status.CONVERGED)) & (self.state.pause == Pause.FLAT)
        gave_up = (status >= int(Status.PRECISION)) & (status <= int(Status.NONFINITE))
        rules = [
            ((found != int(Cause.NONE)) & (flat | gave_up | (found == int(Cause.POLE))), found),
            (flat, Cause.FLAT),
            ((status == int(Status.NO_DESCENT)) & is_autodiff, Cause.NOISE),
        ]
        return first_of(rules, none)
