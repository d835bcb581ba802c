"""Walk a jaxpr."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.sharding import Sharding

RULES = ("custom_jvp_call", "custom_vjp_call")
LAPACK = frozenset(
    ("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr")
) | {"schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}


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


def work(equations: Iterable[Any], loop_trips: float = math.inf) -> float:
    """Estimate the arithmetic of these equations, if each `while_loop` makes so many trips."""
    return sum(_work(equation, loop_trips) for equation in equations)


def _work(equation: Any, loop_trips: float) -> float:
    name, params = equation.primitive.name, equation.params
    if name == "dot_general":
        return multiplications(equation)
    if name == "conv_general_dilated":
        kernel = equation.invars[1].aval
        features = kernel.shape[params["dimension_numbers"].rhs_spec[0]]
        return float(equation.outvars[0].aval.size * kernel.size / max(features, 1))
    size = max((getattr(each.aval, "size", 1) for each in (*equation.invars, *equation.outvars)), default=0)
    if "callback" in name:  # its cost is as unknown as a loop's
        return max(size, 1) * loop_trips
    if name in LAPACK and name != "tridiagonal_solve":
        return float(size * min(equation.invars[0].aval.shape[-2:]))
    inside: float = sum(work(jaxpr.eqns, loop_trips) for jaxpr in inner(equation))
    return size + (inside and inside * (loop_trips if name == "while" else params.get("length", 1)))
