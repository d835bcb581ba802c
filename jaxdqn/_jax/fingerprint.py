"""Hashable keys for the parts of a jaxpr that stay compiled in. Equal keys mean the same computation.

A key holds only what is known to describe an operation in full: plain values, the bytes of arrays, and other
jaxprs. A Python function that JAX has yet to call could do anything. If it is a custom derivative, it is
traced, to the order that the solve can reach. Any other gets a key that equals no later one, so the solve is
compiled again. A jaxpr that JAX itself keeps, that of a jitted function, keeps its key for as long.

`order` is how many times the operations may yet be differentiated. It is `ANY_ORDER` under `jit`, where the
program runs later, and may be transformed before it does.
"""

import collections
import functools
import hashlib
import math
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._base.validation import is_traced
from .callbacks import Callback
from .compiled import Static
from .jaxprs import bind, is_jaxpr
from .modes import is_staging
from .operations import Rule, fixed_rule_of, is_jax_code, rule_of

SOLVE_ORDER = 2  # a solve takes the gradient and the Hessian
ANY_ORDER = math.inf

_PLAIN = {int, bool, str, type(None)}
_CALLS_HOST = ("pure_callback", "io_callback", "debug_callback")
# These change no value, or only repeat what the operation's jaxpr says.
_IDLE_PARAMS = {"jit": "name", "reduce": "computation", "remat2": "policy"}

_known: dict[float, Any] = collections.defaultdict(weakref.WeakKeyDictionary)  # by order, then by jaxpr


class RuleHoldsTracerError(Exception):
    """A custom derivative closes over a traced value, so it works only within the trace that made it."""


class RuleHoldsArrayError(Exception):
    """A custom derivative closes over a NumPy array.

    A kept program would keep JAX's float32 copy of it alive, and JAX would go on using that copy after the
    user changed the array in place.
    """


class RuleNeedsContextError(Exception):
    """What a custom derivative does depends on which of its inputs move, as with Equinox's."""


def differentiations(inputs: Any) -> float:
    """Return how many times a solve with these inputs is being differentiated, or under `jit` `ANY_ORDER`."""
    if is_staging():
        return ANY_ORDER
    counts = [0]

    def counting(count: int) -> Callable[[Any], Any]:
        def rule(primals: Any, tangents: Any) -> Any:
            counts.append(count)
            return counting(count + 1)(*primals), tangents[0]

        identity: Any = jax.custom_jvp(lambda leaves: leaves)
        identity.defjvp(rule)
        return identity

    if traced := [leaf for leaf in jax.tree.leaves(inputs) if is_traced(leaf) and _is_inexact(leaf)]:
        counting(1)(traced)
    return max(counts)


def of_operation(equation: Any, order: float) -> Hashable:
    """Return the key of all but an equation's operands."""
    name, params = equation.primitive.name, equation.params
    if rule := rule_of(equation):
        return rule.forward, _of_jaxpr(rule.body, 0), _of_rule(equation, rule, order)
    if name in _IDLE_PARAMS:
        params = {**params, _IDLE_PARAMS[name]: None}
    if name in _CALLS_HOST and order != ANY_ORDER:
        params = {**params, "callback": Callback(params["callback"])}
    return equation.primitive, equation.ctx, *params, *[of_param(each, order) for each in params.values()]


def of_param(value: Any, order: float) -> Hashable:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, tuple | list) and not is_generator(value):
        return tuple([of_param(each, order) for each in value])
    if isinstance(value, dict):
        return of_param(tuple(value.items()), order)
    if is_jaxpr(value):
        return _of_jaxpr(value, order)
    if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
        return of_array(value)
    return Static(value) if is_constant(value) else object()


def is_constant(value: Any) -> bool:
    """Whether a parameter is neither code nor mutable. JAX itself compares such ones by `==`."""
    if callable(value) and not isinstance(value, type | jax.sharding.Mesh):
        return False
    try:
        hash(value)
    except TypeError:
        return False
    return True


def is_generator(value: Any) -> bool:
    """Whether a parameter is a kind of random generator, which JAX keeps as a tuple of fixed functions."""
    return type(value).__name__ == "PRNGImpl"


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


def _of_jaxpr(closed: Any, order: float) -> Hashable:
    if (known := _known[order].get(closed)) is not None:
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
        parts += of_operation(equation, order), read(equation.invars)
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    key = _known[order][closed] = Hashed((*parts, read(jaxpr.outvars)))
    return key


def _of_rule(equation: Any, rule: Rule, order: float) -> Hashable:
    """Return the key of what a custom derivative does now."""
    # The last order is the Hessian's, which takes differences where it would meet a `custom_vjp`.
    if order < (1 if rule.forward else 2):
        return None
    if rule.forward and (fixed := fixed_rule_of(equation)):  # tracing it would take milliseconds
        return fixed
    if rule.needs_context:
        raise RuleNeedsContextError
    inputs = [atom.aval for atom in equation.invars]
    moves = [index >= equation.params["num_consts"] for index in range(len(inputs))]
    function = functools.partial(bind, equation)
    return of_derivative(function, inputs, moves, order, rule.forward, not is_jax_code(rule.body))


def of_derivative(
    function: Callable[[list[Any]], Any],
    types: list[Any],
    moves: list[bool],
    order: float,
    forward: bool = False,
    refuse_arrays: bool = True,
    is_optional: bool = False,
) -> Hashable:
    """Return the key of the derivative by the inputs that move.

    If the derivative `is_optional`, the solve does without it where JAX has no rule, so that gets a key too.
    """
    moving = [index for index, flag in enumerate(moves) if flag and _is_inexact(types[index])]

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
        traced = jax.make_jaxpr(derivative)(types)
    except jax.errors.UnexpectedTracerError as error:
        raise RuleHoldsTracerError from error
    except Exception:  # a rule may raise anything
        return None if is_optional else object()
    if refuse_arrays and any(isinstance(each, np.ndarray) for each in traced.consts):
        raise RuleHoldsArrayError
    if order == ANY_ORDER:
        return _of_jaxpr(traced, 0), object()
    try:
        return _of_jaxpr(traced, order - 1)
    except RuleNeedsContextError:  # a rule within the rule, so its context is this whole derivative
        further = of_derivative(
            derivative, types, moves, order - 1, True, refuse_arrays, order == SOLVE_ORDER
        )
        return _of_jaxpr(traced, 0), further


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
