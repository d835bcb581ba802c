"""Keep compiled solves, so that a later call on a problem of the same structure only runs."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

_KEPT = 64


@functools.lru_cache(maxsize=_KEPT)
def compiled(solve: Callable[..., Any], *settings: Hashable) -> Callable[..., Any]:
    """Return `solve(*settings, ...)` jitted."""
    return jax.jit(functools.partial(solve, *settings))
