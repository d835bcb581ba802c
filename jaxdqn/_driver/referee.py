"""Decide what an evaluation means, from scalars alone: move, retry, restart, probe or stop."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._control import select
from .._protocol import Bar, Method, Point, Slopes, Verdict
from .._status import Status
from . import probes
from .limits import Limits, first_status
from .probes import Finding, Response
from .rounding import Rounding
from .run import RUNNING, Run, State
from .stall import MAX_STRIKES, Stall


class Readings(NamedTuple):
    """The scalars that describe a trial."""

    trial: Point
    slopes: Slopes
    grad_norm: Array
    moved: Array | None  # ‖trial − x‖∞
    response: Response | None


class Ruling(NamedTuple):
    """What is left to do to the vectors."""

    take: Array  # the trial becomes the current point
    keep: Array  # and then the current point becomes the best
    retreat: Array  # or the best becomes the current point
    learn: Array
    done: Array
    before: Array
    after: Array
    noise: Array


@dataclass(frozen=True)
class Referee:
    method: Method
    limits: Limits
    eps: float  # of the coarsest type among x and f
    rule_out_maximum: bool = False  # even where gtol holds
    self_stopping: bool = False  # the method has its own test, and cannot stall

    @property
    def default_test(self) -> bool:
        return self.limits.gtol is None and not self.self_stopping

    @property
    def uses_probes(self) -> bool:
        return self.default_test or self.rule_out_maximum

    def slack(self, state: State) -> Array:
        return probes.slack(state.stall.strikes, self.eps, state.point.value.dtype)

    def rule(self, run: Run, readings: Readings) -> tuple[Run, Ruling]:
        """`run` holds bare points."""
        state, trial, starting = run.state, readings.trial, run.nfev == 0
        searching = ~starting & ~state.probes.active if self.uses_probes else ~starting
        level = self.method.reference.level(state.reference, state.point.value)
        bar = state.rounding.bar(state.point.value, level, self.eps)

        state, verdict = self._consult_method(state, readings, bar, searching)
        finding = Finding(jnp.bool_(False), jnp.bool_(False))
        if readings.response is not None:
            check, finding = probes.review(
                state.probes, state.point, trial, readings.response, bar, self.slack(state)
            )
            state = state._replace(probes=check)
        # At the rounding floor a search may refuse the very point that passes the test.
        level_with = searching & (abs(trial.value - state.point.value) <= bar.noise)
        level_with &= (trial.value <= bar.ceiling) & (verdict.after > verdict.before)
        holds = (starting | verdict.take | level_with) & self._gradient_test(readings)
        take = starting | verdict.take | finding.jump | holds
        done = verdict.done | finding.jump | (holds & ~starting)
        keep = starting | holds | (take & (trial.value <= bar.ceiling))
        state = self._move(state, trial, bar, starting, take, keep, done)
        state, strike = self._restart_if_stalled(state, verdict.failed & ~holds)
        if self.uses_probes:
            state = self._schedule_probes(
                state, readings, verdict.done & (state.point.value <= bar.ceiling), strike, holds
            )

        run = run._replace(state=state, nit=run.nit + done, nfev=run.nfev + 1)
        converged = finding.passed if self.uses_probes else holds
        run = run._replace(status=self._status(run, starting, converged, verdict))
        return run, Ruling(
            take, keep, strike, verdict.learn & ~strike, done, verdict.before, verdict.after, bar.noise
        )

    def _gradient_test(self, readings: Readings) -> Array:
        if self.limits.gtol is not None:
            return readings.trial.finite & (readings.grad_norm <= self.limits.gtol)
        return readings.trial.finite & probes.vanishes(readings.trial, self.eps) & self.default_test

    def _consult_method(
        self, state: State, readings: Readings, bar: Bar, searching: Array
    ) -> tuple[State, Verdict]:
        point, trial = state.point, readings.trial
        judged, verdict = self.method.judge(state.method, point, trial, readings.slopes, bar)
        take, learn, done, failed = (flag & searching for flag in verdict[:4])
        verdict = verdict._replace(take=take, learn=learn, done=done)

        # A search that was misled by rounding starts again, with the better estimate of it.
        rise = jnp.where(searching & ~take & ~done, trial.value - point.value, 0)
        rounding, misled = state.rounding.rejected(rise, verdict, bar, self.eps)
        diagnosed = state.stall.diagnose(point, trial, verdict, bar)
        method, stall = select(searching, (judged, diagnosed), (state.method, state.stall))
        state = state._replace(
            method=method, aim_next=state.aim_next | misled, rounding=rounding, stall=stall
        )
        return state, verdict._replace(failed=failed & ~misled)

    def _move(
        self, state: State, trial: Point, bar: Bar, starting: Array, take: Array, keep: Array, done: Array
    ) -> State:
        reference, point = self.method.reference, select(take, trial, state.point)
        carried = (
            select(done, reference.update(state.reference, point.value), state.reference),
            select(take | done, state.rounding.moved_to(point.value), state.rounding),
            select(done, state.stall.after_iteration(point, bar, self.eps), state.stall),
        )
        started = (reference.start(trial.value), Rounding.start(trial.value), Stall.start(trial))
        level, rounding, stall = select(starting, started, carried)
        return state._replace(
            point=point,
            best=None if state.best is None else select(keep, trial, state.best),
            aim_next=state.aim_next | starting | done,
            reference=level,
            rounding=rounding,
            stall=stall,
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

    def _schedule_probes(
        self, state: State, readings: Readings, at_best: Array, strike: Array, holds: Array
    ) -> State:
        check = state.probes._replace(extent=jnp.maximum(state.probes.extent, state.point.x_max))
        if readings.moved is not None:
            check = probes.schedule(check, state.point, readings.moved, at_best, strike, state.stall.age)
        return state._replace(probes=check._replace(stage=jnp.where(holds, probes.CURVE, check.stage)))

    def _status(self, run: Run, starting: Array, converged: Array, verdict: Verdict) -> Array:
        state, point = run.state, run.state.point
        gave_up = state.stall.strikes >= MAX_STRIKES
        if self.uses_probes:
            gave_up &= ~state.probes.active
        rules: list[tuple[Array, Any]] = [
            (starting & ~jnp.isfinite(point.x_max), Status.NONFINITE_START),
            (starting & ~jnp.isfinite(point.value), Status.NONFINITE_START_VALUE),
            (starting & ~jnp.isfinite(point.grad_max), Status.NONFINITE_START_GRADIENT),
            (converged, Status.CONVERGED),
            (~starting & (verdict.status != RUNNING), verdict.status),
            (gave_up, state.stall.failure(point)),
            (run.nit >= self.limits.maxiter, Status.MAXITER),
            (run.nfev >= self.limits.maxfev, Status.MAXFEV),
        ]
        return first_status(rules, run.status)
