"""Decide whether JAX can differentiate an objective's gradient, and how many directions to take at once."""

from collections.abc import Callable, Iterator
from typing import Any

import jax

from .._vector import Vector

# A callback would run for products too, and forward mode through a custom_vjp fails only when compiled.
_OPAQUE = ("callback", "debug_print", "custom_vjp", "custom_lin")
_BYTES_AT_ONCE = 2**22  # in the largest array of a block of products, so that it stays in the cache


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for param in equation.params.values():
            for inner in param if isinstance(param, tuple | list) else (param,):
                if hasattr(inner, "eqns"):
                    yield from _equations(inner)


def is_differentiable(traced: Any, gradient: Callable[[Vector], Vector], x: Vector) -> bool:
    """`traced` is the jaxpr that `gradient` evaluates."""
    if any(name in equation.primitive.name for equation in _equations(traced) for name in _OPAQUE):
        return False

    def products(x: Vector) -> Vector:
        return jax.vmap(jax.linearize(gradient, x)[1])(jax.tree.map(lambda part: part[None], x))

    try:
        jax.eval_shape(products, x)
    except Exception:  # a missing rule, or a library's own refusal, may raise anything
        return False
    return True


def products_at_once(traced: Any) -> int:
    made = (variable.aval for equation in _equations(traced) for variable in equation.outvars)
    largest = max((aval.size * aval.dtype.itemsize for aval in made if hasattr(aval, "dtype")), default=1)
    return max(1, _BYTES_AT_ONCE // max(largest, 1))
