"""Find the ends as one pure program, as under `jit` and `vmap`.

Each *sweep* gives every unfinished search one trial. The trials go through the batch's queue in groups of a
fixed size, so the solver is compiled once, and the few long searches do not hold up the rest.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._base.status import Status
from ..._drivers.batch import solve_all
from ..._drivers.lanes import Lanes
from ..._drivers.task import Task
from ..._jax.codegen.one_operation import as_one_operation
from ..._jax.sharding import inside_shard_map, on_one_device, vary
from ..._linalg import Array, repeat_while, vec, xp
from ..._problem.batch_axes import Batch
from ..._problem.problem import Plan, ProblemData
from ..covariance import not_differentiated
from . import sampling, table
from .sampling import Sample
from .search import RUNNING, Search, advance
from .table import Domain, Ends, Guide

_LEAST_GROUP, _GROUPS = 1024, 16  # trials in a group, and groups in the first sweep of a larger batch


def find_ends(
    plan: Plan,
    kind: type[Task],
    batch: Batch | None,
    picked: tuple[int, ...],
    problems: ProblemData,
    guide: Guide,
) -> Ends:
    """Return the ends for one problem, or for a batch whose axes are in front."""
    problems, guide = not_differentiated((problems, guide))
    example, size = problems if batch is None else batch.pick(problems, 0), plan.layout.size
    blank = jnp.zeros(size, plan.layout.dtype), jnp.ones(size, bool), np.True_
    task = kind(plan, sampling.pinned(plan.layout, example, *blank))

    def alone(inputs: tuple[ProblemData, Guide]) -> Ends:
        if batch is not None:
            return _of_batch(task, batch, picked, *inputs)
        ends = _of_batch(task, Batch(()), picked, inputs[0], jax.tree.map(lambda leaf: leaf[None], inputs[1]))
        return Ends(*(leaf[0] for leaf in ends))

    def together(count: int, batched: tuple[ProblemData, Guide], inputs: tuple[ProblemData, Guide]) -> Ends:
        if not count:
            axes = jax.tree.map(lambda flag: 0 if flag else None, batched)
            return jax.vmap(alone, (axes,))(inputs)
        guides = inputs[1].for_each(count, batched[1])
        return _of_batch(task, Batch.under_vmap(batched[0]), picked, inputs[0], guides)

    may_queue = batch is None and on_one_device() and not inside_shard_map()
    ends: Ends = as_one_operation(alone, task.objective.traced, together if may_queue else None)(
        (problems, guide)
    )
    return ends


def _of_batch(task: Task, batch: Batch, picked: tuple[int, ...], problems: ProblemData, guide: Guide) -> Ends:
    layout, count, problem_at = task.layout, len(guide.scale), functools.partial(batch.pick, problems)
    domain = Domain.of(layout, problems, batch.flags(problems), count, jnp)

    def sample_rows(indices: Array, x: Array) -> Sample:
        lanes = Lanes.choose(task.objective, 0, len(x), on_cpu=False).number
        samples: Sample = lax.map(
            lambda row: sampling.sample(task.objective, problem_at(row[0]), row[1]),
            (indices, x),
            batch_size=None if count == 1 or task.has_effects else lanes,
        )
        return samples

    def with_trials(group: Search, is_wanted: Array) -> Search:
        start, goal = group.next_start(), group.goal

        def trial_at(row: Array) -> ProblemData:
            index, *inputs = vec.get_row((goal.problem, start, goal.free, is_wanted), row)
            return sampling.pinned(layout, problem_at(index), *inputs)

        if len(start) == 1:  # a queue would be traced for each platform
            result = jax.tree.map(lambda leaf: leaf[None], task.solve(trial_at(np.int32(0)), False)[0])
        else:
            result = solve_all(task, trial_at, len(start), None, keep_state=False)[0]
        leaves = jax.vmap(layout.unpack)(result.x)
        x = xp.where(
            goal.free, sampling.as_rows(layout, leaves, len(start), [True] * len(leaves), jnp), start
        )
        return advance(group, sample_rows(goal.problem, x), result.status <= int(Status.FTOL), layout.eps)

    at = sample_rows(vec.indices(domain.x), domain.x)
    search = vary(table.searches(domain, at, guide, picked), task.axes)
    rows = len(search.status)
    size = 1 if count == 1 else min(rows, max(_LEAST_GROUP, rows // _GROUPS))

    def sweep(search: Search) -> Search:
        (order,) = jnp.nonzero(search.status == RUNNING, size=rows + size, fill_value=rows)

        def next_group(carry: tuple[Any, Search]) -> tuple[Any, Search]:
            first, search = carry
            places = lax.dynamic_slice(order, (first,), (size,))
            group = jax.tree.map(lambda leaf: leaf[jnp.where(places < rows, places, places[0])], search)
            changed = tuple(with_trials(group, places < rows))[1:]  # all but the goal
            stored = jax.tree.map(
                lambda leaf, part: leaf.at[places].set(part, mode="drop"), search[1:], changed
            )
            return first + size, Search(search.goal, *stored)

        start = vary(np.int32(0), task.axes), search
        return repeat_while(lambda carry: order[carry[0]] < rows, next_group, start)[1]

    return table.gathered(
        repeat_while(lambda old: (old.status == RUNNING).any(), sweep, search), at.x, picked
    )
