"""Minimise in one dimension by narrowing a bracket.

If f is lower at some point between two ends than at either, a minimum lies between them. Each evaluation
inside replaces one of the three points so that this still holds. Without ends, growing steps downhill find
them first. `linesearch/_interval.py` has the rules that place the next point.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.status import Status
from .._linalg import first_of, select
from .._problem.evaluator import Point
from ..linesearch import Monotone
from ..linesearch import _interval as interval
from ..linesearch._interval import Interval, Sample
from ..linesearch._rule import Threshold
from .curvature.model import first_length
from .protocol import Method, StepDecision


class BracketState(NamedTuple):
    known: Interval
    target: Array  # where to evaluate next
    span: Array  # the first step's length, the only scale there is for a minimum at 0
    begun: Array


@dataclass(frozen=True)
class Bracketing(Method):
    """`ends` are ±∞ unless the user gave a bracket. They are evaluated only if the search runs into one."""

    rule: str
    ends: tuple[Array, Array]
    xtol: Any
    xrtol: Any
    literal: bool  # whether the bracket's own default width is no success, because gtol was given
    reference = Monotone()
    ends_itself = True

    def init(self, x: Array) -> BracketState:
        zero = jnp.zeros((), x.dtype)
        return BracketState(interval.between(zero, zero, zero), x[0], zero, jnp.bool_(False))

    def aim(self, state: BracketState, point: Point, begins: Array) -> BracketState:
        x = point.x[0]
        known = interval.between(self.ends[0], x, self.ends[1])._replace(
            best=Sample(x, point.value, point.grad[0])
        )
        bounded = jnp.isfinite(known.width)
        span = jnp.where(bounded, known.width, first_length(point))
        inside = interval.next_point(known, self._tolerance(x, span)[0], jnp.zeros_like(x), self.rule)
        target = jnp.where(bounded, inside, x + jnp.where(point.grad[0] > 0, -span, span))
        return select((begins) & ~state.begun, BracketState(known, target, span, jnp.bool_(True)), state)

    def propose(self, state: BracketState, point: Point) -> tuple[Array, Array]:
        return state.target[None], jnp.ones_like(point.x)

    def judge(
        self, state: BracketState, point: Point, trial: Point, slopes: Sequence[Array], threshold: Threshold
    ) -> tuple[BracketState, StepDecision]:
        sample = Sample(state.target, jnp.where(jnp.isnan(trial.value), jnp.inf, trial.value), slopes[1])
        at_left, at_right = sample.step == self.ends[0], sample.step == self.ends[1]
        known, lower = interval.insert(state.known, sample, threshold.noise, self.rule)
        at_end = (at_left | at_right) & jnp.isfinite(sample.step)
        known, lower = select(at_end, state.known, known), lower & ~at_end & trial.finite

        tolerance, reachable = self._tolerance(known.best.step, state.span)
        narrow = known.width <= tolerance
        touches_left, touches_right = known.left.step == self.ends[0], known.right.step == self.ends[1]
        target = interval.next_point(known, tolerance, threshold.noise, self.rule)
        target = jnp.where(narrow, jnp.where(touches_left, *self.ends), target)

        slopes_outward = jnp.where(at_left, sample.slope > 0, sample.slope < 0)
        settled = narrow & (at_end | ~(touches_left | touches_right))
        downhill_is_wall = ~jnp.isfinite(jnp.where(known.best.slope > 0, known.left.value, known.right.value))
        rules = [
            (~jnp.isfinite(sample.step) | (sample.value == -jnp.inf), Status.UNBOUNDED),
            (at_end & slopes_outward, Status.INVALID_BRACKET),
            (settled & ~at_end & downhill_is_wall, Status.NONFINITE),
            (settled & reachable, Status.XTOL),
            (settled, Status.PRECISION),
        ]
        status = first_of(rules, jnp.int32(Status.RUNNING))
        no, zero = jnp.zeros_like(lower), jnp.zeros_like(target)
        return state._replace(known=known, target=target), StepDecision(
            lower, no, ~no, no, zero, zero, status
        )

    def _tolerance(self, x: Array, span: Array) -> tuple[Array, Array]:
        """Return the width to narrow to, and whether reaching it meets the user's test."""
        eps = jnp.finfo(x.dtype).eps
        floor = 8 * eps * jnp.maximum(abs(x), eps * span)
        if self.xtol is None and self.xrtol is None:
            return floor, jnp.bool_(not self.literal)
        asked = jnp.maximum(
            0 if self.xtol is None else self.xtol, 0 if self.xrtol is None else self.xrtol * abs(x)
        )
        return jnp.maximum(asked, floor).astype(x.dtype), asked >= floor

    def inverse_diagonal(self, state: BracketState) -> Array:
        return jnp.ones_like(state.target[None])
