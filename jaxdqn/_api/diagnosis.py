"""Look further into a failed solve. It needs concrete results, and costs a solve that succeeds nothing."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.status import Cause, Status
from .._base.validation import is_readable
from .._drivers.result import Result
from .._jax import modes
from .._problem.arguments import is_table
from .._problem.errors import host_errors_explained
from .request import Request

_MOST_NAMED = 3
_AT_A_KINK = Status.PRECISION, Status.NO_DESCENT, Status.MAXITER
_NEAR_ZERO, _STEEP = 1e-3, 0.1  # shares of the largest entry of x, and of the gradient
_MANY = 0.1  # of the entries


@host_errors_explained()
def solve_and_diagnose(solve: Callable[[Request], Result], request: Request) -> Result:
    """Solve. In an eager call, work round a Hessian that JAX makes NaN, and name data that are not finite."""
    result = solve(request)
    if is_among(result._cause, Cause.NO_HESSIAN):
        again = solve(by_differences(request))
        # Noise too can make H NaN. Differences are then noise as well, and can make a steep slope look flat.
        first, second, status = jax.device_get((result._cause, again._cause, again.status))
        flat = (status == Status.CONVERGED) & (second != Cause.NONE)
        result = result if np.any(flat & (first == Cause.NO_HESSIAN)) else again
    if is_among(result.status, Status.NONFINITE_START_VALUE, Status.NONFINITE_START_GRADIENT):
        with modes.relaxed():
            names = list(_nonfinite_arguments(request)) or list(_nonfinite_constants(request))
        result = dataclasses.replace(result, _missing_data=", ".join(names[:_MOST_NAMED]) or None)
    return result


def with_advice_on_l1(result: Result, request: Request) -> Result:
    """Note a failure that an L1 penalty within f would explain: many entries are near 0, but steep."""
    if request.problem.l1 is not None or request.plan.constraints or not is_among(result.status, *_AT_A_KINK):
        return result
    status, count = np.asarray(result.status), np.size(result.status)
    leaves = [leaf for leaf in jax.tree.leaves(result.x) if _is_variable(leaf)]
    slopes = jax.tree.leaves(result.jac)
    if not all(map(is_readable, leaves)) or len(leaves) != len(slopes):
        return result
    x, slope = (
        np.hstack([abs(np.asarray(leaf)).reshape(count, -1) for leaf in each]) for each in (leaves, slopes)
    )
    with np.errstate(invalid="ignore"):
        is_small = (x > 0) & (x <= _NEAR_ZERO * x.max(1, keepdims=True))
        kinks = (is_small & (slope > _STEEP * slope.max(1, keepdims=True))).sum(1).reshape(status.shape)
    is_kinked = np.isin(status, _AT_A_KINK) & (kinks >= max(2, _MANY * x.shape[1]))
    cause = np.where(is_kinked, Cause.KINK_AT_ZERO, np.asarray(result._cause)).astype(np.int32)
    with modes.relaxed():
        return dataclasses.replace(result, _cause=jax.device_put(cause)) if is_kinked.any() else result


def _is_variable(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def is_among(codes: Any, *wanted: int) -> bool:
    """Whether the codes are known now, and any of them is one of the wanted ones."""
    if not is_readable(codes):
        return False
    known = np.asarray(codes)
    return any((known == code).any() for code in wanted)


def by_differences(request: Request) -> Request:
    """Return the request, with differences of gradients in place of JAX's second derivatives."""
    source = dataclasses.replace(request.plan.source, first_order=True)
    return request._replace(plan=dataclasses.replace(request.plan, source=source))


def _nonfinite_arguments(request: Request) -> Iterator[str]:
    args = request.function.arguments.fill(request.problem.operands)
    for path, leaf in jax.tree.leaves_with_path(args):
        name = "args" + jax.tree_util.keystr(path)
        if is_table(leaf) and np.ndim(leaf) == 2 and hasattr(leaf, "items"):
            for label, column in leaf.items():
                yield from _described(f"{name}[{label!r}]", np.asarray(column))
        else:
            yield from _described(name, np.asarray(leaf) if is_table(leaf) or type(leaf) is float else leaf)


def _nonfinite_constants(request: Request) -> Iterator[str]:
    for array in request.problem.constants.arrays:
        yield from _described(f"an array of shape {np.shape(array)} that fun closes over", array)


def _described(name: str, array: Any) -> Iterator[str]:
    if is_readable(array) and jnp.issubdtype(array.dtype, jnp.inexact):
        for kind, count in (("NaN", np.isnan(array).sum()), ("inf", np.isinf(array).sum())):
            if count:
                yield f"{name} holds {count} {kind}"
