"""The two loops in Python, around compiled steps, for an objective that the host evaluates."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.box import Box
from .._arrays.packing import Packed, Packing
from .._base.protocol import Point
from .._base.status import Status
from .._curvature.hessian.oracle import Oracle
from .._inputs.host_objective import HostObjective
from .._inputs.layout import Layout
from .._inputs.limits import Limits
from .._methods.options import Options
from . import outer
from .build import build_solver
from .check.in_box import Region
from .check.request import CheckRequest, CheckResult
from .check.schedule import Pause
from .codegen.seal import sealed
from .run import Run
from .solver import Solver

_FORWARD_REACH = 1e-5  # forward differences are trusted down to this gradient, as in SciPy


class Report(NamedTuple):
    """The best point so far."""

    status: Status
    pause: int
    nit: int
    value: float
    x: np.ndarray
    grad: np.ndarray
    active: np.ndarray


class _Given(NamedTuple):
    limits: Limits
    box: Box | None


class _Setup(NamedTuple):
    options: Options
    norm: float
    n: int
    eps: float

    def solver(self, given: _Given) -> Solver:
        layout = Layout.of([jax.ShapeDtypeStruct((self.n,), "float64")], keep_large_apart=False)
        return dataclasses.replace(
            build_solver(self.options, layout, given.limits, self.eps, given.box), norm=self.norm
        )

    def unpack(self, given: _Given, packed: Packed) -> Run:
        run: Run = Packing(jax.eval_shape(self.solver(given).begin, jnp.zeros(self.n))).unpack(packed)
        return run

    def ask(self, given: _Given, run: Run) -> tuple[Packed, Array]:
        """Return the run, and in one array a report, the units and the next x: each transfer takes time."""
        solver = self.solver(given)
        run, following = solver.ask(run)
        state, answer = run.state, run.state.answer
        head = jnp.array([run.status, state.pause, run.nit, answer.value])
        units = jnp.ones(self.n) if state.units is None else state.units
        sides = (
            [] if given.box is None else [solver.projected(state, answer).grad, solver.active(state, answer)]
        )
        return Packing(run).pack(run), jnp.concatenate(
            [head, answer.x, answer.grad, *sides, units, following]
        )


@functools.partial(jax.jit, static_argnums=0)
def _begin(setup: _Setup, given: _Given, x: Array) -> Packed:
    run = setup.solver(given).begin(x)
    return Packing(run).pack(run)


@jax.jit
def _as_point(evaluated: Array) -> Point:
    x, grad = jnp.split(evaluated[1:], 2)
    return Point.at(x, evaluated[0], grad)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def _step(
    setup: _Setup, given: _Given, packed: Packed, evaluated: Array, factor: Array | None = None
) -> tuple[Packed, Array]:
    def step(inputs: Any) -> tuple[Packed, Array]:
        given, packed, evaluated, factor = inputs
        solver = setup.solver(given)
        run = solver.tell(setup.unpack(given, packed), _as_point(evaluated))
        run = (
            outer.choose_units(solver, run)
            if solver.step_control.default_test
            else outer.restart(solver, run)
        )
        if factor is not None:
            run = run._replace(state=outer.with_inverse_hessian(solver.method, run.state, factor))
        return setup.ask(given, run)

    stepped: tuple[Packed, Array] = sealed(step)((given, packed, evaluated, factor))
    return stepped


@functools.partial(jax.jit, static_argnums=0)
def _request(setup: _Setup, given: _Given, packed: Packed) -> tuple[Run, CheckRequest, Region | None]:
    run = setup.unpack(given, packed)
    run = run._replace(state=run.state._replace(pause=jnp.where(run.paused, run.state.pause, Pause.LEVEL)))
    solver = setup.solver(given)
    return run, outer.request_check(solver, run), outer.region(solver, run)


@functools.partial(jax.jit, static_argnums=0)
def _after_check(setup: _Setup, given: _Given, run: Run, finding: CheckResult) -> tuple[Packed, Array]:
    return setup.ask(given, outer.after_check(setup.solver(given), run, finding))


def reports(
    objective: HostObjective, x: np.ndarray, options: Options, norm: float, limits: Limits, factor: Any = None
) -> Iterator[Report]:
    """Yield a report after each evaluation and each check of one run. H⁻¹ starts as factorᵀ·factor."""
    checks, differences, box = limits.gtol is None, objective.differences, objective.box
    given = _Given(limits, None if box is None else jax.device_put(box))

    def setup() -> _Setup:
        return _Setup(options, norm, x.size, objective.eps)

    def evaluated(x: Any, adapts: bool = True) -> np.ndarray:
        """Within a check, differences keep their steps: it compares gradients, and has counted its calls."""
        x = np.asarray(x)
        value, grad = objective(x, limits.maxfev if adapts else 0)
        return np.concatenate([[value], x, grad])

    def affordable() -> int:
        return int((limits.maxfev - objective.calls) // objective.cost(x.size))

    def checked(packed: Packed, report: Report) -> tuple[Packed, Array]:
        run, request, region = _request(setup(), given, packed)
        if differences is not None:
            # Noise in f would make nonsense of the gradient and of H, so little of it can be excused.
            differences.central, request = True, request._replace(most_noise=1e-8)
            if affordable():
                request = request._replace(point=_as_point(evaluated(report.x)))
        gradient_eps = 0 if differences is None else differences.gradient_eps(objective.eps)
        oracle = Oracle(
            lambda x: _as_point(evaluated(x, adapts=False)),
            objective.eps,
            gradient_eps=gradient_eps,
            on_host=True,
        )
        before, budget = objective.gradients, np.int32(min(affordable(), 2**30))
        finding = outer.run_check(oracle, request._replace(budget=budget), region)
        finding = finding._replace(nfev=jnp.int32(objective.gradients - before))
        result: tuple[Packed, Array] = _after_check(setup(), given, run, finding)
        return result

    first, forward_reach = evaluated(x), 0.0
    # A start on a singular bound is evaluated again, if the calls are there.
    opening = given if box is None or affordable() else given._replace(limits=limits._replace(maxfev=1))
    packed, numbers = _step(setup(), opening, _begin(setup(), given, x), first, factor)
    while True:
        status, pause, nit, value = (numbers := np.array(numbers))[:4]
        best, grad, *sides, units, following = numbers[4:].reshape(-1, x.size)
        projected, active = sides or (grad, np.zeros_like(grad))
        if differences is not None:
            differences.units = units
        if not forward_reach:  # the gradient is 0 until a start has been accepted
            forward_reach = _FORWARD_REACH * min(1.0, float(np.max(abs(projected))))
        near_the_end = objective.is_forward and 0 < forward_reach >= np.max(abs(projected))
        report = Report(Status(int(status)), int(pause), int(nit), float(value), best, grad, active)
        if report.status == Status.RUNNING and not affordable():
            report = report._replace(status=Status.MAXFEV)
        yield report
        if report.status != Status.RUNNING:
            return
        if checks and (pause or near_the_end):
            packed, numbers = checked(packed, report)
        else:
            trial = evaluated(following)
            packed, numbers = _step(setup(), given, packed, trial)
