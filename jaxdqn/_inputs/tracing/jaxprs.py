"""Walk a jaxpr."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.sharding import Sharding

RULES = ("custom_jvp_call", "custom_vjp_call")


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def sets_sharding(params: dict[str, Any]) -> bool:
    """Whether a `jit` with these parameters says where an input or output lies."""
    return any(isinstance(each, Sharding) for each in (*params["in_shardings"], *params["out_shardings"]))


def bind(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    """Apply an equation's operation to these inputs, as if from the line that it was traced from."""
    primitive, source = equation.primitive, equation.source_info
    names = source_info_util.current_name_stack() + source.name_stack
    with source_info_util.user_context(source.traceback, name_stack=names), equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def inner(equation: Any) -> Iterator[Any]:
    for param in equation.params.values():
        for each in param if isinstance(param, tuple | list) else (param,):
            if is_jaxpr(each):
                yield getattr(each, "jaxpr", each)


def nested(equations: Iterable[Any]) -> Iterator[Any]:
    """Yield these equations, and all those inside them."""
    for equation in equations:
        yield equation
        for jaxpr in inner(equation):
            yield from nested(jaxpr.eqns)


def downstream(jaxpr: Any, inputs: Sequence[Any], barriers: Sequence[str] = ()) -> Iterator[Any]:
    """Yield the equations that depend on these inputs, other than through the named operations."""
    reached = set(map(id, inputs))
    for equation in jaxpr.eqns:
        if equation.primitive.name not in barriers and not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
            yield equation


def largest_array(equations: Iterable[Any]) -> int:
    """Return the bytes of the largest value that these equations compute."""
    made = (variable.aval for equation in equations for variable in equation.outvars)
    return max((aval.size * aval.dtype.itemsize for aval in made if hasattr(aval, "dtype")), default=0)


def multiplications(equation: Any) -> int:
    """Count those of a `dot_general`."""
    (contracted, _), _ = equation.params["dimension_numbers"]
    shape = equation.invars[0].aval.shape
    return int(equation.outvars[0].aval.size * math.prod(shape[axis] for axis in contracted))


def work(equations: Iterable[Any]) -> float:
    """Estimate the arithmetic of these equations; ∞ if it has no known bound."""
    return sum(map(_work, equations))


def _work(equation: Any) -> float:
    name = equation.primitive.name
    if name == "dot_general":
        return multiplications(equation)
    if name == "while" or "callback" in name:
        return math.inf
    inside: float = sum(work(jaxpr.eqns) for jaxpr in inner(equation)) * equation.params.get("length", 1)
    sizes = (getattr(variable.aval, "size", 1) for variable in (*equation.invars, *equation.outvars))
    return inside + max(sizes, default=0)
