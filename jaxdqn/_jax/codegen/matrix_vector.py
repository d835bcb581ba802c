"""Keep a CPU's products of a matrix and a vector fast.

A CPU never rounds a product's operands, so the highest precision that a solve asks for should change nothing
there. But since jax 0.12.2 it makes XLA sum each row in one scalar loop, which is several times slower and
gathers more rounding error. So a program for a CPU drops that request.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
from jax import lax

from .. import release
from ..jaxprs import is_ever_wide, is_jaxpr
from . import xla
from .graph import cpu_branch


def _is_slowed(equation: Any) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    has_vector = any(  # or a batch of vectors
        each.aval.size == math.prod(each.aval.shape[axis] for axis in (*contracted, *batched))
        for each, contracted, batched in zip(
            equation.invars, *equation.params["dimension_numbers"], strict=True
        )
    )
    return has_vector and equation.params["precision"] == (lax.Precision.HIGHEST,) * 2


def _are_same(new: Any, old: Any) -> bool:
    return all(one is other for one, other in zip(new, old, strict=True))


def with_fast_products(closed: Any) -> Any:
    """Return a jaxpr with the default precision for each such product, or the same one if it has none."""
    if not (xla.SLOWS_PRECISE_PRODUCTS and release.is_tested()):
        return closed
    return _fast_parameter(closed, {})


def _fast_parameter(value: Any, done: dict[int, Any]) -> Any:
    """Rewrite any jaxprs in it. `done` holds the earlier ones, so one called twice is still lowered once."""
    if type(value) is tuple:
        items = tuple(_fast_parameter(item, done) for item in value)
        return value if _are_same(items, value) else items
    if not is_jaxpr(value):
        return value
    if id(value) not in done:
        equations = [_fast_equation(equation, done) for equation in value.eqns]
        done[id(value)] = value if _are_same(equations, value.eqns) else value.replace(eqns=equations)
    return done[id(value)]


def _fast_equation(equation: Any, done: dict[int, Any]) -> Any:
    if _is_slowed(equation):
        return equation.replace(params={**equation.params, "precision": None})
    if (index := cpu_branch(equation)) is not None:
        branches = list(equation.params["branches"])
        branches[index] = _fast_parameter(old := branches[index], done)
        params = {**equation.params, "branches": tuple(branches)}
        return equation if branches[index] is old else equation.replace(params=params)
    params = {name: _fast_parameter(value, done) for name, value in equation.params.items()}
    is_same = _are_same(params.values(), equation.params.values())
    return equation if is_same else equation.replace(params=params)


def traced_for_cpu(jitted: Any, types: Sequence[Any]) -> Any:
    """Trace a jitted function that will only run on a CPU."""
    traced = jitted.trace(*types)
    fast = with_fast_products(traced.jaxpr)
    if fast is traced.jaxpr or is_ever_wide(fast):
        return traced
    structure = jax.tree.structure(traced.out_info)

    def evaluate(*inputs: Any) -> Any:
        outputs = jax.core.eval_jaxpr(fast.jaxpr, fast.consts, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(structure, outputs)

    inputs = enumerate(traced.args_info[0])
    donated = [index for index, tree in inputs if any(leaf.donated for leaf in jax.tree.leaves(tree))]
    return jax.jit(evaluate, donate_argnums=donated).trace(*types)
