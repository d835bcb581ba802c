"""Solve a queue of problems on a fixed number of lanes.

Under `vmap` every problem waits for the slowest, and all are in memory at once. Here the runs of a few
thousand problems wait in a table. A *round* takes those that are still iterating, a group of lanes at a time.
Each group goes on until most of its lanes have stopped, so few lanes idle, and the slow problems end up
sharing groups. When none is iterating, full groups of the paused ones get their check. Then the table is
emptied into the results, and takes the next problems.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jax.codegen import xla
from .._jax.jaxprs import LAPACK, nested
from .._jax.sharding import inside_shard_map, vary
from .._linalg import Array, any_lane, repeat_while, select, vec
from .._linalg.control import sum_lanes
from .._linalg.packing import Packed, Packing
from .._problem.problem import ProblemData
from .lanes import Lanes
from .memory import check_results_fit
from .run import Run
from .task import Solved, Task
from .watch import ProgressBar

_BUSY_SHARE = 0.4  # of a group's lanes, down to which it goes on
_TABLE_ROWS = 4096
_TABLE_BYTES = 2**23  # unless two groups take more
_LARGEST_PACKED = 1024  # entries, in an array of a run

ProblemAt = Callable[[Any], ProblemData]


def solve_all(task: Task, problem_at: ProblemAt, count: int, lanes: int | None, keep_state: bool) -> Solved:
    """Return the stacked results of `problem_at(0)` to `problem_at(count - 1)`."""
    # The check is traced once for both platforms.
    check = jax.jit(functools.partial(_check, task))

    def solve(on_cpu: bool) -> Solved:
        queue: Queue = (task.queue or Queue)(task, problem_at(0), count, lanes, on_cpu, keep_state, check)
        return queue.solve(problem_at)

    # `vmap` refuses a branch around a callback, and the host would set the pace in any case.
    if task.has_effects:
        return solve(True)
    return lax.platform_dependent(cpu=lambda: solve(True), default=lambda: solve(False))


def _check(task: Task, problem: ProblemData, run: Run) -> Run:
    return task.loops(problem, True).check(run)


class Queue:
    """The steps that solve `count` problems shaped like `example`. It holds no array.

    Each step takes a function that gives a problem by its index, and the index of a table's `first` problem.

    Attributes:
        size: the rows of a table.
        checks: the steps that an eager batch tries in turn on its paused runs.
        usual_checks: how many of those nearly every batch needs.
        most_left: how many paused runs the host may solve one by one, before those steps are compiled.
        fewest_eager_in_lanes: the problems from which an eager call on a CPU waits for lanes to compile.
    """

    usual_checks, most_left, fewest_eager_in_lanes = 1, 0, 0

    def __init__(
        self,
        task: Task,
        example: ProblemData,
        count: int,
        asked_lanes: int | None,
        on_cpu: bool,
        keep_state: bool,
        check: Callable[[ProblemData, Run], Run] | None = None,
    ) -> None:
        self.task, self.count, self._on_cpu, self._keep_state = task, count, on_cpu, keep_state
        self._check, objective = check or functools.partial(_check, task), task.objective
        self.checks = [self.check] if task.ends_by_check(example.limits) else []
        if self.checks and on_cpu and task.has_short_check:
            self.checks.insert(0, self.short_check)
        self._run = jax.eval_shape(task.begin, example)
        self._begins_by_evaluating = example.state is not None or task.begins_by_evaluating
        run_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self._run))
        # LAPACK on a stack of matrices can hang CPU devices, which share threads. `kernels` unstacks the
        # check's.
        uses_lapack = any(each.primitive.name in LAPACK for each in nested(objective.equations))
        may_hang = (
            on_cpu and inside_shard_map() and (uses_lapack or (self.checks and not xla.makes_kernels()))
        )
        if may_hang or task.plan.listener is not None:  # a callback must not see what a spare lane repeats
            asked_lanes = 1
        self.lanes = lanes = Lanes.choose(
            objective, run_bytes, count, on_cpu, asked_lanes, task.most_cpu_lanes
        )
        groups = max(min(lanes.number, 2), min(_TABLE_ROWS, _TABLE_BYTES // run_bytes) // lanes.number)
        self.size = math.ceil(count / math.ceil(count / (groups * lanes.number)))
        self._packing = Packing(self._run, _LARGEST_PACKED if lanes.are_last else 0)

    def solve(self, problem_at: ProblemAt) -> Solved:
        """Solve all the problems in one program."""
        task, results = self.task, self.blank_results(problem_at)
        check_results_fit(results[0].history, 1)  # the rest may well go unused, and so take no memory
        bar = ProgressBar() if task.plan.progress else None

        def solve_one(index: Array) -> Solved:
            return self._solve_one(problem_at(index))

        def next_problem(carry: tuple[Array, Solved]) -> tuple[Array, Solved]:
            """Solve in one lane, which needs no table, and keeps the branches that `vmap` would lose."""
            index, solved = carry[0], solve_one(carry[0])
            if bar is not None:
                bar.show(index + 1, self.count, solved[0].nit, solved[0].fun, vec.max_abs(solved[0].jac))
            return index + 1, vec.set_row(carry[1], index, solved)

        def next_table(carry: tuple[Array, Solved]) -> tuple[Array, Solved]:
            first, following = carry[0], carry[0] + self.size
            table = self.iterate(problem_at, first, self.begin(problem_at, first), None, bool(self.checks))
            if bar is not None:
                bar.show(jnp.minimum(following, self.count), self.count, *self.summary(first, table)[2:])
            return following, self.store(problem_at, first, table, carry[1])

        if 1 < self.lanes.number == self.count and bar is None:
            return self.lanes.map(solve_one, jnp.arange(self.count, dtype=jnp.int32))
        step, start = next_problem if self.lanes.number == 1 else next_table, (jnp.int32(0), results)
        return repeat_while(lambda carry: carry[0] < self.count, step, vary(start, task.axes))[1]

    def _solve_one(self, problem: ProblemData) -> Solved:
        task, check = self.task, functools.partial(self._check, problem)
        run = task.loops(problem, self._on_cpu).finish(task.begin(problem), check=check)
        return task.conclude(problem, run, self._keep_state)

    def blank_results(self, problem_at: ProblemAt) -> Solved:
        one = jax.eval_shape(lambda run: self.task.conclude(problem_at(0), run, self._keep_state), self._run)
        return jax.tree.map(lambda leaf: lax.full((self.count, *leaf.shape), 0, leaf.dtype), one)

    def _indices(self, first: Any) -> Array:
        """Return each row's problem. The last table may have spare rows, which repeat the last one."""
        return jnp.minimum(first + jnp.arange(self.size, dtype=jnp.int32), self.count - 1)

    def begin(self, problem_at: ProblemAt, first: Any) -> Any:
        """Return a table of new runs."""

        def new_row(index: Array) -> Packed:
            return self._packing.pack(self.task.begin(problem_at(index)))

        mapped = functools.partial(lax.map, new_row, batch_size=self.lanes.number)
        return vary(
            (mapped if self._begins_by_evaluating else jax.vmap(new_row))(self._indices(first)),
            self.task.axes,
        )

    def _waiting(self, first: Array, table: Any) -> tuple[Array, Array]:
        """Return which rows hold a run that is iterating, and which hold one that is paused."""
        runs = jax.vmap(self._packing.unpack)(table)
        is_used = first + vec.indices(runs.status) < self.count
        return runs.iterating & is_used, runs.paused & is_used

    def _on_rows(self, step: Callable[[ProblemData, Run], Run], problem_at: ProblemAt, first: Array) -> Any:
        """Return the step as `Lanes.update` takes it."""

        def new_row(index: Array, row: Packed) -> tuple[Packed, Array]:
            old = self._packing.unpack(row)
            new = step(problem_at(first + index), old)
            return self._packing.pack(new), new.nfev - old.nfev + new.nhev - old.nhev + 1

        return new_row

    def iterate(
        self, problem_at: ProblemAt, first: Array, table: Any, trips: Any, checks: bool = False
    ) -> Any:
        """Make rounds until no run is iterating, or until the groups have made about so many `trips`.

        With `checks`, a round of those then follows, and so on until all have ended. The two kinds of round
        share their code, since taking runs from the table is a good part of it.
        """

        def waiting(table: Any) -> tuple[Array, Array]:
            """Return the rows for the next round, and whether they are paused. A restart needs no check."""
            iterating, paused = self._waiting(first, table)
            are_paused = ~iterating.any() if checks else np.False_
            return select(are_paused, paused, iterating if self.checks else iterating | paused), are_paused

        def one_round(carry: Any) -> Any:
            table, (wanted, are_paused), left = carry
            fewest = jnp.where(wanted.sum() > self.lanes.number, int(_BUSY_SHARE * self.lanes.number), 0)

            def visit(problem: ProblemData, start: Run) -> Run:
                def goes_on(run: Run) -> Any:
                    busy = run.iterating if left is None else run.iterating & (run.nfev - start.nfev < left)
                    return sum_lanes(busy.astype(jnp.int32)) > fewest

                run = self.task.loops(problem, self._on_cpu).advance(start, goes_on)
                check = functools.partial(self._check, problem)
                return (
                    repeat_while(lambda run: are_paused & any_lane(run.paused), check, run) if checks else run
                )

            table, left = self.lanes.update(self._on_rows(visit, problem_at, first), table, wanted, left)
            return table, waiting(table), left

        def unfinished(carry: Any) -> Any:
            return carry[1][0].any() & (True if trips is None else carry[2] > 0)

        return repeat_while(unfinished, one_round, vary((table, waiting(table), trips), self.task.axes))[0]

    def short_check(self, problem_at: ProblemAt, first: Array, table: Any, trips: Any) -> Any:
        """Try the short check on every paused run. It is soon done, so it takes no notice of `trips`."""

        def step(problem: ProblemData, run: Run) -> Run:
            return self.task.loops(problem, True).shortly_checked(run)

        paused = self._waiting(first, table)[1]
        return self.lanes.update(self._on_rows(step, problem_at, first), table, paused)[0]

    def check(self, problem_at: ProblemAt, first: Array, table: Any, trips: Any) -> Any:
        """Check the paused runs, or as many as so many `trips` pay for.

        After the short check few are left, and they differ much in length, so they go one by one.
        """
        lanes = Lanes(1, False) if len(self.checks) > 1 else self.lanes
        paused = self._waiting(first, table)[1]
        return lanes.update(self._on_rows(self._check, problem_at, first), table, paused, trips)[0]

    def store(self, problem_at: ProblemAt, first: Array, table: Any, results: Solved) -> Solved:
        """Return the results, with those of a table whose runs have all ended."""

        def conclude(index: Array, row: Packed) -> Solved:
            return self.task.conclude(problem_at(index), self._packing.unpack(row), self._keep_state)

        solved, places = jax.vmap(conclude)(self._indices(first), table), first + jnp.arange(self.size)
        if self.size == self.count:
            return solved
        return jax.tree.map(lambda rows, new: rows.at[places].set(new, mode="drop"), results, solved)

    def summary(self, first: Array, table: Any) -> Array:
        """Return how many runs are iterating and paused, and the largest iteration, value and gradient."""
        runs = jax.vmap(self._packing.unpack)(table)
        counts = [rows.sum() for rows in self._waiting(first, table)]
        worst = [each.max() for each in (runs.nit, runs.state.point.value, runs.state.point.grad_max)]
        return jnp.stack([each.astype(self.task.layout.dtype) for each in (*counts, *worst)])
