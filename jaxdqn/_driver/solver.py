"""One evaluation of a solve: `ask` for a point, and `tell` what the objective is there."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .. import _vector as vec
from .._control import after, any_lane, select, when
from .._protocol import Method, Point, Slopes, Verdict
from .._status import Status
from .._vector import Vector
from . import history, probes
from .history import History
from .limits import first_status
from .probes import Probes, Response
from .referee import Readings, Referee, Ruling
from .rounding import Rounding, relative_noise
from .run import RUNNING, Run, State
from .stall import MAX_STRIKES, Stall


@dataclass(frozen=True)
class Solver:
    """The vector work around the referee's decisions."""

    referee: Referee
    norm: float = jnp.inf
    history_length: int = 0

    @property
    def method(self) -> Method:
        return self.referee.method

    def grad_norm(self, point: Point) -> Array:
        return vec.norm(point.grad, self.norm, point.grad_max)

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
            probes=Probes.start(x),
        )
        anchor = (x, zero) if self.history_length or self.referee.limits.on_change else None
        record = history.empty(self.history_length, x.dtype) if self.history_length else None
        return Run(state, jnp.int32(RUNNING), none, none, anchor, record)

    def ask(self, run: Run) -> tuple[Run, Vector]:
        state, point = run.state, run.state.point
        aiming = state.aim_next & run.running
        if self.referee.uses_probes:
            aiming &= ~state.probes.active
        method = self.method.aim(state.method, point, jnp.where(aiming, run.nfev, 0))
        x = vec.where(run.nfev == 0, point.x, self.method.propose(method, point)[0])
        if self.referee.uses_probes:

            def probe(x: Vector) -> Vector:
                nearby = probes.propose(state.probes, point, self.referee.slack(state), self.referee.eps)
                return vec.where(state.probes.active, nearby, x)

            x = when(any_lane(state.probes.active & run.running), probe, x)
        return run._replace(state=state._replace(method=method, aim_next=state.aim_next & ~aiming)), x

    def tell(self, run: Run, trial: Point) -> Run:
        starting, point, best = run.nfev == 0, run.state.point, run.state.best
        run, readings = self._measure(run, trial)
        run, ruling = self._rule(run, readings)
        state = run.state

        verdict = Verdict(ruling.take, ruling.learn, ruling.done, ruling.retreat, ruling.before, ruling.after)
        method = self.method.learn(state.method, point, trial, verdict, ruling.noise)
        # A method with a history needs more room to learn, so there it is better to let the trial go early.
        lean = all(leaf.size <= vec.size(point.x) for leaf in jax.tree.leaves(method))
        point = select(after(method, ruling.take) if lean else ruling.take, trial, point)
        if best is not None and state.best is not None:
            best = state.best.with_arrays_of(select(ruling.keep, trial, best))
            point = select(ruling.retreat, best, point)
        run = run._replace(
            state=state._replace(point=state.point.with_arrays_of(point), best=best, method=method)
        )
        return self._close_iteration(run, starting, ruling.done)

    def _measure(self, run: Run, trial: Point) -> tuple[Run, Readings]:
        point, check = run.state.point, run.state.probes
        _, direction = self.method.propose(run.state.method, point)
        slopes = Slopes(*vec.totals(point.grad * direction, trial.grad * direction))
        moved = vec.max_abs(trial.x - point.x) if self.referee.default_test else None
        response = None
        if self.referee.uses_probes:
            blank = (check.unsettled, Response(*[jnp.zeros_like(point.value)] * 4))
            probing = check.active & run.running
            unsettled, response = when(
                any_lane(probing), lambda _: probes.measure(check, point, trial, probing), blank
            )
            run = run._replace(state=run.state._replace(probes=check._replace(unsettled=unsettled)))
        return run, Readings(trial.bare, slopes, self.grad_norm(trial), moved, response)

    def _rule(self, run: Run, readings: Readings) -> tuple[Run, Ruling]:
        """Run the referee in a branch of its own, where XLA makes a few small kernels of it."""
        state = run.state
        bare = state._replace(point=state.point.bare, best=None if state.best is None else state.best.bare)
        no, zero = jnp.zeros_like(state.aim_next), jnp.zeros_like(state.point.value)
        idle = (run._replace(state=bare, anchor=None), Ruling(no, no, no, no, no, zero, zero, zero))

        def rule(old: tuple[Run, Ruling]) -> tuple[Run, Ruling]:
            return select(old[0].running, self.referee.rule(old[0], readings), old)

        ruled, ruling = when(any_lane(run.running), rule, idle)
        return ruled._replace(anchor=run.anchor), ruling

    def _close_iteration(self, run: Run, starting: Array, done: Array) -> Run:
        """Record the iteration, and apply the rules on its change in x and f."""
        if run.anchor is None:
            return run
        state, point, (last_x, last_value) = run.state, run.state.point, run.anchor
        step = vec.norm(point.x - last_x, self.norm)
        record = run.history
        if record is not None:
            entry = History(point.value, self.grad_norm(point), step, run.nfev)
            record = history.record(record, starting | done, run.nit, entry)

        rules = self.referee.limits.change_rules(
            step, vec.norm(last_x, self.norm), last_value - point.value, last_value
        )
        applies = done & (step > 0) & (run.status != int(Status.CONVERGED))
        status = first_status([(applies & holds, code) for holds, code in rules], run.status)
        if state.best is not None:  # the rule holds at the current point, which may not be the lowest
            state = state._replace(best=select(status != run.status, point, state.best))
        anchor = select(starting | done, (point.x, point.value), run.anchor)
        return run._replace(state=state, status=status, anchor=anchor, history=record)

    def start_from(self, run: Run, start: Point) -> Run:
        """Tell a new run its first point, as `tell` would, but compile none of the method's vector work."""
        response = None if not self.referee.uses_probes else Response(*[jnp.zeros_like(start.value)] * 4)
        readings = Readings(
            start.bare, Slopes(start.value, start.value), self.grad_norm(start), None, response
        )
        ruled, _ = self._rule(run, readings)
        best = None if run.state.best is None else start
        ruled = ruled._replace(state=ruled.state._replace(point=start, best=best, method=run.state.method))
        return self._close_iteration(ruled, jnp.bool_(True), jnp.bool_(False))

    def resume(self, saved: State, start: Point, run: Run) -> Run:
        """Make a new run go on exactly if `start` is where the saved one ended; else keep only curvature."""
        run = self.start_from(run._replace(state=run.state._replace(method=saved.method)), start)
        end = saved.answer
        # Compiled twice, one objective can round differently.
        slack = relative_noise(self.referee.eps)
        moved, regraded = vec.max_abs_each(start.x - end.x, start.grad - end.grad)
        same = (moved == 0) & (abs(start.value - end.value) <= slack * abs(end.value))
        same &= regraded <= self.referee.eps ** (1 / 3) * end.grad_max
        exact = saved._replace(
            point=saved.point._replace(extra=start.extra),
            best=None if saved.best is None else saved.best._replace(extra=start.extra),
        )
        # A solve that gave up has nothing to go on with, so it begins anew.
        same &= saved.stall.strikes < MAX_STRIKES
        if not self.referee.default_test:
            exact = exact._replace(probes=run.state.probes)
        state = select(same, exact, run.state)
        anchor = None if run.anchor is None else (state.point.x, state.point.value)
        return run._replace(state=state, anchor=anchor)
