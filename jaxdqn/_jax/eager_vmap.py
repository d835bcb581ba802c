"""Reach the arrays of a `vmap` that runs at once, so that the host can drive its batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from . import modes


def under_eager_vmap(solve_batch: Callable[[int, Any, Any], Any], inputs: Any, shapes: Any) -> Any:
    """Return `solve_batch(count, batched, inputs)` as the outputs of one problem, which have these `shapes`.

    Return None unless the only transformation at work is one `vmap` over some problems, with no `jit` around
    or within it. `batched` has a flag for each input, which is set if the batch's axis is in front.
    """
    outcome: list[Any] = []

    def zeros(_: Any) -> Any:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    stand_in = jax.custom_batching.custom_vmap(zeros)

    @stand_in.def_vmap
    def _(count: int, batched: list[Any], arrays: Any) -> tuple[Any, Any]:
        is_solved = bool(count) and modes.runs_now(arrays) and not modes.jit_is_disabled()
        outputs = solve_batch(count, batched[0], arrays) if is_solved else zeros(None)
        outcome.append(is_solved)
        return outputs, jax.tree.map(lambda _: is_solved, outputs)

    if modes.is_staging():
        return None
    outputs = stand_in(inputs)
    return outputs if any(outcome) else None
