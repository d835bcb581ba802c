"""Solve an eager batch in slices of time, so that Ctrl-C can stop it. A running program ignores it.

The queue of lanes is an input and an output of the compiled program, which returns after a given number of
trips. The host sets that number to keep each slice short, and updates any progress bar in between. On a CPU,
each core works through a share of the problems with a queue of its own.
"""

import dataclasses
import functools
import threading
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._inputs import modes
from .._inputs.batch_axes import Batch
from .._inputs.problem import Plan, ProblemData
from .._inputs.request import Request
from .._inputs.tracing.compiled import compiled
from . import threads
from .codegen.seal import sealed
from .lane_count import lane_counts
from .lanes import Queue, Solves, worst_of
from .launch import listening, unflatten
from .memory import check_results_fit
from .result import Result
from .task import Task
from .watch import ProgressBar

_SLICE_SECONDS = 0.2
_FIRST_SLICE_WORK = 2e8  # operations, which take a core about that long or less
_MOST_GROWTH = 8  # from one slice to the next
_MOST_TRIPS = 2**24


def solve(request: Request, callback: Any, lanes: int | None, keep_state: bool) -> Result:
    """Solve a batch whose inputs are concrete, and lie on this process's devices."""
    batch, bar = request.batch, ProgressBar() if request.plan.progress else None
    assert batch is not None
    with modes.relaxed(), listening(request, callback) as ((plan, problem, function, _), errors):
        plan, problems = dataclasses.replace(plan, progress=False), jax.device_put(problem)
        devices = {device for leaf in jax.tree.leaves(problems) for device in leaf.devices()}
        on_cpu, count = (
            all(device.platform == "cpu" for device in devices),
            batch.count(problems, in_front=False),
        )
        in_threads = on_cpu and len(devices) == 1
        size = threads.share_size(count, plan.layout.size) if in_threads else count
        start = compiled(_start, plan, batch, lanes, keep_state, on_cpu, size, reusable=plan.source.reusable)
        with modes.relaxed(hides_nan=True):
            programs, queues = start(problems)
            try:
                queues = _work_in_slices(programs, problems, queues, errors, bar)
            finally:
                if bar is not None:
                    bar.close()
        return unflatten(function.variables, programs.present(problems, queues))


def _start(
    plan: Plan,
    batch: Batch,
    lanes: int | None,
    keep_state: bool,
    on_cpu: bool,
    size: int,
    problems: ProblemData,
) -> tuple["_Programs", list[Queue]]:
    """Return the programs, and a new queue for each share of `size` problems.

    The programs hold no array. So JAX keeps them with this trace, and traces again if they would differ.
    """
    count = batch.count(problems, in_front=False)
    found: list[_Programs] = []

    def new_queues(local: ProblemData) -> list[Queue]:
        example = batch.pick(local, 0)
        task = Task(plan, example)
        share = size if size < count and not task.has_effects else batch.count(local)
        lane_count = lane_counts(task, example, share, lanes)[0 if on_cpu else 1]
        firsts = [min(first, batch.count(local) - share) for first in range(0, batch.count(local), share)]
        found.append(_Programs(task, batch, keep_state, count, share, firsts, lane_count))
        queue = found[0].solves(local, 0).new_queue(lane_count)
        check_results_fit(queue.results, -(-count // share) if on_cpu else 1)
        return [_with_device_axis(queue)] * len(firsts)

    queues = batch.on_devices(new_queues, problems)
    return found[0], queues


@jax.tree_util.register_static
class _Programs:
    """The compiled steps for every batch of one structure. A queue's first axis is over the devices."""

    def __init__(
        self,
        task: Task,
        batch: Batch,
        keep_state: bool,
        count: int,
        share: int,
        firsts: list[int],
        lanes: int,
    ) -> None:
        self.count, self.share, self.firsts = count, share, list(map(np.int32, firsts))
        cost = (np.inf if task.has_effects else task.work_per_trip) * lanes
        self.first_trips = int(np.clip(_FIRST_SLICE_WORK / cost, 1, _MOST_TRIPS))

        def solves(local: ProblemData, first: Any) -> Solves:
            return Solves(task, lambda index: batch.pick(local, first + index), share, keep_state)

        def work_locally(first: Array, trips: Array, local: ProblemData, queue: Queue) -> tuple[Queue, Any]:
            def work(inputs: Any) -> tuple[Queue, Any]:
                local, first, queue, trips = inputs
                queue = solves(local, first).work_through(queue, trips)
                return queue, (queue.finished, jnp.stack(worst_of(queue.runs)))

            return _with_device_axis(
                sealed(work, task.objective)((local, first, _without_device_axis(queue), trips))
            )

        def work(problems: ProblemData, queue: Queue, first: Array, trips: Array) -> tuple[Queue, Any]:
            return batch.on_devices(functools.partial(work_locally, first, trips), problems, queue)

        def present_locally(local: ProblemData, shares: list[Any]) -> Result:
            solved = threads.joined(_without_device_axis(shares), batch.count(local))
            return jax.vmap(task.present, in_axes=(batch.in_axes(local), 0))(local, solved)

        def present(problems: ProblemData, queues: list[Queue]) -> Result:
            return batch.on_devices(present_locally, problems, [queue.results for queue in queues])

        self.solves, self.work, self.present = solves, jax.jit(work, donate_argnums=1), jax.jit(present)
        self._is_thread_safe: bool | None = None

    def compiled_for_threads(self, problems: ProblemData, queue: Queue) -> Any:
        """Compile `work` in this thread, which has the user's settings. Return None if it is not safe."""
        lowered = self.work.trace(problems, queue, self.firsts[0], np.int32(0)).lower()
        if self._is_thread_safe is None:
            self._is_thread_safe = threads.is_safe(lowered)
        return lowered.compile() if self._is_thread_safe else None


def _with_device_axis(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), tree)


def _without_device_axis(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.squeeze(leaf, (0,)), tree)


def _work_in_slices(
    programs: _Programs,
    problems: ProblemData,
    queues: list[Queue],
    errors: list[BaseException],
    bar: ProgressBar | None,
) -> list[Queue]:
    """Return the queues once they are empty, or once the callback has put an error in `errors`."""
    in_threads = programs.compiled_for_threads(problems, queues[0]) if len(queues) > 1 else None
    work = in_threads or programs.work
    finished = [0.0] * len(queues)  # for each queue, the part of its problems

    @modes.as_now
    def work_through(number: int, stop: threading.Event) -> Queue:
        queue, trips = queues[number], programs.first_trips
        while finished[number] < 1 and not (errors or stop.is_set()):
            began = time.monotonic()
            queue, (counts, worst) = work(problems, queue, programs.firsts[number], np.int32(trips))
            finished[number] = float(np.mean(np.asarray(counts))) / programs.share
            growth = min(_SLICE_SECONDS / max(time.monotonic() - began, 1e-6), _MOST_GROWTH)
            trips = int(np.clip(trips * growth, 1, _MOST_TRIPS))
            if bar is not None:
                bar.update(int(np.mean(finished) * programs.count), programs.count, *np.asarray(worst).max(0))
        return queue

    if in_threads is None:
        return [work_through(number, threading.Event()) for number in range(len(queues))]
    return threads.each_in_a_thread(work_through, len(queues))
