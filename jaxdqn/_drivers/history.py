"""The record of a solve, kept on the device."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import select_lazily, vec, xp


class History(NamedTuple):
    """Entry k describes iterate k, from the start at 0 to `nit`. Later entries are NaN, and 0 in `nfev`.

    Under `jax.debug_nans` they are all 0.

    Attributes:
        fun: the value.
        grad_norm: the gradient's norm, in the solve's `norm`.
        step: the distance from the iterate before, in the same norm.
        nfev: the evaluations so far.
    """

    fun: Array
    grad_norm: Array
    step: Array
    nfev: Array


def empty(length: int, dtype: jnp.dtype, fill: float) -> History:
    blank = jnp.full(length, fill, dtype)
    return History(blank, blank, blank, jnp.zeros(length, jnp.int32))


def record(history: History, wanted: Array, index: Array, entry: History) -> History:
    if xp.is_on_host(wanted, index):
        fits = wanted & (index < history.fun.size)
        return select_lazily(fits, lambda: History(*map(vec.set_row, history, [index] * 4, entry)), history)
    index = jnp.where(wanted, index, history.fun.size)
    return History(
        *(column.at[index].set(new, mode="drop") for column, new in zip(history, entry, strict=True))
    )
