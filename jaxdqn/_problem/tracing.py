"""Trace the user's objective as it is now. Every call does, so none can solve an earlier problem."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.validation import is_traced
from .._jax import jaxprs, modes, plain, release
from .._jax.compiled import compiled, free_discarded_programs
from .._jax.constants import Constants, Rules
from .._jax.fingerprint import (
    SOLVE_ORDER,
    RuleHoldsArrayError,
    RuleHoldsTracerError,
    RuleNeedsContextError,
    differentiations,
    of_derivative,
)
from .._jax.jaxprs import LOOP_TRIPS, downstream, is_ever_wide, name_of, nested, wide_types, work
from .._jax.program import lift
from .._jax.sharding import inside_shard_map, vary, varying_axes
from .arguments import check_tables_kept_whole, is_integer
from .layout import Layout
from .static_tree import StaticTree, is_array

Leaves = list[Any]

_WITH_GRADIENT = 3  # times the arithmetic of f alone


class Outputs(NamedTuple):
    value: Array  # in the objective's own type
    aux: Any


@dataclass(frozen=True)
class Function:
    """The user's objective, as a function of the leaves of x and of the traced operands."""

    fun: Callable[..., Any]
    variables: StaticTree
    arguments: StaticTree
    jac: Any = None
    has_aux: bool = False

    def __call__(self, leaves: Leaves, operands: Leaves) -> tuple[Outputs, Leaves | None]:
        """Return the gradient too, if the user gives it."""
        args = self.arguments.fill(operands)
        returned, grad = self.fun(self.variables.fill(leaves), *args), None
        if self.jac is True:
            returned, grad = pair_from(returned, "jac=True", "(value, gradient)")
        outputs = _outputs(returned, self.has_aux)
        if self.jac is None:
            return outputs, None
        if self.jac is not True:
            grad = self.jac(self.variables.fill(leaves), *args)
        return outputs, _gradient_leaves(grad, self.variables, leaves)


def with_gradient(function: Callable[..., Any], leaves: Leaves, operands: Leaves) -> tuple[Outputs, Leaves]:
    def value(leaves: Leaves) -> tuple[Array, Outputs]:
        outputs, _ = function(leaves, operands)
        return outputs.value, outputs

    grad, outputs = jax.grad(value, has_aux=True)(leaves)
    return outputs, grad


@dataclass(frozen=True)
class Source:
    """What a solve evaluates: `program(constants, leaves, operands)` gives what a `Function` does."""

    program: Callable[..., tuple[Outputs, Leaves | None]]
    gives_gradient: bool
    axes: frozenset[str] = frozenset()  # of a `shard_map`, over which each shard has a solve of its own
    first_order: bool = False  # JAX must not differentiate the gradient
    live: bool = False  # the program is the user's function itself
    reusable: bool = True  # else its compiled solve must not be kept
    rules: Hashable = None  # a key for the custom derivatives that the program's own does not show
    work: float = field(default=0, compare=False)  # the arithmetic of one evaluation, if it was weighed
    length: int = field(default=0, compare=False)  # its operations


def trace(
    function: Function,
    layout: Layout,
    x0: Leaves,
    operands: Leaves,
    others: Any = (),
    weigh: bool = False,
    differentiated: float | None = None,
) -> tuple[Source, Constants]:
    """Trace the function, and split it into what is compiled in and the constants that it closes over.

    `others` are the solve's further traced inputs. If all of them only stand in for those of a batch,
    `differentiated` must give the `differentiations` of the real ones.
    """
    if modes.jit_is_disabled() and not any(map(is_traced, jax.tree.leaves((x0, operands, others)))):
        leaves, operands = layout.unpack(layout.pack(x0)), list(map(jnp.asarray, operands))
        if not is_traced(function(leaves, operands)[0].value):
            live = modes.as_now(lambda _, *inputs: function(*inputs))
            source = Source(live, function.jac is not None, first_order=True, live=True, reusable=False)
            return source, Constants({}, [])

    free_discarded_programs()
    axes: frozenset[str] = frozenset()
    traced, structure = to_jaxpr(function, types_of(layout, x0, axes), operands)
    if inside_shard_map():
        axes = _own_solve_on_each_shard(traced.out_avals[0], x0, others)
        if any(axes - varying_axes(leaf) for leaf in x0):
            traced, structure = to_jaxpr(function, types_of(layout, x0, axes), operands)

    has_ints = any(slot and is_integer(slot.value) for slot in function.arguments.slots)
    given = function.jac is not None
    cost = _work_on_x(traced, len(x0)) * (1 if given else _WITH_GRADIENT) if weigh else 0
    length = jaxprs.length(traced.eqns)
    moves = bool(differentiated) or any(map(is_traced, jax.tree.leaves((x0, operands, traced.consts))))
    if differentiated is None:
        differentiated = differentiations((x0, operands, others))
    if any(map(is_traced, traced.consts)):
        differentiated += differentiations(traced.consts)
    order, may_drop = SOLVE_ORDER + differentiated, not (moves or given)
    try:
        program, constants, rules = _lift_with_rules(traced, structure, len(x0), order, has_ints, may_drop)
        source = Source(program, given, axes, rules=rules, work=cost, length=length)
    except (RuleHoldsTracerError, RuleHoldsArrayError, RuleNeedsContextError) as error:
        # Apply the rules now and drop them, unless a derivative of the solve may need them.
        if not given and not (moves and isinstance(error, RuleHoldsArrayError)):
            traced, structure = to_jaxpr(
                functools.partial(with_gradient, function), types_of(layout, x0, axes), operands
            )
            given, moves = True, moves or any(map(is_traced, traced.consts))
        program, constants = _lift(traced, structure, len(x0), Rules(0, dropped=not moves))
        keeps = not (moves or differentiated)
        source = Source(program, given, axes, first_order=not moves, reusable=keeps, work=cost, length=length)
    check_tables_kept_whole(function.arguments, constants.arrays)
    return source, constants


def run_as_one_program(function: Callable[..., Any], *inputs: Any) -> Any:
    """Call a function that is made anew each time. An eager call compiles it whole, and only once.

    It may call the user's functions, so it is traced every time, and its program is found by that trace.
    """
    if modes.jit_is_disabled() or not modes.runs_now(inputs):
        return function(*inputs)
    traced, structure = to_jaxpr(function, *inputs)
    if any(map(is_traced, traced.consts)):
        return function(*inputs)
    program, constants = _lift(traced, structure, len(jax.tree.leaves(inputs)), Rules(0, dropped=True))
    with modes.relaxed(hides_nan=True):
        return compiled(_call, program)(constants, inputs)


def _call(program: Any, constants: Constants, inputs: Any) -> Any:
    return program(constants, *inputs)


def _work_on_x(traced: Any, variables: int) -> float:
    """Count the operations that depend on x. XLA hoists the others out of the loop."""
    return work(downstream(traced, traced.jaxpr.invars[:variables]), LOOP_TRIPS)


def _lift(
    traced: Any, structure: Any, variables: int, rules: Rules, any_slice: bool = False
) -> tuple[Any, Constants]:
    return (lift if release.is_tested() else plain.lift)(traced, structure, variables, rules, any_slice)


def _lift_with_rules(
    traced: Any, structure: Any, variables: int, order: float, any_slice: bool, may_drop: bool
) -> tuple[Any, Constants, Hashable]:
    """Lift the constants, and find a key for any rules that can be traced only within the whole function."""
    try:
        return *_lift(traced, structure, variables, Rules(order), any_slice), None
    except RuleNeedsContextError:
        if may_drop and _has_adjoint_loop(traced):  # slow to trace, and it has no second derivative to keep
            raise
        program, constants = _lift(traced, structure, variables, Rules(0), any_slice)
    values, shape = jax.tree.flatten(constants)
    inputs = [variable.aval for variable in traced.jaxpr.invars]
    moves = [*[True] * variables, *[order > SOLVE_ORDER] * (len(inputs) - variables), *map(is_traced, values)]

    def call(given: Leaves) -> Any:
        return program(jax.tree.unflatten(shape, given[len(inputs) :]), given[: len(inputs)])

    types = [*inputs, *map(jax.typeof, values)]
    with wide_types(is_ever_wide(traced)):
        return program, constants, of_derivative(call, types, moves, order)


def _has_adjoint_loop(traced: Any) -> bool:
    """Whether a `custom_vjp` wraps a `while_loop`, as in Diffrax."""
    rules = (each for each in nested(traced.eqns) if name_of(each) == "custom_vjp_call")
    return any(each.primitive.name == "while" for each in nested(rules))


def to_jaxpr(function: Callable[..., Any], *inputs: Any) -> tuple[Any, Any]:
    """Return the jaxpr and its outputs' structure. JAX would reuse its trace of a function that it knows."""
    outcome: list[Any] = []

    def flat(*inputs: Any) -> Leaves:
        try:
            leaves, structure = jax.tree.flatten(function(*inputs))
        except Exception as error:
            # JAX never frees a trace that an error ends, nor the copies of NumPy arrays in it.
            if modes.is_on("jax_check_tracer_leaks"):
                raise
            outcome.append(error)
            return []
        outcome.append(structure)
        return leaves

    traced = jax.make_jaxpr(flat)(*inputs)
    if isinstance(outcome[0], Exception):
        raise outcome.pop()
    return _with_own_refs(traced), outcome[0]


def _with_own_refs(traced: Any) -> Any:
    """Give each evaluation a copy of every mutable array that the function closes over, as it is now."""
    values = {index: each[...] for index, each in enumerate(traced.consts) if isinstance(each, jax.Ref)}
    if not values:
        return traced

    def evaluate(*inputs: Any) -> Any:
        constants = [
            jax.new_ref(values[index]) if index in values else each
            for index, each in enumerate(traced.consts)
        ]
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *inputs)

    return jax.make_jaxpr(evaluate)(*(variable.aval for variable in traced.jaxpr.invars))


def types_of(layout: Layout, x0: Leaves, axes: frozenset[str]) -> Leaves:
    """Return the types in which the objective gets the leaves of x."""
    on_mesh = axes or not jax.sharding.get_abstract_mesh().empty
    if on_mesh or (jax.device_count() > 1 and any(not jax.typeof(leaf).sharding.mesh.empty for leaf in x0)):
        return list(_repacked.trace(layout, axes, x0).jaxpr.out_avals)
    return list(map(jax.core.ShapedArray, layout.shapes, layout.dtypes))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _repacked(layout: Layout, axes: frozenset[str], x0: Leaves) -> Leaves:
    return layout.unpack(vary(layout.pack(x0), axes))


def _own_solve_on_each_shard(value_type: Any, x0: Leaves, others: Any) -> frozenset[str]:
    """Return the axes over which x must vary. JAX would sum a shared x's gradients over the shards."""
    f_axes: frozenset[str] = value_type.manual_axis_type.varying
    if varying_axes(x0) - f_axes:
        raise ValueError(
            "x0 is split over a shard_map axis that fun sums over. To solve for one sharded x, call "
            "minimize under jit, outside shard_map"
        )
    return f_axes | varying_axes((x0, others))


def pair_from(returned: Any, setting: str, wanted: str) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(f"with {setting}, fun must return {wanted}; got {described(returned)}")
    return returned[0], returned[1]


def _outputs(returned: Any, has_aux: bool) -> Outputs:
    value, aux = pair_from(returned, "has_aux=True", "(value, aux)") if has_aux else (returned, None)
    if not (is_array(value) or isinstance(value, int | float)):
        hint = ". To return more, pass has_aux=True or jac=True" if isinstance(value, tuple) else ""
        raise TypeError(f"fun must return a real scalar; got {described(value)}{hint}")
    value = jnp.asarray(value)
    if value.size != 1 or jnp.iscomplexobj(value):
        raise ValueError(f"fun must return a real scalar; got {described(value)}")
    dtype = value.dtype if jnp.issubdtype(value.dtype, jnp.floating) else jnp.result_type(float)
    return Outputs(value.reshape(()).astype(dtype), aux)


def _gradient_leaves(grad: Any, variables: StaticTree, leaves: Sequence[Array]) -> list[Array]:
    if jax.tree_util.treedef_is_leaf(variables.structure) and isinstance(grad, list | tuple):
        grad = jnp.asarray(grad)
    found, structure = jax.tree.flatten(grad)
    wanted = variables.fill(leaves, keep_static=False)
    if structure == variables.structure:
        found = [leaf for leaf, slot in zip(found, variables.slots, strict=True) if slot is None]
    matches = structure in (variables.structure, jax.tree.structure(wanted)) and all(
        _squeezed(jnp.shape(given)) == _squeezed(leaf.shape)
        for given, leaf in zip(found, leaves, strict=True)
    )
    if not matches:
        raise ValueError(
            f"jac must give a gradient shaped like x0, {jax.tree.map(jnp.shape, wanted)}; "
            f"got {jax.tree.map(jnp.shape, grad)}"
        )
    return [jnp.reshape(given, leaf.shape) for given, leaf in zip(found, leaves, strict=True)]


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def described(value: Any) -> str:
    return f"{value.dtype} of shape {value.shape}" if is_array(value) else type(value).__name__
