"""What `method="auto"` picks. It depends on shapes and operations alone, never on values or timings."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
from jax import lax

from .._base.validation import is_traced
from .._problem import given_state
from .._problem.layout import Layout, is_explicitly_sharded
from .curvature.self_scaled import factor_rows
from .options import DiagonalLBFGS, Options, by_name

_LARGEST_SMALL = 200  # up to here, dense BFGS pays for itself on any objective
_PASSES = 5  # that an iteration of Broyden makes over its matrix
_MEMORY_WITH_L1 = 16  # steps. Few variables end nonzero, so a longer memory covers much of their space
_MOST_BYTES = 2**29  # for the matrices of a whole batch


def is_auto(method: str | Options) -> bool:
    return isinstance(method, str) and method.lower() == "auto"


def without_cost(
    method: str | Options, size: int, state: Mapping[str, Any] | None = None, has_l1: bool = False
) -> Options:
    """Turn the `method` argument into options, for a problem with `size` real variables."""
    if not isinstance(method, str):
        return method
    if not is_auto(method):
        return by_name(method)
    if state is not None and (options := _of_state(state)):
        return options
    if size <= _LARGEST_SMALL:
        return by_name("bfgs")
    return DiagonalLBFGS(memory=_MEMORY_WITH_L1) if has_l1 else by_name("diagonal-lbfgs")


def _of_state(state: Mapping[str, Any]) -> Options | None:
    try:
        options = by_name(given_state.method_of(state))
        is_limited = isinstance(options, DiagonalLBFGS)
        return DiagonalLBFGS(memory=given_state.memory_of(state)) if is_limited else options
    except KeyError:  # restoring it will say what is wrong
        return None


def may_use_broyden(layout: Layout, x0: Sequence[Any], count: int) -> bool:
    """Whether the choice turns on the cost of an evaluation, for `count` problems."""
    return layout.size > _LARGEST_SMALL and _fits(layout, count) and not any(map(_is_sharded, x0))


def broyden_pays(work: float, layout: Layout, count: int, inputs: Any) -> bool:
    """Whether an evaluation costs as much as Broyden's iteration, and its matrices fit under `vmap` too."""
    return work >= _PASSES * _entries(layout) and _fits(layout, count * _problems_under_vmap(inputs))


def _fits(layout: Layout, count: int) -> bool:
    return count * _entries(layout) * layout.dtype.itemsize <= _MOST_BYTES


def _entries(layout: Layout) -> int:
    return factor_rows(layout.size) * layout.size


def _is_sharded(leaf: Any) -> bool:
    if is_traced(leaf):
        return is_explicitly_sharded(leaf)
    return isinstance(leaf, jax.Array) and not leaf.is_fully_replicated


def _problems_under_vmap(inputs: Any) -> int:
    """Return how many problems the enclosing `vmap`s make of these inputs. A `jit` in between hides them."""
    sizes: list[int] = []

    @jax.custom_batching.custom_vmap
    def probe(leaves: Any) -> Any:
        return leaves

    @probe.def_vmap
    def _(size: int, batched: list[Any], leaves: Any) -> Any:
        sizes.append(size)
        return probe(leaves), batched[0]

    if traced := [lax.stop_gradient(leaf) for leaf in jax.tree.leaves(inputs) if is_traced(leaf)]:
        probe(traced)
    return math.prod(sizes)
