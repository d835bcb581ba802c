"""Minimise many problems in one call."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from .._base.validation import check_count, check_flag
from .._drivers.result import Result
from .._methods.options import Options, check_method
from .._problem.errors import refusing_scipy_habits
from .._problem.limits import DEFAULT_MAXITER, Limits
from .diagnosis import solve_and_diagnose, with_advice_on_l1
from .launch import kind_of, solve_batch
from .request import prepare


@refusing_scipy_habits
def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    lanes: int | None = None,
    keep_state: bool = False,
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
    """Give the results of `vmap(minimize)`, faster and in bounded memory.

    A fixed number of lanes work through the batch, and a lane that finishes takes the next problem.
    If the inputs are sharded, each device works through its own share. Outside `jit`, so does each
    core of a CPU, and Ctrl-C stops them all.

    Args:
        in_axes: the batch axes of `(x0, *args)`, as in `jax.vmap`; None for an input that all share.
        lanes: how many problems run at once on each device. None suits the device and the size.
        keep_state: return `res.state`, which is far larger than `res.x`.

    The other arguments are those of `minimize`. A tolerance, a budget, a bound, a constraint's limit,
    `l1`, `mask` or `state` may be shared, or have one entry for each problem along a first axis.

    Example:
        >>> import jax.numpy as jnp, jaxdqn
        >>> res = jaxdqn.minimize_batch(lambda x, c: (x - c) ** 2, 0.0, (jnp.arange(3.0),), in_axes=(None, 0))
        >>> res.x.round(3).tolist()
        [0.0, 1.0, 2.0]
    """
    check_method(method)
    check_flag("keep_state", keep_state)
    if lanes is not None:
        check_count("lanes", lanes)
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
        in_axes=in_axes,
    )
    kind = kind_of(request.plan)
    result = solve_and_diagnose(
        lambda request: solve_batch(request, callback, lanes, keep_state, kind), request
    )
    return with_advice_on_l1(result, request)
