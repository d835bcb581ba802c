"""Refuse a batch whose results cannot fit in memory, before it is compiled."""

import math
import os
from pathlib import Path
from typing import Any

import jax

_COPIES = 2  # the queue's own, and the one that is returned
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def check_results_fit(results: Any, shares: int) -> None:
    """Raise unless the device can hold so many equal shares of a batch, each shaped like `results`."""
    leaves = jax.tree.leaves(results)
    needed = _COPIES * shares * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
    if leaves and needed > (memory := _device_bytes()):
        raise ValueError(
            f"the results of {shares * len(leaves[0])} problems need {needed / 2**30:.3g} GiB of memory, and "
            f"the device has {memory / 2**30:.3g} GiB. With history=True, set maxiter, since each problem "
            "keeps maxiter + 1 entries. Otherwise leave out keep_state, or solve the batch in parts"
        )


def _device_bytes() -> float:
    """Return the default device's memory, or infinity if that is unknown."""
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        return float((device.memory_stats() or {}).get("bytes_limit", math.inf))
    if not hasattr(os, "sysconf"):
        return math.inf
    limit = _CONTAINER_LIMIT.read_text().strip() if _CONTAINER_LIMIT.exists() else ""
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(installed, int(limit)) if limit.isdigit() else installed
