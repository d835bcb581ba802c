"""One evaluation of a solve: `ask` for a point, and `tell` what the objective is there."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _vector as vec
from .._control import branch, select, when
from .._protocol import Bar, Method, Point, Verdict
from .._status import Status
from .._vector import Vector
from . import history, probes
from .history import History
from .limits import Limits, first_status
from .probes import Finding, Probes
from .rounding import Rounding
from .stall import MAX_STRIKES, Stall

RUNNING = int(Status.RUNNING)


class State(NamedTuple):
    """All that a later solve needs to go on. Its field names are the stored format: see `_checkpoint`."""

    point: Point
    best: Point | None  # kept only by methods that may go uphill
    method: Any
    aim_next: Array
    reference: Any
    rounding: Rounding
    stall: Stall
    probes: Probes

    @property
    def answer(self) -> Point:
        return self.point if self.best is None else self.best


class Run(NamedTuple):
    state: State
    status: Array
    nit: Array
    nfev: Array
    anchor: tuple[Vector, Array] | None  # x and f when the iteration began, if anything needs them
    history: History | None

    @property
    def running(self) -> Array:
        return self.status == RUNNING


@dataclass(frozen=True)
class Solver:
    method: Method
    limits: Limits
    eps: float  # of the coarsest type among x and f
    norm: float = jnp.inf
    history_length: int = 0
    rule_out_maximum: bool = False  # even where gtol holds
    self_stopping: bool = False  # the method has its own test, and cannot stall

    @property
    def _default_test(self) -> bool:
        return self.limits.gtol is None and not self.self_stopping

    @property
    def _uses_probes(self) -> bool:
        return self._default_test or self.rule_out_maximum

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
        anchor = (x, zero) if self.history_length or self.limits.on_change else None
        record = history.empty(self.history_length, x.dtype) if self.history_length else None
        return Run(state, jnp.int32(RUNNING), none, none, anchor, record)

    def ask(self, run: Run) -> tuple[Run, Vector]:
        state, point = run.state, run.state.point
        aiming = state.aim_next & run.running
        if self._uses_probes:
            aiming &= ~state.probes.active
        clock = jnp.where(aiming, run.nfev, 0)
        method = when(aiming, lambda old: self.method.aim(old, point, clock), state.method)
        run = run._replace(state=state._replace(method=method, aim_next=state.aim_next & ~aiming))
        if not self._uses_probes:
            return run, self.method.propose(method, point)
        return run, branch(
            state.probes.active,
            lambda _: probes.propose(state.probes, point, self._slack(state), self.eps),
            lambda _: self.method.propose(method, point),
            point.x,
        )

    def tell(self, run: Run, trial: Point) -> Run:
        state, point = run.state, run.state.point
        starting = run.nfev == 0
        searching = ~starting & ~state.probes.active if self._uses_probes else ~starting
        bar = state.rounding.bar(
            point.value, self.method.reference.level(state.reference, point.value), self.eps
        )

        state, verdict = self._consult_method(state, trial, bar, searching)
        state, finding = self._consult_probes(state, trial, bar)
        holds = (starting | verdict.take) & self._gradient_test(trial)
        done = verdict.done | finding.jump | (verdict.take & holds)
        state = self._move(state, trial, bar, starting, verdict.take | finding.jump, done)
        state, strike = self._restart_if_stalled(state, verdict.failed)
        if self._default_test:
            moved = vec.max_abs(trial.x - point.x)
            at_best = verdict.done & (state.point.value <= bar.ceiling)
            check = probes.schedule(state.probes, state.point, moved, at_best, strike, state.stall.age)
            state = state._replace(probes=check)
        if self._uses_probes:
            extent = jnp.maximum(state.probes.extent, state.point.x_max)
            stage = jnp.where(holds, probes.CURVE, state.probes.stage)
            state = state._replace(probes=state.probes._replace(stage=stage, extent=extent))

        run = run._replace(state=state, nit=run.nit + done, nfev=run.nfev + 1)
        run, successes = self._close_iteration(run, starting, done)
        successes.insert(0, (finding.passed if self._uses_probes else holds, Status.CONVERGED))
        return self._decide(run, starting, successes, verdict, holds)

    def _slack(self, state: State) -> Array:
        return probes.slack(state.stall.strikes, self.eps, state.point.value.dtype)

    def _gradient_test(self, point: Point) -> Array:
        if self.limits.gtol is not None:
            return point.finite & (self.grad_norm(point) <= self.limits.gtol)
        return point.finite & probes.vanishes(point, self.eps) & self._default_test

    def _consult_method(
        self, state: State, trial: Point, bar: Bar, searching: Array
    ) -> tuple[State, Verdict]:
        point = state.point
        judged, verdict = self.method.judge(state.method, point, trial, bar)
        take, learn, done, failed = (flag & searching for flag in verdict[:4])
        verdict = verdict._replace(take=take, learn=learn, done=done, failed=failed)
        method = select(searching, judged, state.method)
        method = when(learn, lambda old: self.method.learn(old, point, trial, verdict, bar), method)

        # A search that was misled by rounding starts again, with the better estimate of it.
        rise = jnp.where(searching & ~take & ~done, trial.value - point.value, 0)
        rounding, misled = state.rounding.rejected(rise, verdict, bar, self.eps)
        stall = select(searching, state.stall.diagnose(point, trial, verdict, bar), state.stall)
        state = state._replace(
            method=method, aim_next=state.aim_next | misled, rounding=rounding, stall=stall
        )
        return state, verdict._replace(failed=failed & ~misled)

    def _consult_probes(self, state: State, trial: Point, bar: Bar) -> tuple[State, Finding]:
        no = jnp.zeros_like(state.aim_next)
        nothing = Finding(no, no)
        if not self._uses_probes:
            return state, nothing
        check, finding = when(
            state.probes.active,
            lambda old: probes.review(old[0], state.point, trial, bar, self._slack(state)),
            (state.probes, nothing),
        )
        return state._replace(probes=check), finding

    def _move(self, state: State, trial: Point, bar: Bar, starting: Array, take: Array, done: Array) -> State:
        reference = self.method.reference
        point = select(starting | take, trial, state.point)
        best = state.best
        if best is not None:
            best = select(starting | (take & (trial.value <= bar.ceiling)), trial, best)
        carried = (
            select(done, reference.update(state.reference, point.value), state.reference),
            select(take | done, state.rounding.moved_to(point.value), state.rounding),
            select(done, state.stall.after_iteration(point, bar, self.eps), state.stall),
        )
        started = (reference.start(trial.value), Rounding.start(trial.value), Stall.start(trial))
        level, rounding, stall = select(starting, started, carried)
        aim_next = state.aim_next | starting | done
        return state._replace(
            point=point, best=best, aim_next=aim_next, reference=level, rounding=rounding, stall=stall
        )

    def _restart_if_stalled(self, state: State, failed: Array) -> tuple[State, Array]:
        if self.self_stopping:
            return state, failed
        stall, strike = state.stall.count_strike(failed)
        restarted = state._replace(
            point=state.answer,
            method=self.method.forget(state.method),
            aim_next=jnp.bool_(True),
            reference=self.method.reference.start(state.answer.value),
        )
        return select(strike, restarted, state)._replace(stall=stall), strike

    def _close_iteration(
        self, run: Run, starting: Array, done: Array
    ) -> tuple[Run, list[tuple[Array, Status]]]:
        """Record the iteration, and apply the rules on its change in x and f."""
        if run.anchor is None:
            return run, []
        point, (last_x, last_value) = run.state.point, run.anchor
        step = vec.norm(point.x - last_x, self.norm)
        rules = self.limits.change_rules(
            step, vec.norm(last_x, self.norm), last_value - point.value, last_value
        )
        record = run.history
        if record is not None:
            entry = History(point.value, self.grad_norm(point), step, run.nfev)
            record = history.record(record, starting | done, run.nit, entry)
        run = run._replace(anchor=select(starting | done, (point.x, point.value), run.anchor), history=record)
        return run, [(done & (step > 0) & holds, status) for holds, status in rules]

    def _decide(
        self, run: Run, starting: Array, successes: list[tuple[Array, Status]], verdict: Verdict, holds: Array
    ) -> Run:
        state, point = run.state, run.state.point
        gave_up = state.stall.strikes >= MAX_STRIKES
        if self._uses_probes:
            gave_up &= ~state.probes.active
        rules: list[tuple[Array, Any]] = [
            (starting & ~jnp.isfinite(point.x_max), Status.NONFINITE_START),
            (starting & ~jnp.isfinite(point.value), Status.NONFINITE_START_VALUE),
            (starting & ~jnp.isfinite(point.grad_max), Status.NONFINITE_START_GRADIENT),
            *successes,
            (~starting & (verdict.status != RUNNING), verdict.status),
            (gave_up, state.stall.failure(point)),
            (run.nit >= self.limits.maxiter, Status.MAXITER),
            (run.nfev >= self.limits.maxfev, Status.MAXFEV),
        ]
        status = first_status(rules, run.status)
        if state.best is not None:  # a test holds at the current point, which may not be the lowest
            here = holds | ((status != RUNNING) & (status <= Status.FTOL))
            state = state._replace(best=select(here, point, state.best))
        return run._replace(state=state, status=status)

    def resume(self, saved: State, start: Point, run: Run) -> Run:
        """Make a new run go on exactly if `start` is where the saved one ended; else keep only curvature."""
        run = self.tell(run._replace(state=run.state._replace(method=saved.method)), start)
        end = saved.answer
        same = (start.value == end.value) & ~vec.any_true(
            abs(start.grad - end.grad) + abs(start.x - end.x) > 0
        )
        exact = saved._replace(
            point=saved.point._replace(extra=start.extra),
            best=None if saved.best is None else saved.best._replace(extra=start.extra),
        )
        # A solve that gave up has nothing to go on with, so it begins anew.
        same &= saved.stall.strikes < MAX_STRIKES
        if not self._default_test:
            exact = exact._replace(probes=run.state.probes)
        state = select(same, exact, run.state)
        anchor = None if run.anchor is None else (state.point.x, state.point.value)
        return run._replace(state=state, anchor=anchor)
