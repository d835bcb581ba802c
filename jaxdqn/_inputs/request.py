"""Check a front end's arguments, and sort them into what is compiled in and what is traced."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import vector as vec
from .._base.validation import check_callable, check_flag, is_traced
from .._methods.options import Broyden, Options, check_takes_bounds
from . import given_state, method_choice, model_state, modes
from .arguments import as_arguments, first_accepted, private_copy, tables_as_arrays
from .batch_axes import Batch, find_batch, with_mapped_inputs_as_arrays
from .bounds import check_shapes, check_values, checked_box, read_bounds
from .layout import Layout, may_be_sharded
from .limits import Limits
from .problem import Plan, ProblemData
from .static_tree import StaticTree, list_as_array, split_variables
from .tracing.function import Function, trace
from .tracing.program import Constants

_LONGEST_HISTORY = 10**7
_MEANINGS = {"mask": "that may change", "of": "whose errors are wanted"}
_UNBATCHED: Any = object()


class Request(NamedTuple):
    plan: Plan
    problem: ProblemData
    function: Function
    batch: Batch | None


def prepare(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    limits: Limits,
    *,
    method: Any,
    jac: Any = None,
    has_aux: bool = False,
    norm: float = jnp.inf,
    bounds: Any = None,
    mask: Any = None,
    state: Any = None,
    callback: Any = None,
    history: bool = False,
    progress: bool = False,
    in_axes: Any = _UNBATCHED,
) -> Request:
    check_callable("fun", fun)
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(
            f"jac must be True or a function that returns the gradient; got {jac!r}. Leave it out for JAX's "
            "exact gradient"
        )
    if callback is not None:
        check_callable("callback", callback)
    for name, flag in (("has_aux", has_aux), ("history", history), ("progress", progress)):
        check_flag(name, flag)
    if not (isinstance(norm, numbers.Real | np.floating) and float(norm) >= 1):
        raise ValueError(f"norm must be a number of at least 1, such as 2 or inf; got {norm!r}")
    batched, args = in_axes is not _UNBATCHED, as_arguments(args)
    limits = limits.checked(per_problem=batched)
    leaves, variables, masks = _read_start(x0, mask)
    sides = None if bounds is None else read_bounds(bounds, variables, leaves)
    state = None if state is None else given_state.as_dict(state)
    apart = not batched and may_be_sharded(leaves) if state is None else given_state.keeps_apart(state)
    length = _history_length(limits) if history else 0
    shows_nan = not (length and modes.is_on("jax_debug_nans"))

    def read(operands: list[Any], arguments: StaticTree) -> Request:
        function = Function(fun, variables, arguments, None if jac is False else jac, has_aux)
        problem = ProblemData(leaves, masks, operands, limits, state, sides)
        batch = find_batch(variables, arguments, problem, in_axes) if batched else None
        count = 1 if batch is None else batch.count(problem, in_front=False)

        def trace_for(options: Options, one: ProblemData, weigh: bool = False) -> tuple[Plan, Constants]:
            layout = Layout.of(one.x0, apart, options._dense)
            start = _inside(one, layout) if one.bounds and modes.jit_is_disabled() else one.x0
            source, constants = trace(
                function, layout, start, one.operands, (one.mask, one.limits, one.state, one.bounds), weigh
            )
            return Plan(source, layout, options, float(norm), length, shows_nan, progress), constants

        def trace_one(one: ProblemData) -> tuple[Plan, Constants]:
            check_flag_shapes("mask", one.mask or (), one.x0)
            joined = Layout.of(one.x0, False)
            options = method_choice.without_cost(method, joined.size, state)
            if one.bounds is not None:
                check_takes_bounds(options)
                check_shapes(one.bounds, variables, one.x0, batched)
            is_open = method_choice.is_auto(method) and state is None
            weigh = is_open and method_choice.may_use_broyden(joined, one.x0, count)
            plan, constants = trace_for(options, one, weigh)
            if not (weigh and method_choice.is_dear(plan.source.work, joined)):
                return plan, constants
            mapped = method_choice.problems_under_vmap((problem, constants))
            if not method_choice.may_use_broyden(joined, one.x0, count * mapped):
                return plan, constants
            if plan.layout != joined:
                return trace_for(Broyden(), one)
            return dataclasses.replace(plan, method=Broyden()), constants

        plan, constants = trace_one(problem) if batch is None else batch.on_example(trace_one, problem)
        if sides is not None:
            in_front = problem if batch is None else batch.known_in_front(problem)
            check_values(in_front.bounds, in_front.mask, variables, plan.layout)
        return Request(plan, problem._replace(constants=constants), function, batch)

    versions = [with_mapped_inputs_as_arrays(args, in_axes), args] if batched else [args]
    return first_accepted(read, versions, "fun", "args")


def _inside(problem: ProblemData, layout: Layout) -> list[Any]:
    """With jit disabled, tracing evaluates the objective."""
    x, mask = layout.pack(problem.x0), problem.mask and layout.pack_mask(problem.mask)
    inside = checked_box(layout, problem.bounds)[0].project(x)
    return layout.unpack(inside if mask is None else vec.where(mask, inside, x))


def _read_start(x0: Any, mask: Any) -> tuple[list[Any], StaticTree, list[Any] | None]:
    """Return the variables, the rest of x0, and which entries may change."""
    start = list_as_array(tables_as_arrays(x0))
    leaves, variables = split_variables(start)
    if not any(np.size(leaf) for leaf in leaves):
        raise ValueError(f"x0 must hold at least one number; got {x0!r}")
    masks = None if mask is None else flags_by_leaf("mask", mask, variables)
    if not jax.tree_util.treedef_is_leaf(variables.structure):
        pairs = zip(model_state.trainable(start), variables.slots, strict=True)
        moves = [flag for flag, slot in pairs if slot is None]
        if any(moves) and not all(moves):
            masks = [given if flag else False for flag, given in zip(moves, masks or moves, strict=True)]
    return list(map(_as_floating, leaves)), variables, masks


def _as_floating(leaf: Any) -> Any:
    """Convert integers here, since JAX's could overflow."""
    if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu":
        leaf = leaf.astype(float)
    return float(leaf) if type(leaf) is int else private_copy(leaf)


def _history_length(limits: Limits) -> int:
    known = [int(np.max(budget)) for budget in (limits.maxiter, limits.maxfev) if not is_traced(budget)]
    if not known or min(known) > _LONGEST_HISTORY:
        raise ValueError(
            f"history=True keeps maxiter + 1 entries, so maxiter must be known at compile time and at most "
            f"{_LONGEST_HISTORY}"
        )
    return min(known) + 1


def flags_by_leaf(name: str, flags: Any, variables: StaticTree) -> list[Any]:
    """Return booleans for each variable leaf. One of the given leaves may stand for a whole subtree of x0."""
    flags = tables_as_arrays(flags)
    if jax.tree_util.treedef_is_leaf(variables.structure):
        flags = list_as_array(flags)
    count = sum(slot is None for slot in variables.slots)
    try:
        pairs = jax.tree.map(
            lambda flag, subtree: [flag] * len(jax.tree.leaves(subtree)),
            flags,
            variables.fill(range(count), keep_static=False),
        )
    except ValueError as error:
        raise ValueError(
            f"{name} must have the structure of x0, {variables.structure}, or a prefix of it"
        ) from error
    leaves = jax.tree.leaves(pairs)
    for leaf in leaves:
        if not (isinstance(leaf, bool) or getattr(leaf, "dtype", None) == np.bool_):
            raise TypeError(
                f"{name} must hold booleans, True for the entries {_MEANINGS[name]}; got {leaf!r}"
            )
    return leaves


def check_flag_shapes(name: str, flags: Any, leaves: list[Any]) -> None:
    for flag, leaf in zip(flags, leaves, strict=False):
        if np.shape(flag) not in ((), np.shape(leaf)):
            raise ValueError(
                f"{name} must be a boolean or have x0's shape {np.shape(leaf)}; got {np.shape(flag)}"
            )
