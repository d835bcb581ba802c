"""The two loops, as compiled. The inner one iterates until it pauses; the outer one decides what follows.

Every step leaves alone a run that it does not apply to, so the lanes of a batch can share the loops' tests.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax import lax

from .._check.in_orthants import short_check_in_orthants
from .._check.short_check import short_check
from .._linalg import Array, any_lane, repeat_while, select
from .._linalg.packing import repeat_in_groups
from .._problem.evaluator import Evaluator
from . import outer
from .run import Run, State
from .solver import Solver

Test = Callable[[Run], Any]
Watcher = Callable[[Run, Run], Run]  # sees a run before and after a step, and may stop it


@dataclass(frozen=True)
class Loops:
    solver: Solver
    evaluator: Evaluator
    watcher: Watcher | None = None
    trips_per_test: int = 0  # on an accelerator, where each test waits for the host. 0 gives the CPU's loop
    platform_is_known: bool = True  # else a CPU gets its own loop in any case

    def evaluator_at(self, state: State) -> Evaluator:
        """Return the evaluator of the function that is being minimised in this state."""
        return self.evaluator

    def finish(
        self, run: Run, unfinished: Test = lambda run: run.running, check: Callable[[Run], Run] | None = None
    ) -> Run:
        """Run both loops for as long as the run is `unfinished`. `check` may stand in for our own."""

        def one_round(run: Run) -> Run:
            run = self.advance(run, lambda run: any_lane(run.iterating & unfinished(run)))
            if not self.solver.default_test:
                return run
            # This is a loop and not a `cond`, which `vmap` refuses around a callback.
            return repeat_while(lambda run: any_lane(run.paused & unfinished(run)), check or self.check, run)

        return repeat_while(lambda run: any_lane(unfinished(run)), one_round, run)

    def advance(self, run: Run, goes_on: Test) -> Run:
        """Iterate while the test holds, and then resolve any pause that needs no check."""
        run = self.iterate(run, goes_on)
        if self.solver.default_test:
            return outer.with_units(self.solver, self.evaluator_at(run.state), run)
        if self.watcher is None:
            return self.restart(run)
        return repeat_while(
            lambda run: any_lane(run.paused), lambda run: self._watched(run, self.restart(run)), run
        )

    def iterate(self, run: Run, goes_on: Test) -> Run:
        """Make one trip for each evaluation, while the test holds."""
        if not self.trips_per_test:
            return repeat_while(goes_on, self.trip, run)
        traced_once = jax.jit(lambda run: self.trip(run))
        in_groups = functools.partial(repeat_in_groups, goes_on, traced_once, size=self.trips_per_test)
        if self.platform_is_known:
            return in_groups(run)
        return lax.platform_dependent(
            run, cpu=functools.partial(repeat_while, goes_on, traced_once), default=in_groups
        )

    def trip(self, run: Run) -> Run:
        asked, x = self.solver.ask(run, self.evaluator.hessian)
        return self._watched(run, self.solver.tell(asked, self.evaluator.evaluate(x)))

    def short_check(self, run: Run) -> tuple[Array, Run, Run]:
        """Return whether the short check confirms the minimum, and the run if it does and if it does not."""
        request, region = outer.request_for(self.solver, run), self.solver.region_at(run.state)
        check = short_check if self.evaluator.l1 is None else short_check_in_orthants
        is_strict, point, nfev = check(self.evaluator, request, region)
        return is_strict, *outer.after_short_check(self.solver, run, point, nfev)

    def shortly_checked(self, run: Run) -> Run:
        return self._watched(run, select(*self.short_check(run)))

    def restart(self, run: Run) -> Run:
        return outer.restart(self.solver, run)

    def check(self, run: Run) -> Run:
        return self._watched(run, outer.checked(self.solver, self.evaluator, run))

    def _watched(self, before: Run, after: Run) -> Run:
        return after if self.watcher is None else self.watcher(before, after)
