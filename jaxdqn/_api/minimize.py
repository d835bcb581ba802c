"""Minimise one objective."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from .._drivers.result import Result
from .._methods.options import Options, check_method
from .._problem.errors import refusing_scipy_habits
from .._problem.limits import DEFAULT_MAXITER, Limits
from .diagnosis import solve_and_diagnose, with_advice_on_l1
from .launch import kind_of, solve_one
from .request import prepare


@refusing_scipy_habits
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Options = "auto",
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    bounds: Any = None,
    constraints: Any = None,
    l1: Any = None,
    gtol: ArrayLike | None = None,
    norm: float = jnp.inf,
    xtol: ArrayLike | None = None,
    xrtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    frtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = DEFAULT_MAXITER,
    maxfev: ArrayLike | None = None,
    mask: Any = None,
    state: Any = None,
    callback: Callable[[Result], Any] | None = None,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Find a local minimum of `fun(x, *args)`. Works under `jit`, `vmap` and `grad`.

    The solve ends when any one test holds. It does not raise on failure: check `success`.

    Args:
        fun: a JAX-traceable function that returns a real scalar. Each call traces it anew, and
            compiles only if its operations or shapes have changed.
        x0: the start, any pytree. A list of numbers is a vector.
        args: further arguments of `fun`. Arrays and floats are traced, and integers are passed as they are.
        method: "bfgs", "broyden", "diagonal-lbfgs", "aadqn", "dqn", "supermemory", or a method object.
            "auto" picks among the first three by size and by the cost of `fun`, or follows `state`.
        jac: a function `jac(x, *args)` for the gradient, or True if `fun` returns (value, gradient).
        has_aux: `fun` returns (value, aux) in place of the value.
        bounds: a tuple (lower, upper). Each side is None, a number, or a pytree that is a prefix of `x0`.
            For a vector, SciPy's `Bounds` or its list of (min, max) tuples will do. `x0` is projected, `fun`
            is never evaluated outside the box, and g below is the projected gradient.
        constraints: a `Constraint`, one of SciPy's (a dict, a `LinearConstraint` or a `NonlinearConstraint`),
            or a list of them. `x0` need not meet them. g below is then the Lagrangian's gradient, and every
            test also asks that x be feasible to rounding.
        l1: adds Σ weight·|x| to `fun`, and gives exact zeros. It is a number, or a pytree that is a prefix of
            `x0`, with 0 or None for a part that goes free. g below is then the least subgradient.
        gtol: stop at ‖g‖ ≤ gtol. None stops where measured curvature shows a minimum, whatever the units;
            `isolated` then says whether it is strict.
        norm: the order of the norm in `gtol`, `xtol`, `xrtol` and the history.
        xtol: stop at ‖Δx‖ ≤ xtol.
        xrtol: stop at ‖Δx‖ ≤ xrtol·‖x‖.
        ftol: stop at |Δf| ≤ ftol.
        frtol: stop at |Δf| ≤ frtol·|f|.
        maxiter: the most iterations; None for no limit.
        maxfev: the most evaluations; None for no limit.
        mask: booleans shaped like `x0`, or one for a whole leaf or subtree. False entries stay fixed.
        state: an earlier `res.state`. From `x0=res.x` on the same problem the solve goes on exactly;
            otherwise it starts with the learned curvature.
        callback: called on the host with a `Result` after each iteration. It stops the solve by
            returning True or raising `StopIteration`.
        history: record each iteration in `res.history`.
        progress: show a tqdm bar.

    Example:
        >>> import jax.numpy as jnp, jaxdqn
        >>> res = jaxdqn.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(3))
        >>> bool(res.success), res.x.round(3).tolist()
        (True, [2.0, 2.0, 2.0])
    """
    check_method(method)
    request = prepare(
        fun,
        x0,
        args,
        Limits(gtol, xtol, xrtol, ftol, frtol, maxiter, maxfev),
        method=method,
        jac=jac,
        has_aux=has_aux,
        norm=norm,
        bounds=bounds,
        constraints=constraints,
        l1=l1,
        mask=mask,
        state=state,
        callback=callback,
        history=history,
        progress=progress,
    )
    result = solve_and_diagnose(lambda request: solve_one(request, callback, kind_of(request.plan)), request)
    return with_advice_on_l1(result, request)
