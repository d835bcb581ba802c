"""A traced function as a flat list of operations, with its calls inlined and its dead code removed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal

from ..control_flow import Body, nest_of
from ..jaxprs import bind, sets_sharding
from ..operations import rule_of

OBJECTIVE = "jaxdqn_objective"  # the name of the call that holds the user's function


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


ELEMENTWISE = _names(
    """abs add add_any and atan2 bitcast_convert_type ceil clamp convert_element_type copy cos div eq erf exp
    exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pow pvary rem round rsqrt select_n shift_left shift_right_logical sign sin sqrt
    square sub tan tanh xor"""
)
REDUCTIONS = _names("reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum")
REARRANGEMENTS = _names(
    """broadcast_in_dim concatenate dynamic_slice dynamic_update_slice iota pad reshape rev slice split
    squeeze stack transpose unstack"""
)
_CHEAP = _names("add broadcast_in_dim convert_element_type eq iota mul neg reshape")

# For an equation, the jaxpr to put in its place and how many of its operands that leaves out; or None.
Replacement = Callable[[Any], tuple[Any, int] | None]


@dataclass(eq=False)
class Value:
    aval: Any
    constant: Any = None  # or the cheap operation that makes it from constants, anew wherever it is used

    @property
    def is_literal(self) -> bool:
        return self.constant is not None and not isinstance(self.constant, jax.core.Tracer)


class Graph(NamedTuple):
    inputs: list[Value]
    operations: list["Operation"]
    outputs: list[Value]


@dataclass(eq=False)
class Operation:
    equation: Any
    inputs: list[Value]
    outputs: list[Value]
    bodies: list[Graph]  # of a loop or a branch

    @property
    def name(self) -> str:
        return str(self.equation.primitive.name)

    def apply(self, inputs: Sequence[Any], bodies: Sequence[Body] = ()) -> Sequence[Any]:
        """Trace the operation again, with these functions for its bodies."""
        nest = nest_of(self.equation, drop_rules=False) if bodies else None
        return bind(self.equation, inputs) if nest is None else nest.run(*nest.settings, bodies, inputs)


class Values(dict[Value, Any]):
    """What a graph's values hold as it is traced again."""

    def __init__(self, graph: Graph, inputs: Sequence[Any]) -> None:
        self.store(graph.inputs, inputs)

    def __missing__(self, value: Value) -> Any:
        if not isinstance(value.constant, Operation):
            return value.constant
        (self[value],) = value.constant.apply(self.read(value.constant.inputs))
        return self[value]

    def read(self, values: Sequence[Value]) -> list[Any]:
        return [self[value] for value in values]

    def store(self, values: Sequence[Value], arrays: Sequence[Any]) -> None:
        self.update(zip(values, arrays, strict=True))


def cpu_branch(equation: Any) -> int | None:
    """Return which branch of a `lax.platform_dependent` a CPU takes, or None for any other operation."""
    platforms = enumerate(equation.params.get("branches_platforms") or ())
    return next((index for index, names in platforms if names is None or "cpu" in names), None)


def called(equation: Any) -> Any:
    """Return the jaxpr of a plain call, else None. A solve is never differentiated, so rules can go."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return None if sets_sharding(params) else params["jaxpr"]
    return rule.body if (rule := rule_of(equation)) else None


def graph_of(closed: Any, replacement: Replacement) -> Graph:
    inputs, operations = [Value(variable.aval) for variable in closed.jaxpr.invars], list[Operation]()
    outputs = _inline(closed, inputs, replacement, operations)
    return Graph(inputs, _live(operations, outputs), outputs)


def _inline(
    closed: Any, inputs: Sequence[Value], replacement: Replacement, operations: list[Operation]
) -> list[Value]:
    """Append a jaxpr's operations, and return its outputs."""
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, constant in zip(jaxpr.constvars, closed.consts, strict=True):
        values[variable] = Value(variable.aval, constant)

    def read(atom: Any) -> Value:
        return Value(atom.aval, atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        results = [Value(variable.aval) for variable in equation.outvars]
        if name == "stop_gradient":  # or data would pass through a kernel, and no longer be seen as constant
            results = operands
        elif inner := replacement(equation):
            results = _inline(inner[0], operands[inner[1] :], replacement, operations)
        elif name in _CHEAP and all(each.is_literal for each in operands):
            results[0].constant = Operation(equation, operands, [], [])
        else:
            nest = nest_of(equation, drop_rules=False) if name in ("while", "cond") else None
            bodies = [graph_of(body, replacement) for body in nest.jaxprs] if nest else []
            operations.append(Operation(equation, operands, results, bodies))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _live(operations: list[Operation], outputs: list[Value]) -> list[Operation]:
    needed, live = set(outputs), []
    for operation in reversed(operations):
        if operation.equation.effects or not needed.isdisjoint(operation.outputs):
            needed.update(operation.inputs)
            live.append(operation)
    return live[::-1]
