"""Minimise from many starts, and keep the best."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._drivers.result import MultistartResult, Result
from .._jax import modes
from .._problem.arguments import as_arguments
from .batch import minimize_batch


def multistart(fun: Callable[..., Any], starts: Any, args: Any = (), **options: Any) -> MultistartResult:
    """Minimise from every start, and return the result with the lowest finite value.

    With constraints, that is the lowest success. If there is none, it is the result of least violation.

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
            # Under `vmap` over an explicitly sharded axis, JAX indexes only a leaf that is mapped as well.
            is_explicit = jax.sharding.get_abstract_mesh().explicit_axes
            return (jnp.where(index < 0, jnp.zeros_like(leaf), leaf) if is_explicit else leaf)[index]
        return leaf.at[index[None]].get(out_sharding=sharding.update(spec=jax.P(None, *sharding.spec[1:])))[0]

    with modes.relaxed():
        index = _best_index(_ranked(results), results.success)
        best = dataclasses.replace(jax.tree.map(pick, results), _missing_data=results._missing_data)
        return MultistartResult(**vars(best), index=index, all=results)


def _ranked(results: Result) -> Array:
    """Return what the best start has least of. A low f means nothing at a point that may not be feasible."""
    if results.violation is None:
        return results.fun
    return jnp.where(
        results.success.any(), jnp.where(results.success, results.fun, jnp.inf), results.violation
    )


@jax.jit
def _best_index(values: Array, success: Array) -> Array:
    """Of the values that differ from the lowest by rounding alone, prefer one that converged."""
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    lowest = jnp.min(values)
    tied = success & (values <= lowest + 4 * jnp.finfo(values.dtype).eps * abs(lowest))
    return jnp.argmin(jnp.where(tied | ~jnp.any(tied), values, jnp.inf))
