"""Exact line search, by the one-dimensional bracketing methods."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.validation import check_between, check_choice, check_count
from .._linalg import select
from . import _interval as interval
from ._interval import Interval, Sample
from ._reference import Monotone
from ._rule import Reference, Threshold, unchanged


class Narrowing(NamedTuple):
    step: Array
    interval: Interval
    trials: Array


@dataclass(frozen=True, kw_only=True)
class Exact:
    """Minimise f(x + αd) over α: bracket a minimum by doubling, then narrow the bracket.

    Attributes:
        method: "parabolic", "golden", "fibonacci" or "bisection".
        rtol: the bracket's final width, relative to α.
        max_trials: evaluations after which the search takes its best step.
        reference: only `Monotone()`, since an exact step is the lowest on its line.
    """

    method: str = "parabolic"
    rtol: float = 1e-6
    max_trials: int = 100
    reference: Reference = Monotone()

    def __post_init__(self) -> None:
        check_choice("method", self.method, interval.RULES)
        check_between("rtol", self.rtol, 0, 1)
        check_count("max_trials", self.max_trials)
        if self.reference != Monotone():
            raise ValueError(
                "reference must be Monotone() for an exact search, which never lets f rise; "
                "use Armijo, Goldstein or Wolfe with a non-monotone reference"
            )

    def start(self, value: Array) -> Narrowing:
        zero = jnp.zeros_like(value)
        return Narrowing(zero + 1, interval.between(zero, zero, zero + jnp.inf), jnp.int32(0))

    def judge(
        self, state: Narrowing, origin: Sample, trial: Sample, threshold: Threshold
    ) -> tuple[Narrowing, Array, Array]:
        known = select(state.trials == 0, state.interval._replace(left=origin, best=origin), state.interval)
        known, _ = interval.insert(known, trial, threshold.noise, self.method)
        tolerance = max(self.rtol, 4 * float(jnp.finfo(trial.step.dtype).eps)) * known.best.step
        step = interval.next_point(known, tolerance, threshold.noise, self.method)

        # Only the last trial's gradient is at hand, so the search ends by going back to its best step.
        went_back = state.trials >= self.max_trials
        stuck = unchanged(origin, trial) & jnp.isfinite(known.right.step)
        spent = (known.width <= tolerance) | stuck | (state.trials + 1 >= self.max_trials)
        lower = (trial.value <= threshold.ceiling) & ~unchanged(origin, trial)
        accepted = lower & (went_back | (spent & (trial.step == known.best.step)))
        failed = ~accepted & (~(origin.slope < 0) | went_back | (spent & (known.best.step == 0)))
        step = jnp.where(accepted, state.step, jnp.where(spent, known.best.step, step))
        trials = jnp.where(spent, self.max_trials, state.trials + 1)
        return Narrowing(step, known, trials), accepted, failed
