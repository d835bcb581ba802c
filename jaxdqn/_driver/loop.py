"""Run a solver, one evaluation a trip."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._control import any_lane, repeat_while
from .._protocol import Point
from .._vector import Vector
from .run import Run
from .solver import Solver

Evaluate = Callable[[Vector], Point]
Watcher = Callable[[Run, Run], Run]  # sees a run before and after a trip, and may stop it


def trip(solver: Solver, evaluate: Evaluate, run: Run) -> Run:
    run, x = solver.ask(run)
    return solver.tell(run, evaluate(x))


def _watched_trip(solver: Solver, evaluate: Evaluate, run: Run, watcher: Watcher | None) -> Run:
    after = trip(solver, evaluate, run)
    return after if watcher is None else watcher(run, after)


def finish(solver: Solver, evaluate: Evaluate, run: Run, watcher: Watcher | None = None) -> Run:
    """A trip leaves a finished run as it is, so `vmap` lanes can share the loop's condition."""
    return repeat_while(
        lambda run: any_lane(run.running), lambda run: _watched_trip(solver, evaluate, run, watcher), run
    )


def advance(solver: Solver, evaluate: Evaluate, run: Run, watcher: Watcher | None, trips: int) -> Run:
    def step(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        return _watched_trip(solver, evaluate, carry[0], watcher), carry[1] + 1

    return repeat_while(lambda carry: carry[1] < trips, step, (run, jnp.int32(0)))[0]
