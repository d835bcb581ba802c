"""A method for `scipy.optimize.minimize`. The host evaluates the objective, so it may be plain NumPy."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._checks import check_between, check_callable
from ._door.host_objective import HostObjective
from ._driver.limits import DEFAULT_MAXITER, Limits
from ._driver.referee import Referee
from ._driver.run import Run
from ._driver.solver import Solver
from ._methods.options import Options, check_method, resolve
from ._packing import Packing
from ._protocol import Point
from ._status import MESSAGES, Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_EPS = float(np.finfo(float).eps)
_DIFFERENCE_GTOL = 1e-5  # SciPy's default too: differences carry too much noise for a test at rounding
_MESSAGES = MESSAGES | {
    Status.MAXITER: "Stopped at maxiter iterations.",
    Status.MAXFEV: "Stopped at maxfev evaluations.",
    Status.PRECISION: (
        "Floating-point precision, or a kink in f, stops progress before the test holds. Loosen the "
        "tolerance, or pass an exact jac."
    ),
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
    `gtol` defaults to 1e-5·min(1, ‖g₀‖∞), and `nfev` counts the differences' calls too.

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
    result = _as_result(report, objective)
    if disp:
        print(f"{result.message}\nf = {result.fun:.8g} after {result.nit} iterations and {result.nfev} calls")
    return result


def _solver(options: Options, norm: float, limits: Limits, x: Array) -> Solver:
    return Solver(Referee(options._build(x), limits, _EPS), norm)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _begin(options: Options, norm: float, limits: Limits, x: Array) -> Any:
    run = _solver(options, norm, limits, x).begin(x)
    return Packing(run).pack(run)


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=3)
def _step(options: Options, norm: float, limits: Limits, packed: Any, evaluated: Array) -> tuple[Any, Array]:
    """Take (f, x, g) in one array, and return (status, nit, f, x, g, the next x) in one."""
    value, (x, grad) = evaluated[0], jnp.split(evaluated[1:], 2)
    solver = _solver(options, norm, limits, x)
    packing = Packing(jax.eval_shape(solver.begin, x))
    run: Run = solver.tell(packing.unpack(packed), Point.at(x, value, grad))
    run, following = solver.ask(run)
    answer = run.state.answer
    head = jnp.array([run.status, run.nit, answer.value])
    return packing.pack(run), jnp.concatenate([head, answer.x, answer.grad, following])


class _Report(NamedTuple):
    status: Status
    nit: int
    value: float
    x: np.ndarray
    grad: np.ndarray


def _reports(
    objective: HostObjective, x: np.ndarray, options: Options, norm: float, limits: Limits
) -> Iterator[_Report]:
    """Yield the best point so far after each evaluation, to the end of one run."""
    value, grad = objective(x)
    if limits.gtol is None and objective.uses_differences:
        limits = limits._replace(gtol=_DIFFERENCE_GTOL * min(1.0, float(np.max(abs(grad)))))
    packed = _begin(options, norm, limits, x)
    while True:
        packed, numbers = _step(options, norm, limits, packed, np.concatenate([[value], x, grad]))
        numbers = np.array(numbers)
        best, best_grad, x = numbers[3:].reshape(3, -1)
        status = Status(int(numbers[0]))
        if status == Status.RUNNING and objective.calls + objective.cost(x.size) > limits.maxfev:
            status = Status.MAXFEV
        yield _Report(status, int(numbers[1]), float(numbers[2]), best, best_grad)
        if status != Status.RUNNING:
            return
        value, grad = objective(x)


def _solve(
    objective: HostObjective, x: np.ndarray, options: Options, norm: float, limits: Limits, callback: Any
) -> _Report:
    if objective.cost(x.size) > limits.maxfev:
        raise ValueError(
            f"maxfev must allow the {objective.cost(x.size)} calls of one finite-difference gradient"
        )
    nit = 0
    for report in _reports(objective, x, options, norm, limits):
        if report.nit > nit and _wants_to_stop(callback, report) and report.status == Status.RUNNING:
            return report._replace(status=Status.CALLBACK)
        nit = report.nit
    if not (objective.uses_differences and report.status in (Status.PRECISION, Status.NO_DESCENT)):
        return report

    # A start near the solution makes the default stricter than differences can meet.
    if limits.gtol is None:
        limits = limits._replace(gtol=_DIFFERENCE_GTOL)
    if objective.central or objective.calls + 2 * objective.cost(x.size) > limits.maxfev:
        return report
    objective.central = True  # forward differences are biased
    rest = _solve(objective, report.x, options, norm, limits._replace(maxiter=limits.maxiter - nit), callback)
    return rest._replace(nit=nit + rest.nit)


def _wants_to_stop(callback: Any, report: _Report) -> bool:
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


def _as_result(report: _Report, objective: HostObjective) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    success = report.status <= Status.FTOL
    return OptimizeResult(
        x=report.x,
        fun=report.value,
        jac=report.grad,
        success=success,
        status=0 if success else int(report.status),
        message=_MESSAGES[report.status],
        nit=report.nit,
        nfev=objective.calls,
        njev=objective.gradients,
    )
