"""A method for `scipy.optimize.minimize`. The host evaluates the objective, so it may be plain NumPy."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._checks import check_between, check_callable
from ._driver.limits import DEFAULT_MAXITER, Limits
from ._driver.referee import Referee
from ._driver.run import RUNNING, Run
from ._driver.solver import Solver
from ._methods.options import Options, check_method, resolve
from ._packing import Packing
from ._protocol import Point
from ._status import MESSAGES, Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_EPS = float(np.finfo(float).eps)
_DIFFERENCE_GTOL = 1e-5  # SciPy's default too: differences carry too much noise for a test at rounding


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
    `gtol` defaults to 1e-5, and `nfev` counts the differences' calls too.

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

    objective = _HostObjective(fun, jac, args if isinstance(args, tuple) else (args,), eps)
    gtol = next((given for given in (gtol, tol) if given is not None), None if jac else _DIFFERENCE_GTOL)
    limits = Limits(gtol, xtol, xrtol, ftol, frtol, maxiter, maxfun if maxfev is None else maxfev).checked()
    with jax.enable_x64(True):
        result = _solve(objective, x0.astype(float), resolve(method, x0.size), float(norm), limits, callback)
    if disp:
        print(f"{result.message}\nf = {result.fun:.8g} after {result.nit} iterations and {result.nfev} calls")
    return result


class _HostObjective:
    def __init__(self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], step: float | None) -> None:
        self._fun, self._jac, self._args, self._step = fun, jac, args, step
        self.calls = 0
        self.central = False

    @property
    def uses_differences(self) -> bool:
        return not self._jac

    def cost(self, size: int) -> int:
        """Return the calls that one value and gradient take."""
        return 1 + self.uses_differences * size * (1 + self.central)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._jac is True:
            self.calls += 1
            returned, grad = self._fun(x.copy(), *self._args)
            value = _as_scalar(returned)
        else:
            value = self.value(x)
            grad = self._jac(x.copy(), *self._args) if self._jac else self._differences(x, value)
        grad = np.array(grad, float, ndmin=1)
        if grad.shape != x.shape:
            raise ValueError(f"jac must give a gradient of shape {x.shape}; got {grad.shape}")
        return value, grad

    def value(self, x: np.ndarray) -> float:
        self.calls += 1
        return _as_scalar(self._fun(x.copy(), *self._args))

    def _differences(self, x: np.ndarray, value: float) -> np.ndarray:
        from scipy.optimize import approx_fprime

        if not np.isfinite(value):
            return np.full_like(x, np.nan)
        step = self._step or _EPS ** (1 / 3 if self.central else 1 / 2) * np.maximum(1, abs(x))

        def one_sided(step: Any) -> np.ndarray:
            return np.asarray(
                approx_fprime(x, lambda z: value if np.array_equal(z, x) else self.value(z), step)
            )

        return (one_sided(step) + one_sided(-step)) / 2 if self.central else one_sided(step)


def _as_scalar(value: Any) -> float:
    if np.size(value) != 1 or np.iscomplexobj(value):
        raise ValueError(f"fun must return a real scalar; got shape {np.shape(value)}")
    return float(np.asarray(value).item())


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


def _solve(
    objective: _HostObjective, x: np.ndarray, options: Options, norm: float, limits: Limits, callback: Any
) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    wants_result = callback is not None and _parameter_names(callback) == {"intermediate_result"}
    if objective.cost(x.size) > limits.maxfev:
        raise ValueError(
            f"maxfev must allow the {objective.cost(x.size)} calls of one finite-difference gradient"
        )
    packed, status, nit, earlier, gradients = _begin(options, norm, limits, x), RUNNING, 0, 0, 0
    while status == RUNNING:
        value, grad = objective(x)
        gradients += 1
        packed, report = _step(options, norm, limits, packed, np.concatenate([[value], x, grad]))
        report = np.array(report)
        best, best_grad, x = report[3:].reshape(3, -1)
        status, value, advanced = int(report[0]), float(report[2]), earlier + int(report[1]) > nit
        nit += advanced
        if (
            status in (Status.PRECISION, Status.NO_DESCENT)
            and objective.uses_differences
            and not objective.central
        ):
            # Forward differences are biased, so go on from here with central ones.
            objective.central, status, x, earlier = True, RUNNING, best, nit
            limits = limits._replace(maxiter=limits.maxiter - nit)
            packed = _begin(options, norm, limits, x)
        if advanced and callback is not None:
            try:
                if wants_result:
                    callback(intermediate_result=OptimizeResult(x=best.copy(), fun=value, nit=nit))
                else:
                    callback(best.copy())
            except StopIteration:
                status = Status.CALLBACK if status == RUNNING else status
        if status == RUNNING and objective.calls + objective.cost(x.size) > limits.maxfev:
            status = Status.MAXFEV
    ended = Status(status)
    message = MESSAGES[ended].replace(", or go on with state=res.state", "")
    if ended == Status.PRECISION:
        message = message.partition(", or solve in float64")[0] + (
            ", or pass jac." if objective.uses_differences else "."
        )
    return OptimizeResult(
        x=best,
        fun=value,
        jac=best_grad,
        success=ended <= Status.FTOL,
        status=0 if ended <= Status.FTOL else int(ended),
        message=message,
        nit=nit,
        nfev=objective.calls,
        njev=gradients,
    )


def _parameter_names(function: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:  # some built-ins have no signature
        return set()
