"""Choose how to find the ends of profile intervals. In an eager call the host runs their searches."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.status import Status
from .._drivers.task import Task
from .._inference.covariance import not_differentiated
from .._inference.profile import sampling, table
from .._inference.profile.compiled import find_ends
from .._inference.profile.sampling import Sample
from .._inference.profile.search import RUNNING, Search, advance
from .._inference.profile.table import Domain, Ends, Guide
from .._jax import modes
from .._jax.compiled import compiled
from .._jax.eager_vmap import under_eager_vmap
from .._jax.sharding import on_one_device
from .._linalg import Array
from .._problem.batch_axes import Batch
from .._problem.limits import Limits
from .._problem.on_host import to_host
from .._problem.problem import Plan, ProblemData
from .._problem.static_tree import split_variables
from .diagnosis import solve_and_diagnose
from .launch import solve_batch, solve_one
from .request import Request

_MOST_ROWS, _MOST_ENTRIES = 2**13, 2**24  # in a group of trials, each of which has a copy of its data


def ends_of(request: Request, kind: type[Task], guide: Guide, picked: tuple[int, ...]) -> Ends:
    """Return the ends for the request's x0. They are NumPy's arrays if the call is eager."""
    plan, problem, _, batch = request
    with modes.relaxed(hides_nan=True), np.errstate(all="ignore"):
        if not np.size(guide.is_minimum):
            rows, codes = (np.zeros((0, plan.layout.size), each) for each in (plan.layout.dtype, np.int32))
            return Ends(rows, rows, rows, codes, codes, rows)
        if not modes.runs_now((problem, guide)):
            find = compiled(find_ends, plan, kind, batch, picked, reusable=plan.source.reusable)
            ends: Ends = _of_eager_vmap(request, kind, guide, picked) or find(problem, guide)
            return ends
        profiles = HostProfiles(request, kind, 2 * len(picked))
        ends = profiles.ends(profiles.domain, profiles.minima(), as_stack(guide, batch is None), picked)
    return Ends(*(leaf[0] for leaf in ends)) if batch is None else ends


def _of_eager_vmap(request: Request, kind: type[Task], guide: Guide, picked: tuple[int, ...]) -> Ends | None:
    """Let the host search the whole batch of a `vmap` that runs at once, which takes far less compiling."""
    if request.batch is not None or not on_one_device():
        return None

    def of_batch(count: int, batched: tuple[ProblemData, Guide], inputs: tuple[ProblemData, Guide]) -> Any:
        if not any(jax.tree.leaves(batched[0])):  # only the level or the scale is mapped
            x0 = [jnp.broadcast_to(leaf, (count, *np.shape(leaf))) for leaf in inputs[0].x0]
            inputs, batched = (
                (inputs[0]._replace(x0=x0), inputs[1]),
                (batched[0]._replace(x0=[True] * len(x0)), batched[1]),
            )
        whole = request._replace(problem=inputs[0], batch=Batch.under_vmap(batched[0]))
        return jax.device_put(ends_of(whole, kind, inputs[1].for_each(count, batched[1]), picked))

    layout = request.plan.layout
    rows, codes = (jax.ShapeDtypeStruct((layout.size,), each) for each in (layout.dtype, np.int32))
    inputs = not_differentiated((request.problem, guide))
    ends: Ends | None = under_eager_vmap(of_batch, inputs, Ends(rows, rows, rows, codes, codes, rows))
    return ends


def as_stack(guide: Guide, is_single: bool) -> Guide:
    """Return the guide in NumPy, with an axis over the problems."""
    return Guide(*(np.asarray(leaf)[None] if is_single else np.asarray(leaf) for leaf in guide))


class HostProfiles:
    """Solves for points of the profiles of one problem or a batch, with the drivers of any eager solve.

    One problem's trials are solved in turn. A batch's go in groups of one size, which share their programs.
    """

    def __init__(self, request: Request, kind: type[Task], searches: int) -> None:
        """Expect so many `searches` for each problem."""
        plan, problem, _, batch = self._request = request
        self._kind, self._layout, self._size = kind, plan.layout, 1
        self._sample = compiled(_sample, plan, kind, batch, reusable=plan.source.reusable)
        count = 1 if batch is None else batch.count(problem)
        self._flags = (batch or Batch(())).flags(problem)
        self.domain = Domain.of(plan.layout, problem, self._flags, count, np)
        if batch is not None:
            self._request = request._replace(problem=batch.map(np.asarray, problem))
            entries = sum(jax.tree.leaves(batch.map(lambda leaf: leaf.size // count, problem, lambda _: 0)))
            self._size = max(1, min(count * searches, _MOST_ROWS, _MOST_ENTRIES // entries))

    def minima(self) -> Sample:
        """Measure f at each problem's x0."""
        return self._in_groups(np.arange(len(self.domain.x)), self.domain.x, None)[0]

    def solve(self, problems: Array, start: Array, free: Array) -> tuple[Sample, Array]:
        """Solve the problems with these indices for their free variables. Also return which succeeded."""
        return self._in_groups(problems, start, free)

    def ends(self, domain: Domain, at: Sample, guide: Guide, picked: tuple[int, ...]) -> Ends:
        """Run every search to its end. For one problem, the rows may be any points of it."""
        search: Search = jax.tree.map(np.array, table.searches(domain, at, guide, picked))
        while (rows := np.flatnonzero(search.status == RUNNING)).size:
            old = jax.tree.map(lambda leaf, rows=rows: leaf[rows], search)
            new = advance(
                old, *self.solve(old.goal.problem, old.next_start(), old.goal.free), self._layout.eps
            )
            for leaf, part in zip(jax.tree.leaves(search[1:]), jax.tree.leaves(new[1:]), strict=True):
                leaf[rows] = part
        return table.gathered(search, at.x, picked)

    def _in_groups(self, problems: Array, start: Array, free: Array | None) -> Any:
        """Return the samples and the successes. The last group's spare rows repeat a trial, but idle."""
        found = []
        for first in range(0, len(start), self._size):
            rows = first + np.arange(self._size)
            is_wanted, rows = rows < len(start), np.minimum(rows, len(start) - 1)
            found.append(
                self._group(problems[rows], start[rows], None if free is None else free[rows], is_wanted)
            )
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(start)], *found)

    def _group(self, indices: Array, x: Array, free: Array | None, is_wanted: Array) -> tuple[Sample, Any]:
        plan, problem, function, batch = self._request
        layout, leaves, succeeded = self._layout, len(problem.x0), None

        def own(rows: Any) -> Any:
            return rows[0] if batch is None else rows

        solve: Any = solve_one
        if batch is not None:
            problem = batch.map(lambda leaf: leaf[indices], problem)
            solve = functools.partial(solve_batch, lanes=None, keep_state=False)
        if free is not None:
            stacked = self._flags._replace(
                x0=[True] * leaves, mask=[True] * leaves, limits=Limits(maxiter=True, maxfev=False)
            )
            trials = sampling.pinned(layout, problem, own(x), own(free), own(is_wanted))
            result = solve_and_diagnose(
                functools.partial(solve, callback=None, kind=self._kind),
                Request(plan, trials, function, batch and Batch.under_vmap(stacked)),
            )
            solved = sampling.as_rows(
                layout, split_variables(result.x)[0], len(x), [bool(batch)] * leaves, np
            )
            x, succeeded = np.where(free, solved, x), np.atleast_1d(result.status) <= Status.FTOL
        sample = to_host(self._sample(problem, own(x)))
        return Sample(*(leaf[None] for leaf in sample)) if batch is None else sample, succeeded


def _sample(plan: Plan, kind: type[Task], batch: Batch | None, problems: ProblemData, x: Array) -> Sample:
    if batch is None:
        return sampling.sample(kind(plan, problems).objective, problems, x)
    objective = kind(plan, batch.pick(problems, 0)).objective
    return jax.vmap(functools.partial(sampling.sample, objective), (batch.in_axes(problems), 0))(problems, x)
