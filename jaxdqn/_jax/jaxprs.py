"""Walk a jaxpr."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jax.sharding import Sharding

from . import release
from .operations import multiplications, rule_of

LOOP_TRIPS = 30  # a guess for a `while_loop`, such as an ODE solver's
PRODUCTS = ("dot_general", "conv_general_dilated")
LAPACK = frozenset(
    ("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr")
) | {"schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
_SPECIAL_FUNCTIONS = frozenset(("digamma", "igamma", "igammac", "lgamma", "polygamma", "zeta"))
_SPECIAL_LENGTH = 200  # operations, into which XLA expands such a function and its derivatives


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def sets_sharding(params: dict[str, Any]) -> bool:
    """Whether a `jit` with these parameters says where an input or output lies."""
    return any(isinstance(each, Sharding) for each in (*params["in_shardings"], *params["out_shardings"]))


def bind(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    """Apply an equation's operation to these inputs, as if from the line that it was traced from."""
    from jax.extend import source_info_util  # here, so that a release without it can still import the package

    primitive, source = equation.primitive, equation.source_info
    names = source_info_util.current_name_stack() + source.name_stack
    with source_info_util.user_context(source.traceback, name_stack=names), equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def interpret(
    closed: Any,
    inputs: Sequence[Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]],
    of_constant: Callable[[Any], Any] = lambda array: array,
) -> list[Any]:
    """Run a closed jaxpr, with `apply(equation, operands)` in place of each operation.

    If the values are not plain arrays, `of_constant` must make one from a constant.
    """
    jaxpr = closed.jaxpr
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*map(of_constant, closed.consts), *inputs], strict=True)
    )

    def read(atom: Any) -> Any:
        return of_constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        outputs = apply(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def name_of(equation: Any) -> str:
    """Return the operation's name. A custom derivative has the same one, in whichever form JAX records it."""
    name: str = equation.primitive.name
    if name != "call_hi_primitive":
        return name
    if not release.is_tested():  # it may be a `custom_vjp`, which allows the least
        return "custom_vjp_call"
    rule = rule_of(equation)
    return name if rule is None else "custom_jvp_call" if rule.forward else "custom_vjp_call"


def inner(equation: Any) -> Iterator[Any]:
    """Yield the jaxprs that an operation holds."""
    if equation.primitive.name == "call_hi_primitive" and release.is_tested() and (rule := rule_of(equation)):
        yield rule.body.jaxpr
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


def upstream(jaxpr: Any, outputs: Sequence[Any]) -> set[int]:
    """Return the identities of the equations that these outputs depend on."""
    needed, found = set(map(id, outputs)), set()
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            found.add(id(equation))
    return found


def downstream(jaxpr: Any, inputs: Sequence[Any], barriers: Sequence[str] = ()) -> Iterator[Any]:
    """Yield the equations that depend on these inputs, other than through the named operations."""
    reached = set(map(id, inputs))
    for equation in jaxpr.eqns:
        if equation.primitive.name not in barriers and not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
            yield equation


def has_refs(jaxpr: Any) -> bool:
    """Whether any operation reads a mutable array."""
    return any(equation.primitive.name in ("get", "swap", "freeze") for equation in nested(jaxpr.eqns))


def is_wide(dtype: Any) -> bool:
    """Whether JAX would now narrow this type, as it does float64 unless `jax_enable_x64` is on."""
    return isinstance(dtype, np.dtype) and jax.dtypes.canonicalize_dtype(dtype) != dtype


def wide_types(wanted: bool) -> Any:
    """Return a context in which, if wanted, wide types survive being replayed, mapped or differentiated."""
    return jax.enable_x64(True) if wanted else contextlib.nullcontext()


def is_ever_wide(jaxpr: Any) -> bool:
    """Whether any operation has wide values, as under a `jax.enable_x64` within the objective."""
    types = {
        getattr(each.aval, "dtype", None) for equation in nested(jaxpr.eqns) for each in equation.outvars
    }
    return any(map(is_wide, types))


def largest_array(equations: Iterable[Any]) -> int:
    """Return the bytes of the largest value that these equations compute."""
    made = (variable.aval for equation in equations for variable in equation.outvars)
    return max((aval.size * aval.dtype.itemsize for aval in made if hasattr(aval, "dtype")), default=0)


def length(equations: Iterable[Any]) -> int:
    """Estimate how many operations XLA must compile for these equations."""
    names = (equation.primitive.name for equation in nested(equations))
    return sum(_SPECIAL_LENGTH if name in _SPECIAL_FUNCTIONS else 1 for name in names)


def work(equations: Iterable[Any], loop_trips: float = math.inf) -> float:
    """Estimate the arithmetic of these equations, if each `while_loop` makes so many trips."""
    return sum(_work(equation, loop_trips) for equation in equations)


def _work(equation: Any, loop_trips: float) -> float:
    name, params = equation.primitive.name, equation.params
    sizes = [getattr(each.aval, "size", 1) for each in (*equation.invars, *equation.outvars)]
    if name in PRODUCTS:  # for two plain matrices, both forms give the same count
        return multiplications(equation) if release.is_tested() else math.sqrt(math.prod(sizes))
    size = max(sizes, default=0)
    if "callback" in name:  # its cost is as unknown as a loop's
        return max(size, 1) * loop_trips
    if name in LAPACK and name != "tridiagonal_solve":
        return float(size * min(equation.invars[0].aval.shape[-2:]))
    inside: float = sum(work(jaxpr.eqns, loop_trips) for jaxpr in inner(equation))
    return size + (inside and inside * (loop_trips if name == "while" else params.get("length", 1)))
