"""Check a front end's arguments, and sort them into what is compiled in and what is traced."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.validation import check_callable, check_flag, is_traced
from .._jax import modes
from .._jax.fingerprint import differentiations
from .._problem import given_state
from .._problem.arguments import as_arguments, first_accepted
from .._problem.batch_axes import Batch, find_batch, with_limits, with_mapped_inputs_as_arrays
from .._problem.bounds import check_values, read_bounds
from .._problem.joined_constraints import Constraints
from .._problem.l1 import read_weights
from .._problem.layout import Layout, may_be_sharded
from .._problem.limits import Limits
from .._problem.problem import ConstraintData, Plan, ProblemData
from .._problem.residuals import BY_REVERSE_MODE, WITH_DIFFERENCES
from .._problem.start import read_start
from .._problem.static_tree import StaticTree
from .._problem.tracing import Function, Source
from .planning import Planned, Planner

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
    l1: Any = None,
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
    weights = None if l1 is None else read_weights(l1, variables, leaves)
    if given is not None and weights is not None:
        raise ValueError(
            "l1 cannot be used with constraints. Write x as u - v with both bounded below by 0, and add "
            "the weights times u + v to fun"
        )
    state = None if state is None else given_state.as_dict(state)
    apart = not batched and may_be_sharded(leaves) if state is None else given_state.keeps_apart(state)
    length = _history_length(limits) if history else 0
    shows_nan = not (length and modes.is_on("jax_debug_nans"))

    def as_plan(source: Source, layout: Layout, options: Any) -> Plan:
        return Plan(source, layout, options, float(norm), length, shows_nan, progress)

    def read(operands: list[Any], arguments: StaticTree) -> Request:
        function = function_type(fun, variables, arguments, None if jac is False else jac, has_aux)
        problem = ProblemData(leaves, masks, operands, limits, state, sides, weights)
        batch = find_batch(variables, arguments, problem, in_axes, given is None) if batched else None
        count = 1 if batch is None or given else batch.count(problem, in_front=False)
        differentiated = None if batch is None else differentiations((problem, given and given.given_limits))
        planner = Planner(function, given, method, as_plan, problem, count, batched, apart, differentiated)

        def plan_one(one: ProblemData) -> Planned:
            if not any(math.prod(np.shape(leaf)) for leaf in one.x0):
                raise ValueError(f"x0 must hold at least one number; got {x0!r}")
            return planner(one)

        plan, constants, own = plan_one(problem) if batch is None else batch.on_example(plan_one, problem)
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
