"""Minimise a function of one real variable."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays import vector as vec
from .._arrays.control import any_lane, repeat_while, select
from .._base.status import Status
from .._base.validation import check_callable, check_choice, is_traced
from .._curvature.newton import SecondDerivative
from .._inputs import modes
from .._inputs.errors import explained, refusing_scipy_habits
from .._inputs.limits import DEFAULT_MAXITER, Limits
from .._inputs.problem import Plan, ProblemData
from .._inputs.request import Request, prepare
from .._inputs.tracing.function import Source, trace
from .._methods.bracket import Bracketing
from .._methods.descent import Descent
from .._solve import outer
from .._solve.check.schedule import Pause
from .._solve.codegen.seal import sealed
from .._solve.launch import launch
from .._solve.loop import Loops
from .._solve.result import Result
from .._solve.run import Run
from .._solve.solver import Solver
from .._solve.step_control import StepControl
from .._solve.task import Task, constant
from ..linesearch import Wolfe, _interval

_PERIODS = {"hybrid": 2, "newton": 1, "secant": None}  # evaluations from one call of f″ to the next
_NUDGE = 128  # rounding errors of x, enough for the gradient to show the sign of f″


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
    check_choice("method", method, ("auto", *_PERIODS, *_interval.RULES))
    if method == "auto":
        method = "hybrid" if bracket is None else "parabolic"
    if bracket is not None and method in _PERIODS:
        raise ValueError(
            f"method {method!r} takes no bracket; use x0, or one of {', '.join(_interval.RULES)}"
        )
    if hess is not None:
        check_callable("hess", hess)
        if not _PERIODS.get(method):
            raise ValueError(f"hess is used by the methods 'hybrid' and 'newton' only; got {method!r}")
    x0, ends = _start_and_ends(x0, bracket, method)
    request = prepare(
        fun,
        x0,
        args,
        Limits(gtol, xtol, xrtol, ftol, frtol, maxiter, maxfev),
        method=_Choice(method),
        jac=jac,
        has_aux=has_aux,
        callback=callback,
        history=history,
        progress=progress,
    )
    request = request._replace(problem=request.problem._replace(extra=ends))
    result = launch(_solve, request if hess is None else _with_hess(request, hess), callback)
    with modes.relaxed():
        if ends is not None and not is_traced(result.status) and result.status == Status.INVALID_BRACKET:
            raise ValueError(f"{result.message} Got bracket={bracket!r}, x0={x0!r}")
    return result


class _Choice(NamedTuple):
    name: str
    hess: Source | None = None

    @property
    def _dense(self) -> bool:
        return False


def _with_hess(request: Request, hess: Callable[..., Any]) -> Request:
    """These methods take no bracket, so the constants of `hess` go in its place."""
    plan, problem = request.plan, request.problem
    function = dataclasses.replace(request.function, fun=hess, jac=None, has_aux=False)
    with explained("hess"):
        source, constants = trace(function, plan.layout, problem.x0, problem.operands, problem.limits)
    own = dataclasses.replace(plan.source, reusable=plan.source.reusable and source.reusable)
    plan = dataclasses.replace(plan, source=own, method=plan.method._replace(hess=source))
    return request._replace(plan=plan, problem=problem._replace(extra=constants))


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


class _ScalarLoops(Loops):
    def resolve(self, run: Run) -> Run:
        """Where `gtol` holds, one more gradient rules out a maximum."""
        solver, point = self.solver, run.state.answer
        if solver.step_control.limits.gtol is None:
            return super().resolve(run)

        def confirm(run: Run) -> Run:
            reach = _NUDGE * solver.step_control.eps * jnp.where(point.x == 0, 1, abs(point.x))
            trial = self.oracle.evaluate(point.x + jnp.where(point.grad > 0, -reach, reach))
            no_higher = (
                trial.value <= run.state.rounding.threshold(point.value, point.value, self.oracle.eps).ceiling
            )
            concave = trial.finite & no_higher & (vec.dot(trial.grad - point.grad, trial.x - point.x) < 0)
            state = outer.go_on_from(solver, run.state, select(concave, trial, point))
            new = run._replace(state=state, nit=run.nit + concave, nfev=run.nfev + 1)
            new = select(held(run), solver.step_control.with_status(new, [(~concave, Status.CONVERGED)]), run)
            return solver.close_iteration(new, jnp.bool_(False), held(run) & concave)

        def held(run: Run) -> Array:
            return run.running & (run.state.pause == Pause.SETTLED)

        return super().resolve(repeat_while(lambda run: any_lane(held(run)), confirm, run))


class _ScalarTask(Task):
    def _wants_second_derivatives(self, example: ProblemData) -> bool:
        name = self.plan.method.name
        return name in _PERIODS and (name != "secant" or example.limits.gtol is None)

    def _step_control(self, problem: ProblemData) -> StepControl:
        name, limits = self.plan.method.name, problem.limits
        if name in _PERIODS:
            # Where JAX's f″ is missing or would be wrong, the secant slope stands in.
            period = _PERIODS[name] if self.twice_differentiable or self.plan.method.hess else None
            curvature = SecondDerivative(lambda x: self._second_derivative(problem, x), period)
            return StepControl(Descent(curvature, Wolfe()), limits, self.eps, confirms_gtol=True)
        low, high = (jnp.asarray(end, self.layout.dtype) for end in problem.extra or (-jnp.inf, jnp.inf))
        method = Bracketing(name, (low, high), limits.xtol, limits.xrtol, literal=limits.gtol is not None)
        return StepControl(method, limits._replace(xtol=None, xrtol=None), self.eps, self_stopping=True)

    def solver(self, problem: ProblemData) -> Solver:
        return self._reporting(Solver(self._step_control(constant(problem))), has_units=False)

    def loops(self, problem: ProblemData, progress: bool) -> Loops:
        return _ScalarLoops(**vars(super().loops(problem, progress)))

    def _second_derivative(self, problem: ProblemData, x: Array) -> Array:
        if (hess := self.plan.method.hess) is not None:
            second = hess.program(problem.extra, self.layout.unpack(x), problem.operands)[0].value
            return jnp.asarray(second, x.dtype).reshape(x.shape)
        evaluate = self.oracle(problem).evaluate
        return jax.jvp(lambda x: evaluate(x).grad, (x,), (jnp.ones_like(x),))[1]


def _solve(plan: Plan, problem: ProblemData) -> Result:
    task = _ScalarTask(plan, problem)
    run = sealed(lambda problem: task.finish(problem, plan.progress), task.objective)(constant(problem))
    if plan.method.name not in _PERIODS and problem.extra is not None:
        (low, high), x0 = problem.extra, problem.x0[0]
        valid = (low < x0) & (x0 < high) & jnp.isfinite(high - low)
        run = run._replace(status=jnp.where(valid, run.status, int(Status.INVALID_BRACKET)))
    result = task.present(problem, task.conclude(problem, run, keep_state=False))
    if plan.method.name not in _PERIODS:
        return dataclasses.replace(result, isolated=None)
    return dataclasses.replace(result, nhev=run.nhev + run.state.method.curvature.calls)
