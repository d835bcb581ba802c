"""Solve an eager batch in slices of time, so that Ctrl-C can stop it. A running program ignores it.

The queue of lanes is an input and an output of the compiled program, which returns after a given number of
trips. The host sets that number to keep each slice short, and updates any progress bar in between. On a CPU,
each core works through a share of the problems with a queue of its own.
"""

import contextlib
import dataclasses
import threading
import time
import weakref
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
from .task import Solved, Task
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
        on_cpu = all(device.platform == "cpu" for device in devices)
        count = batch.count(problems, in_front=False)
        size = threads.share_size(count, plan.layout.size) if on_cpu and len(devices) == 1 else count
        start = compiled(_start, plan, batch, lanes, keep_state, on_cpu, size, reusable=plan.source.reusable)
        with modes.relaxed(hides_nan=True), contextlib.closing(bar) if bar else contextlib.nullcontext():
            programs, queues = start(problems)
            programs.free_with(start)
            queues = _work_in_slices(programs, problems, queues, count, errors, bar)
        return unflatten(function.variables, programs.present(problems, [queue.results for queue in queues]))


def _start(
    plan: Plan,
    batch: Batch,
    lanes: int | None,
    keep_state: bool,
    on_cpu: bool,
    size: int,
    problems: ProblemData,
) -> tuple["_Programs", list[Queue]]:
    """Return the programs, and a new queue for each share of at most `size` problems.

    The programs hold no array. So JAX keeps them with this trace, and traces again if they would differ.
    """
    count = batch.count(problems, in_front=False)

    def on_device(local: ProblemData) -> tuple[_Programs, list[Queue]]:
        example, held = batch.pick(local, 0), batch.count(local)
        task = Task(plan, example)
        # The last share may overlap the one before, and the host must not see a problem twice.
        share = _Share(task, batch, keep_state, held if task.has_effects else min(size, held))
        lane_count = lane_counts(task, example, share.size, lanes)[0 if on_cpu else 1]
        queue = share.solves(local, 0).new_queue(lane_count)
        check_results_fit(queue.results, -(-count // share.size) if on_cpu else 1)
        # JAX would drop inputs that go unused, and with them the devices that they lie on.
        queue = queue._replace(taken=lax.optimization_barrier((queue.taken, local))[0])
        firsts = [np.int32(min(first, held - share.size)) for first in range(0, held, share.size)]
        return _Programs(share, firsts, lane_count), [_with_device_axis(queue)] * len(firsts)

    started: tuple[_Programs, list[Queue]] = batch.on_devices(on_device, problems)
    return started


@dataclasses.dataclass(frozen=True, eq=False)
class _Share:
    """The steps for `size` problems in a row. A queue's arrays have a first axis over the devices."""

    task: Task
    batch: Batch
    keep_state: bool
    size: int

    def solves(self, local: ProblemData, first: Any) -> Solves:
        return Solves(
            self.task, lambda index: self.batch.pick(local, first + index), self.size, self.keep_state
        )

    def work(self, problems: ProblemData, queue: Queue, first: Array, trips: Array) -> Any:
        """Run one slice. Return the queue, its count of finished problems, and a progress bar's numbers."""

        def one_slice(inputs: Any) -> tuple[Queue, Array, Array]:
            local, queue, first, trips = inputs
            queue = self.solves(local, first).work_through(queue, trips)
            return queue, queue.finished, jnp.stack(worst_of(queue.runs))

        def on_device(local: ProblemData, queue: Queue) -> Any:
            inputs = local, _without_device_axis(queue), first, trips
            return _with_device_axis(sealed(one_slice, self.task.objective)(inputs))

        return self.batch.on_devices(on_device, problems, queue)

    def present(self, problems: ProblemData, shares: list[Solved]) -> Any:
        """Join what the shares have found into the batch's `Result`."""

        def on_device(local: ProblemData, shares: list[Solved]) -> Result:
            solved = threads.joined(_without_device_axis(shares), self.batch.count(local))
            return jax.vmap(self.task.present, in_axes=(self.batch.in_axes(local), 0))(local, solved)

        return self.batch.on_devices(on_device, problems, shares)


@jax.tree_util.register_static
class _Programs:
    """A share's steps as compiled, and the first problem of each share."""

    def __init__(self, share: _Share, firsts: list[np.int32], lanes: int) -> None:
        self.size, self.firsts = share.size, firsts
        self.work, self.present = jax.jit(share.work, donate_argnums=1), jax.jit(share.present)
        cost = (np.inf if share.task.has_effects else share.task.work_per_trip) * lanes
        self.first_trips = _FIRST_SLICE_WORK / cost
        self._is_thread_safe: bool | None = None
        self._finalizer: Any = None

    def free_with(self, owner: Any) -> None:
        """Let go of the programs when the owner is freed. JAX's caches may hold this object far longer."""
        if self._finalizer is None:
            self._finalizer = weakref.finalize(owner, vars(self).clear)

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
    count: int,
    errors: list[BaseException],
    bar: ProgressBar | None,
) -> list[Queue]:
    """Return the queues once they are empty, or once the callback has put an error in `errors`."""
    in_threads = programs.compiled_for_threads(problems, queues[0]) if len(queues) > 1 else None
    work = in_threads or programs.work
    finished = np.zeros(len(queues))  # for each queue, the part of its problems

    @modes.as_now
    def work_through(number: int, stop: threading.Event) -> Queue:
        queue, trips = queues[number], programs.first_trips
        while finished[number] < 1 and not (errors or stop.is_set()):
            began, trips = time.monotonic(), np.clip(trips, 1, _MOST_TRIPS)
            queue, counts, worst = work(problems, queue, programs.firsts[number], np.int32(trips))
            finished[number] = np.asarray(counts).mean() / programs.size
            trips *= min(_SLICE_SECONDS / max(time.monotonic() - began, 1e-6), _MOST_GROWTH)
            if bar is not None:
                bar.update(int(finished.mean() * count), count, *np.asarray(worst).max(0))
        return queue

    if in_threads is None:
        return [work_through(number, threading.Event()) for number in range(len(queues))]
    return threads.each_in_a_thread(work_through, len(queues))
