"""A traced function as a cache key, on a release of JAX whose insides we do not know.

The key is the lowered text of the function, its gradient and their derivative, which is all that XLA would
see of them. It takes longer to make than a `Program`'s, and it changes with any number that the function
closes over. Where the text cannot show everything, the key equals no other, and the solve is compiled again.
"""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .constants import Constants, Rules, as_argument
from .fingerprint import SOLVE_ORDER, RuleHoldsArrayError, RuleHoldsTracerError, is_constant, is_generator
from .jaxprs import is_ever_wide, is_jaxpr, nested, wide_types

_SHOWN_BY_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


class PlainProgram:
    """It is called as a `Program` is. The arrays that the function closes over are its constants."""

    def __init__(self, traced: Any, structure: Any) -> None:
        self._traced, self._structure = traced, structure
        self.key: Hashable = object()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PlainProgram) and (self.key, self._structure) == (
            other.key,
            other._structure,
        )

    def __call__(self, constants: Constants, *inputs: Any) -> Any:
        traced, leaves = self._traced, jax.tree.leaves((constants, inputs))
        return self._structure.unflatten(jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *leaves))


def lift(
    traced: Any, structure: Any, variables: int, rules: Rules, any_slice: bool = False
) -> tuple[PlainProgram, Constants]:
    """Split a closed jaxpr, as `program.lift` does."""
    arrays = list(map(as_argument, traced.consts))
    types = list(map(jax.typeof, arrays)), [variable.aval for variable in traced.jaxpr.invars]
    opened = jax.make_jaxpr(lambda arrays, inputs: jax.core.eval_jaxpr(traced.jaxpr, arrays, *inputs))(*types)
    program = PlainProgram(opened, structure)

    def evaluate(arrays: list[Any], inputs: list[Any]) -> Any:
        def run(x: list[Any]) -> Any:
            return program(Constants({}, arrays), x, inputs[variables:])

        outputs, given = run(inputs[:variables])
        return outputs, jax.grad(lambda x: run(x)[0].value)(inputs[:variables]) if given is None else given

    def with_curvature(arrays: list[Any], inputs: list[Any]) -> Any:
        x = inputs[:variables]
        return jax.jvp(lambda x: evaluate(arrays, [*x, *inputs[variables:]])[1], [x], [x])

    if rules.dropped or rules.order:
        functions = [evaluate] if rules.dropped else [evaluate, with_curvature]
        with wide_types(is_ever_wide(traced)):
            keys = [_of_lowered(function, types, rules.order) for function in functions]
        # Without a Hessian the solve takes differences, but without a gradient nothing is known.
        program.key = object() if keys[0] is None else tuple(keys)
    return program, Constants({}, arrays)


def _of_lowered(function: Any, types: Any, order: float) -> Hashable:
    """Return a digest of the function's text, or None if JAX has no rule for it."""
    try:
        traced = jax.jit(function, keep_unused=True).trace(*types)
    except jax.errors.UnexpectedTracerError as error:
        raise RuleHoldsTracerError from error
    except Exception:  # a rule may raise anything
        return None
    if any(isinstance(each, np.ndarray) for each in traced.jaxpr.consts):
        raise RuleHoldsArrayError
    equations = list(nested(traced.jaxpr.eqns))
    if any(equation.primitive.name == "custom_lin" for equation in equations):
        return None  # forward mode through a `custom_vjp`, which fails only when it is lowered
    if order > SOLVE_ORDER or traced.jaxpr.consts or not all(map(_shows_in_text, equations)):
        return object()
    try:
        digest = hashlib.blake2b(traced.lower().as_text().encode())
    except Exception:  # as within a `shard_map`, which is lowered only as a whole
        return object()
    for equation in equations:  # JAX may pass these arrays to the program, and leave them out of its text
        for atom in equation.invars:
            if isinstance(atom, Literal) and np.ndim(atom.val):
                digest.update(np.asarray(atom.val).tobytes())
    return digest.digest()


def _shows_in_text(equation: Any) -> bool:
    """Whether the operation holds no Python function, such as a callback or a rule for `vmap`."""
    params = jax.tree.leaves(list(equation.params.values()), is_leaf=is_generator)
    return equation.primitive.name in _SHOWN_BY_DERIVATIVES or all(
        is_jaxpr(each) or is_constant(each) for each in params
    )
