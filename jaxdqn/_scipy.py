"""A method for `scipy.optimize.minimize`. The host evaluates the objective, so it may be plain NumPy."""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._check.schedule import Pause
from ._checks import check_between, check_callable
from ._door.host_objective import HostObjective
from ._driver.limits import DEFAULT_MAXITER, Limits
from ._host_loop import Report, reports
from ._methods.options import Options, check_method, resolve
from ._status import Status, describe

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_MESSAGES = {
    Status.MAXITER: "Stopped at maxiter iterations.",
    Status.MAXFEV: "Stopped at maxfev evaluations.",
}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    method: str | Options = "auto",
    gtol: float | None = None,
    norm: float = np.inf,
    xtol: float | None = None,
    xrtol: float | None = None,
    ftol: float | None = None,
    frtol: float | None = None,
    maxiter: int | None = DEFAULT_MAXITER,
    maxfev: int | None = None,
    maxfun: int | None = None,
    eps: float | None = None,
    disp: bool = False,
) -> "OptimizeResult":
    """Pass this as `method=` to `scipy.optimize.minimize`. It always works in float64.

    `options` takes `method` and the tolerances and budgets of `jaxdqn.minimize`, and SciPy's `maxfun`
    (for `maxfev`), `eps` (the finite-difference step) and `disp`. `tol` sets `gtol`. Without `jac`,
    `nfev` counts the differences' calls too.

    Example:
        >>> import scipy.optimize as so, jaxdqn
        >>> so.minimize(so.rosen, [-1.2, 1], jac=so.rosen_der, method=jaxdqn.scipy_method).x.round(6).tolist()
        [1.0, 1.0]
    """
    if bounds is not None:
        raise ValueError(
            "bounds are not supported: jaxdqn solves unconstrained problems. Use method='L-BFGS-B'"
        )
    if constraints is not None and not (isinstance(constraints, tuple | list) and not constraints):
        raise ValueError(
            "constraints are not supported: jaxdqn solves unconstrained problems. Use method='SLSQP'"
        )
    if hess is not None or hessp is not None:
        warnings.warn("jaxdqn does not use hess or hessp", RuntimeWarning, stacklevel=2)
    check_callable("fun", fun)
    check_method(method)
    check_between("norm", norm, 1, np.inf, closed="[]")
    x0 = np.atleast_1d(np.asarray(x0))
    if x0.ndim != 1 or x0.size == 0 or x0.dtype.kind not in "fiu":
        raise ValueError(f"x0 must be a vector of real numbers; got {x0.dtype} of shape {x0.shape}")

    objective = HostObjective(fun, jac, args if isinstance(args, tuple) else (args,), eps)
    gtol = tol if gtol is None else gtol
    limits = Limits(gtol, xtol, xrtol, ftol, frtol, maxiter, maxfun if maxfev is None else maxfev).checked()
    with jax.enable_x64(True):
        report = _solve(objective, x0.astype(float), resolve(method, x0.size), float(norm), limits, callback)
    result = _as_result(report, objective, limits)
    if disp:
        print(f"{result.message}\nf = {result.fun:.8g} after {result.nit} iterations and {result.nfev} calls")
    return result


def _solve(
    objective: HostObjective, x: np.ndarray, options: Options, norm: float, limits: Limits, callback: Any
) -> Report:
    if objective.cost(x.size) > limits.maxfev:
        raise ValueError(
            f"maxfev must allow the {objective.cost(x.size)} calls of one finite-difference gradient"
        )
    nit = 0
    for report in reports(objective, x, options, norm, limits):
        if report.nit > nit and _wants_to_stop(callback, report) and report.status == Status.RUNNING:
            return report._replace(status=Status.CALLBACK)
        nit = report.nit
    stalled = objective.is_forward and report.status in (Status.PRECISION, Status.NO_DESCENT)
    if not stalled or objective.calls + 2 * objective.cost(x.size) > limits.maxfev:
        return report
    objective.central = True  # forward differences are biased
    rest = _solve(objective, report.x, options, norm, limits._replace(maxiter=limits.maxiter - nit), callback)
    return rest._replace(nit=nit + rest.nit)


def _wants_to_stop(callback: Any, report: Report) -> bool:
    """Call back in either of SciPy's two styles."""
    from scipy.optimize import OptimizeResult

    if callback is None:
        return False
    try:
        if _parameter_names(callback) == {"intermediate_result"}:
            callback(intermediate_result=OptimizeResult(x=report.x.copy(), fun=report.value))
        else:
            callback(report.x.copy())
    except StopIteration:
        return True
    return False


def _parameter_names(function: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:  # some built-ins have no signature
        return set()


def _as_result(report: Report, objective: HostObjective, limits: Limits) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    success = report.status <= Status.FTOL
    ended = report.pause if report.status == Status.CONVERGED else Pause.NONE
    message = _MESSAGES.get(report.status) or describe(report.status, ended == Pause.FLAT, in_float64=True)
    if report.status == Status.PRECISION and objective.uses_differences:
        message += " An exact jac may help."
    return OptimizeResult(
        x=report.x,
        fun=report.value,
        jac=report.grad,
        success=success,
        status=0 if success else int(report.status),
        message=message,
        isolated=ended == Pause.STRICT if limits.tell_isolation(report.x.size) else None,
        nit=report.nit,
        nfev=objective.calls,
        njev=objective.gradients,
        nhev=0,
    )
