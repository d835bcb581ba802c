"""Keep compiled solves, so that a later call on a problem of the same structure only runs."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

_KEPT = 64


def compiled(solve: Callable[..., Any], *settings: Hashable, reusable: bool = True) -> Callable[..., Any]:
    """Return `solve(*settings, ...)` jitted."""
    return (_kept if reusable else _jitted)(solve, *settings)


def _jitted(solve: Callable[..., Any], *settings: Hashable) -> Callable[..., Any]:
    return jax.jit(functools.partial(solve, *settings))


_kept = functools.lru_cache(maxsize=_KEPT)(_jitted)
