"""The two loops in Python, around compiled steps, for an objective that the host evaluates."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays.packing import Packed
from ..._base.status import Cause, Status
from ..._curvature.hessian.oracle import Oracle
from ..._inputs.host_objective import HostObjective
from ..._inputs.limits import Limits
from ..._methods.options import Options
from .. import outer
from ..check.schedule import Pause
from . import steps
from .steps import Given, Setup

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
    checks, differences, box = limits.gtol is None, objective.differences, objective.box
    given = Given(limits, None if box is None else jax.device_put(box))

    def setup() -> Setup:
        return Setup(options, norm, x.size, objective.eps)

    def evaluated(x: Any, adapts: bool = True) -> np.ndarray:
        """Within a check, differences keep their steps: it compares gradients, and has counted its calls."""
        x = np.asarray(x)
        value, grad = objective(x, limits.maxfev if adapts else 0)
        return np.concatenate([[value], x, grad])

    def affordable() -> int:
        return int((limits.maxfev - objective.calls) // objective.cost(x.size))

    def oracle() -> Oracle:
        gradient_eps = 0 if differences is None else differences.gradient_eps(objective.eps)
        return Oracle(
            lambda x: steps.as_point(evaluated(x, adapts=False)), objective.eps, gradient_eps, on_host=True
        )

    def budget() -> Any:
        return np.int32(min(affordable(), 2**30))

    def with_units(packed: Packed) -> tuple[Packed, Array]:
        run, _, region = steps.request_check(setup(), given, packed)
        units, nfev = outer.measure_units(oracle(), run, region, budget())
        result: tuple[Packed, Array] = steps.with_units(setup(), given, run, units, int(nfev), factor)
        return result

    def checked(packed: Packed, report: Report) -> tuple[Packed, Array]:
        run, request, region = steps.request_check(setup(), given, packed)
        if differences is not None:
            # Noise in f would make nonsense of the gradient and of H, so little of it can be excused.
            differences.central, request = True, request._replace(most_noise=1e-8)
            if affordable():
                request = request._replace(point=steps.as_point(evaluated(report.x)))
        before = objective.gradients
        finding = outer.run_check(oracle(), request._replace(budget=budget()), region)
        finding = finding._replace(nfev=jnp.int32(objective.gradients - before))
        result: tuple[Packed, Array] = steps.after_check(setup(), given, run, finding)
        return result

    first, forward_reach = evaluated(x), 0.0
    # A start on a singular bound is evaluated again, if the calls are there.
    opening = given if box is None or affordable() else given._replace(limits=limits._replace(maxfev=1))
    packed, numbers = steps.step(
        setup(), opening, steps.begin(setup(), given, x), first, None if checks else factor
    )
    while True:
        status, pause, cause, nit, value = (numbers := np.array(numbers))[:5]
        best, grad, *sides, units, following = numbers[5:].reshape(-1, x.size)
        projected, active = sides or (grad, np.zeros_like(grad))
        if differences is not None and np.any(units != 1):  # once they have been measured
            # A unit from a far start can be much too long for a difference at the minimum.
            differences.units = np.minimum(units, np.maximum(abs(best), 1))
        if not forward_reach:  # the gradient is 0 until a start has been accepted
            forward_reach = _FORWARD_REACH * min(1.0, float(np.max(abs(projected))))
        near_the_end = objective.is_forward and 0 < forward_reach >= np.max(abs(projected))
        report = Report(
            Status(int(status)), int(pause), Cause(int(cause)), int(nit), float(value), best, grad, active
        )
        if report.status == Status.RUNNING and not affordable():
            report = report._replace(status=Status.MAXFEV)
        yield report
        if report.status != Status.RUNNING:
            return
        if pause == Pause.STARTED:
            packed, numbers = with_units(packed)
        elif checks and (pause or near_the_end):
            packed, numbers = checked(packed, report)
        else:
            trial = evaluated(following)
            packed, numbers = steps.step(setup(), given, packed, trial)
