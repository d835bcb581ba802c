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
from .run import Run
from .task import Solved, Task, constant
from .watch import ProgressBar

_TRIPS_PER_REFILL = 4
MOST_VARIABLES_LANES_LAST = 32  # with more, each lane's own loops are long enough to vectorise


class Queue(NamedTuple):
    runs: Run
    problem: Array  # each lane's index; past the end once the queue is empty
    vacant: Array  # the lane is yet to begin that problem
    taken: Array
    results: Solved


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
    solve = _Solves(task, problem_at, count, keep_state).on_lanes
    cpu, accelerator = lane_counts(task, problem_at(0), count, lanes)
    # `vmap` refuses a branch around a callback, and the host would set the pace in any case.
    if cpu == accelerator or task.has_effects:
        return solve(cpu)
    results: Solved = lax.platform_dependent(cpu=lambda: solve(cpu), default=lambda: solve(accelerator))
    return results


class _Solves:
    """The steps of each problem's solve, by its index. They are traced once, for any number of lanes."""

    def __init__(
        self, task: Task, problem_at: Callable[[Any], ProblemData], count: int, keep_state: bool
    ) -> None:
        self.task, self.count = task, count
        self.bar = ProgressBar() if task.plan.progress else None

        def step(function: Callable[..., Any]) -> Callable[..., Any]:
            return jax.jit(lambda index, *rest: function(problem_at(jnp.minimum(index, count - 1)), *rest))

        self.begin = step(task.begin)
        self.advance = step(lambda problem, run: task.loops(problem, False).advance(run, _TRIPS_PER_REFILL))
        self.finish = step(lambda problem, run: task.loops(problem, False).finish(run))
        self.conclude = step(lambda problem, run: task.conclude(problem, run, keep_state))

    def on_lanes(self, lanes: int) -> Solved:
        task = self.task
        if lanes == 1:
            return self._in_turn()
        few = task.layout.size <= MOST_VARIABLES_LANES_LAST
        axis = -1 if few and on_one_device() and not task.has_effects else 0
        if lanes < self.count or self.bar is not None:
            return self._queued(lanes, axis)

        def solve(index: Array) -> Any:
            advance = functools.partial(self.advance, index)
            return self.conclude(
                index, repeat_while(lambda run: any_lane(run.running), advance, self.begin(index))
            )

        return _lanes_first(_each_lane(solve, axis)(jnp.arange(lanes, dtype=jnp.int32)), axis)

    def _in_turn(self) -> Solved:
        """One lane keeps its branches, which `vmap` would turn into selects."""

        def solve_next(carry: tuple[Array, Solved]) -> tuple[Array, Solved]:
            index, results = carry
            run = self.finish(index, self.begin(index))
            self._show(index + 1, run)
            return index + 1, vec.set_row(results, index, self.conclude(index, run))

        start = vary((jnp.int32(0), self._blank_results()), self.task.axes)
        return repeat_while(lambda carry: carry[0] < self.count, solve_next, start)[1]

    def _queued(self, lanes: int, axis: int) -> Solved:
        count, index = self.count, jnp.arange(lanes, dtype=jnp.int32)

        def work(index: Array, vacant: Array, run: Run) -> tuple[Run, Solved]:
            run = self.advance(index, select(vacant, self.begin(index), run))
            return run, self.conclude(index, run)

        def one_round(queue: Queue) -> Queue:
            runs, found = _each_lane(work, axis)(queue.problem, queue.vacant, queue.runs)
            ended = ~runs.running & (queue.problem < count)
            target = jnp.where(ended, queue.problem, count)
            results = jax.tree.map(
                lambda rows, new: rows.at[target].set(new, mode="drop"),
                queue.results,
                _lanes_first(found, axis),
            )
            index = jnp.where(ended, queue.taken + jnp.cumsum(ended, dtype=jnp.int32) - 1, queue.problem)
            taken = queue.taken + jnp.sum(ended, dtype=jnp.int32)
            self._show(taken - lanes, runs)
            return Queue(runs, index, ended & (index < count), taken, results)

        runs = _zeros(jax.eval_shape(self.begin, jnp.int32(0)), lanes, axis)
        queue = vary(Queue(runs, index, index >= 0, jnp.int32(lanes), self._blank_results()), self.task.axes)
        return repeat_while(lambda queue: queue.taken < count + lanes, one_round, queue).results

    def _blank_results(self) -> Solved:
        index = jnp.int32(0)
        shapes = jax.eval_shape(self.conclude, index, jax.eval_shape(self.begin, index))
        results: Solved = _zeros(shapes, self.count, 0)
        return results

    def _show(self, finished: Array, runs: Run) -> None:
        if self.bar is not None:
            point = runs.state.point
            self.bar.show(finished, self.count, *map(jnp.max, (runs.nit, point.value, point.grad_max)))


def _each_lane(function: Callable[..., Any], axis: int) -> Callable[..., Any]:
    return lanes_last(function) if axis == -1 else jax.vmap(function)


def _lanes_first(results: Solved, axis: int) -> Solved:
    moved: Solved = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), results)
    return moved


def _zeros(like: Any, count: int, axis: int) -> Any:
    def stacked(leaf: Any) -> Array:
        return lax.full((*leaf.shape, count) if axis == -1 else (count, *leaf.shape), 0, leaf.dtype)

    return jax.tree.map(stacked, like)
