"""Keep compiled solves, so that a later call on a problem of the same structure only runs."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

_KEPT = 64


def compiled(solve: Callable[..., Any], *settings: Hashable, reusable: bool = True) -> Callable[..., Any]:
    """Return `solve(*settings, ...)` jitted.

    A kept one is given this call's settings, which equal its own. So if JAX must trace again, it meets this
    objective's custom derivatives, and not those of an earlier one, which may have changed since.
    """
    jitted, latest = (_kept if reusable else _jitted)(solve, *settings)
    latest[:] = settings
    return jitted


def _jitted(solve: Callable[..., Any], *settings: Hashable) -> tuple[Callable[..., Any], list[Hashable]]:
    latest = list(settings)

    def run(*inputs: Any) -> Any:
        return solve(*latest, *inputs)

    run.__name__ = solve.__name__
    return jax.jit(run), latest


_kept = functools.lru_cache(maxsize=_KEPT)(_jitted)
