"""Standard errors at a minimum."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.validation import check_limit, is_traced
from .._drivers.result import Result
from .._inference.candidate import Finding
from .._inference.constrained_covariance import compiled_constrained_covariance, constrained_covariance
from .._inference.covariance import (
    LARGEST_PICKED_FROM_DENSE,
    compiled_covariance,
    covariance_at,
    not_differentiated,
)
from .._jax import modes
from .._jax.compiled import Kept, compiled, run_kept
from .._methods.constrained_choice import is_small
from .._methods.curvature.model import DENSE_BYTES
from .._problem.constrained_on_host import ConstrainedPrograms
from .._problem.constraint_functions import ConstraintFunctions
from .._problem.layout import Layout
from .._problem.limits import Limits
from .._problem.objective import Objective
from .._problem.on_host import HostPrograms, placed, suits_host, to_host
from .._problem.problem import Plan, ProblemData
from .._problem.start import check_flag_shapes, flags_by_leaf
from . import diagnosis
from .error_table import Uncertainty
from .request import Request, prepare
from .unsaved import Unsaved

_MATRICES = 8  # of n × n entries, at the peak of an inversion


def uncertainty(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    scale: ArrayLike = 1.0,
    of: Any = None,
    mask: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
) -> Uncertainty:
    """Measure the Hessian H of `fun(x, *args)` at a minimum x, and give the covariance scale·H⁻¹.

    It works under `jit` and `vmap`. Print the result for a table.

    Args:
        x: the minimum, as a solve returned it.
        scale: 1 for a summed negative log-likelihood, 1/N for a mean of N terms, 2 for a chi-square, and
            2·RSS/(N − n) for a sum of squares with unknown noise.
        of: booleans like `mask`, or for a dict its keys, that pick the parameters whose errors are wanted.
            They must be known at compile time. The others are still accounted for, in O(n) memory.

    The other arguments are those that the solve had. With `constraints`, H is the Lagrangian's, and is
    inverted on the directions that the active ones leave free.

    Returns:
        `stderr`, like x, and the matrices `covariance` and `correlation`, over the picked entries in the
        order of `ravel_pytree`. An error is 0 if its entry is masked or at a bound, infinite if the data do
        not determine it, and NaN if it was not picked. All are NaN if x is not a minimum.

    Example:
        >>> import jax.numpy as jnp, jaxdqn
        >>> def minus_log_likelihood(mean):
        ...     return 0.5 * jnp.sum((jnp.array([1.0, 2, 2, 3]) - mean) ** 2)
        >>> round(float(jaxdqn.uncertainty(minus_log_likelihood, 2.0).stderr), 5)
        0.5
    """
    check_limit("scale", scale, 0)
    # A dense method keeps all the leaves in one vector.
    options = {"jac": jac, "has_aux": has_aux, "bounds": bounds, "constraints": constraints, "mask": mask}
    request = request_at(fun, x, args, "bfgs", **options)
    plan, variables = request.plan, request.function.variables
    picked = None if of is None else picked_by(of, request)
    _check_size(plan, picked)

    request = request._replace(problem=request.problem._replace(scale=scale))
    found = _measured(request, picked)
    if diagnosis.is_among(found[3], Finding.NO_HESSIAN):
        found = _measured(diagnosis.by_differences(request), picked)
    values, errors, covariance, finding, rounding, factor = found
    return Uncertainty(
        stderr=variables.fill(errors, keep_static=False),
        covariance=covariance,
        _x=variables.fill(values, keep_static=False),
        _finding=finding,
        _picked=picked,
        _rounding=rounding,
        _factor=factor,
        _variables=Unsaved(variables) if any(variables.slots) else None,
    )


def request_at(fun: Any, x: Any, args: Any, method: str, **options: Any) -> Request:
    """Trace the objective at a point that a solve has found."""
    if isinstance(x, Result):
        raise TypeError("x must be the solution itself. Pass res.x, not res")
    request = prepare(fun, x, args, Limits(), method=method, **options)
    if any(dtype.kind == "c" for dtype in request.plan.layout.dtypes):
        raise TypeError("x must be real, since a complex entry has two errors. Split it into two real leaves")
    return request


def picked_by(of: Any, request: Request) -> tuple[int, ...]:
    """Return the places in x of the entries that `of` picks, by booleans or by names."""
    given = [of] if isinstance(of, str) else of
    if isinstance(given, list | tuple | set) and given and all(isinstance(each, str) for each in given):
        of = dict.fromkeys(given, True)
    flags, shapes = flags_by_leaf("of", of, request.function.variables), request.plan.layout.shapes
    if any(map(is_traced, flags)):
        raise TypeError("of sets the size of the result, so it cannot be traced. Build it with NumPy")
    check_flag_shapes("of", flags, [np.broadcast_to(0, shape) for shape in shapes])
    picked = np.flatnonzero(
        np.concatenate([np.broadcast_to(*pair).ravel() for pair in zip(flags, shapes, strict=True)])
    )
    if not picked.size:
        raise ValueError("of must be True for at least one entry")
    return tuple(picked.tolist())


def _check_size(plan: Plan, picked: tuple[int, ...] | None) -> None:
    if plan.constraints is not None and not is_small(plan.layout.size, plan.constraints.layout.size):
        raise ValueError(
            f"uncertainty with constraints needs matrices, which do not suit {plan.layout.size} variables "
            f"and {plan.constraints.layout.size} constraints"
        )
    count = plan.layout.size if picked is None else len(picked)
    if (needed := _MATRICES * count**2 * plan.layout.dtype.itemsize) > DENSE_BYTES:
        raise ValueError(
            f"the covariance of {count} parameters needs {needed / 2**30:.3g} GiB of memory, over the limit "
            f"of {DENSE_BYTES / 2**30:.3g} GiB. Pick the few that matter with of=..., which needs O(n)"
        )


def _measured(request: Request, picked: tuple[int, ...] | None) -> Any:
    """Return the leaves of x and of its errors, and then the outputs of `covariance_at`."""
    plan, problem, layout = request.plan, request.problem, request.plan.layout
    ready = placed(problem) if suits_host(layout, LARGEST_PICKED_FROM_DENSE) else None
    if ready is None:
        with modes.relaxed():
            return compiled(_measure, plan, picked, reusable=plan.source.reusable)(problem)
    with modes.relaxed(hides_nan=True), np.errstate(all="ignore"):
        kept, arrays, *start = run_kept(_for_host, (plan, ready[1]), ready[0], reusable=plan.source.reusable)
        measure: Any = covariance_at if plan.constraints is None else constrained_covariance
        scale = np.asarray(problem.scale, layout.dtype)[()]
        x, inside = to_host(start)
        found = measure(kept.host.evaluator(ready[0], arrays), x, inside, scale, picked)
        return compiled(_in_leaves, layout, picked)(problem.x0, *found)


def _for_host(plan: Plan, device: Any, problem: ProblemData) -> Any:
    objective = Objective(plan.source, plan.layout, problem, second_order=True)
    if plan.constraints is not None:
        functions = ConstraintFunctions(plan, objective, problem)
        host = ConstrainedPrograms(functions, problem, device, is_brief=False)
        inside = objective.admits_start(problem) & functions.are_valid(problem)
        return Kept(host=host), host.arrays(problem), objective.start(problem), inside
    kept = Kept(host=HostPrograms(objective, problem, device, is_brief=False))
    arrays = HostPrograms.arrays(objective, problem)
    return kept, arrays, objective.start(problem), objective.admits_start(problem)


def _measure(plan: Plan, picked: tuple[int, ...] | None, problem: ProblemData) -> Any:
    problem = not_differentiated(problem)
    objective = Objective(plan.source, plan.layout, problem, second_order=True)
    if plan.constraints is None:
        found = compiled_covariance(objective, problem, picked)
    else:
        found = compiled_constrained_covariance(
            ConstraintFunctions(plan, objective, problem), problem, picked
        )
    return _in_leaves(plan.layout, picked, problem.x0, *found)


def _in_leaves(
    layout: Layout, picked: tuple[int, ...] | None, x: Any, covariance: Array, *rest: Array
) -> Any:
    errors = jnp.sqrt(jnp.diagonal(covariance))
    if picked is not None:
        errors = jnp.full(layout.size, jnp.nan, errors.dtype).at[np.array(picked)].set(errors)
    return (
        layout.unpack(layout.pack(x), as_results=True),
        layout.unpack(errors, as_results=True),
        covariance,
        *rest,
    )
