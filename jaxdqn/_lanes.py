"""Solve a queue of problems on a fixed number of lanes, refilling each lane as it finishes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._control import select
from ._door.request import Problem
from ._driver import loop
from ._driver.run import Run
from ._task import Outcome, Task
from ._watch import ProgressBar

_TRIPS_PER_REFILL = 4


class Queue(NamedTuple):
    runs: Run
    index: Array  # each lane's problem; past the end once the queue is empty
    taken: Array
    outcomes: Outcome


def solve_all(
    task: Task, problem_at: Callable[[Any], Problem], count: int, lanes: int, keep_state: bool
) -> Outcome:
    """Return the stacked outcomes of `problem_at(0)` to `problem_at(count - 1)`."""
    bar = ProgressBar() if task.plan.progress else None

    def begin(index: Array) -> Run:
        return task.begin(problem_at(jnp.minimum(index, count - 1)))

    def advance(index: Array, run: Run) -> Run:
        problem = problem_at(jnp.minimum(index, count - 1))
        solver, evaluate, watcher = (
            task.solver(problem),
            task.evaluator(problem),
            task.watcher(problem, False),
        )
        if lanes == 1:
            return loop.finish(solver, evaluate, run, watcher)
        return loop.advance(solver, evaluate, run, watcher, _TRIPS_PER_REFILL)

    def conclude(index: Array, run: Run) -> Outcome:
        return task.outcome(problem_at(jnp.minimum(index, count - 1)), run, keep_state)

    def each_lane(function: Callable[..., Any]) -> Callable[..., Any]:
        if lanes > 1:
            return jax.vmap(function)
        # One lane keeps its branches, which `vmap` would turn into selects.
        return lambda *trees: jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], trees)))

    def one_round(queue: Queue) -> Queue:
        runs = each_lane(advance)(queue.index, queue.runs)
        ended = ~runs.running & (queue.index < count)
        target = jnp.where(ended, queue.index, count)
        outcomes = jax.tree.map(
            lambda stack, new: stack.at[target].set(new, mode="drop"),
            queue.outcomes,
            each_lane(conclude)(queue.index, runs),
        )
        index = jnp.where(ended, queue.taken + jnp.cumsum(ended, dtype=jnp.int32) - 1, queue.index)
        taken = queue.taken + jnp.sum(ended, dtype=jnp.int32)
        if bar is not None:
            point = runs.state.point
            bar.show(taken - lanes, count, jnp.max(runs.nit), jnp.max(point.value), jnp.max(point.grad_max))
        refill = each_lane(lambda wanted, index, run: select(wanted, begin(index), run))
        return Queue(refill(ended & (index < count), index, runs), index, taken, outcomes)

    index = jnp.arange(lanes, dtype=jnp.int32)
    runs = each_lane(begin)(index)
    shapes = jax.eval_shape(each_lane(conclude), index, runs)
    blank = jax.tree.map(lambda shape: jnp.zeros((count, *shape.shape[1:]), shape.dtype), shapes)
    start = Queue(runs, index, jnp.int32(lanes), blank)
    return lax.while_loop(lambda queue: queue.taken < count + lanes, one_round, start).outcomes


def default_lanes(task: Task, example: Problem) -> int:
    return 64
