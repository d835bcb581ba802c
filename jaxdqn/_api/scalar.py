"""Minimise a function of one real variable."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.status import Status
from .._base.validation import check_callable, check_choice, is_traced
from .._drivers.result import Result
from .._drivers.scalar import PERIODS, ScalarOptions, ScalarTask
from .._jax import modes
from .._problem.errors import explained, refusing_scipy_habits
from .._problem.limits import DEFAULT_MAXITER, Limits
from .._problem.tracing import trace
from ..linesearch import _interval
from .diagnosis import solve_and_diagnose
from .launch import solve_one
from .request import Request, prepare


@refusing_scipy_habits
def minimize_scalar(
    fun: Callable[..., Any],
    x0: ArrayLike | None = None,
    args: Any = (),
    *,
    bracket: Any = None,
    method: str = "auto",
    jac: Callable[..., Any] | bool | None = None,
    hess: Callable[..., Any] | None = None,
    has_aux: bool = False,
    gtol: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    xrtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    frtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = DEFAULT_MAXITER,
    maxfev: ArrayLike | None = None,
    callback: Callable[[Result], Any] | None = None,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Find a local minimum of `fun(x, *args)` over one real x. Works under `jit`, `vmap` and `grad`.

    Args:
        x0: the start. None means a point inside `bracket`, or else 0.
        bracket: (a, b) or (a, x0, b), increasing, with a minimum between a and b. One that is invalid
            raises `ValueError`, or gives `Status.INVALID_BRACKET` when traced.
        method: "hybrid" (Wang and Deng 1998), "newton" or "secant", which take no bracket; or "parabolic",
            "golden", "fibonacci" or "bisection", which find a bracket if they have none. "auto" is
            "hybrid", or "parabolic" if there is a bracket.
        hess: a function `hess(x, *args)` for f″, in place of automatic differentiation.
        xtol: for a bracketing method, the bracket's final width; likewise `xrtol`, relative to |x|.

    The other arguments are those of `minimize`.

    Example:
        >>> import jax.numpy as jnp, jaxdqn
        >>> round(float(jaxdqn.minimize_scalar(lambda x: jnp.exp(x) - 2 * x, 1.0).x), 5)
        0.69315
    """
    check_choice("method", method, ("auto", *PERIODS, *_interval.RULES))
    if method == "auto":
        method = "hybrid" if bracket is None else "parabolic"
    if bracket is not None and method in PERIODS:
        raise ValueError(
            f"method {method!r} takes no bracket; use x0, or one of {', '.join(_interval.RULES)}"
        )
    if hess is not None:
        check_callable("hess", hess)
        if not PERIODS.get(method):
            raise ValueError(f"hess is used by the methods 'hybrid' and 'newton' only; got {method!r}")
    x0, ends = _start_and_ends(x0, bracket, method)
    request = prepare(
        fun,
        x0,
        args,
        Limits(gtol, xtol, xrtol, ftol, frtol, maxiter, maxfev),
        method=ScalarOptions(method),
        jac=jac,
        has_aux=has_aux,
        callback=callback,
        history=history,
        progress=progress,
    )
    request = request._replace(problem=request.problem._replace(bracket=ends))
    request = request if hess is None else _with_hess(request, hess)
    result = solve_and_diagnose(lambda request: solve_one(request, callback, ScalarTask), request)
    with modes.relaxed():
        if ends is not None and not is_traced(result.status) and result.status == Status.INVALID_BRACKET:
            raise ValueError(f"{result.message} Got bracket={bracket!r}, x0={x0!r}")
    return result


def _with_hess(request: Request, hess: Callable[..., Any]) -> Request:
    """Trace `hess` as the objective was, and add it to the request."""
    plan, problem = request.plan, request.problem
    function = dataclasses.replace(request.function, fun=hess, jac=None, has_aux=False)
    with explained("hess"), modes.full_precision():
        source, constants = trace(function, plan.layout, problem.x0, problem.operands, problem.limits)
    own = dataclasses.replace(plan.source, reusable=plan.source.reusable and source.reusable)
    plan = dataclasses.replace(plan, source=own, method=ScalarOptions(plan.method.name, source))
    return request._replace(plan=plan, problem=problem._replace(hess_constants=constants))


def _start_and_ends(x0: Any, bracket: Any, method: str) -> tuple[Any, tuple[Any, Any] | None]:
    def is_real_scalar(value: Any) -> bool:
        return (
            isinstance(value, int | float | np.ndarray | np.number | Array)
            and np.shape(value) == ()
            and not jnp.iscomplexobj(value)
        )

    if x0 is not None and not is_real_scalar(x0):
        raise ValueError(f"x0 must be one real number; for more, use minimize or vmap. Got {x0!r}")
    if bracket is None:
        return 0.0 if x0 is None else x0, None
    points = list(bracket) if isinstance(bracket, tuple | list) or np.ndim(bracket) == 1 else []
    if len(points) not in (2, 3) or not all(map(is_real_scalar, points)):
        raise ValueError(f"bracket must be two or three real numbers; got {bracket!r}")
    if len(points) == 3 and x0 is not None:
        raise ValueError("give the inner point as x0 or in bracket, not both")
    low, *inner, high = (float(point) if type(point) is int else point for point in points)
    if x0 is None:
        x0 = (
            inner[0]
            if inner
            else low + (0.5 if method == "bisection" else _interval.GOLDEN_SHARE) * (high - low)
        )
    return x0, (low, high)
