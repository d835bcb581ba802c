"""Solve one problem in an eager call, with the outer loop in Python.

The inner loop is compiled, and returns to the host at every pause and about five times a second. So a
callback, a progress bar and Ctrl-C need nothing of the program.

For a small problem only the iterations and the short check are compiled, side by side. The host measures the
units in NumPy, and runs the whole check there if one is needed. Every compiled loop holds a copy of the
objective, so with a long one the host runs every check, of up to 10000 variables. So it does with an L1
penalty, whose check takes the longest to compile.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._base.status import Status
from .._check.schedule import Pause
from .._jax import modes
from .._jax.background import Executable, types_on
from .._jax.codegen.one_operation import as_one_operation
from .._jax.compiled import Kept, run_kept
from .._linalg import LARGEST_DENSE, Array, xp
from .._problem.evaluator import Point
from .._problem.on_host import HostPrograms, suits_host, to_host
from .._problem.problem import Plan, ProblemData
from .._problem.units import MOST_MEASURED
from . import checkpoint, outer
from .pacing import SliceLengths
from .result import Result
from .run import RUNNING, Run
from .task import Task
from .watch import host_bar

_LARGE = 4096  # entries. `res.state` shares a larger array with the run, where a program would copy it
_BRIEF_WORK = 2e4  # operations, in a trip for each variable
_LONG_PROGRAM = 500  # operations
LARGEST_ON_HOST, _LARGEST_WITH_L1 = 10_000, 200_000  # variables


def solve(
    kind: type[Task], plan: Plan, problem: ProblemData, device: Any, callback: Callable[[Result], bool] | None
) -> Result:
    """Solve a problem that `placed` has accepted. The callback says whether to stop."""
    # An accelerator makes several trips at once, which would hide iterations from a callback.
    one_by_one = modes.platform_of(device) == "cpu" or callback is not None
    settings = kind, dataclasses.replace(plan, progress=False), device, one_by_one
    with modes.relaxed(hides_nan=True), host_bar(plan.progress) as bar:
        kept, start, arrays = run_kept(_begin, settings, problem, reusable=plan.source.reusable)
        programs, nit, run, result = kept.programs, 0, start, None
        for run, result in programs.steps(problem, arrays, start, 2**30 if callback is None else 1):
            if callback is None and bar is None:
                continue
            iterate, grad_norm = programs.report(problem, run)
            if result is not None:
                iterate = dataclasses.replace(result, history=None, state=None, isolated=None)
            is_new, nit = int(iterate.nit) > nit, int(iterate.nit)
            if bar is not None:
                bar.update(0, 1, nit, float(iterate.fun), float(grad_norm))
            if callback is not None and is_new and callback(iterate) and int(iterate.status) == RUNNING:
                run = run._replace(status=np.int32(Status.CALLBACK))
                break
        result = result or programs.present(problem, run)
        for key, array in _large_arrays(plan, run).items() if result.state else ():
            result.state[key] = jax.device_put(array, device)
    return result


def with_type_of(new: Any, old: Any) -> Any:
    """Give a value that the host has computed the type that the programs expect."""
    return np.asarray(new, old.dtype)[()] if xp.is_on_host(new) else new


def is_brief(task: Task) -> bool:
    """Return whether the solve's programs run so briefly that optimising them would not pay."""
    length = task.plan.source.length
    # Every call traces the objective, so beside a long one a longer run goes unnoticed too.
    most = _BRIEF_WORK * (length if length > _LONG_PROGRAM else 1)
    return not task.objective.has_effects and task.work_per_trip(np.inf) * task.layout.size < most


def _resolve_pause(programs: "Programs", problem: ProblemData, arrays: Any, run: Run, pause: int) -> Run:
    """Measure the units, or run the whole check, in NumPy."""
    state, zero = run.state, np.int32(0)

    def evaluate(x: np.ndarray) -> Point:
        """Start a run at x and make one trip, so that the objective need not be compiled a second time."""
        start = run._replace(state=state._replace(point=state.point._replace(x=x), pause=zero), nfev=zero)
        if state.clearance is not None:  # with a clearance everywhere, no start is moved off a singular bound
            start = start._replace(state=start.state._replace(clearance=np.ones_like(x)), false_starts=zero)
        point = programs.iterate(problem, start, np.ones(2, np.int32)).state.point
        return Point.at(x, np.asarray(point.value), np.asarray(point.grad), point.extra)

    assert programs.host is not None
    evaluator = programs.host.evaluator(problem, arrays, samples_at_once=not programs.is_long)
    evaluator = dataclasses.replace(evaluator, evaluate=evaluate)
    solver = programs.task.solver(problem._replace(limits=to_host(problem.limits)), evaluator.box)
    solver = solver.with_l1(evaluator.l1)
    with np.errstate(all="ignore"):
        if pause != Pause.STARTED:
            return jax.tree.map(with_type_of, outer.checked(solver, evaluator, to_host(run)), run)
        # Nearly every solve comes here, so fetch only what the probes read.
        status, nfev, point, clearance = to_host((run.status, run.nfev, state.point, state.clearance))
        run = run if evaluator.l1 is None else run._replace(nhev=to_host(run.nhev))
        known = state._replace(pause=pause, point=point, clearance=clearance)
        return outer.with_units(solver, evaluator, run._replace(state=known, status=status, nfev=nfev))


def _begin(kind: type[Task], plan: Plan, device: Any, one_by_one: bool, problem: ProblemData) -> Any:
    """Return the solve's other programs, its first run, and the arrays that the host's evaluator needs."""
    task = kind(plan, problem)
    start = task.begin(problem)
    programs = (task.eager_programs or Programs)(task, problem, start, device, one_by_one)
    return Kept(programs=programs), *jax.device_put((start, programs.arrays(problem)), device)


class Programs:
    """The compiled steps of a solve. Those that nearly every solve needs begin to compile at once."""

    def __init__(self, task: Task, problem: ProblemData, start: Run, device: Any, one_by_one: bool) -> None:
        objective, size = task.objective, task.layout.size
        self.task, self.is_long = task, task.plan.source.length > _LONG_PROGRAM
        self.work_per_trip = np.inf if objective.has_effects else task.work_per_trip()
        has_l1 = problem.l1 is not None
        largest = _LARGEST_WITH_L1 if has_l1 else LARGEST_ON_HOST if self.is_long else LARGEST_DENSE
        uses_host = (
            task.checks_on_host and start.state.schedule is not None and suits_host(task.layout, largest)
        )
        brief = uses_host and is_brief(task)
        types = types_on(device, (problem, start, np.zeros(2, np.int32)))

        def program(step: Callable[..., Any], inputs: int = 2, donated: Any = ()) -> Executable:
            jitted = jax.jit(functools.partial(step, task), donate_argnums=donated)
            return Executable(jitted, types[:inputs], brief)

        # A run that the host reads cannot be donated, and is small in any case.
        go_on = functools.partial(iterate, until_pause=uses_host, one_by_one=one_by_one)
        self.iterate = program(go_on, 3, () if uses_host else 1).compile_in_background()
        self.present, self.report = program(present), program(report)
        has_short_check = uses_host and task.has_short_check and not self.is_long
        self.short_check = program(_short_check) if has_short_check else None
        (self.short_check or self.present).compile_in_background()
        self.host = HostPrograms(objective, problem, device, brief) if uses_host else None
        if self.host and not has_short_check and objective.twice_differentiable:
            self.host.images[size if size <= LARGEST_DENSE else 1].compile_in_background()
        elif (
            self.host
            and not (self.is_long or has_l1)
            and size <= MOST_MEASURED
            and start.state.units is not None
        ):
            self.host.samples.compile_in_background()

    def arrays(self, problem: ProblemData) -> Any:
        """Return, in the first program's trace, the arrays that `steps` needs on the host."""
        return self.host and HostPrograms.arrays(self.task.objective, problem)

    def steps(
        self, problem: ProblemData, arrays: Any, run: Run, iterations: int
    ) -> Iterator[tuple[Run, Result | None]]:
        """Yield the run after each slice of at most so many iterations, and after each pause.

        If the short check ends the solve, its result comes too. The check has no run to give.
        """
        slices, short_check, pause = SliceLengths(self.work_per_trip), self.short_check, Pause.NONE
        while True:
            if pause == Pause.NONE or self.host is None:
                run = self.iterate(problem, run, np.array([slices.next_length(), iterations], np.int32))
            elif pause != Pause.STARTED and short_check is not None:
                is_strict, nfev, result = short_check(problem, run)
                if np.asarray(is_strict):
                    yield run, result
                    return
                run, short_check = run._replace(nfev=nfev), None
            else:
                run = _resolve_pause(self, problem, arrays, run, pause)
            yield run, None
            status, pause = to_host((run.status, run.state.pause))
            if status != RUNNING:
                return


def iterate(task: Task, *inputs: Any, until_pause: bool, one_by_one: bool) -> Any:
    """Go on from a run, for at most so many evaluations and so many iterations."""

    def go_on(inputs: tuple[ProblemData, Run, Array]) -> Run:
        problem, start, limits = inputs
        loops = task.loops(problem, one_by_one)
        most_nfev, most_nit = start.nfev + limits[0], start.nit + limits[1]

        def unfinished(run: Run) -> Array:
            is_due = run.iterating if until_pause else run.running
            return is_due & (run.nfev < most_nfev) & (run.nit < most_nit)

        return (loops.iterate if until_pause else loops.finish)(start, unfinished)

    return as_one_operation(go_on, task.objective.traced)(inputs)


def _short_check(task: Task, problem: ProblemData, run: Run) -> tuple[Array, Array, Result]:
    """Return whether the minimum is strict, the count of evaluations, and the result if it is."""

    def check(inputs: tuple[ProblemData, Run]) -> tuple[Array, Run]:
        return task.loops(inputs[0], True).short_check(inputs[1])[:2]

    is_strict, ended = as_one_operation(check, task.objective.traced)((problem, run))
    return is_strict, ended.nfev, present(task, problem, ended)


def present(task: Task, problem: ProblemData, run: Run, is_early: bool = False) -> Result:
    result = task.present(problem, (task.conclude_early if is_early else task.conclude)(problem, run, True))
    for key in _large_arrays(task.plan, run) if result.state else ():
        del result.state[key]  # type: ignore[union-attr]
    return result


def report(task: Task, problem: ProblemData, run: Run) -> tuple[Result, Array]:
    return task.iterate(problem, run), task.loops(problem, True).solver.grad_norm_at(run.state)


def _large_arrays(plan: Plan, run: Run) -> dict[str, Any]:
    """Return those of the method's arrays that `res.state` shares with the run, by their stored keys."""
    stored = checkpoint.entries(run.state.without_outputs()) if plan.layout.size**2 > _LARGE else ()
    return {key: array for key, array in stored if array.size > _LARGE}
