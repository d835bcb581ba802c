"""Decide whether JAX can differentiate an objective's gradient, and how many directions to take at once."""

from collections.abc import Callable, Iterator
from typing import Any

import jax

from .._vector import Vector

# A callback would run for products too, and forward mode through a custom_vjp fails only when compiled.
_OPAQUE = ("callback", "debug_print", "custom_vjp")
_BYTES_AT_ONCE = 2**22  # in the largest array of a block of products, so that it stays in the cache


def _inner(equation: Any) -> Iterator[Any]:
    for param in equation.params.values():
        for each in param if isinstance(param, tuple | list) else (param,):
            if hasattr(each, "eqns"):
                yield getattr(each, "jaxpr", each)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner(equation):
            yield from _equations(inner)


def _hides_curvature(jaxpr: Any) -> bool:
    """Whether `stop_gradient` cuts the gradient off from x, so that its derivative would be wrong.

    It is harmless on the maximum that a softmax subtracts, and on the matrix that a linear solve factorises.
    """
    solves = any(equation.primitive.name == "custom_linear_solve" for equation in jaxpr.eqns)
    varying = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name != "reduce_max" and not varying.isdisjoint(map(id, equation.invars)):
            if (name == "stop_gradient" and not solves) or any(map(_hides_curvature, _inner(equation))):
                return True
            varying.update(map(id, equation.outvars))
    return False


def is_differentiable(gradient: Callable[[Vector], Vector], x: Vector) -> bool:
    jaxpr = jax.make_jaxpr(gradient)(x).jaxpr
    names = {equation.primitive.name for equation in _equations(jaxpr)}
    if any(part in name for name in names for part in _OPAQUE) or _hides_curvature(jaxpr):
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
