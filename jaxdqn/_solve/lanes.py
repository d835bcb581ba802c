"""Solve a queue of problems on a fixed number of lanes, refilling each lane as it finishes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays.control import inside_shard_map, select, vary
from .._arrays.packing import unpacked
from .._inputs.batch_axes import Batch
from .._inputs.problem import ProblemData
from .._inputs.tracing.jaxprs import largest_array
from .run import Run
from .task import Outcome, Task, constant
from .watch import ProgressBar

_TRIPS_PER_REFILL = 4
_NARROWING = 8  # the last few problems move to this many times fewer lanes
_FEWEST_LANES = 16


class Queue(NamedTuple):
    runs: Run
    problem: Array  # each lane's index; past the end once the queue is empty
    taken: Array
    outcomes: Outcome


def solve_one(task: Task, problem: ProblemData) -> Outcome:
    """Solve one problem. Under `vmap`, a batch too large for the lanes goes through the queue."""

    def alone(problem: ProblemData) -> Outcome:
        return task.outcome(problem, task.finish(problem, task.plan.progress), keep_state=True)

    def together(count: int, batched: ProblemData, problems: ProblemData) -> Outcome:
        batch = Batch(tuple(0 if flag else None for flag in jax.tree.leaves(batched)))
        lanes = default_lanes(task, batch.pick(problems, 0)) if count else 0
        if count > lanes:
            return solve_all(task, lambda index: batch.pick(problems, index), count, lanes, keep_state=True)
        return jax.vmap(unpacked()(alone), in_axes=(batch.in_axes(problems),))(problems)

    # A queue would gather a sharded batch, and would reorder what the host sees.
    watched = task.plan.progress or task.plan.listener is not None
    may_queue = not (jax.device_count() > 1 or inside_shard_map() or watched)
    outcome: Outcome = task.objective.sealed(alone, together if may_queue else None)(constant(problem))
    return outcome


def solve_all(
    task: Task, problem_at: Callable[[Any], ProblemData], count: int, lanes: int, keep_state: bool
) -> Outcome:
    """Return the stacked outcomes of `problem_at(0)` to `problem_at(count - 1)`."""
    bar = ProgressBar() if task.plan.progress else None

    def begin(index: Array) -> Run:
        return task.begin(problem_at(jnp.minimum(index, count - 1)))

    def advance(index: Array, run: Run) -> Run:
        loops = task.loops(problem_at(jnp.minimum(index, count - 1)), progress=False)
        return loops.finish(run) if lanes == 1 else loops.advance(run, _TRIPS_PER_REFILL)

    def conclude(index: Array, run: Run) -> Outcome:
        return task.outcome(problem_at(jnp.minimum(index, count - 1)), run, keep_state)

    def each_lane(function: Callable[..., Any]) -> Callable[..., Any]:
        if lanes > 1:
            return jax.vmap(unpacked()(function))
        # One lane keeps its branches, which `vmap` would turn into selects.
        return lambda *trees: jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], trees)))

    def one_round(queue: Queue) -> Queue:
        runs = each_lane(advance)(queue.problem, queue.runs)
        ended = ~runs.running & (queue.problem < count)
        target = jnp.where(ended, queue.problem, count)
        outcomes = jax.tree.map(
            lambda stack, new: stack.at[target].set(new, mode="drop"),
            queue.outcomes,
            each_lane(conclude)(queue.problem, runs),
        )
        index = jnp.where(ended, queue.taken + jnp.cumsum(ended, dtype=jnp.int32) - 1, queue.problem)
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
    queue = vary(Queue(runs, index, jnp.int32(lanes), blank), task.axes)

    def work_until(left: int, queue: Queue) -> Queue:
        return lax.while_loop(lambda queue: count + lanes - queue.taken > left, one_round, queue)

    narrow = lanes // _NARROWING
    if narrow >= _FEWEST_LANES:
        queue = work_until(narrow, queue)
        busy = jnp.argsort(queue.problem)[:narrow]
        queue = queue._replace(
            runs=jax.tree.map(lambda leaf: leaf[busy], queue.runs), problem=queue.problem[busy]
        )
    return work_until(0, queue).outcomes


def default_lanes(task: Task, example: ProblemData) -> int:
    """Take as many lanes as fit the processor's cache, or a slice of an accelerator's memory."""
    leaves = jax.tree.leaves(jax.eval_shape(task.begin, example._replace(state=None)))
    lane_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) + 2 * largest_array(
        task.objective.equations
    )
    if jax.default_backend() != "cpu":
        return int(max(1, min(2**16, 2**28 // lane_bytes)))
    lanes = min(512, 2**21 // lane_bytes)
    return int(lanes) if lanes >= _FEWEST_LANES else 1
