"""Share an eager batch among a CPU's cores. XLA runs one program's loops on one core."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Outcome = TypeVar("Outcome")

_LEAST_SHARE = 2048  # variables, over a thread's problems. Fewer are solved before it has started


def share_size(count: int, variables: int) -> int:
    """Return how many problems each thread should take."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return -(-count // max(1, min(cores, count, count * variables // _LEAST_SHARE)))


def each_in_a_thread(work: Callable[[int, threading.Event], Outcome], count: int) -> list[Outcome]:
    """Return `work(number, stop)` for each number. After Ctrl-C or an error, `stop` asks the rest to end."""
    stop = threading.Event()
    with ThreadPoolExecutor(count) as pool:
        try:
            futures = [pool.submit(work, number, stop) for number in range(count)]
            for future in as_completed(futures):
                future.result()
        finally:
            stop.set()
    return [future.result() for future in futures]


def joined(shares: list[Any], count: int) -> Any:
    """Join the shares' results. The last share may repeat the end of the one before."""

    def join(*parts: jax.Array) -> jax.Array:
        return jnp.concatenate([*parts[:-1], parts[-1][len(parts) * len(parts[-1]) - count :]])

    return jax.tree.map(join, *shares)
