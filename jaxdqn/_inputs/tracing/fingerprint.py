"""Hashable keys for the parts of a jaxpr that stay compiled in. Equal keys mean the same computation."""

import dataclasses
import functools
import hashlib
import os
import types
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ..._base.validation import is_traced
from ..static_tree import Static
from .jaxprs import RULES, bind, is_jaxpr, nested

_PLAIN = {int, bool, str, type(None)}
_JAX = os.path.dirname(jax.__file__) + os.sep
OWN_FOLDERS = _JAX, f"{Path(__file__).parents[2]}{os.sep}"  # of JAX and of this package

# JAX keeps the jaxpr of a jitted function, so its key is worth keeping for as long.
_known: dict[bool, Any] = {with_rules: weakref.WeakKeyDictionary() for with_rules in (False, True)}


class RuleHoldsTracerError(Exception):
    """A custom derivative closes over a traced value, so it works only within the trace that made it."""


class RuleHoldsArrayError(Exception):
    """A custom derivative closes over a NumPy array.

    A kept program would keep JAX's float32 copy of it alive, and JAX would go on using that copy after the
    user changed the array in place.
    """


class RuleNeedsContextError(Exception):
    """What a custom derivative does depends on which of its inputs move, as with Equinox's."""


def is_library(filename: str | None) -> bool:
    return bool(filename and (filename.startswith(OWN_FOLDERS) or "-packages" in filename))


def of_operation(equation: Any, with_rules: bool = True) -> Hashable:
    """Return the key of all but an equation's operands."""
    name, params = equation.primitive.name, equation.params
    if name in RULES:
        return name, _of_jaxpr(params["call_jaxpr"], False), with_rules and _of_rule(equation)
    if name == "jit":
        params = {**params, "name": None}
    return (
        equation.primitive,
        equation.ctx,
        *params,
        *[of_param(each, with_rules) for each in params.values()],
    )


def of_param(value: Any, with_rules: bool = True) -> Hashable:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, tuple | list):
        return tuple([of_param(each, with_rules) for each in value])
    if isinstance(value, dict):
        return of_param(tuple(value.items()), with_rules)
    if is_jaxpr(value):
        return _of_jaxpr(value, with_rules)
    if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
        return of_array(value)
    return _Function(value) if callable(value) else Static(value)


def of_array(value: Any) -> Hashable:
    if is_traced(value):
        raise RuleHoldsTracerError
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, of_array(jax.random.key_data(value))
    if not (isinstance(value, np.ndarray | np.generic | int | float | complex) or _is_local(value)):
        return Static(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()


def _is_local(value: Any) -> bool:
    return isinstance(value, jax.Array) and len(value.sharding.device_set) == 1


def _of_jaxpr(closed: Any, with_rules: bool) -> Hashable:
    if (known := _known[with_rules].get(closed)) is not None:
        return known
    jaxpr = getattr(closed, "jaxpr", closed)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def read(atoms: Any) -> Hashable:
        return tuple([(a.aval, of_array(a.val)) if isinstance(a, Literal) else numbers[a] for a in atoms])

    parts: list[Any] = [
        *(variable.aval for variable in inputs),
        *map(of_array, getattr(closed, "consts", ())),
    ]
    for equation in jaxpr.eqns:
        parts += of_operation(equation, with_rules), read(equation.invars)
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    key = _known[with_rules][closed] = Hashed((*parts, read(jaxpr.outvars)))
    return key


def _of_rule(equation: Any) -> Hashable:
    """A custom derivative is a Python function that JAX has yet to call, so call it and see what it does."""
    if name := _jax_own_rule(equation):
        return name
    if equation.params["symbolic_zeros"]:
        raise RuleNeedsContextError
    inputs = [atom.aval for atom in equation.invars]
    moves = [index >= equation.params["num_consts"] for index in range(len(inputs))]
    forward = equation.primitive.name == "custom_jvp_call"
    users = not is_library(equation.params["call_jaxpr"].jaxpr.debug_info.func_filename)
    return of_derivative(functools.partial(bind, equation), inputs, moves, forward, type, users)


def _jax_own_rule(equation: Any) -> str | None:
    """Name a rule of JAX's own mathematics, as in softplus. It cannot change, and tracing takes time."""
    if equation.primitive.name != "custom_jvp_call":
        return None
    body = equation.params["call_jaxpr"].jaxpr
    rule: Any = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    filename = getattr(rule, "func_filename", None) or ""
    if not filename.startswith(_JAX) or "control_flow" in filename:
        return None
    if not filename.endswith("custom_derivatives.py"):
        return str(rule.func_src_info)
    # `defjvps` hides where its rules come from. A user's rule for JAX's relu would wrap relu's own.
    named = body.debug_info.func_name in ("relu", "relu6") and body.debug_info.func_filename.startswith(_JAX)
    wraps = any(each.primitive.name in RULES for each in nested(body.eqns))
    return body.debug_info.func_name if named and not wraps else None


def of_derivative(
    function: Callable[[list[Any]], Any],
    types_: list[Any],
    moves: list[bool],
    forward: bool = False,
    refusal: Callable[[Exception], Hashable] = lambda _: object(),
    refuse_arrays: bool = True,
) -> Hashable:
    """Return the key of the derivative by the inputs that move, or `refusal(error)` if there is none."""
    moving = [index for index, flag in enumerate(moves) if flag and _is_inexact(types_[index])]

    def derivative(inputs: list[Any]) -> Any:
        def call(*moved: Any) -> list[Any]:
            given = dict(zip(moving, moved, strict=True))
            outputs = function([given.get(index, each) for index, each in enumerate(inputs)])
            return list(filter(_is_inexact, jax.tree.leaves(outputs)))

        primals = [inputs[index] for index in moving]
        if forward:
            return jax.jvp(call, primals, primals)
        outputs, pull_back = jax.vjp(call, *primals)
        return outputs, pull_back(outputs)

    try:
        traced = jax.make_jaxpr(derivative)(types_)
    except jax.errors.UnexpectedTracerError as error:
        raise RuleHoldsTracerError from error
    except Exception as error:  # a rule may raise anything
        return refusal(error)
    if refuse_arrays and any(isinstance(each, np.ndarray) for each in traced.consts):
        raise RuleHoldsArrayError
    return _of_jaxpr(traced, False)


def _is_inexact(value: Any) -> bool:
    return bool(
        jnp.issubdtype(jnp.result_type(value) if isinstance(value, int | float) else value.dtype, jnp.inexact)
    )


class Hashed:
    """A long key, hashed once."""

    __slots__ = ("_hash", "_parts")

    def __init__(self, parts: tuple[Any, ...]) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hashed) and self._hash == other._hash and self._parts == other._parts


class _Function:
    """A host callback. Each trace wraps it anew, so it is compared by what it would do if called now."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __hash__(self) -> int:
        return hash(getattr(self.function, "__qualname__", None))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Function) and _same(self.function, other.function, False, set())


def _same(a: Any, b: Any, by_contents: bool, seen: set[tuple[int, int]]) -> bool:
    """A user's list may be where a callback logs, so only a library's lists are compared `by_contents`."""
    if a is b or (id(a), id(b)) in seen:
        return True
    if type(a) is not type(b):
        return False
    if isinstance(a, types.FunctionType):
        if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
            return False
        seen, by_contents = seen | {(id(a), id(b))}, is_library(a.__code__.co_filename)
    elif isinstance(a, functools.partial):
        by_contents = False
    parts = _parts(a, by_contents), _parts(b, by_contents)
    if parts[0] is None or parts[1] is None:
        return Static(a) == Static(b)
    return len(parts[0]) == len(parts[1]) and all(
        _same(one, other, by_contents, seen) for one, other in zip(parts[0], parts[1], strict=True)
    )


def _parts(value: Any, by_contents: bool) -> Any:
    if isinstance(value, types.FunctionType):
        cells = [_contents(cell) for cell in value.__closure__ or ()]
        return value.__defaults__, *(value.__kwdefaults__ or {}).items(), *cells
    if isinstance(value, functools.partial):
        return value.func, value.args, *value.keywords.items()
    if isinstance(value, tuple) or (by_contents and isinstance(value, list)):
        return value
    if by_contents and isinstance(value, dict):
        return tuple(value.items())
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None
