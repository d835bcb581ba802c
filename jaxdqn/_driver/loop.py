"""Run a solver to its end, one evaluation a trip."""

from collections.abc import Callable

from .._control import any_lane, repeat_while, select
from .._protocol import Point
from .._vector import Vector
from .solver import Run, Solver

Evaluate = Callable[[Vector], Point]
Watcher = Callable[[Run, Run], Run]  # sees a run before and after a trip, and may stop it


def trip(solver: Solver, evaluate: Evaluate, run: Run) -> Run:
    run, x = solver.ask(run)
    return solver.tell(run, evaluate(x))


def trip_if_running(solver: Solver, evaluate: Evaluate, run: Run) -> Run:
    return select(run.running, trip(solver, evaluate, run), run)


def finish(solver: Solver, evaluate: Evaluate, run: Run, watcher: Watcher | None = None) -> Run:
    if watcher is None:
        return repeat_while(lambda run: run.running, lambda run: trip(solver, evaluate, run), run)
    # A host callback needs a loop whose condition all `vmap` lanes share.
    return repeat_while(
        lambda run: any_lane(run.running),
        lambda run: watcher(run, trip_if_running(solver, evaluate, run)),
        run,
    )
