"""Check a front end's arguments, and sort them into what is compiled in and what is traced."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.validation import check_callable, check_flag, is_traced
from .._jax import modes
from .._jax.constants import Constants
from .._jax.fingerprint import differentiations
from .._linalg import xp
from .._methods import choice as method_choice
from .._methods.constrained_choice import choice_with_constraints
from .._methods.options import Broyden, Options, check_takes_bounds
from .._problem import given_state
from .._problem.arguments import as_arguments, first_accepted
from .._problem.batch_axes import Batch, find_batch, with_limits, with_mapped_inputs_as_arrays
from .._problem.bounds import check_shapes, check_values, checked_box, read_bounds
from .._problem.constraints import ConstraintLayout, Constraints, WeightedSum
from .._problem.layout import Layout, may_be_sharded
from .._problem.limits import Limits
from .._problem.problem import ConstraintData, ConstraintPlan, Plan, ProblemData
from .._problem.residuals import BY_REVERSE_MODE, WITH_DIFFERENCES
from .._problem.start import check_flag_shapes, read_start
from .._problem.static_tree import StaticTree
from .._problem.tracing import Function, trace, types_of

_LONGEST_HISTORY = 10**7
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
    constraints: Any = None,
    mask: Any = None,
    state: Any = None,
    callback: Any = None,
    history: bool = False,
    progress: bool = False,
    in_axes: Any = _UNBATCHED,
    function_type: type[Function] = Function,
) -> Request:
    _check_plain_arguments(
        fun,
        None if jac is BY_REVERSE_MODE or jac is WITH_DIFFERENCES else jac,
        callback,
        norm,
        has_aux=has_aux,
        history=history,
        progress=progress,
    )
    batched, args = in_axes is not _UNBATCHED, as_arguments(args)
    limits = limits.checked(per_problem=batched)
    leaves, variables, masks = read_start(x0, mask)
    sides = None if bounds is None else read_bounds(bounds, variables, leaves)
    given = Constraints.read(constraints)
    state = None if state is None else given_state.as_dict(state)
    apart = not batched and may_be_sharded(leaves) if state is None else given_state.keeps_apart(state)
    length = _history_length(limits) if history else 0
    shows_nan = not (length and modes.is_on("jax_debug_nans"))

    def read(operands: list[Any], arguments: StaticTree) -> Request:
        function = function_type(fun, variables, arguments, None if jac is False else jac, has_aux)
        problem = ProblemData(leaves, masks, operands, limits, state, sides)
        batch = find_batch(variables, arguments, problem, in_axes, given is None) if batched else None
        count = 1 if batch is None or given else batch.count(problem, in_front=False)
        limits_given = given and [each[2:4] for each in given.each]
        differentiated = None if batch is None else differentiations((problem, limits_given))

        def trace_as(function: Function, layout: Layout, one: ProblemData, weigh: bool = False) -> Any:
            start = _inside(one, layout) if one.bounds and modes.jit_is_disabled() else one.x0
            others = one.mask, one.limits, one.state, one.bounds, limits_given
            with modes.full_precision():
                return trace(function, layout, start, one.operands, others, weigh, differentiated)

        def trace_for(options: Any, one: ProblemData, weigh: bool = False) -> tuple[Plan, Constants]:
            layout = Layout.of(one.x0, apart, options._dense)
            source, constants = trace_as(function, layout, one, weigh)
            return Plan(source, layout, options, float(norm), length, shows_nan, progress), constants

        def with_constraints(
            plan: Plan, one: ProblemData, joined: ConstraintLayout
        ) -> tuple[Plan, Constants]:
            assert given is not None
            weighted = WeightedSum(given.values, variables, arguments)
            one = one._replace(operands=[*one.operands, np.zeros(joined.size, plan.layout.dtype)])
            source, constants = trace_as(weighted, plan.layout, one)
            reusable = plan.source.reusable and source.reusable
            plan = dataclasses.replace(plan, source=dataclasses.replace(plan.source, reusable=reusable))
            return dataclasses.replace(plan, constraints=ConstraintPlan(source, joined)), constants

        def trace_one(one: ProblemData) -> tuple[Plan, Constants, Constants | None]:
            """Return the plan, the constants of the objective, and those of any constraints."""
            if not any(math.prod(np.shape(leaf)) for leaf in one.x0):
                raise ValueError(f"x0 must hold at least one number; got {x0!r}")
            check_flag_shapes("mask", one.mask or (), one.x0)
            joined = Layout.of(one.x0, False)
            size = joined.size
            options = method(size) if callable(method) else method_choice.without_cost(method, size, state)
            if given is not None:
                rows = given.layout(function, types_of(joined, one.x0, frozenset()), one.operands)
                options = choice_with_constraints(method, size, rows.size, state)
            if one.bounds is not None:
                if isinstance(options, Options):
                    check_takes_bounds(options)
                check_shapes(one.bounds, variables, one.x0, batched)
            is_open = method_choice.is_auto(method) and state is None and given is None
            weigh = is_open and method_choice.may_use_broyden(joined, one.x0, count)
            plan, constants = trace_for(options, one, weigh)
            if given is not None:
                plan, own = with_constraints(plan, one, rows)
                return plan, constants, own
            if not (
                weigh and method_choice.broyden_pays(plan.source.work, joined, count, (problem, constants))
            ):
                return plan, constants, None
            if plan.layout != joined:
                return *trace_for(Broyden(), one), None
            return dataclasses.replace(plan, method=Broyden()), constants, None

        plan, constants, own = trace_one(problem) if batch is None else batch.on_example(trace_one, problem)
        if sides is not None:
            in_front = problem if batch is None else batch.known_in_front(problem)
            check_values(in_front.bounds, in_front.mask, variables, plan.layout)
        problem = problem._replace(constants=constants)
        if given is not None and plan.constraints is not None and own is not None:
            rows = plan.constraints.layout
            problem = problem._replace(constraints=ConstraintData(*given.limits(rows, batched), own))
            batch = batch and with_limits(batch, problem, rows.shapes)
        return Request(plan, problem, function, batch)

    versions = [with_mapped_inputs_as_arrays(args, in_axes), args] if batched else [args]
    return first_accepted(read, versions, "fun", "args")


def _check_plain_arguments(fun: Any, jac: Any, callback: Any, norm: Any, **flags: Any) -> None:
    check_callable("fun", fun)
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(
            f"jac must be True or a function that returns the gradient; got {jac!r}. Leave it out for JAX's "
            "exact gradient"
        )
    if callback is not None:
        check_callable("callback", callback)
    for name, flag in flags.items():
        check_flag(name, flag)
    if not (isinstance(norm, numbers.Real | np.floating) and float(norm) >= 1):
        raise ValueError(f"norm must be a number of at least 1, such as 2 or inf; got {norm!r}")


def _inside(problem: ProblemData, layout: Layout) -> list[Any]:
    """Return x0 within its bounds. With jit disabled, tracing evaluates the objective there."""
    x, mask = layout.pack(problem.x0), problem.mask and layout.pack_mask(problem.mask)
    inside = checked_box(layout, problem.bounds)[0].project(x)
    return layout.unpack(inside if mask is None else xp.where(mask, inside, x))


def _history_length(limits: Limits) -> int:
    known = [
        int(np.max(budget, initial=0)) for budget in (limits.maxiter, limits.maxfev) if not is_traced(budget)
    ]
    if not known or min(known) > _LONGEST_HISTORY:
        raise ValueError(
            f"history=True keeps maxiter + 1 entries, so maxiter must be known at compile time and at most "
            f"{_LONGEST_HISTORY}"
        )
    return min(known) + 1
