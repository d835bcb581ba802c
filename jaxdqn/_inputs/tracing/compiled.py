"""Keep compiled solves, so that a later call on a problem of the same structure only runs."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

_KEPT = 64


def compiled(solve: Callable[..., Any], *settings: Hashable, reusable: bool = True) -> Callable[..., Any]:
    """Return `solve(*settings, ...)` jitted.

    The settings are passed with each call. So if JAX must trace again, it uses this call's custom
    derivatives, and not those of an earlier objective that was equal at the time.
    """
    return functools.partial((_kept if reusable else _jitted)(solve, *settings), *settings)


def _jitted(solve: Callable[..., Any], *settings: Hashable) -> Callable[..., Any]:
    # JAX keeps programs for as long as the function lives, so each gets a function of its own.
    return jax.jit(functools.partial(solve), static_argnums=range(len(settings)))


_kept = functools.lru_cache(maxsize=_KEPT)(_jitted)
