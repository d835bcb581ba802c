"""Mend the derivatives that JAX makes NaN in two common parts of a curve's model.

- In 1/(1 + eᵘ) the exponential overflows where the curve is flat. The chain rule then multiplies ∞ by 0.
- In √(x² + y²) the root has an infinite slope at the centre of a spot, where its argument has none.

The slope is 0 in both cases, so no derivative passes through such an entry. No value changes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from .jaxprs import bind, downstream, inner, interpret, sets_sharding

_EXPONENTIALS = frozenset(("cosh", "exp", "exp2", "expm1", "sinh"))
_GROWING = _EXPONENTIALS | {"integer_pow", "mul", "pow", "square"}
_LINEAR = frozenset(("add", "broadcast_in_dim", "convert_element_type", "neg", "reshape", "sub"))


def _is_square(equation: Any) -> bool:
    name, (first, *others) = equation.primitive.name, equation.invars
    return name == "square" or equation.params.get("y") == 2 or (name == "mul" and first is others[0])


def _risks(jaxpr: Any, variables: Sequence[Any]) -> dict[int, str]:
    """Return what each operation at risk is, by its identity: a "quotient", an "overflow" or a "norm"."""
    equations = [
        each
        for each in downstream(jaxpr, variables)
        if len(each.outvars) == 1 and jnp.issubdtype(each.outvars[0].aval.dtype, jnp.floating)
    ]
    varying = {*map(id, variables), *(id(each.outvars[0]) for each in equations)}
    large, squares, risks = dict[int, Any](), set[int](), {}
    for equation in equations:
        name, inputs, made = equation.primitive.name, list(map(id, equation.invars)), id(equation.outvars[0])
        if name == "div" or (name == "integer_pow" and equation.params["y"] < 0):
            risks.update({id(equation): "quotient"} if inputs[-1] in large else {})
        elif (
            name in _EXPONENTIALS
            or (name == "pow" and inputs[0] not in varying)
            or (name in _GROWING | _LINEAR and not large.keys().isdisjoint(inputs))
        ):
            large[made] = equation
        if name == "sqrt" and inputs[0] in squares:
            risks[id(equation)] = "norm"
        elif _is_square(equation) or (
            name in ("add", "broadcast_in_dim", "reduce_sum") and squares.issuperset(inputs)
        ):
            squares.add(made)
    divisors = [equation.invars[-1] for equation in equations if risks.get(id(equation)) == "quotient"]
    while divisors:  # and all that they are made from
        if (maker := large.pop(id(divisors.pop()), None)) is not None:
            risks.update({id(maker): "overflow"} if maker.primitive.name in _GROWING else {})
            divisors += maker.invars
    return risks


def may_saturate(jaxpr: Any) -> bool:
    """Return whether the function has either part."""
    calls = (each for each in downstream(jaxpr, jaxpr.invars) if each.primitive.name == "jit")
    return bool(_risks(jaxpr, jaxpr.invars)) or any(
        may_saturate(body) for call in calls for body in inner(call)
    )


def with_flat_limits(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function(variables, operands)` with the same values, and a slope of 0 in those places."""

    def mended(variables: Any, operands: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda x: function(x, operands), return_shape=True)(variables)
        return jax.tree.unflatten(jax.tree.structure(shapes), _replay(traced, jax.tree.leaves(variables)))

    return mended


def _stopped(array: Array, where: Array) -> Array:
    return jnp.where(where, lax.stop_gradient(array), array)


def _replay(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    risks = _risks(closed.jaxpr, closed.jaxpr.invars)

    def apply(equation: Any, arrays: list[Any]) -> Sequence[Any]:
        risk, params = risks.get(id(equation)), equation.params
        if risk == "quotient":  # JAX squares the divisor, so beyond this it gives 0 at best
            arrays[-1] = _stopped(arrays[-1], abs(arrays[-1]) > jnp.finfo(arrays[-1].dtype).max ** 0.5)
        if risk in ("overflow", "norm"):
            (value,) = bind(equation, list(map(lax.stop_gradient, arrays)))  # XLA computes it once
            is_flat = value == 0 if risk == "norm" else jnp.isinf(value)
            pairs = zip(arrays, equation.invars, strict=True)
            arrays = [each if isinstance(atom, Literal) else _stopped(each, is_flat) for each, atom in pairs]
            return [_stopped(bind(equation, arrays)[0], is_flat)]
        is_call = equation.primitive.name == "jit" and not sets_sharding(params)
        if is_call and may_saturate(params["jaxpr"].jaxpr):
            return _replay(params["jaxpr"], arrays)
        return bind(equation, arrays)

    return interpret(closed, inputs, apply)
