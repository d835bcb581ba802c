"""Decide what an evaluation means, from scalars alone: move, retry, pause or stop."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._check.schedule import Pause
from .._control import first_of, select
from .._protocol import Bar, Method, Point, Slopes, Verdict
from .._status import Status
from .limits import Limits
from .rounding import Rounding
from .run import RUNNING, Run, State
from .stall import Stall


class Readings(NamedTuple):
    """The scalars that describe a trial."""

    trial: Point
    slopes: Slopes
    grad_norm: Array
    sensitivity: Array  # Σ|gᵢxᵢ|


class Ruling(NamedTuple):
    """What is left to do to the vectors."""

    verdict: Verdict
    keep: Array  # the trial is the best point so far
    noise: Array


@dataclass(frozen=True)
class Referee:
    method: Method
    limits: Limits
    eps: float  # of the coarsest type among x and f
    self_stopping: bool = False  # the method has its own test, and cannot stall
    confirms_gtol: bool = False  # the outer loop has the last word even where gtol holds

    @property
    def default_test(self) -> bool:
        return self.limits.gtol is None and not self.self_stopping

    def rule(self, run: Run, readings: Readings) -> tuple[Run, Ruling]:
        """`run` holds bare points."""
        state, trial, starting = run.state, readings.trial, run.nfev == 0
        level = self.method.reference.level(state.reference, state.point.value)
        bar = state.rounding.bar(state.point.value, level, self.eps)
        state, verdict = self._consult_method(state, readings, bar, ~starting)

        # At the rounding floor a search may refuse the very point that passes the test.
        level_with = (abs(trial.value - state.point.value) <= bar.noise) & (trial.value <= bar.ceiling)
        eligible = starting | verdict.take | (level_with & (verdict.after > verdict.before))
        gtol = 0 if self.default_test else -1 if self.limits.gtol is None else self.limits.gtol
        holds = eligible & trial.finite & (readings.grad_norm <= gtol)
        take, done = starting | verdict.take | holds, verdict.done | (holds & ~starting)
        verdict = verdict._replace(take=take, done=done, learn=verdict.learn & ~verdict.failed)
        keep = starting | holds | (take & (trial.value <= bar.ceiling))

        state = self._move(state, trial, bar, starting, verdict, keep)
        state = state._replace(pause=self._pause(state, readings, bar, starting, verdict, holds))
        run = run._replace(state=state, nit=run.nit + done, nfev=run.nfev + 1)
        rules: list[tuple[Array, Any]] = [
            (starting & ~jnp.isfinite(trial.x_max), Status.NONFINITE_START),
            (starting & ~jnp.isfinite(trial.value), Status.NONFINITE_START_VALUE),
            (starting & ~jnp.isfinite(trial.grad_max), Status.NONFINITE_START_GRADIENT),
            (holds & (state.pause == Pause.NONE), Status.CONVERGED),
            (~starting & (verdict.status != RUNNING), verdict.status),
        ]
        return self.with_status(run, rules), Ruling(verdict._replace(status=None), keep, bar.noise)

    def with_status(self, run: Run, rules: list[tuple[Array, Any]]) -> Run:
        budgets = [
            (run.nit >= self.limits.maxiter, Status.MAXITER),
            (run.nfev >= self.limits.maxfev, Status.MAXFEV),
        ]
        return run._replace(status=first_of([*rules, *budgets], run.status))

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
        self, state: State, trial: Point, bar: Bar, starting: Array, verdict: Verdict, keep: Array
    ) -> State:
        reference, point = self.method.reference, select(verdict.take, trial, state.point)
        carried = (
            select(verdict.done, reference.update(state.reference, point.value), state.reference),
            select(verdict.take | verdict.done, state.rounding.moved_to(point.value), state.rounding),
            select(verdict.done, state.stall.after_iteration(point, bar, self.eps), state.stall),
        )
        started = (reference.start(trial.value), Rounding.start(trial.value), Stall.start(trial))
        level, rounding, stall = select(starting, started, carried)
        return state._replace(
            point=point,
            best=None if state.best is None else select(keep, trial, state.best),
            aim_next=state.aim_next | starting | verdict.done,
            reference=level,
            rounding=rounding,
            stall=stall,
        )

    def _pause(
        self, state: State, readings: Readings, bar: Bar, starting: Array, verdict: Verdict, holds: Array
    ) -> Array:
        if self.self_stopping:
            return state.pause
        rules = [
            (holds, Pause.SETTLED if self.default_test or self.confirms_gtol else Pause.NONE),
            (verdict.failed | state.stall.idled, Pause.STALLED),
        ]
        if (schedule := state.schedule) is not None:
            step = (abs(verdict.before), state.point.value, readings.sensitivity, self.eps)
            at_best = verdict.done & (state.point.value <= bar.ceiling)
            rules += [(starting, Pause.STARTED), (at_best & schedule.settled(*step), Pause.SETTLED)]
            if not self.limits.on_change:  # those rules must see the method's own iterations
                rules += [
                    (at_best & schedule.level(*step), Pause.LEVEL),
                    (state.stall.age >= schedule.due, Pause.SLOW),
                ]
        return first_of(rules, state.pause)
