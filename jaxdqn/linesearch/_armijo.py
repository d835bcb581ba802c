"""Backtracking."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.validation import check_between, check_count
from ._interval import Sample
from ._reference import Monotone, check_reference
from ._rule import Reference, Threshold, unchanged


class Backtrack(NamedTuple):
    step: Array
    trials: Array


@dataclass(frozen=True, kw_only=True)
class Armijo:
    """Take the first α of 1, β, β², … with f(x + αd) ≤ reference + σα·gᵀd (Armijo 1966).

    Attributes:
        decrease: σ, the share of the slope's promise that a step must keep.
        shrink: β.
        max_trials: evaluations after which the search fails.
        reference: the value to improve on.
    """

    decrease: float = 1e-4
    shrink: float = 0.3
    max_trials: int = 100
    reference: Reference = Monotone()

    def __post_init__(self) -> None:
        check_between("decrease", self.decrease, 0, 1)
        check_between("shrink", self.shrink, 0, 1)
        check_count("max_trials", self.max_trials)
        check_reference(self.reference)

    def start(self, value: Array) -> Backtrack:
        return Backtrack(jnp.ones_like(value), jnp.int32(0))

    def judge(
        self, state: Backtrack, origin: Sample, trial: Sample, threshold: Threshold
    ) -> tuple[Backtrack, Array, Array]:
        before, after = trial.step * origin.slope, trial.step * trial.slope
        hopeless = ~(origin.slope < 0) | (unchanged(origin, trial) & (state.trials > 0))
        accepted = threshold.is_met_by(trial.value, before, after, self.decrease * before) & ~hopeless
        trials = state.trials + 1
        failed = ~accepted & (hopeless | (trials >= self.max_trials))
        step = jnp.where(accepted, state.step, self.shrink * state.step)
        return Backtrack(step, trials), accepted, failed
