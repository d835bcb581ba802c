"""Make a solve one operation to JAX's transformations, and give each platform its own form of it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from .. import modes
from ..jaxprs import has_refs, is_ever_wide, wide_types
from ..sharding import explaining_sharded_vmap
from . import kernels, xla

Solve = Callable[[Any], Any]


def as_one_operation(solve: Solve, objective: Any = None, rule: Callable[..., Any] | None = None) -> Solve:
    """Return the function, hidden from `checkify`: the solver divides by 0 and makes NaN on purpose.

    Under `vmap`, `rule(count, batched, inputs)` stands in for it, where `batched` has a flag for each input.
    `objective` is the jaxpr of any user's function that it calls.
    """
    is_wide = objective is not None and is_ever_wide(objective)
    if modes.jit_is_disabled() or (objective is not None and _refuses_custom_vmap(objective)):
        return solve
    hidden = jax.custom_batching.custom_vmap(solve if is_wide else _with_cpu_kernels(solve))

    @hidden.def_vmap
    def _(count: int, batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, batched[0])
        mapped = functools.partial(rule, count, batched[0]) if rule else jax.vmap(solve, (axes,))
        with modes.relaxed(), explaining_sharded_vmap(inputs, batched[0]):
            outputs = as_one_operation(mapped, objective)(inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    def call(inputs: Any) -> Any:
        with wide_types(is_wide):
            return hidden(inputs)

    return call


def _refuses_custom_vmap(objective: Any) -> bool:
    """Return whether it uses the name of a `vmap` axis or a mutable array, which JAX refuses in one."""
    return any(type(effect).__name__ == "NamedAxisEffect" for effect in objective.effects) or has_refs(
        objective
    )


def _with_cpu_kernels(solve: Solve) -> Solve:
    if not xla.makes_kernels():
        return solve

    def by_platform(inputs: Any) -> Any:
        traced, shapes = jax.make_jaxpr(solve, return_shape=True)(inputs)
        outputs = lax.platform_dependent(
            jax.tree.leaves(inputs),
            cpu=functools.partial(kernels.evaluate, traced),
            default=lambda leaves: jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *leaves),
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return by_platform
