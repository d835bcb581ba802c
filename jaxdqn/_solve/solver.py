"""One trip of the inner loop: `ask` for a point, and `tell` what the objective is there."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import vector as vec
from .._arrays.control import after, first_of, select
from .._arrays.vector import Vector
from .._base.protocol import Method, Point, Slopes
from .._base.status import Status
from .._curvature.hessian.oracle import magnitude
from .._curvature.units import seen_from
from . import history
from .check.schedule import Pause, Schedule
from .history import History
from .rounding import Rounding, relative_noise
from .run import RUNNING, Run, State
from .stall import MAX_RESTARTS, Stall
from .step_control import StepControl, TrialScalars, VectorWork


@dataclass(frozen=True)
class Solver:
    """The vector work around the decisions of `StepControl`."""

    step_control: StepControl
    norm: float = jnp.inf
    history_length: int = 0
    has_units: bool = False
    history_fill: float = jnp.nan

    @property
    def method(self) -> Method:
        return self.step_control.method

    def projected(self, state: State, point: Point) -> Point:
        """Return the point with the gradient that stopping tests see."""
        return point

    def observed(self, state: State, point: Point) -> Point:
        """Return the point with the `grad_max` of that gradient."""
        return point

    def active(self, state: State, point: Point) -> Vector:
        """Return −1 where x is at a lower bound, +1 at an upper one, and otherwise 0."""
        return vec.full_like(point.x, 0)

    def grad_norm(self, state: State, point: Point) -> Array:
        return vec.norm(self.projected(state, point).grad, self.norm, point.grad_max)

    def begin(self, x: Vector, extra: Any = None) -> Run:
        """Return a run whose first `ask` is x. `extra` has the shape of the objective's other outputs."""
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        point = Point(x, zero, vec.full_like(x, 0), zero, zero, extra)
        state = State(
            point=point,
            best=None if self.method.monotone else point,
            method=self.method.init(x),
            aim_next=jnp.bool_(False),
            reference=self.method.reference.start(zero),
            rounding=Rounding.start(zero),
            stall=Stall.start(point),
            pause=jnp.int32(Pause.NONE),
            schedule=Schedule.start(zero, vec.size(x)) if self.step_control.default_test else None,
            units=vec.full_like(x, 1) if self.has_units else None,
        )
        anchor = (x, zero) if self.history_length or self.step_control.limits.on_change else None
        record = (
            history.empty(self.history_length, x.dtype, self.history_fill) if self.history_length else None
        )
        cause = none if self.step_control.default_test else None
        return Run(state, jnp.int32(RUNNING), none, none, none, anchor, record, cause=cause)

    def _seen(self, state: State) -> Point:
        return seen_from(state.point, state.point, state.units)

    def _aim(self, state: State, seen: Point, clock: Array) -> Any:
        return self.method.aim(state.method, seen, clock)

    def _proposal(self, state: State) -> tuple[Vector, Vector]:
        point, units = state.point, state.units
        x, direction = self.method.propose(state.method, self._seen(state))
        return (x, direction) if units is None else (point.x + x * units, direction * units)

    def ask(self, run: Run) -> tuple[Run, Vector]:
        state, aiming = run.state, run.state.aim_next & run.iterating
        method = self._aim(state, self._seen(state), jnp.where(aiming, run.nfev, 0))
        state = state._replace(method=method, aim_next=state.aim_next & ~aiming)
        x = vec.where(run.nfev == run.before_start, state.point.x, self._proposal(state)[0])
        return run._replace(state=state), x

    def _scalars(self, state: State, trial: Point) -> TrialScalars:
        point, (_, direction) = state.point, self._proposal(state)
        before, after, *sensitivities = vec.totals(
            point.grad * direction, trial.grad * direction, *self._sensitivities(state, point.grad)
        )
        return TrialScalars(trial.bare, Slopes(before, after), self.grad_norm(state, trial), sensitivities)

    def _sensitivities(self, state: State, grad: Vector) -> list[Vector]:
        """Return the terms of `TrialScalars.sensitivities`."""
        if not self.step_control.default_test:
            return []
        x, units = state.point.x, 1 if state.units is None else state.units
        return [abs(grad * x), abs(grad) * magnitude(x, units)]

    def _learn(self, state: State, point: Point, trial: Point, work: VectorWork) -> Any:
        seen = seen_from(point, point, state.units), seen_from(point, trial, state.units)
        return self.method.learn(state.method, *seen, work.decision, work.noise)

    def tell(self, run: Run, trial: Point) -> Run:
        starting = (run.nfev == run.before_start) & run.iterating
        point, best = run.state.point, run.state.best
        run, work = self._assess(run, self._scalars(run.state, trial))
        state, decision = run.state, work.decision

        method = self._learn(state, point, trial, work)
        vectors = [leaf for leaf in jax.tree.leaves(method) if leaf.size <= vec.size(point.x)]
        point = select(after(vectors, decision.take), trial, point)
        if best is not None and state.best is not None:
            best = state.best.with_arrays_of(select(work.keep, trial, best))
        state = state._replace(point=state.point.with_arrays_of(point), best=best, method=method)
        return self.close_iteration(run._replace(state=state), starting, decision.done)

    def _assess(self, run: Run, scalars: TrialScalars) -> tuple[Run, VectorWork]:
        state = run.state
        bare = state._replace(point=state.point.bare, best=None if state.best is None else state.best.bare)
        return self.step_control.assess(run._replace(state=bare), scalars)

    def close_iteration(self, run: Run, starting: Array, done: Array) -> Run:
        """Record the iteration, and apply the rules on its change in x and f."""
        if run.anchor is None:
            return run
        state, point, (last_x, last_value) = run.state, run.state.point, run.anchor
        order = abs(self.norm)  # SciPy's negative orders are for the gradient alone
        step = vec.norm(point.x - last_x, order)
        record = run.history
        if record is not None:
            entry = History(point.value, self.grad_norm(state, point), step, run.nfev)
            record = history.record(record, starting | done, run.nit, entry)

        rules = self.step_control.limits.change_rules(
            step, vec.norm(last_x, order), last_value - point.value, last_value
        )
        applies = done & (step > 0) & (run.status != int(Status.CONVERGED))
        status = first_of([(applies & holds, code) for holds, code in rules], run.status)
        if state.best is not None:  # the rule holds at the current point, which may not be the lowest
            state = state._replace(best=select(status != run.status, point, state.best))
        anchor = select(starting | done, (point.x, point.value), run.anchor)
        return run._replace(state=state, status=status, anchor=anchor, history=record)

    def start_from(self, run: Run, start: Point) -> Run:
        """Tell a new run its first point, as `tell` would, but keep its method's state and its units."""
        scalars = TrialScalars(
            start.bare, Slopes(start.value, start.value), self.grad_norm(run.state, start), [start.value] * 2
        )
        assessed, _ = self._assess(run, scalars)
        state = assessed.state._replace(
            point=start,
            best=None if run.state.best is None else start,
            method=run.state.method,
            pause=jnp.where(assessed.state.pause == Pause.STARTED, Pause.NONE, assessed.state.pause),
            schedule=run.state.schedule and run.state.schedule._replace(lowest=start.value),
        )
        return self.close_iteration(assessed._replace(state=state), jnp.bool_(True), jnp.bool_(False))

    def _gradient_change(self, old: Point, new: Point) -> Vector:
        return new.grad - old.grad

    def resume(self, saved: State, start: Point, run: Run) -> Run:
        """Make a new run go on exactly if `start` is where the saved one ended; else keep only curvature."""
        run = self.start_from(
            run._replace(state=run.state._replace(method=saved.method, units=saved.units)), start
        )
        end = saved.answer
        # Compiled twice, one objective can round differently.
        slack = relative_noise(self.step_control.eps)
        moved, regraded = vec.max_abs_each(start.x - end.x, self._gradient_change(end, start))
        same = (moved == 0) & (abs(start.value - end.value) <= slack * abs(end.value))
        same &= regraded <= self.step_control.eps ** (1 / 3) * end.grad_max
        # A solve that gave up has nothing to go on with, so it begins anew.
        same &= saved.stall.restarts < MAX_RESTARTS
        carried = (saved.pause == Pause.STALLED) | (
            (saved.pause != Pause.NONE) & self.step_control.default_test
        )
        exact = saved._replace(
            point=saved.point._replace(extra=start.extra),
            best=None if saved.best is None else saved.best._replace(extra=start.extra),
            pause=jnp.where(carried, saved.pause, run.state.pause),
        )
        state = select(same, exact, run.state)
        anchor = None if run.anchor is None else (state.point.x, state.point.value)
        return run._replace(state=state, anchor=anchor)
