"""One trip of the inner loop within bounds. Methods see the projected gradient, and trials are projected."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.box import Box, almost_one
from .._arrays.control import select
from .._arrays.vector import Vector
from .._base.protocol import Point, Slopes
from .._base.status import Status
from .._curvature import two_metric
from . import singular
from .run import RUNNING, Run, State
from .solver import Solver
from .step_control import TrialScalars, VectorWork


@dataclass(frozen=True, kw_only=True)
class BoundedSolver(Solver):
    """A point keeps its whole gradient, but its `grad_max` is that of the projected one."""

    box: Box

    def reachable(self, state: State) -> Box:
        return singular.reachable(self.box, state.clearance, self.step_control.eps)

    def projected(self, state: State, point: Point) -> Point:
        return point._replace(grad=self.reachable(state).projected_gradient(point.x, point.grad))

    def active(self, state: State, point: Point) -> Vector:
        box, x = self.reachable(state), point.x
        lower = (x <= box.lower) & ~((x >= box.upper) & (point.grad < 0))
        return vec.where(lower, -1, vec.where(x >= box.upper, vec.full_like(x, 1), 0))

    def observed(self, state: State, point: Point) -> Point:
        return point._replace(grad_max=vec.max_abs(self.projected(state, point).grad))

    def begin(self, x: Vector, extra: Any = None) -> Run:
        run = super().begin(self.box.project(x), extra)
        state = run.state._replace(clearance=vec.full_like(x, 0))
        return run._replace(state=state, false_starts=jnp.int32(0))

    def _steps(self, state: State) -> Box:
        return self.reachable(state).steps_from(state.point.x).scaled(1 - state.clearance)

    def _units(self, state: State) -> Any:
        return 1 if state.units is None else state.units

    def _is_steep(self, state: State, x: Vector) -> Vector:
        return (state.clearance > 0) & self.reachable(state).touches(x)

    def _gradient(self, state: State) -> Vector:
        """Return the projected gradient, capped just inside a singular bound, where only its sign helps."""
        point, grad = state.point, self.projected(state, state.point).grad
        typical = abs(point.value) + abs(state.rounding.first - point.value)
        most = jnp.where(typical > 0, typical, 1) / self._units(state)
        return vec.where(self._is_steep(state, point.x), vec.clip(grad, -most, most), grad)

    def _seen(self, state: State) -> Point:
        point, units = state.point, self._units(state)
        grad = self._gradient(state) * units
        x = vec.where(self.reachable(state).holds(point.x, point.grad), 0, point.x / units)
        x_max, grad_max = vec.max_abs_each(x, grad)
        return Point(vec.full_like(x, 0), point.value, grad, x_max, grad_max, None)

    def _aim(self, state: State, seen: Point, clock: Array) -> Any:
        method: Any = self.method
        model = two_metric.within(method.curvature, self._steps(state).scaled(1 / self._units(state)))
        return dataclasses.replace(method, curvature=model).aim(state.method, seen, clock)

    def _step(self, state: State) -> tuple[Vector, Vector]:
        """Return the method's step and direction, before the projection."""
        step, direction = self.method.propose(state.method, self._seen(state))
        return step * self._units(state), direction * self._units(state)

    def _proposal(self, state: State) -> tuple[Vector, Vector]:
        step, direction = self._step(state)
        return self.reachable(state).move(state.point.x, self._steps(state).project(step)), direction

    def _scalars(self, state: State, trial: Point) -> TrialScalars:
        """The slopes are those along the straight line to the trial."""
        (step, direction), steps = self._step(state), self._steps(state)
        stopped = steps.scaled(almost_one(step)).touches(step) & (abs(step) > 0)
        line = vec.where(stopped, direction * (steps.project(step) / step), direction)
        grad = self._gradient(state)
        ahead = vec.where(self._is_steep(state, trial.x), 0, vec.finite_part(trial.grad)) * line
        before, after, onward, unprojected, *sensitivities = vec.totals(
            grad * line,
            ahead,
            vec.where(stopped, 0, ahead),
            grad * direction,
            *self._sensitivities(state, grad),
        )
        # A longer step gains nothing from the variables that a bound has stopped.
        fell = trial.value <= state.point.value
        after = jnp.where(fell, jnp.maximum(after, jnp.minimum(onward, 0)), after)
        slopes = select(
            before < 0, Slopes(before, after), Slopes(unprojected, jnp.maximum(after, -unprojected))
        )
        return TrialScalars(trial.bare, slopes, self.grad_norm(state, trial), sensitivities)

    def _learn(self, state: State, point: Point, trial: Point, work: VectorWork) -> Any:
        """A pair leaves out the variables that stayed on a bound, so that it shows H for the others."""
        units, box = self._units(state), self.reachable(state)
        onward = self.projected(state, trial).grad
        steep = self._is_steep(state, point.x) | self._is_steep(state, trial.x)
        left_out = box.touches(point.x) & vec.equal(point.x, trial.x)
        left_out |= steep | ~vec.isfinite(trial.grad - point.grad)
        step = vec.where(left_out, 0, (trial.x - point.x) / units)
        old, new = (vec.where(left_out, onward, each.grad) * units for each in (point, trial))
        sizes = vec.max_abs_each(*(vec.where(left_out, 0, each.x / units) for each in (point, trial)))
        seen = (
            Point(vec.full_like(step, 0), point.value, old, sizes[0], point.grad_max, None),
            Point(step, trial.value, new, sizes[1], trial.grad_max, None),
        )
        return self.method.learn(state.method, *seen, work.decision, work.noise)

    def tell(self, run: Run, trial: Point) -> Run:
        old, trial = run.state, self.observed(run.state, trial)
        found = singular.newly_found(self.box, old.clearance, trial) & run.iterating
        again = self._must_start_again(run, found)
        idle = run._replace(status=jnp.where(again, int(Status.MAXFEV), run.status))
        told = super().tell(idle, trial)
        x = told.state.point.x
        clearance = singular.updated(
            old.clearance, found, self.reachable(old), old.point.x, x, told.nit > run.nit
        )
        return self._started_again(
            told._replace(state=told.state._replace(clearance=clearance)), found, again
        )

    def _must_start_again(self, run: Run, found: Vector) -> Array:
        affordable = run.nfev + 1 < self.step_control.limits.maxfev
        return (run.nfev == run.before_start) & affordable & vec.any_true(found)

    def _started_again(self, run: Run, found: Vector, again: Array) -> Run:
        point = run.state.point
        point = point._replace(x=singular.pushed_inward(self.box, point.x, found & again))
        return run._replace(
            state=run.state._replace(point=point),
            status=jnp.where(again, RUNNING, run.status),
            nfev=run.nfev + again,
            false_starts=run.before_start + again,
        )

    def start_from(self, run: Run, start: Point) -> Run:
        start = self.observed(run.state, start)
        found = singular.newly_found(self.box, run.state.clearance, start)
        again = self._must_start_again(run, found)
        clearance = singular.updated(run.state.clearance, found, self.box, start.x, start.x, jnp.bool_(False))
        marked = run._replace(state=run.state._replace(clearance=clearance))
        return select(again, self._started_again(marked, found, again), super().start_from(run, start))

    def _gradient_change(self, old: Point, new: Point) -> Vector:
        return self.box.projected_gradient(new.x, new.grad) - self.box.projected_gradient(old.x, old.grad)

    def resume(self, saved: State, start: Point, run: Run) -> Run:
        """The bounds may have changed, and with them the projected gradient."""
        best = None if saved.best is None else self.observed(saved, saved.best)
        saved = saved._replace(point=self.observed(saved, saved.point), best=best)
        return super().resume(saved, start, run._replace(state=run.state._replace(clearance=saved.clearance)))
