"""Keep a CPU's products of a matrix and a vector fast.

A CPU never rounds a product's operands, so the highest precision that a solve asks for should change nothing
there. But since jax 0.12.2 it makes XLA sum each row in one scalar loop, which takes five times as long and
gathers five times the rounding error. So the CPU's form of a solve drops that request.
"""

import functools
from collections.abc import Sequence
from typing import Any

from jax import lax

from ..jaxprs import nested
from . import xla
from .graph import Graph, Replacement, Values, graph_of


def _is_slowed(equation: Any) -> bool:
    if not xla.SLOWS_PRECISE_PRODUCTS or equation.primitive.name != "dot_general":
        return False
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    has_vector = any(each.aval.ndim == len(contracted) for each in equation.invars) and not batched
    return has_vector and equation.params["precision"] == (lax.Precision.HIGHEST,) * 2


def has_slowed_product(closed: Any) -> bool:
    return any(map(_is_slowed, nested(closed.eqns)))


def fast_graph_of(closed: Any, replacement: Replacement) -> Graph:
    """Return a jaxpr's graph, with the default precision for each such product."""

    def mended(graph: Graph) -> Graph:
        for operation in graph.operations:
            if _is_slowed(equation := operation.equation):
                operation.equation = equation.replace(params={**equation.params, "precision": None})
            operation.bodies = list(map(mended, operation.bodies))
        return graph

    return mended(graph_of(closed, replacement))


def evaluate(graph: Graph, inputs: Sequence[Any]) -> list[Any]:
    """Trace a graph again as it is, for XLA to make its own kernels."""
    values = Values(graph, inputs)
    for operation in graph.operations:
        bodies = [functools.partial(evaluate, body) for body in operation.bodies]
        values.store(operation.outputs, operation.apply(values.read(operation.inputs), bodies))
    return values.read(graph.outputs)
