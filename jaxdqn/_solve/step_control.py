"""Decide what an evaluation means, from scalars alone: move, retry, pause or stop."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays.control import first_of, select
from .._base.protocol import Method, Point, Slopes, StepDecision, Threshold
from .._base.status import Status
from .._inputs.limits import Limits
from .check.schedule import Pause
from .rounding import Rounding
from .run import RUNNING, Run, State
from .stall import Stall


class TrialScalars(NamedTuple):
    """The scalars that describe a trial."""

    trial: Point
    slopes: Slopes
    grad_norm: Array
    sensitivities: list[Array]  # Σ|gᵢxᵢ|, with and without the offsets in x. For the default test only


class VectorWork(NamedTuple):
    """What is left to do to the vectors."""

    decision: StepDecision
    keep: Array  # the trial is the best point so far
    noise: Array


@dataclass(frozen=True)
class StepControl:
    method: Method
    limits: Limits
    eps: float  # of the coarsest type among x and f
    self_stopping: bool = False  # the method has its own test, and cannot stall
    confirms_gtol: bool = False  # the outer loop has the last word even where gtol holds
    patient: bool = False  # go on while f or the slopes show a gain, though rounding x could undo it

    @property
    def default_test(self) -> bool:
        return self.limits.gtol is None and not self.self_stopping

    def assess(self, run: Run, scalars: TrialScalars) -> tuple[Run, VectorWork]:
        """`run` holds bare points. If it has paused or ended, it stays as it is."""
        state, trial, active = run.state, scalars.trial, run.iterating
        starting, searching = active & (run.nfev == run.before_start), active & (run.nfev > run.before_start)
        level = self.method.reference.level(state.reference, state.point.value)
        threshold = state.rounding.threshold(state.point.value, level, self.eps)
        state, decision = self._judge_step(state, scalars, threshold, searching)

        # At the rounding floor a search may refuse the very point that passes the test.
        level_with = (abs(trial.value - state.point.value) <= threshold.noise) & (
            trial.value <= threshold.ceiling
        )
        eligible = starting | decision.take | (searching & level_with & (decision.after > decision.before))
        gtol = 0 if self.default_test else -1 if self.limits.gtol is None else self.limits.gtol
        holds = eligible & trial.finite & (scalars.grad_norm <= gtol)
        take, done = starting | decision.take | holds, decision.done | (holds & ~starting)
        decision = decision._replace(take=take, done=done, learn=decision.learn & ~decision.failed)
        keep = starting | holds | (take & (trial.value <= threshold.ceiling))

        state = self._accept_step(state, trial, threshold, starting, decision, keep)
        pause = self._reason_to_pause(state, scalars, threshold, starting, decision, holds)
        state = state._replace(pause=jnp.where(active, pause, state.pause))
        run = run._replace(state=state, nit=run.nit + done, nfev=run.nfev + active)
        rules: list[tuple[Array, Any]] = [
            (starting & ~jnp.isfinite(trial.x_max), Status.NONFINITE_START),
            (starting & ~jnp.isfinite(trial.value), Status.NONFINITE_START_VALUE),
            (starting & ~jnp.isfinite(trial.grad_max), Status.NONFINITE_START_GRADIENT),
            (holds & (state.pause == Pause.NONE), Status.CONVERGED),
        ]
        if self.self_stopping:
            rules.append((searching & (decision.status != RUNNING), decision.status))
        status = jnp.where(active, self.with_status(run, rules).status, run.status)
        return run._replace(status=status), VectorWork(decision._replace(status=None), keep, threshold.noise)

    def with_status(self, run: Run, rules: list[tuple[Array, Any]]) -> Run:
        budgets = [
            (run.nit >= self.limits.maxiter, Status.MAXITER),
            (run.nfev >= self.limits.maxfev, Status.MAXFEV),
        ]
        return run._replace(status=first_of([*rules, *budgets], run.status))

    def _judge_step(
        self, state: State, scalars: TrialScalars, threshold: Threshold, searching: Array
    ) -> tuple[State, StepDecision]:
        point, trial = state.point, scalars.trial
        judged, decision = self.method.judge(state.method, point, trial, scalars.slopes, threshold)
        take, learn, done, failed = (flag & searching for flag in decision[:4])
        decision = decision._replace(take=take, learn=learn, done=done)

        # A search that was misled by rounding starts again, with the better estimate of it.
        rise = jnp.where(searching & ~take & ~done, trial.value - point.value, 0)
        rounding, misled = state.rounding.rejected(rise, decision, threshold, self.eps)
        diagnosed = state.stall.diagnose(point, trial, decision, threshold)
        method, stall = select(searching, (judged, diagnosed), (state.method, state.stall))
        state = state._replace(
            method=method, aim_next=state.aim_next | misled, rounding=rounding, stall=stall
        )
        return state, decision._replace(failed=failed & ~misled)

    def _accept_step(
        self,
        state: State,
        trial: Point,
        threshold: Threshold,
        starting: Array,
        decision: StepDecision,
        keep: Array,
    ) -> State:
        reference, point = self.method.reference, select(decision.take, trial, state.point)
        carried = (
            select(decision.done, reference.update(state.reference, point.value), state.reference),
            select(decision.take | decision.done, state.rounding.moved_to(point.value), state.rounding),
            select(decision.done, state.stall.after_iteration(point, threshold, self.eps), state.stall),
        )
        started = (reference.start(trial.value), Rounding.start(trial.value), Stall.start(trial))
        level, rounding, stall = select(starting, started, carried)
        return state._replace(
            point=point,
            best=None if state.best is None else select(keep, trial, state.best),
            aim_next=state.aim_next | starting | decision.done,
            reference=level,
            rounding=rounding,
            stall=stall,
        )

    def _reason_to_pause(
        self,
        state: State,
        scalars: TrialScalars,
        threshold: Threshold,
        starting: Array,
        decision: StepDecision,
        holds: Array,
    ) -> Array:
        if self.self_stopping:
            return state.pause
        rules = [
            (holds, Pause.SETTLED if self.default_test or self.confirms_gtol else Pause.NONE),
            (decision.failed | state.stall.stalled, Pause.STALLED),
        ]
        if (schedule := state.schedule) is not None:
            gain, value = abs(decision.before), state.point.value
            whole, centred = (0 * value,) * 2 if self.patient else scalars.sensitivities
            at_best = decision.done & (state.point.value <= threshold.ceiling)
            rules += [
                (starting, Pause.STARTED),
                (at_best & schedule.settled(gain, value, whole, self.eps), Pause.SETTLED),
            ]
            if not self.limits.on_change:  # those rules must see the method's own iterations
                rules += [
                    (at_best & schedule.level(gain, value, centred, self.eps), Pause.LEVEL),
                    (state.stall.age >= schedule.due, Pause.SLOW),
                ]
        return first_of(rules, state.pause)
