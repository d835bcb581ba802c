"""The two loops. The inner one iterates until it pauses; the outer one then restarts or ends the solve.

Every step leaves alone a run that it does not apply to, so `vmap` lanes can share the loops' conditions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays.control import any_lane, repeat_while, sum_lanes
from .._arrays.packing import repeat_in_groups
from .._curvature.hessian.oracle import Oracle
from . import outer
from .run import Run
from .solver import Solver

Watcher = Callable[[Run, Run], Run]  # sees a run before and after a step, and may stop it


@dataclass(frozen=True)
class Loops:
    solver: Solver
    oracle: Oracle
    watcher: Watcher | None = None
    trips_per_test: int | None = None  # on an accelerator. None if the loop must be the same everywhere

    def finish(self, run: Run, unfinished: Callable[[Run], Array] = lambda run: run.running) -> Run:
        def one_round(run: Run) -> Run:
            run = self._iterate(lambda run: any_lane(run.iterating & unfinished(run)), run)
            return self._resolve_pauses(self._with_units(run))

        return repeat_while(lambda run: any_lane(run.paused | unfinished(run)), one_round, run)

    def _iterate(self, goes_on: Callable[[Run], Array], run: Run) -> Run:
        if (trips := self.trips_per_test) is None:
            return repeat_while(goes_on, self._trip, run)
        trip = jax.jit(self._trip)  # traced once for both
        ended: Run = lax.platform_dependent(
            run,
            cpu=lambda run: repeat_while(goes_on, trip, run),
            default=lambda run: repeat_in_groups(goes_on, trip, run, trips),
        )
        return ended

    def advance(self, run: Run, trips: int) -> Run:
        """Take a few trips in each lane. A check costs as much for one as for all, so it waits for most."""

        def step(carry: tuple[Run, Array]) -> tuple[Run, Array]:
            return self._trip(carry[0]), carry[1] + 1

        run = self._with_units(repeat_while(lambda carry: carry[1] < trips, step, (run, jnp.int32(0)))[0])
        most_paused = sum_lanes(run.paused.astype(jnp.int32) - run.iterating) >= 0
        return self._resolve_pauses(run, most_paused | (not self.solver.step_control.default_test))

    def _with_units(self, run: Run) -> Run:
        if not self.solver.step_control.default_test:
            return run
        region, budget = outer.region(self.solver, run), outer.budget(self.solver, run)
        return outer.with_units(run, *outer.measure_units(self.oracle, run, region, budget))

    def _resolve_pauses(self, run: Run, due: Array | bool = True) -> Run:
        """A loop stands in for a branch, which `vmap` refuses around an objective with a callback."""
        return repeat_while(
            lambda run: any_lane(run.paused) & due, lambda run: self._watch(run, self.resolve(run)), run
        )

    def _trip(self, run: Run) -> Run:
        asked, x = self.solver.ask(run)
        return self._watch(run, self.solver.tell(asked, self.oracle.evaluate(x)))

    def resolve(self, run: Run) -> Run:
        if not self.solver.step_control.default_test:
            return outer.restart(self.solver, run)
        request, region = outer.request_check(self.solver, run), outer.region(self.solver, run)
        return outer.after_check(self.solver, run, outer.run_check(self.oracle, request, region))

    def _watch(self, before: Run, after: Run) -> Run:
        return after if self.watcher is None else self.watcher(before, after)
