"""Minimise from many starts, and keep the best."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._drivers.result import MultistartResult
from .._jax import modes
from .._problem.arguments import as_arguments
from .batch import minimize_batch


def multistart(fun: Callable[..., Any], starts: Any, args: Any = (), **options: Any) -> MultistartResult:
    """Minimise from every start, and return the result with the lowest finite value.

    Args:
        starts: like `x0` in `minimize`, with the starts along a first axis.
        args: shared by all starts.
        **options: those of `minimize_batch`, except `in_axes`.

    Returns:
        The best start's result. `index` says which it was, and `all` holds every start's.
    """
    if "in_axes" in options:
        raise TypeError("multistart takes no in_axes: starts has the batch axis first, and args are shared")
    results = minimize_batch(fun, starts, args, in_axes=(0, *[None] * len(as_arguments(args))), **options)
    if not results.status.size:
        raise ValueError("starts must hold at least one start, along its first axis")

    def pick(leaf: Any) -> Any:
        if not isinstance(leaf, Array):
            return leaf
        sharding = jax.typeof(leaf).sharding
        if not any(sharding.spec):
            return leaf[index]
        return leaf.at[index[None]].get(out_sharding=sharding.update(spec=jax.P(None, *sharding.spec[1:])))[0]

    with modes.relaxed():
        index = _best_index(results.fun, results.success)
        best = dataclasses.replace(jax.tree.map(pick, results), _missing_data=results._missing_data)
        return MultistartResult(**vars(best), index=index, all=results)


@jax.jit
def _best_index(values: Array, success: Array) -> Array:
    """Of the values that differ from the lowest by rounding alone, prefer one that converged."""
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    lowest = jnp.min(values)
    tied = success & (values <= lowest + 4 * jnp.finfo(values.dtype).eps * abs(lowest))
    return jnp.argmin(jnp.where(tied | ~jnp.any(tied), values, jnp.inf))
