"""The compiled pieces between two evaluations by the host."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays.box import Box
from ..._arrays.packing import Packed, Packing
from ..._base.protocol import Point
from ..._inputs.layout import Layout
from ..._inputs.limits import Limits
from ..._methods.options import Options
from .. import causes, outer
from ..build import build_solver
from ..check.in_box import Region
from ..check.request import CheckRequest, CheckResult
from ..check.schedule import Pause
from ..codegen.seal import sealed
from ..run import Run
from ..solver import Solver


class Given(NamedTuple):
    limits: Limits
    box: Box | None


class Setup(NamedTuple):
    options: Options
    norm: float
    n: int
    eps: float

    def solver(self, given: Given) -> Solver:
        layout = Layout.of([jax.ShapeDtypeStruct((self.n,), "float64")], keep_large_apart=False)
        return dataclasses.replace(
            build_solver(self.options, layout, given.limits, self.eps, given.box), norm=self.norm
        )

    def unpack(self, given: Given, packed: Packed) -> Run:
        run: Run = Packing(jax.eval_shape(self.solver(given).begin, jnp.zeros(self.n))).unpack(packed)
        return run

    def ask(self, given: Given, run: Run) -> tuple[Packed, Array]:
        """Return the run, and in one array a report, the units and the next x: each transfer takes time."""
        solver = self.solver(given)
        run, following = solver.ask(run)
        state, answer = run.state, run.state.answer
        head = jnp.array([run.status, state.pause, causes.final(run), run.nit, answer.value])
        units = jnp.ones(self.n) if state.units is None else state.units
        sides = (
            [] if given.box is None else [solver.projected(state, answer).grad, solver.active(state, answer)]
        )
        return Packing(run).pack(run), jnp.concatenate(
            [head, answer.x, answer.grad, *sides, units, following]
        )


@functools.partial(jax.jit, static_argnums=0)
def begin(setup: Setup, given: Given, x: Array) -> Packed:
    run = setup.solver(given).begin(x)
    return Packing(run).pack(run)


@jax.jit
def as_point(evaluated: Array) -> Point:
    x, grad = jnp.split(evaluated[1:], 2)
    return Point.at(x, evaluated[0], grad)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def step(
    setup: Setup, given: Given, packed: Packed, evaluated: Array, factor: Array | None = None
) -> tuple[Packed, Array]:
    def trip(inputs: Any) -> tuple[Packed, Array]:
        given, packed, evaluated, factor = inputs
        solver = setup.solver(given)
        run = solver.tell(setup.unpack(given, packed), as_point(evaluated))
        if not solver.step_control.default_test:
            run = outer.restart(solver, run)
        return setup.ask(given, _with_factor(solver, run, factor))

    stepped: tuple[Packed, Array] = sealed(trip)((given, packed, evaluated, factor))
    return stepped


def _with_factor(solver: Solver, run: Run, factor: Array | None) -> Run:
    if factor is None:
        return run
    return run._replace(state=outer.with_inverse_hessian(solver.method, run.state, factor))


@functools.partial(jax.jit, static_argnums=0)
def with_units(
    setup: Setup, given: Given, run: Run, units: Array, nfev: int, factor: Array | None
) -> tuple[Packed, Array]:
    return setup.ask(given, _with_factor(setup.solver(given), outer.with_units(run, units, nfev), factor))


@functools.partial(jax.jit, static_argnums=0)
def request_check(setup: Setup, given: Given, packed: Packed) -> tuple[Run, CheckRequest, Region | None]:
    run = setup.unpack(given, packed)
    run = run._replace(state=run.state._replace(pause=jnp.where(run.paused, run.state.pause, Pause.LEVEL)))
    solver = setup.solver(given)
    return run, outer.request_check(solver, run), outer.region(solver, run)


@functools.partial(jax.jit, static_argnums=0)
def after_check(setup: Setup, given: Given, run: Run, finding: CheckResult) -> tuple[Packed, Array]:
    return setup.ask(given, outer.after_check(setup.solver(given), run, finding))
