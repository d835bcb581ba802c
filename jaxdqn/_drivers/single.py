"""Solve one problem as one pure program, as under `jit`, `vmap` and `grad`."""

import functools

import jax

from .._jax.codegen.one_operation import as_one_operation
from .._jax.sharding import inside_shard_map, on_one_device
from .._linalg import constant
from .._problem.batch_axes import Batch
from .._problem.problem import ProblemData
from . import batch
from .task import Solved, Task


def solve(task: Task, problem: ProblemData) -> Solved:
    """Run both loops to the end. Under `vmap`, the problems go through the queue of `batch.py`."""
    alone = functools.partial(task.solve, keep_state=True)

    def together(count: int, batched: ProblemData, problems: ProblemData) -> Solved:
        axes = Batch.under_vmap(batched)
        if not count:
            return jax.vmap(alone, in_axes=(axes.in_axes(problems),))(problems)
        return batch.solve_all(task, functools.partial(axes.pick, problems), count, None, keep_state=True)

    # A queue would gather a sharded batch, and would reorder what the host sees.
    may_queue = task.joins_queue and on_one_device() and not (inside_shard_map() or task.is_watched)
    solved: Solved = as_one_operation(alone, task.objective.traced, together if may_queue else None)(
        constant(problem)
    )
    return solved
