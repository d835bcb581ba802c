"""The rules that refuse short steps as well as long ones, and the bracket that they share.

A trial is too long if f has not fallen enough there, or is rising. Otherwise, unless it is accepted, it is
too short. Between a short step and a long one there is always one that Wolfe's conditions accept, if f is
smooth (Nocedal and Wright 2006, section 3.5). So trials grow until one is too long, and then interpolate
between the nearest of each kind.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.validation import check_between, check_count, check_flag
from .._linalg import select
from .._linalg.control import seldom
from ._interpolation import next_step
from ._interval import Sample
from ._reference import Monotone, check_reference
from ._rule import Reference, Threshold, unchanged

# The relative widths at which a bracket has collapsed: finely around a kink that is worth reaching, and early
# if no trial has lowered f.
_TIGHT, _TIGHT_WITHOUT_GAIN = 1e-6, 0.25


class Bracket(NamedTuple):
    step: Array
    short: Sample  # the longest step known to be too short
    long: Sample  # the shortest step known to be too long, at first ∞
    trials: Array


def _open_bracket(value: Array) -> Bracket:
    zero = jnp.zeros_like(value)
    return Bracket(zero + 1, Sample(zero, zero, zero), Sample(zero + jnp.inf, zero, zero), jnp.int32(0))


def _narrow(
    state: Bracket,
    origin: Sample,
    trial: Sample,
    threshold: Threshold,
    lower: Array,
    far_enough: Array,
    limit: int,
) -> tuple[Bracket, Array, Array]:
    """Accept a trial that is `lower` and `far_enough`, or choose the next one."""
    previous = select(state.short.step > 0, state.short, origin)
    climbed = (previous.step > 0) & (trial.value > previous.value + threshold.noise)
    too_long = ~lower | (trial.slope > 0) | climbed
    short, long = select(too_long, previous, trial), select(too_long, trial, state.long)

    # At a kink or a wall no step meets both conditions, so go back to the last that lowered f. If none
    # did so beyond rounding, a tight bracket means that x has moved by its last digit.
    gained = (short.step > 0) & (short.value < origin.value - threshold.noise)
    tight = long.step - short.step <= jnp.where(gained, _TIGHT * short.step, _TIGHT_WITHOUT_GAIN * short.step)
    collapsed = jnp.isfinite(long.step) & (unchanged(previous, trial) | tight)
    spent = collapsed | (state.trials + 1 >= limit)
    went_back, downhill = state.trials >= limit, origin.slope < 0
    accepted = downhill & lower & (far_enough | went_back)
    failed = ~accepted & (~downhill | went_back | (spent & ~gained))
    step = seldom(
        ~accepted,
        lambda: jnp.where(spent, short.step, next_step(previous, short, long, state.trials, threshold.noise)),
        state.step,
    )
    return Bracket(step, short, long, jnp.where(spent, limit, state.trials + 1)), accepted, failed


@dataclass(frozen=True, kw_only=True)
class Wolfe:
    """Find α with f(x + αd) ≤ reference + c₁α·gᵀd and |g(x + αd)ᵀd| ≤ c₂|gᵀd| (Wolfe 1969).

    Attributes:
        decrease: c₁.
        curvature: c₂, between c₁ and 1.
        strong: if False, the second condition is g(x + αd)ᵀd ≥ c₂·gᵀd.
        max_trials: evaluations after which the search settles for the first condition alone.
        reference: the value to improve on.
    """

    decrease: float = 1e-4
    curvature: float = 0.9
    strong: bool = True
    max_trials: int = 30
    reference: Reference = Monotone()

    def __post_init__(self) -> None:
        check_between("decrease", self.decrease, 0, 0.5)
        check_between("curvature", self.curvature, self.decrease, 1)
        check_flag("strong", self.strong)
        check_count("max_trials", self.max_trials)
        check_reference(self.reference)

    def start(self, value: Array) -> Bracket:
        return _open_bracket(value)

    def judge(
        self, state: Bracket, origin: Sample, trial: Sample, threshold: Threshold
    ) -> tuple[Bracket, Array, Array]:
        before, after = trial.step * origin.slope, trial.step * trial.slope
        lower = threshold.is_met_by(trial.value, before, after, self.decrease * before)
        flatter = (-abs(trial.slope) if self.strong else trial.slope) >= self.curvature * origin.slope
        return _narrow(state, origin, trial, threshold, lower, flatter, self.max_trials)


@dataclass(frozen=True, kw_only=True)
class Goldstein:
    """Find α with f(x) + (1 − σ)α·gᵀd ≤ f(x + αd) ≤ reference + σα·gᵀd (Goldstein 1965).

    Attributes:
        decrease: σ, below ½.
        max_trials: evaluations after which the search settles for the upper bound alone.
        reference: the value to improve on.
    """

    decrease: float = 0.1
    max_trials: int = 30
    reference: Reference = Monotone()

    def __post_init__(self) -> None:
        check_between("decrease", self.decrease, 0, 0.5)
        check_count("max_trials", self.max_trials)
        check_reference(self.reference)

    def start(self, value: Array) -> Bracket:
        return _open_bracket(value)

    def judge(
        self, state: Bracket, origin: Sample, trial: Sample, threshold: Threshold
    ) -> tuple[Bracket, Array, Array]:
        before, after = trial.step * origin.slope, trial.step * trial.slope
        lower = threshold.is_met_by(trial.value, before, after, self.decrease * before)
        from_origin = threshold._replace(reference=origin.value)
        too_short = from_origin.is_met_by(trial.value, before, after, (1 - self.decrease) * before)
        # A short step may lie on a rising slope here, and the bracket must still move past it.
        trial = trial._replace(slope=jnp.where(too_short, jnp.minimum(trial.slope, 0), trial.slope))
        return _narrow(state, origin, trial, threshold, lower, ~too_short, self.max_trials)
