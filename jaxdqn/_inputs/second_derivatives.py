"""Decide whether JAX can differentiate an objective's gradient, and how many directions to take at once."""

from collections.abc import Callable
from typing import Any

import jax

from .tracing.jaxprs import downstream, inner, largest_array, nested

_BYTES_AT_ONCE = 2**22  # in the largest array of a block of products, so that it stays in the cache


def _hides_curvature(jaxpr: Any) -> bool:
    """Whether `stop_gradient` cuts the gradient off from x, so that its derivative would be wrong.

    It is harmless on the maximum that a softmax subtracts, on the matrix that a linear solve factorises, and
    in a function whose derivative comes from a rule.
    """
    solves = any(equation.primitive.name == "custom_linear_solve" for equation in jaxpr.eqns)
    return any(
        (equation.primitive.name == "stop_gradient" and not solves)
        or any(map(_hides_curvature, inner(equation)))
        for equation in downstream(jaxpr, jaxpr.invars, barriers=["reduce_max"])
        if equation.primitive.name != "custom_jvp_call"
    )


def uses(jaxpr: Any, *words: str) -> bool:
    """Whether an operation with one of these words in its name depends on the inputs."""
    names = {equation.primitive.name for equation in nested(downstream(jaxpr, jaxpr.invars))}
    return any(word in name for name in names for word in words)


def calls_host(equations: list[Any]) -> bool:
    """Whether the host would see a further evaluation."""
    names = {equation.primitive.name for equation in nested(equations)}
    return not names.isdisjoint(("io_callback", "debug_callback", "debug_print"))


def is_differentiable(gradient: Callable[[Any], Any], x: Any) -> bool:
    jaxpr = jax.make_jaxpr(gradient)(x).jaxpr
    # Forward mode through a custom_vjp fails only when compiled.
    if uses(jaxpr, "custom_vjp") or _hides_curvature(jaxpr):
        return False

    def products(x: Any) -> Any:
        return jax.vmap(jax.linearize(gradient, x)[1])(jax.tree.map(lambda part: part[None], x))

    try:
        jax.eval_shape(products, x)
    except Exception:  # a missing rule, or a library's own refusal, may raise anything
        return False
    return True


def products_at_once(equations: list[Any]) -> int:
    return max(1, _BYTES_AT_ONCE // max(largest_array(nested(equations)), 1))
