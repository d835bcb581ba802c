"""Mend the derivatives that JAX makes NaN where a zero in the data meets a power, a root or a logarithm.

In (k·t)^c, a row with t = 0 does not depend on k. The chain rule still multiplies that 0 by the power's
infinite slope, and the NaN spoils the whole gradient or Hessian. Zero doses, ages and times are common.

So the objective's operations are replayed, to find the *fixed* entries of each array: those that the data
keep from depending on x. Where an operation is singular at a fixed entry, no derivative passes through it.
No value changes. An entry that does depend on x keeps its infinite slope, and an objective without such an
operation is compiled as it was written.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from .jaxprs import bind, interpret, nested, sets_sharding

_SINGULAR_AT_ZERO = frozenset(("pow", "sqrt", "cbrt", "rsqrt", "log"))
_SMOOTH = frozenset(
    ("abs", "atan", "erf", "erfc", "exp", "exp2", "expm1", "integer_pow", "log1p", "logistic", "square")
) | {"cos", "sin", "sinh", "tan", "tanh"}
_LINEAR = frozenset(("add", "convert_element_type", "copy", "max", "min", "neg", "sub"))
_REARRANGING = frozenset(("broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose"))
_ELEMENTWISE = _SINGULAR_AT_ZERO | _SMOOTH | _LINEAR | {"mul", "div"}


class _Value(NamedTuple):
    array: Any
    varies: bool  # with x
    fixed: Callable[[], Array] | None = None  # returns which entries do not. Few are needed, so it is lazy
    may_be_infinite: bool = False  # in a fixed entry

    @property
    def has_fixed_entries(self) -> bool:
        return self.fixed is not None or not self.varies

    @property
    def is_partly_data(self) -> bool:
        """Whether some rows may be zeros of the data. A scalar is a coefficient, and is the same in all."""
        return self.fixed is not None or (not self.varies and jnp.ndim(self.array) > 0)

    def fixed_entries(self) -> Any:
        return not self.varies if self.fixed is None else self.fixed()


def has_singular_operation(equations: Sequence[Any]) -> bool:
    return any(equation.primitive.name in _SINGULAR_AT_ZERO for equation in nested(equations))


def with_finite_derivatives(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function(variables, operands)` with the same values, and no 0·∞ from zeros in its data."""

    def mended(variables: Any, operands: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda x: function(x, operands), return_shape=True)(variables)
        outputs = _replay(traced, [_Value(leaf, True) for leaf in jax.tree.leaves(variables)])
        return jax.tree.unflatten(jax.tree.structure(shapes), [output.array for output in outputs])

    return mended


def _replay(closed: Any, inputs: list[_Value]) -> list[_Value]:
    bases = {id(each.invars[0]) for each in closed.jaxpr.eqns if _is_singular_at_zero(each)}

    def apply(equation: Any, operands: list[_Value]) -> list[_Value]:
        name, varies = equation.primitive.name, any(operand.varies for operand in operands)
        is_call = name == "jit" and not sets_sharding(equation.params)
        if is_call and (any(each.may_be_infinite for each in operands) or has_singular_operation([equation])):
            return _replay(equation.params["jaxpr"], operands)
        if varies and name in _ELEMENTWISE and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
            return [_elementwise(equation, operands, id(equation.outvars[0]) in bases)]
        arrays = bind(equation, [operand.array for operand in operands])
        if name in _REARRANGING and len(operands) == 1 and operands[0].fixed is not None:
            return [_rearranged(equation, operands[0], arrays[0])]
        infinite = not varies and (name == "log" or any(each.may_be_infinite for each in operands))
        return [_Value(array, varies, None, infinite) for array in arrays]

    return interpret(closed, inputs, apply, lambda array: _Value(array, False))


def _is_singular_at_zero(equation: Any) -> bool:
    exponent = equation.invars[-1] if equation.primitive.name == "pow" else None
    is_polynomial = isinstance(exponent, Literal) and not jnp.ndim(exponent.val) and exponent.val in (2, 3, 4)
    return equation.primitive.name in _SINGULAR_AT_ZERO and not is_polynomial


def _rearranged(equation: Any, operand: _Value, array: Array) -> _Value:
    return operand._replace(array=array, fixed=lambda: bind(equation, [operand.fixed_entries()])[0])


def _elementwise(equation: Any, operands: list[_Value], is_base: bool) -> _Value:
    """Apply an operation, and block its derivative at the fixed entries where it is singular.

    `is_base` says whether the result goes straight into a power or a logarithm.
    """
    name = equation.primitive.name
    shape = equation.outvars[0].aval.shape
    arrays = [*(o.array for o in operands)]
    rules = _fixing_rules(name, operands, is_base)
    if not rules:
        return _Value(bind(equation, arrays)[0], True)

    @functools.cache
    def fixed() -> Array:
        return jnp.broadcast_to(functools.reduce(jnp.logical_or, (rule() for rule in rules)), shape)

    singular = _is_singular_at_zero(equation)
    infinite = any(operand.may_be_infinite for operand in operands) or (name == "div" and is_base)
    if name in _LINEAR or not (singular or infinite):
        return _Value(bind(equation, arrays)[0], True, fixed, infinite)

    value = bind(equation, list(map(lax.stop_gradient, arrays)))[0]  # XLA computes it once
    extreme = ~jnp.isfinite(value) | (singular & (arrays[0] == 0))
    blocked = fixed() & functools.reduce(jnp.logical_or, map(jnp.isinf, arrays), extreme)
    # Reverse mode makes its NaN on the way to the operands, and forward mode on the way to the result.
    arrays = [
        jnp.where(blocked, lax.stop_gradient(each.array), each.array) if each.varies else each.array
        for each in operands
    ]
    result = jnp.where(blocked, value, bind(equation, arrays)[0])
    return _Value(result, True, fixed, infinite or name in ("log", "rsqrt"))


def _fixing_rules(name: str, operands: list[_Value], is_base: bool) -> list[Callable[[], Any]]:
    """Return a function for each way in which an entry of the result can be fixed."""

    def where(operand: _Value, test: Callable[[Any], Any]) -> Callable[[], Any]:
        return lambda: operand.fixed_entries() & test(operand.array)

    def absorbs(array: Any) -> Any:
        return (array == 0) | jnp.isinf(array)

    first, last = operands[0], operands[-1]
    rules: list[Callable[[], Any]] = []
    if all(operand.has_fixed_entries for operand in operands):
        rules.append(lambda: first.fixed_entries() & last.fixed_entries())
    if name in ("mul", "div", "pow"):
        absorbing = operands if name == "mul" or (name == "div" and is_base) else [first]
        # JAX's own rule serves for data to the power of a variable.
        rules += [
            where(operand, absorbs)
            for operand in absorbing
            if operand.is_partly_data and (operand.varies or name != "pow")
        ]
    elif name in ("add", "sub"):
        rules += [where(operand, jnp.isinf) for operand in operands if operand.may_be_infinite]
    elif name in ("max", "min"):
        wins = jnp.greater if name == "max" else jnp.less
        pairs = ((first, last), (last, first))
        rules += [functools.partial(wins, one.array, other.array) for one, other in pairs if not one.varies]
    return rules
