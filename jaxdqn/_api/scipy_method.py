"""A method for `scipy.optimize.minimize`. The host evaluates the objective, so it may be plain NumPy."""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.paths import constraint_name
from .._base.status import Status, describe, rounding_of
from .._base.validation import check_callable
from .._check.schedule import Pause
from .._jax import modes
from .._methods.options import Options, check_method, check_takes_bounds
from .._problem.joined_constraints import Constraints
from .._problem.limits import DEFAULT_MAXITER, Limits
from .._scipy import constrained
from .._scipy import options as scipy_options
from .._scipy.differences import Differences
from .._scipy.inverse import HostInverse
from .._scipy.loop import Report, solve
from .._scipy.objective import HostObjective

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
    eps: Any = None,
    disp: bool = False,
    finite_diff_rel_step: Any = None,
    workers: Any = None,
    maxcor: int | None = None,
    maxls: int | None = None,
    c1: float | None = None,
    c2: float | None = None,
    hess_inv0: Any = None,
    return_all: bool = False,
    iprint: int | None = None,
) -> "OptimizeResult":
    """Pass this as `method=` to `scipy.optimize.minimize`. It works in float64, to the precision of `fun`.

    `options` takes `method` and the tolerances and budgets of `jaxdqn.minimize`, and every option of SciPy's
    L-BFGS-B and BFGS. `tol` sets `gtol`. Without `jac`, `nfev` counts the differences' calls too.
    The result's `hess_inv` is measured when it is first used. With `constraints` it has `multipliers` and
    `violation` instead, and the method is the interior-point one.

    Example:
        >>> import scipy.optimize as so, jaxdqn
        >>> so.minimize(so.rosen, [-1.2, 1], jac=so.rosen_der, method=jaxdqn.scipy_method).x.round(6).tolist()
        [1.0, 1.0]
    """
    from .hess_inv import InverseHessian

    given = Constraints.read(constraints)
    if hess is not None or hessp is not None:
        warnings.warn("jaxdqn does not use hess or hessp", RuntimeWarning, stacklevel=2)
    check_callable("fun", fun)
    check_method(method)
    scipy_options.check_norm(norm, bounds is not None or given is not None)
    x0 = np.atleast_1d(np.asarray(x0))
    if x0.ndim != 1 or x0.size == 0 or x0.dtype.kind not in "fiu":
        raise ValueError(f"x0 must be a vector of real numbers; got {x0.dtype} of shape {x0.shape}")

    if given is not None:
        scipy_options.refuse_with_constraints(
            method, maxcor=maxcor, hess_inv0=hess_inv0, maxls=maxls, c1=c1, c2=c2
        )
    options = scipy_options.method_from(method, x0.size, maxcor, hess_inv0, maxls, c1, c2)
    factor = scipy_options.factor_from(hess_inv0, x0.size)
    step = scipy_options.steps_from("eps", eps, x0.size)
    relative_step = scipy_options.steps_from("finite_diff_rel_step", finite_diff_rel_step, x0.size)
    gtol = tol if gtol is None else gtol
    limits = Limits(gtol, xtol, xrtol, ftol, frtol, maxiter, maxfun if maxfev is None else maxfev).checked()
    box = scipy_options.box_from(bounds, x0.size)
    if box is not None and np.isinf(box).all():  # any method may then solve it
        box = None
    if box is not None:
        check_takes_bounds(options)
    iterates = [x0.astype(float) if box is None else np.clip(x0, *box)]

    @modes.as_now
    def wants_to_stop(report: Report) -> bool:
        if return_all:
            iterates.append(report.x.copy())
        return _wants_to_stop(callback, report)

    with scipy_options.map_from(None if jac else workers) as map_:
        differences = Differences(step, relative_step, map_, box)
        args = args if isinstance(args, tuple) else (args,)
        objective, start = HostObjective(fun, jac, args, differences), iterates[0]
        if given is not None:
            report, found = constrained.solve(
                objective, given, start, args, float(norm), limits, wants_to_stop
            )
        else:
            with modes.in_float64_on_cpu():
                report = solve(objective, start, options, float(norm), limits, wants_to_stop, factor)
    differences.map = map  # `hess_inv` outlives the workers
    result = _as_result(report, objective, limits)
    result["active"] = None if bounds is None else report.active.astype(int)
    if box is not None:  # x may lie a rounding error inside a singular bound
        result["x"] = np.select([report.active < 0, report.active > 0], box, report.x)
    if given is None:
        result["hess_inv"] = InverseHessian(x0.size, HostInverse(objective, result.x.copy(), report.value))
    else:
        name = constraint_name(found["multipliers"], found.pop("place"))
        result.update(found, message=result.message.format(constraint=name, violation=found["violation"]))
    if return_all:
        result["allvecs"] = iterates
    if disp and disp > 0:
        print(f"{result.message}\nf = {result.fun:.8g} after {result.nit} iterations and {result.nfev} calls")
    return result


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
    in_float64 = objective.eps < 1e-10
    rounding = rounding_of(np.asarray(report.value, "float64" if in_float64 else "float32"))
    message = _MESSAGES.get(report.status) or describe(report.status, report.cause, in_float64, rounding)
    if report.status == Status.PRECISION and objective.differences is not None:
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
