"""The two loops in Python, around one compiled trip, for an objective that the host evaluates."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.status import Cause, Status
from .._check.schedule import Pause
from .._drivers import outer
from .._drivers.run import Run
from .._drivers.solver import Solver
from .._jax.codegen.one_operation import as_one_operation
from .._linalg import Box
from .._linalg.packing import Packed, Packing
from .._methods.options import Options
from .._problem.evaluator import Point
from .._problem.layout import Layout
from .._problem.limits import Limits
from .._problem.on_host import to_host
from .._problem.regions import region_of
from .objective import HostObjective

_FORWARD_REACH = 1e-5  # forward differences are trusted down to this gradient, as in SciPy


class Report(NamedTuple):
    """The best point so far."""

    status: Status
    pause: int
    cause: Cause
    nit: int
    value: float
    x: np.ndarray
    grad: np.ndarray
    active: np.ndarray


def solve(
    objective: HostObjective,
    x: np.ndarray,
    options: Options,
    norm: float,
    limits: Limits,
    wants_to_stop: Callable[[Report], bool],
    factor: np.ndarray | None = None,
) -> Report:
    """Run once, and again with central differences if forward ones leave the end in doubt."""
    if objective.cost(x.size) > limits.maxfev:
        raise ValueError(
            f"maxfev must allow the {objective.cost(x.size)} calls of one finite-difference gradient"
        )
    nit = 0
    for report in _reports(objective, x, options, norm, limits, factor):
        if report.nit > nit and wants_to_stop(report) and report.status == Status.RUNNING:
            return report._replace(status=Status.CALLBACK)
        nit = report.nit
    if (differences := objective.differences) is None:
        return report

    # Rounding f can make a difference 0, and forward differences are biased.
    met_gtol = report.status == Status.CONVERGED and limits.gtol is not None
    unresolved = met_gtol and differences.resolution > (10 if differences.central else 1) * limits.gtol
    if differences.central:
        return report._replace(status=Status.PRECISION) if unresolved else report
    doubtful = unresolved or (met_gtol and not report.grad.any() and report.value != 0)
    if not doubtful and report.status not in (Status.PRECISION, Status.NO_DESCENT):
        return report
    if objective.calls + 2 * objective.cost(x.size) > limits.maxfev:
        return report._replace(status=Status.MAXFEV) if doubtful else report
    differences.central, limits = True, limits._replace(maxiter=limits.maxiter - nit)
    rest = solve(objective, report.x, options, norm, limits, wants_to_stop)
    return rest._replace(nit=nit + rest.nit)


def _reports(
    objective: HostObjective, x: np.ndarray, options: Options, norm: float, limits: Limits, factor: Any = None
) -> Iterator[Report]:
    """Yield a report after each evaluation and each check of one run. H⁻¹ starts as factorᵀ·factor."""
    differences, box, forward_reach = objective.differences, objective.box, 0.0

    def affordable() -> int:
        return int((limits.maxfev - objective.calls) // objective.cost(x.size))

    def step(packed: Packed, x: Any, limits: Limits = limits) -> tuple[Packed, Array]:
        """Evaluate at x, unless that is None, and make the trip."""
        value, grad = (0.0, zero) if x is None else objective(np.array(x), limits.maxfev)
        evaluation = np.concatenate([[value], zero if x is None else x, grad])
        # A start on a singular bound is evaluated again, if the calls are there.
        if box is not None and objective.gradients == first_gradient and not affordable():
            limits = limits._replace(maxfev=1)
        return _trip(settings._replace(eps=objective.eps), limits, box, packed, evaluation, x is not None)

    settings, zero = _Settings(options, norm, x.size, objective.eps), np.zeros(x.size)
    run, first_gradient = to_host(_begin(settings, limits, box, x)), objective.gradients + 1
    if limits.gtol is not None:
        run = _with_factor(settings.solver(limits, box), run, factor)
    packing = Packing(run)
    packed, following = step(packing.pack(run), x)
    while True:
        solver = settings._replace(eps=objective.eps).solver(limits, box)
        run = packing.unpack((list(map(np.array, packed[0])), packed[1]))
        state = run.state
        best, units, clearance = jax.tree.map(np.array, (state.answer, state.units, state.clearance))
        region = region_of(box, solver.eps).at(clearance)
        steepest = float(np.max(abs(region.projected_gradient(best))))
        # Once they have been measured, the units set the differences' steps. One from a far start can be much
        # too long at the minimum.
        if differences is not None and units is not None and np.any(units != 1):
            differences.units = np.minimum(units, np.maximum(abs(best.x), 1))
        forward_reach = forward_reach or _FORWARD_REACH * min(1.0, steepest)  # 0 until a start is accepted
        status = Status.MAXFEV if run.running and not affordable() else Status(int(run.status))
        counts = int(state.pause), Cause(int(run.final_cause())), int(run.nit)
        yield Report(status, *counts, float(best.value), best.x, best.grad, region.active(best))
        if status != Status.RUNNING:
            return
        if solver.default_test and (run.paused or (objective.is_forward and 0 < forward_reach >= steepest)):
            with np.errstate(all="ignore"):
                run = _resolve_pause(solver, objective, to_host(run), affordable, factor)
            packed, following = step(packing.pack(run), None)
        else:
            packed, following = step(packed, np.asarray(following))


def _resolve_pause(
    solver: Solver, objective: HostObjective, run: Run, affordable: Callable[[], int], factor: Any
) -> Run:
    """Measure the units of a run that has just started, or else check it. `affordable` counts evaluations."""
    changes: dict[str, Any] = {}
    if objective.differences is not None and not run.started:
        # Noise in f would make nonsense of the gradient and of H, so little of it can be excused.
        objective.differences.central, changes["most_noise"] = True, 1e-8
        if affordable():
            # The check's own differences keep their steps, so this gradient must first adapt them.
            x = run.state.answer.x
            changes["point"] = Point.at(x, *objective(x, solver.limits.maxfev))
    maxfev = min(int(run.nfev) + affordable(), 2**31 - 1)
    solver = dataclasses.replace(solver, limits=solver.limits._replace(maxfev=maxfev))
    if run.started:
        return _with_factor(solver, outer.with_units(solver, objective.evaluator(), run), factor)
    run = run._replace(state=run.state._replace(pause=run.state.pause or np.int32(Pause.LEVEL)))
    return outer.checked(solver, objective.evaluator(), run, **changes)


def _with_factor(solver: Solver, run: Run, factor: Any) -> Run:
    state = run.state if factor is None else outer.with_inverse_hessian(solver.method, run.state, factor)
    return run._replace(state=state)


class _Settings(NamedTuple):
    """What is compiled into a trip."""

    options: Options
    norm: float
    size: int
    eps: float

    def solver(self, limits: Limits, box: Box | None) -> Solver:
        layout = Layout(((self.size,),), (np.dtype(float),), (False,))
        return dataclasses.replace(Solver.of(self.options, layout, limits, self.eps, box), norm=self.norm)


@functools.partial(jax.jit, static_argnums=0)
def _begin(settings: _Settings, limits: Limits, box: Box | None, x: Array) -> Run:
    return settings.solver(limits, box).begin(x)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=3)
def _trip(settings: _Settings, *inputs: Any) -> tuple[Packed, Array]:
    """Tell the solver an evaluation, if it is new, and ask for the next x. Each transfer takes time."""

    def trip(inputs: Any) -> tuple[Packed, Array]:
        limits, box, packed, evaluation, is_new = inputs
        solver, (x, grad) = settings.solver(limits, box), jnp.split(evaluation[1:], 2)
        packing = Packing(jax.eval_shape(solver.begin, x))
        run = solver.tell(packing.unpack(packed), Point.at(x, evaluation[0], grad), is_new)
        run, following = solver.ask(run if solver.default_test else outer.restart(solver, run))
        return packing.pack(run), following

    return as_one_operation(trip)(inputs)
