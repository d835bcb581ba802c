"""Square the entries of a linear map, without forming its matrix.

An entry of the matrix is a sum over the paths through the map's operations, and each path is a product of
coefficients. With every coefficient squared, the same operations give the sum of the paths' squares (Becker
and LeCun 1989). That is the entry's square wherever it has one path, as most have in a sparse problem.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .jaxprs import PRODUCTS, bind, downstream, interpret, nested, sets_sharding

_SCALING = frozenset(("div", "mul", *PRODUCTS))
_UNSCALED = (
    frozenset(("add", "add_any", "convert_element_type", "copy", "cumsum", "neg", "reduce_sum", "sub"))
    | {"broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze", "transpose"}
    | {"dynamic_slice", "dynamic_update_slice", "gather", "scatter-add", "select_n", "stack", "unstack"}
)


def with_squared_entries(linear: Callable[[Any], Any], example: Any) -> Callable[[Any], Any] | None:
    """Return that map, or None if this one has an operation whose coefficients are not known."""
    traced, shapes = jax.make_jaxpr(linear, return_shape=True)(example)
    for equation in nested(downstream(traced.jaxpr, traced.jaxpr.invars)):
        name = equation.primitive.name
        is_known = name in _SCALING | _UNSCALED or (name == "jit" and not sets_sharding(equation.params))
        if not is_known or any(jnp.iscomplexobj(each.aval) for each in equation.outvars):
            return None

    def squared(inputs: Any) -> Any:
        leaves = jax.tree.leaves(inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), _replay(traced, leaves, [True] * len(leaves)))

    return squared


def _replay(closed: Any, inputs: Sequence[Any], are_linear: Sequence[bool]) -> list[Any]:
    linear = {id(each) for each, flag in zip(closed.jaxpr.invars, are_linear, strict=True) if flag}

    def apply(equation: Any, arrays: list[Any]) -> Sequence[Any]:
        name, flags = equation.primitive.name, [id(each) in linear for each in equation.invars]
        if not any(flags):
            return bind(equation, arrays)
        linear.update(map(id, equation.outvars))
        if name == "jit":
            return _replay(equation.params["jaxpr"], arrays, flags)
        if name in ("neg", "sub"):
            return arrays if name == "neg" else [lax.add(*arrays)]
        if name in _SCALING:
            arrays = [each if flag else lax.square(each) for each, flag in zip(arrays, flags, strict=True)]
        return bind(equation, arrays)

    return interpret(closed, inputs, apply)
