"""Show a running solve to the host: the user's callback and the progress bar."""

import contextlib
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback

from .._base.extras import require
from .._base.status import Status
from .._jax.compiled import Static
from .._linalg.control import across_lanes, sum_lanes
from .._problem.static_tree import StaticTree
from .loops import Watcher
from .result import Result, with_structure
from .run import Run

_BAR_LOCK = threading.RLock()  # each device calls back from its own thread
_max_lanes = across_lanes(jnp.max)


class ProgressBar:
    """Counts one solve's iterations, or a batch's finished problems. Each execution opens a new bar."""

    def __init__(self) -> None:
        self._tqdm = require("tqdm.auto", "progress", "progress=True").tqdm
        self._bar: Any = None
        self._finished: dict[int, int] = {}  # by shard

    def show(self, finished: Any, total: Any, nit: Array, value: Array, grad_norm: Array) -> None:
        """Update the bar from a compiled solve.

        Inside `shard_map` the counts are each shard's own, and the bar adds up those of this process.
        """
        axes = jax.sharding.get_abstract_mesh().manual_axes
        shard = lax.axis_index(axes) if axes else 0
        shards = max(1, lax.axis_size(axes) // jax.process_count()) if axes else 1
        io_callback(self._add_up, None, shard, finished, shards, total, nit, value, grad_norm)

    def _add_up(self, *numbers: Array) -> None:
        shard, finished, shards, total, *worst = (np.asarray(each).item() for each in numbers)
        with _BAR_LOCK:
            self._finished[shard] = finished
            finished = sum(self._finished.values())
            self.update(finished, total * shards, *worst)
            if finished >= total * shards:
                self.close()

    def update(self, finished: int, total: int, nit: float, value: float, grad_norm: float) -> None:
        """Show these numbers, from the host."""
        with _BAR_LOCK:
            if self._bar is None:
                counted = {"total": total, "unit": "problem"} if total > 1 else {}
                self._bar = self._tqdm(desc="minimize", file=sys.stderr, **counted)
            worst = "max " if total > 1 else ""
            self._bar.set_postfix_str(f"{worst}f={value:.6g}, {worst}‖g‖={grad_norm:.2e}", refresh=False)
            self._bar.update(max(0, (finished if total > 1 else int(nit)) - self._bar.n))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._finished = None, {}


def host_bar(wanted: bool) -> contextlib.AbstractContextManager[ProgressBar | None]:
    """Return a context that gives a bar for the host to update, if one is wanted, and then closes it."""
    return contextlib.closing(ProgressBar()) if wanted else contextlib.nullcontext()


@dataclass(frozen=True)
class Listener:
    """Hands each iterate to the user's callback."""

    callback: Static
    variables: StaticTree
    # XLA would turn the callback's error into text. So in an eager call it stops the solve, and waits here.
    errors: list[BaseException] | None = field(default=None, compare=False)

    def wants_to_stop(self, result: Result) -> bool:
        try:
            answer = self.callback.value(with_structure(self.variables, jax.tree.map(np.array, result)))
        except StopIteration:
            return True
        return (isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_) and bool(answer)

    def __call__(self, is_new: Array, result: Result) -> np.bool_:
        """Answer a compiled solve."""
        try:
            return np.bool_(bool(self.errors) or (is_new and self.wants_to_stop(result)))
        except BaseException as error:
            if self.errors is None:
                raise
            self.errors.append(error)
            return np.True_


def watcher(
    listener: Listener | None, solver: Any, iterate: Callable[[Run], Result], progress: bool
) -> Watcher | None:
    """Return what shows each step of a compiled solve to the callback and the bar, if there is either."""
    if listener is None and not progress:
        return None
    bar = ProgressBar() if progress else None

    def watch(before: Run, run: Run) -> Run:
        if listener is not None:
            is_new = run.nit > before.nit
            # `vmap` refuses a branch around a callback whose operands it maps, so the host skips instead.
            stop = io_callback(listener, jax.ShapeDtypeStruct((), bool), is_new, iterate(run))
            run = run._replace(status=jnp.where(stop & run.running, int(Status.CALLBACK), run.status))
        if bar is not None:
            point, ended = run.state.point, ~run.running
            finished, total = (sum_lanes(each.astype(jnp.int32)) for each in (ended, ended | run.running))
            worst = run.nit, point.value, solver.grad_norm_at(run.state)
            bar.show(finished, total, *map(_max_lanes, worst))
        return run

    return watch
