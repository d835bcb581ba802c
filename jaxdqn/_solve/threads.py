"""Share an eager batch among a CPU's cores. XLA runs one program's loops on one core."""

import os
import re
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.validation import runs_now

_LEAST_SHARE = 2048  # variables, over a thread's problems. Fewer are solved before it has started


def share_size(count: int, variables: int) -> int:
    """Return how many problems each thread should take."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return -(-count // max(1, min(cores, count, count * variables // _LEAST_SHARE)))


def on_one_cpu(inputs: Any) -> Any:
    """Return the inputs as JAX arrays, or None if they are traced or lie on any other device."""
    if not runs_now(inputs):
        return None
    # NumPy's arrays would go where a new one does.
    placed = (leaf for leaf in jax.tree.leaves((inputs, jnp.zeros(()))) if isinstance(leaf, jax.Array))
    devices = {device for leaf in placed for device in leaf.devices()}
    return jax.device_put(inputs) if [device.platform for device in devices] == ["cpu"] else None


def in_shares(solve: Any, inputs: Any, count: int, size: int) -> Any:
    """Join the results of the jitted `solve(inputs, first)`, which solves `size` problems from `first` on.

    Return None if it is not safe in threads.
    """
    firsts = [np.int32(min(first, count - size)) for first in range(0, count, size)]
    traced = solve.trace(inputs, firsts[0])
    if not _is_thread_safe(traced):
        return None
    run: Callable[..., Any] = traced.lower().compile()  # here, since JAX's settings belong to a thread
    with ThreadPoolExecutor(len(firsts)) as pool:
        shares = pool.map(lambda first: jax.block_until_ready(run(inputs, first)), jax.device_put(firsts))
        return _joined(list(shares), count)


_known: Any = weakref.WeakKeyDictionary()


def _is_thread_safe(traced: Any) -> bool:
    """Nothing is known of code outside XLA, except that LAPACK is safe on one matrix.

    On several it holds one of XLA's threads while it waits for others, so two calls can wait for ever.
    """
    if traced.jaxpr not in _known:
        calls = re.findall(r"custom_call @(.*)", traced.lower().as_text())
        single = (call.startswith("lapack_") and 'num_batch_dims = "0"' in call for call in calls)
        _known[traced.jaxpr] = not traced.jaxpr.effects and all(single)
    return bool(_known[traced.jaxpr])


@jax.jit(static_argnums=1)
def _joined(shares: list[Any], count: int) -> Any:
    """The last share may repeat the end of the one before."""

    def join(*parts: jax.Array) -> jax.Array:
        return jnp.concatenate([*parts[:-1], parts[-1][len(parts) * len(parts[-1]) - count :]])

    return jax.tree.map(join, *shares)
