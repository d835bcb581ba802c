"""Decide whether JAX can differentiate an objective's gradient, and how many directions to take at once."""

from collections.abc import Callable
from typing import Any

import jax

from . import release
from .jaxprs import downstream, has_refs, inner, largest_array, name_of, nested
from .operations import is_jax_code, is_stopped_by_jax, rule_of

_BYTES_AT_ONCE = 2**22  # in the largest array of a block of products, so that it stays in the cache


def hides_curvature(jaxpr: Any, in_rules: bool) -> bool:
    """Whether `stop_gradient` cuts the gradient off from x, so that its derivative may be wrong.

    It is harmless in JAX's own functions, on the maximum that a softmax subtracts, and in a function whose
    derivative comes from a rule. Within a rule, nothing tells who called it.
    """
    solves = any(equation.primitive.name == "custom_linear_solve" for equation in jaxpr.eqns)
    for equation in downstream(jaxpr, jaxpr.invars, barriers=["reduce_max"]):
        name = name_of(equation)
        if (
            name == "stop_gradient"
            and not solves
            and (in_rules or not (release.is_tested() and is_stopped_by_jax(equation)))
        ):
            return True
        if name != "custom_jvp_call" and any(hides_curvature(each, in_rules) for each in inner(equation)):
            return True
    return False


def has_users_rules(jaxpr: Any) -> bool:
    """Whether there is a custom derivative that is not known to be JAX's own."""
    rules = [
        equation
        for equation in nested(jaxpr.eqns)
        if name_of(equation).startswith(("custom_jvp", "custom_vjp"))
    ]
    if not release.is_tested():
        return bool(rules)
    return any((rule := rule_of(each)) is None or not is_jax_code(rule.body) for each in rules)


def uses(jaxpr: Any, *words: str) -> bool:
    """Whether an operation with one of these words in its name depends on the inputs."""
    names = set(map(name_of, nested(downstream(jaxpr, jaxpr.invars))))
    return any(word in name for name in names for word in words)


def calls_host(equations: list[Any]) -> bool:
    """Whether the host would see a further evaluation."""
    names = {equation.primitive.name for equation in nested(equations)}
    return not names.isdisjoint(("io_callback", "debug_callback", "debug_print"))


def is_differentiable(
    gradient: Callable[[Any], Any], x: Any, in_rules: bool, trust_stops: bool = False
) -> bool:
    """Whether JAX's derivative of the gradient exists and is right.

    `in_rules` says whether the gradient comes through custom rules of the user's.
    """
    jaxpr = jax.make_jaxpr(gradient)(x).jaxpr
    # JAX's second derivatives of mutable arrays fail under `vmap` and in loops.
    if has_refs(jaxpr):
        return False
    # Forward mode through a custom_vjp fails only when compiled.
    if uses(jaxpr, "custom_vjp") or (not trust_stops and hides_curvature(jaxpr, in_rules)):
        return False

    def products(x: Any) -> Any:
        return jax.vmap(jax.linearize(gradient, x)[1])(jax.tree.map(lambda part: part[None], x))

    return can_trace(products, x)


def can_trace(function: Callable[[Any], Any], inputs: Any) -> bool:
    try:
        jax.eval_shape(function, inputs)
    except Exception:  # a missing rule, or a library's own refusal, may raise anything
        return False
    return True


def products_at_once(equations: list[Any]) -> int:
    return max(1, _BYTES_AT_ONCE // max(largest_array(nested(equations)), 1))
