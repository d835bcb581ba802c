"""Choose the driver for a checked request, and run it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._drivers import eager, eager_batch, single
from .._drivers.augmented_task import AugmentedTask
from .._drivers.batch import solve_all
from .._drivers.interior_task import InteriorTask
from .._drivers.result import Result, with_structure
from .._drivers.task import Solved, Task
from .._drivers.watch import Listener, host_bar
from .._inference.implicit.kkt_rule import with_kkt_derivatives
from .._inference.implicit.rule import with_derivatives
from .._jax import modes
from .._jax.codegen.one_operation import as_one_operation
from .._jax.compiled import Static, compiled
from .._jax.modes import runs_now
from .._linalg import constant
from .._methods.constrained_choice import InteriorOptions
from .._problem.batch_axes import Batch
from .._problem.on_host import placed
from .._problem.problem import Plan, ProblemData
from .request import Request


def kind_of(plan: Plan) -> type[Task]:
    """Return the task that minimises an objective by this plan."""
    if plan.constraints is None:
        return Task
    return InteriorTask if isinstance(plan.method, InteriorOptions) else AugmentedTask


def _derivative_rule(plan: Plan) -> Callable[..., Any]:
    return with_derivatives if plan.constraints is None else with_kkt_derivatives


def solve_one(request: Request, callback: Any, kind: type[Task] = Task) -> Result:
    """Solve one problem. The host drives an eager call, and anything else is one program."""
    plan, problem, function, _ = request
    if (ready := placed(problem)) is None:
        return _as_one_program(_solve_one, request, callback, kind)
    stops = None if callback is None else _stop_test(callback, request)
    return with_structure(function.variables, eager.solve(kind, plan, *ready, stops))


def solve_batch(
    request: Request, callback: Any, lanes: int | None, keep_state: bool, kind: type[Task] = Task
) -> Result:
    plan, problems, function, axes = request
    assert axes is not None
    lanes = 1 if plan.source.live else lanes
    if not axes.count(problems, in_front=False):
        return _as_one_program(_solve_none, request, None, kind, axes, keep_state)
    if callback is not None and (ready := placed(problems)):
        return with_structure(function.variables, _one_by_one(kind, request, ready[1], callback, keep_state))
    is_eager = callback is None and runs_now(problems) and not modes.jit_is_disabled()
    if is_eager and axes.has_fixed_layout(problems):
        return with_structure(
            function.variables, eager_batch.solve(kind, plan, problems, axes, lanes, keep_state)
        )
    return _as_one_program(_solve_batch, request, callback, kind, axes, lanes, keep_state)


def _stop_test(callback: Any, request: Request) -> Callable[[Result], bool]:
    return modes.as_now(Listener(Static(callback), request.function.variables).wants_to_stop)


def _as_one_program(solve: Callable[..., Result], request: Request, callback: Any, *settings: Any) -> Result:
    """Return the result of `solve(plan, *settings, problem)`, compiled once for every such plan."""
    plan, problem, function, _ = request
    errors: list[BaseException] | None = [] if callback is not None and runs_now(problem) else None
    if callback is not None:
        plan = dataclasses.replace(plan, listener=Listener(Static(callback), function.variables, errors))
    with modes.relaxed():
        result = compiled(solve, plan, *settings, reusable=plan.source.reusable and errors is None)(problem)
    if errors is not None and jax.block_until_ready(result) and errors:
        raise errors.pop()
    return with_structure(function.variables, result)


def _one_by_one(kind: type[Task], request: Request, device: Any, callback: Any, keep_state: bool) -> Result:
    """Solve an eager batch that has a callback. The host sets the pace, so lanes would gain nothing."""
    plan, problems, _, axes = request
    assert axes is not None
    stops, results = _stop_test(callback, request), []
    with modes.relaxed(), host_bar(plan.progress) as bar:
        plan, problems = dataclasses.replace(plan, progress=False), axes.to_front(problems)
        for index in range(count := axes.count(problems)):
            result = eager.solve(kind, plan, axes.pick(problems, np.int32(index)), device, stops)
            results.append(result if keep_state else dataclasses.replace(result, state=None))
            if bar is not None:
                steepest = max(np.max(abs(np.asarray(leaf)), initial=0) for leaf in result.jac)
                bar.update(index + 1, count, int(result.nit), float(result.fun), steepest)
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)


def _solve_one(plan: Plan, kind: type[Task], problem: ProblemData) -> Result:
    task = kind(plan, problem)
    return task.present(problem, single.solve(task, problem), _derivative_rule(plan))


def _solve_batch(
    plan: Plan, kind: type[Task], axes: Batch, lanes: int | None, keep_state: bool, problems: ProblemData
) -> Result:
    def on_device(local: ProblemData) -> Result:
        count, task = axes.count(local), kind(plan, axes.pick(local, 0))

        def solve(local: ProblemData) -> Solved:
            return solve_all(task, functools.partial(axes.pick, local), count, lanes, keep_state)

        solved = as_one_operation(solve, task.objective.traced)(constant(local))
        present = functools.partial(task.present, attach=_derivative_rule(plan))
        return jax.vmap(present, in_axes=(axes.in_axes(local), 0))(local, solved)

    return axes.on_devices(on_device, problems)


def _solve_none(plan: Plan, kind: type[Task], axes: Batch, keep_state: bool, problems: ProblemData) -> Result:
    """Return the results of an empty batch, which have the types of any other's."""
    with jax.disable_jit(False):
        shapes = jax.eval_shape(
            functools.partial(_solve_batch, plan, kind, axes, 1, keep_state), axes.types(problems, (1,))
        )
    return jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape[1:]), leaf.dtype), shapes)
