"""Compile programs side by side.

XLA uses about one core for each program, and does not hold Python's lock. So it can compile one program while
the next is traced.
"""

import functools
import re
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from . import modes, release
from .codegen.matrix_vector import traced_for_cpu
from .jaxprs import is_wide


def types_on(sharding: Any, tree: Any) -> Any:
    """Return the types of a tree's arrays with this sharding. None stands for the default device."""

    def type_of(leaf: Any) -> Any:
        kind = leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
        if sharding is None or is_wide(kind.dtype):  # a `ShapeDtypeStruct` would narrow it
            return kind
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding)

    return jax.tree.map(type_of, tree)


class Executable:
    """A jitted function for inputs of fixed types. It compiles on its first call at the latest.

    A program that `is_brief` runs for microseconds. Not optimising it saves a third of the compiling.
    """

    def __init__(self, function: Any, types: Sequence[Any], is_brief: bool = False) -> None:
        self._function, self._types, self._lock = function, types, threading.Lock()
        self._options = {"xla_backend_optimization_level": 0} if is_brief and release.is_tested() else None
        self._future: Any = None

    def _lowered(self) -> Any:
        leaves = jax.tree.leaves(self._types)
        sharding = next((leaf.sharding for leaf in leaves if isinstance(leaf, jax.ShapeDtypeStruct)), None)
        if modes.platform_of(sharding) == "cpu":
            return traced_for_cpu(self._function, self._types).lower()
        return self._function.trace(*self._types).lower()

    def compile_in_background(self) -> "Executable":
        """Trace it in this thread, which has the user's settings, and compile it in another."""
        lowered, pool = self._lowered(), ThreadPoolExecutor(1)
        self._future = pool.submit(modes.as_now(lowered.compile), self._options)
        pool.shutdown(wait=False)
        return self

    @functools.cached_property
    def is_thread_safe(self) -> bool:
        """Whether several threads may run it at once.

        Nothing is known of code outside XLA, except that LAPACK is safe on one matrix. On several it holds
        one of XLA's threads while it waits for others, so two calls can wait for ever.
        """
        calls = re.findall(r"custom_call @(.*)", self._lowered().as_text())
        return all(call.startswith("lapack_") and 'num_batch_dims = "0"' in call for call in calls)

    def __call__(self, *inputs: Any) -> Any:
        with self._lock:
            if self._future is None:
                self.compile_in_background()
        return self._future.result()(*inputs)
