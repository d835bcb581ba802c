"""Keep compiled solves, so that a later call on a problem of the same structure only runs."""

import functools
import gc
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax

_KEPT = 64
_has_discarded = threading.Event()


class Static:
    """Any object as a cache key: compared by value if it is hashable, else by identity."""

    __slots__ = ("key", "value")

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.key = (type(value), value)
        except TypeError:
            self.key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.key == other.key


def compiled(solve: Callable[..., Any], *settings: Any, reusable: bool = True) -> Callable[..., Any]:
    """Return `solve(*settings, ...)` jitted.

    A kept one is given this call's settings, which equal its own. So if JAX must trace again, it meets this
    objective's custom derivatives, and not those of an earlier one, which may have changed since.
    """
    jitted, latest = (_kept if reusable else _jitted)(solve, *settings)
    latest[:] = settings
    if not reusable:
        _has_discarded.set()
    return jitted


def free_discarded_programs() -> None:
    """Collect garbage if a program has been compiled for one call alone.

    JAX leaves such a program in reference cycles. It may hold JAX's float32 copy of a NumPy array that a
    custom derivative closes over, and JAX would reuse that copy even after a change in place.
    """
    if _has_discarded.is_set():
        _has_discarded.clear()
        gc.collect()


@jax.tree_util.register_static
class Kept(types.SimpleNamespace):
    """Further programs that a traced function returns beside its arrays. They must hold no array themselves.

    JAX keeps them with that trace, and so makes new ones whenever the inputs' types or its own settings
    differ.
    """

    __hash__, __eq__ = object.__hash__, object.__eq__  # type: ignore[assignment]


def run_kept(
    prepare: Callable[..., Any], settings: Sequence[Any], *inputs: Any, reusable: bool
) -> tuple[Any, ...]:
    """Run `compiled(prepare, *settings)`, whose first output is a `Kept`.

    Its programs are freed with that function, since JAX's caches may hold the `Kept` itself far longer.
    """
    jitted = compiled(prepare, *settings, reusable=reusable)
    kept, *outputs = jitted(*inputs)
    if "finalizer" not in vars(kept):
        kept.finalizer = weakref.finalize(jitted, vars(kept).clear)
    return Kept(**vars(kept), owner=jitted), *outputs


def _jitted(solve: Callable[..., Any], *settings: Hashable) -> tuple[Callable[..., Any], list[Hashable]]:
    latest = list(settings)

    def run(*inputs: Any) -> Any:
        return solve(*latest, *inputs)

    run.__name__ = solve.__name__
    return jax.jit(run), latest


_kept = functools.lru_cache(maxsize=_KEPT)(_jitted)
