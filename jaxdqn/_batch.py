"""Minimise many problems in one call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import _lanes
from ._checks import check_count, check_flag
from ._door.batch_axes import Batch, find_batch
from ._door.compiled import compiled
from ._door.request import Plan, Problem, as_arguments, prepare
from ._driver.limits import DEFAULT_MAXITER, Limits
from ._methods.options import Options, check_method
from ._result import MultistartResult, Result
from ._task import Task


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
    If the inputs are sharded, each device works through its own share.

    Args:
        in_axes: the batch axes of `(x0, *args)`, as in `jax.vmap`; None for an input that all share.
        lanes: how many problems run at once on each device. None suits the back end and the size.
        keep_state: return `res.state`, which is far larger than `res.x`.

    The other arguments are those of `minimize`. A tolerance, a budget, `mask` or `state` may be shared,
    or have one entry for each problem along a first axis.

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
    plan, problem = prepare(
        fun,
        x0,
        args,
        Limits(gtol, xtol, xrtol, ftol, frtol, maxiter, maxfev),
        method=method,
        jac=jac,
        has_aux=has_aux,
        norm=norm,
        mask=mask,
        state=state,
        callback=callback,
        history=history,
        progress=progress,
        batched=True,
    )
    batch = find_batch(plan, problem, in_axes)
    return plan.dress(compiled(_solve_on_devices, plan.call, plan, batch, lanes, keep_state)(problem))


def multistart(fun: Callable[..., Any], starts: Any, args: Any = (), **options: Any) -> MultistartResult:
    """Minimise from every start, and return the result with the lowest finite value.

    Args:
        starts: like `x0` in `minimize`, with the starts along a first axis.
        args: shared by all starts.
        **options: those of `minimize_batch`, except `in_axes`.

    Returns:
        The best start's result. `index` says which it was, and `all` holds every start's.
    """
    if "in_axes" in options:
        raise TypeError("multistart takes no in_axes: starts has the batch axis first, and args are shared")
    results = minimize_batch(fun, starts, args, in_axes=(0, *[None] * len(as_arguments(args))), **options)
    index = _best_index(results.fun, results.success)

    def pick(leaf: Any) -> Any:
        if not isinstance(leaf, Array):
            return leaf
        sharding = jax.typeof(leaf).sharding
        if not any(sharding.spec):
            return leaf[index]
        return leaf.at[index[None]].get(out_sharding=sharding.update(spec=jax.P(None, *sharding.spec[1:])))[0]

    return MultistartResult(**vars(jax.tree.map(pick, results)), index=index, all=results)


@jax.jit
def _best_index(values: Array, success: Array) -> Array:
    """Of the values that differ from the lowest by rounding alone, prefer one that converged."""
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    lowest = jnp.min(values)
    tied = success & (values <= lowest + 4 * jnp.finfo(values.dtype).eps * abs(lowest))
    return jnp.argmin(jnp.where(tied | ~jnp.any(tied), values, jnp.inf))


def _solve_on_devices(
    plan: Plan, batch: Batch, lanes: int | None, keep_state: bool, problem: Problem
) -> Result:
    problem = batch.to_front(problem)
    solve = functools.partial(_solve_locally, plan, batch, lanes, keep_state)
    mesh, axes = batch.device_axes(problem)
    if not axes:
        return solve(problem)
    specs = batch.map(lambda _: jax.P(axes), problem, shared=lambda _: jax.P())
    if set(axes) <= set(mesh.explicit_axes):
        problem = jax.tree.map(
            lambda leaf, spec: jax.reshard(leaf, jax.NamedSharding(mesh, spec)), problem, specs
        )
    return jax.shard_map(solve, mesh=mesh, in_specs=(specs,), out_specs=jax.P(axes), check_vma=False)(problem)


def _solve_locally(
    plan: Plan, batch: Batch, lanes: int | None, keep_state: bool, problems: Problem
) -> Result:
    problem_at = functools.partial(batch.pick, problems)
    count, task = batch.count(problems), Task(plan, problem_at(0))
    lanes = min(count, lanes or _lanes.default_lanes(task, problem_at(0)))
    outcomes = _lanes.solve_all(task, problem_at, count, lanes, keep_state)
    return jax.vmap(task.present, in_axes=(batch.in_axes(problems), 0))(problems, outcomes)
