"""Minimise many problems in one call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._base.validation import check_count, check_flag, is_traced, runs_now
from .._inputs import modes
from .._inputs.batch_axes import Batch
from .._inputs.errors import refusing_scipy_habits
from .._inputs.limits import DEFAULT_MAXITER, Limits
from .._inputs.problem import Plan, ProblemData
from .._inputs.request import Request, prepare
from .._methods.options import Options, check_method
from .._solve import eager_batch
from .._solve.codegen.seal import sealed
from .._solve.diagnosis import solve_and_diagnose
from .._solve.lanes import solve_all
from .._solve.launch import launch
from .._solve.result import Result
from .._solve.task import Solved, Task, constant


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

    The other arguments are those of `minimize`. A tolerance, a budget, a bound, `mask` or `state` may be
    shared, or have one entry for each problem along a first axis.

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
        mask=mask,
        state=state,
        callback=callback,
        history=history,
        progress=progress,
        in_axes=in_axes,
    )
    lanes = 1 if request.plan.source.live else lanes

    def solve(request: Request) -> Result:
        batch, problem = request.batch, request.problem
        assert batch is not None
        if not batch.count(problem, in_front=False):
            return launch(_solve_none, request, None, batch, keep_state)
        is_local = all(
            getattr(leaf, "is_fully_addressable", True)
            for leaf in jax.tree.leaves(problem)
            if not is_traced(leaf)
        )
        if is_local and runs_now(problem) and not modes.jit_is_disabled():
            return eager_batch.solve(request, callback, lanes, keep_state)
        return launch(_solve_on_devices, request, callback, batch, lanes, keep_state)

    return solve_and_diagnose(solve, request)


def _solve_none(plan: Plan, batch: Batch, keep_state: bool, problem: ProblemData) -> Result:
    """Return the results of an empty batch, which have the types of any other's."""
    solve = functools.partial(_solve_on_devices, plan, batch, 1, keep_state)
    with jax.disable_jit(False):
        shapes = jax.eval_shape(solve, batch.with_one_problem(problem))
    result: Result = jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape[1:]), leaf.dtype), shapes)
    return result


def _solve_on_devices(
    plan: Plan, batch: Batch, lanes: int | None, keep_state: bool, problem: ProblemData
) -> Result:
    result: Result = batch.on_devices(
        functools.partial(_solve_locally, plan, batch, lanes, keep_state), problem
    )
    return result


def _solve_locally(
    plan: Plan, batch: Batch, lanes: int | None, keep_state: bool, problems: ProblemData
) -> Result:
    count, task = batch.count(problems), Task(plan, batch.pick(problems, 0))

    def solve(problems: ProblemData) -> Solved:
        return solve_all(task, functools.partial(batch.pick, problems), count, lanes, keep_state)

    solved = sealed(solve, task.objective)(constant(problems))
    return jax.vmap(task.present, in_axes=(batch.in_axes(problems), 0))(problems, solved)
