"""Solve a queue of problems on a fixed number of lanes, refilling each lane as it finishes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import vector as vec
from .._arrays.control import any_lane, inside_shard_map, on_one_device, repeat_while, select, vary
from .._inputs.batch_axes import Batch
from .._inputs.problem import ProblemData
from .codegen.lanes_last import lanes_last
from .codegen.seal import sealed
from .lane_count import lane_counts
from .memory import check_results_fit
from .run import Run
from .task import Solved, Task, constant
from .watch import ProgressBar

_TRIPS_PER_REFILL = 4
MOST_VARIABLES_LANES_LAST = 32  # with more, each lane's own loops are long enough to vectorise


class Queue(NamedTuple):
    """The lanes and the results so far. A single lane has no axis for lanes."""

    runs: Any  # a `Run`, or None where no problem is ever left half solved
    problem: Array  # each lane's index; past the end once the queue is empty
    vacant: Array  # the lane is yet to begin that problem
    taken: Array
    results: Solved

    @property
    def finished(self) -> Array:
        return self.taken - self.problem.size


def solve_one(task: Task, problem: ProblemData) -> Solved:
    """Solve one problem. Under `vmap`, the problems go through the queue."""

    def alone(problem: ProblemData) -> Solved:
        return task.conclude(problem, task.finish(problem, task.plan.progress), keep_state=True)

    def together(count: int, batched: ProblemData, problems: ProblemData) -> Solved:
        batch = Batch.under_vmap(batched)
        if not count:
            return jax.vmap(alone, in_axes=(batch.in_axes(problems),))(problems)
        return solve_all(task, functools.partial(batch.pick, problems), count, None, keep_state=True)

    # A queue would gather a sharded batch, and would reorder what the host sees.
    may_queue = on_one_device() and not (inside_shard_map() or task.is_watched)
    solved: Solved = sealed(alone, task.objective, together if may_queue else None)(constant(problem))
    return solved


def solve_all(
    task: Task, problem_at: Callable[[Any], ProblemData], count: int, lanes: int | None, keep_state: bool
) -> Solved:
    """Return the stacked results of `problem_at(0)` to `problem_at(count - 1)`."""
    solve = Solves(task, problem_at, count, keep_state).on_lanes
    cpu, accelerator = lane_counts(task, problem_at(0), count, lanes)
    # `vmap` refuses a branch around a callback, and the host would set the pace in any case.
    if cpu == accelerator or task.has_effects:
        return solve(cpu)
    results: Solved = lax.platform_dependent(cpu=lambda: solve(cpu), default=lambda: solve(accelerator))
    return results


class Solves:
    """The steps of each problem's solve, by its index. They are traced once, for any number of lanes."""

    def __init__(
        self, task: Task, problem_at: Callable[[Any], ProblemData], count: int, keep_state: bool
    ) -> None:
        self.task, self.count = task, count
        self.bar = ProgressBar() if task.plan.progress else None

        def step(function: Callable[..., Any]) -> Callable[..., Any]:
            return jax.jit(lambda index, *rest: function(problem_at(jnp.minimum(index, count - 1)), *rest))

        def finish(problem: ProblemData, run: Run, until: Array | None) -> Run:
            loops = task.loops(problem, False)
            return (
                loops.finish(run)
                if until is None
                else loops.finish(run, lambda run: run.running & (run.nfev < until))
            )

        self.begin, self.finish = step(task.begin), step(finish)
        self.advance = step(lambda problem, run: task.loops(problem, False).advance(run, _TRIPS_PER_REFILL))
        self.conclude = step(lambda problem, run: task.conclude(problem, run, keep_state))

    def on_lanes(self, lanes: int) -> Solved:
        """Solve all the problems."""
        if 1 < lanes == self.count and self.bar is None:
            return self._side_by_side()
        queue = self.new_queue(lanes)
        check_results_fit(queue.results[0].history, 1)  # the rest may well go unused, and so take no memory
        return self.work_through(queue._replace(runs=None) if lanes == 1 else queue).results

    def new_queue(self, lanes: int) -> Queue:
        """Return a queue whose lanes are yet to begin the first problems."""
        index = jnp.arange(lanes, dtype=jnp.int32) if lanes > 1 else jnp.int32(0)
        run = jax.eval_shape(self.begin, jnp.int32(0))
        results = _zeros(jax.eval_shape(self.conclude, jnp.int32(0), run), (self.count,), 0)
        runs = _zeros(run, index.shape, self._lane_axis)
        return vary(Queue(runs, index, index >= 0, jnp.int32(lanes), results), self.task.axes)

    def work_through(self, queue: Queue, trips: Array | None = None) -> Queue:
        """Go on until all the problems are solved, or each lane has made about so many trips."""
        if trips is None:
            return repeat_while(
                lambda queue: queue.finished < self.count,
                lambda queue: self._one_round(queue, None)[0],
                queue,
            )

        def goes_on(carry: tuple[Queue, Array]) -> Array:
            return (carry[0].finished < self.count) & (carry[1] > 0)

        def next_round(carry: tuple[Queue, Array]) -> tuple[Queue, Array]:
            queue, spent = self._one_round(*carry)
            return queue, carry[1] - spent

        return repeat_while(goes_on, next_round, (queue, trips))[0]

    @property
    def _lane_axis(self) -> int:
        few = self.task.layout.size <= MOST_VARIABLES_LANES_LAST
        return -1 if few and self.task.allows_lanes_last else 0

    def _side_by_side(self) -> Solved:
        """With a lane for each problem, none is refilled."""

        def solve(index: Array) -> Any:
            advance = functools.partial(self.advance, index)
            return self.conclude(
                index, repeat_while(lambda run: any_lane(run.running), advance, self.begin(index))
            )

        axis = self._lane_axis
        results = _lanes_first(_each_lane(solve, axis)(jnp.arange(self.count, dtype=jnp.int32)), axis)
        check_results_fit(results[0].history, 1)
        return results

    def _one_round(self, queue: Queue, trips: Array | None) -> tuple[Queue, Array | int]:
        """Advance every lane, store what has ended, and refill. Also return the trips that this took."""
        if not queue.problem.ndim:
            return self._in_one_lane(queue, trips)
        count, axis = self.count, self._lane_axis

        def work(index: Array, vacant: Array, run: Run) -> tuple[Run, Solved]:
            run = self.advance(index, select(vacant, self.begin(index), run))
            return run, self.conclude(index, run)

        runs, found = _each_lane(work, axis)(queue.problem, queue.vacant, queue.runs)
        ended = ~runs.running & (queue.problem < count)
        target = jnp.where(ended, queue.problem, count)
        results = jax.tree.map(
            lambda rows, new: rows.at[target].set(new, mode="drop"), queue.results, _lanes_first(found, axis)
        )
        index = jnp.where(ended, queue.taken + jnp.cumsum(ended, dtype=jnp.int32) - 1, queue.problem)
        queue = Queue(
            runs, index, ended & (index < count), queue.taken + jnp.sum(ended, dtype=jnp.int32), results
        )
        self._show(queue.finished, runs)
        return queue, _TRIPS_PER_REFILL

    def _in_one_lane(self, queue: Queue, trips: Array | None) -> tuple[Queue, Array]:
        """Run a problem until it or the trips end. One lane keeps the branches that `vmap` would lose."""
        index, start = queue.problem, self.begin(queue.problem)
        if trips is not None:  # the last call may have left a problem half solved
            start = select(queue.vacant, start, queue.runs)
        run = self.finish(index, start, None if trips is None else start.nfev + trips)
        ended, results = ~run.running, vec.set_row(queue.results, index, self.conclude(index, run))
        queue = Queue(None if trips is None else run, index + ended, ended, queue.taken + ended, results)
        self._show(queue.finished, run)
        return queue, run.nfev - start.nfev + 1

    def _show(self, finished: Array, runs: Run) -> None:
        if self.bar is not None:
            self.bar.show(finished, self.count, *worst_of(runs))


def worst_of(runs: Run) -> list[Array]:
    """Return the lanes' largest number of iterations, value and gradient, for a progress bar."""
    return list(map(jnp.max, (runs.nit, runs.state.point.value, runs.state.point.grad_max)))


def _each_lane(function: Callable[..., Any], axis: int) -> Callable[..., Any]:
    return lanes_last(function) if axis == -1 else jax.vmap(function)


def _lanes_first(results: Solved, axis: int) -> Solved:
    moved: Solved = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), results)
    return moved


def _zeros(like: Any, shape: tuple[int, ...], axis: int) -> Any:
    def stacked(leaf: Any) -> Array:
        return lax.full((*leaf.shape, *shape) if axis == -1 else (*shape, *leaf.shape), 0, leaf.dtype)

    return jax.tree.map(stacked, like)
