"""On a CPU, compile each run of small operations, with its loops, as one kernel.

Left to itself XLA makes a kernel for every value that a loop carries, and repeats in each the logic that
they share. A solver has dozens of such values, so that takes most of the time to compile and to run.
"""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from ..operations import multiplications
from ..precision import is_plain_product
from . import matrix_vector, sums, xla
from .graph import (
    ELEMENTWISE,
    OBJECTIVE,
    REARRANGEMENTS,
    REDUCTIONS,
    Graph,
    Operation,
    Value,
    Values,
    called,
    cpu_branch,
    graph_of,
)

_LARGEST_ARRAY = 2**18  # entries. Beyond this, XLA's threads gain more than a kernel saves
_MOST_MULTIPLICATIONS = 2**14  # in a product of matrices, which a library does faster
_LONGEST_LOOP = 1500  # operations
_LONGEST_RUN = 400  # LLVM's time grows faster than this, and XLA compiles separate kernels in parallel
_LONGEST_OBJECTIVE = 500
_FEWEST_OPERATIONS = 4
_MOST_REPEATED = 6  # operations, for a value that has several users
_TYPES = frozenset(map(jnp.dtype, ("bool", "int32", "int64", "uint32", "float32", "float64")))
_FACTORISATIONS = frozenset(("cholesky", "eigh", "qr", "svd", "triangular_solve"))
_FREE = frozenset(("broadcast_in_dim", "convert_element_type", "iota", "reshape", "slice", "squeeze"))
_NEVER_REPEATED = REDUCTIONS | {"cond", "div", "dot_general", "exp", "log", "rsqrt", "sqrt", "while"}


def evaluate(traced: Any, inputs: Sequence[Any]) -> list[Any]:
    """Apply a jaxpr to these inputs."""
    return _in_runs(graph_of(matrix_vector.with_fast_products(traced), _replacement), inputs)


def _replacement(equation: Any) -> tuple[Any, int] | None:
    params = equation.params
    if (chosen := cpu_branch(equation)) is not None:
        return params["branches"][chosen], 1
    if equation.primitive.name == "custom_vmap_call":  # this code never meets `vmap`
        return params["call"], 0
    body = called(equation)
    if body is None or (params.get("name") == OBJECTIVE and not holds(body)):  # it is then left to XLA
        return None
    return body, 0


def holds(objective: Any) -> bool:
    """Whether a kernel can take in all of an objective's jaxpr."""
    if not xla.makes_kernels() or len(objective.eqns) > 2 * _LONGEST_OBJECTIVE:
        return False
    operations = graph_of(objective, _replacement).operations
    return all(map(_fits, operations)) and _count(operations) <= _LONGEST_OBJECTIVE


def _count(operations: Sequence[Operation]) -> int:
    return sum(1 + sum(_count(body.operations) for body in each.bodies) for each in operations)


def _fits(operation: Operation) -> bool:
    """Whether a kernel can and should hold the operation."""
    name, avals = operation.name, [value.aval for value in (*operation.inputs, *operation.outputs)]
    if operation.equation.effects or any(getattr(aval, "dtype", None) not in _TYPES for aval in avals):
        return False
    is_offloaded = getattr(operation.equation.ctx, "compute_type", None)
    if is_offloaded or not all(0 < aval.size <= _LARGEST_ARRAY for aval in avals):
        return False
    if operation.bodies:
        inner = [each for body in operation.bodies for each in body.operations]
        return _count(inner) < _LONGEST_LOOP and all(map(_fits, inner))
    has_one_type = len({aval.dtype for aval in avals}) == 1
    if name == "dot_general":
        is_small = multiplications(operation.equation) <= _MOST_MULTIPLICATIONS
        is_plain = is_plain_product(operation.equation) and has_one_type and avals[0].dtype.kind == "f"
        return is_plain and (is_small or sums.is_matrix_times_vector(operation))
    if sums.is_rewritten(operation):
        return sums.kind_of(operation) is not None and has_one_type
    return name in ELEMENTWISE or name in REARRANGEMENTS or name == "gather" or name in REDUCTIONS


def _runs(operations: Sequence[Operation]) -> list[tuple[bool, list[Operation]]]:
    """Gather the operations that fit into as few runs as may be. The others keep their order.

    Each comes as late as it can, beside its first user. Stages count from the end, and the even ones fit.
    """
    stages: dict[int, list[Operation]] = collections.defaultdict(list)
    needed_by: dict[Value, int] = collections.defaultdict(int)
    last_unfit = 1
    for operation in reversed(operations):
        stage = max((needed_by[value] for value in operation.outputs), default=0)
        if _fits(operation):
            stage += stage % 2
        else:
            stage = last_unfit = max(stage | 1, last_unfit)
        stages[stage].append(operation)
        needed_by.update({value: max(needed_by[value], stage) for value in operation.inputs})
    return [(stage % 2 == 0, run) for stage in sorted(stages)[::-1] for run in _split(stages[stage][::-1])]


def _split(operations: list[Operation]) -> list[list[Operation]]:
    """Start a new run wherever one would grow long. A long loop stays whole."""
    runs: list[list[Operation]] = []
    length = _LONGEST_RUN
    for operation in operations:
        count = _count([operation])
        if length + count > _LONGEST_RUN:
            runs.append([])
            length = 0
        runs[-1].append(operation)
        length += count
    return runs


def _in_runs(graph: Graph, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate a graph that lies outside any kernel."""
    values, runs = Values(graph, inputs), _runs(graph.operations)
    last_read = {value: index for index, (_, run) in enumerate(runs) for each in run for value in each.inputs}
    last_read.update(dict.fromkeys(graph.outputs, len(runs)))
    for index, (fits, run) in enumerate(runs):
        if not fits or _count(run) < _FEWEST_OPERATIONS:
            for operation in run:
                values.store(operation.outputs, _apply_outside(operation, values.read(operation.inputs)))
            continue
        made = dict.fromkeys(value for each in run for value in each.outputs)
        read = dict.fromkeys(value for each in run for value in each.inputs)
        given = [value for value in read if value not in made and not value.is_literal]
        wanted = [value for value in made if last_read.get(value, 0) > index]
        kernel = functools.partial(_in_kernel, Graph(given, run, wanted))
        values.store(wanted, xla.as_one_kernel(kernel, values.read(given)))
    return values.read(graph.outputs)


def _apply_outside(operation: Operation, inputs: Sequence[Any]) -> Sequence[Any]:
    if operation.name == "optimization_barrier":  # which the CPU back end drops before it fuses
        return list(map(xla.computed_once, inputs))
    if operation.name in _FACTORISATIONS and inputs[0].ndim > 2:  # so that `threads` may share the batch
        return list(lax.map(operation.apply, list(inputs)))
    results = operation.apply(inputs, [functools.partial(_in_runs, body) for body in operation.bodies])
    if xla.FUSES_SCATTERS and operation.name == "while" and _scatters_lanes(operation):
        return xla.never_one_kernel(results)
    return results


def _scatters_lanes(operation: Operation) -> bool:
    """Whether the operation scatters several rows, as a batch's queue does.

    A single solve gains by being one kernel, so its history and its objective's scatters do not count.
    """
    if operation.name == "scatter":
        return bool(operation.inputs[1].aval.size > 1)
    return any(_scatters_lanes(each) for body in operation.bodies for each in body.operations)


def _in_kernel(graph: Graph, inputs: Sequence[Any]) -> list[Any]:
    values, stored = Values(graph, inputs), _worth_storing(graph)
    for operation in graph.operations:
        results = _apply(operation, values.read(operation.inputs))
        for value, result in zip(operation.outputs, results, strict=True):
            values[value] = xla.computed_once(result) if value in stored else result
    return values.read(graph.outputs)


def _worth_storing(graph: Graph) -> set[Value]:
    """Return the values for whose users XLA would each repeat much work."""
    users = collections.Counter(value for each in graph.operations for value in set(each.inputs))
    users.update(graph.outputs)
    stored, repeated = set(), dict[Value, int]()
    for operation in graph.operations:
        name = operation.name
        behind = sum(repeated.get(value, 0) for value in set(operation.inputs)) + (name not in _FREE)
        for value in operation.outputs:
            if users[value] > 1 and name in _NEVER_REPEATED:
                continue
            if name == "optimization_barrier" or (users[value] > 1 and behind >= _MOST_REPEATED):
                stored.add(value)
            else:
                repeated[value] = behind
    return stored


def _apply(operation: Operation, inputs: Sequence[Any]) -> Sequence[Any]:
    if operation.name == "rsqrt" and inputs[0].dtype == "float64" and inputs[0].size > 1:
        # Without AVX-512, XLA has no vector form of it, and would leave the whole loop around it scalar.
        return [1 / xla.computed_once(lax.sqrt(inputs[0]))]
    if operation.name == "dot_general":
        return sums.product(operation, inputs)
    if sums.is_rewritten(operation):
        return sums.reduction(operation, inputs)
    return operation.apply(inputs, [functools.partial(_in_kernel, body) for body in operation.bodies])
