"""When the inner loop pauses for a check. These cheap tests may be wrong: only a check ends a solve."""

from typing import NamedTuple

import numpy as np

from .._linalg import LARGEST_DENSE, Array, xp

_MANY_PRODUCTS = 1500  # once the checks have spent about so many, only halving f counts as headway
MOST_FAILURES = 3  # checks in a row with no fall in f, after which the solve ends
# Iterations before the first check, which keep the checks to a small share of a long solve.
_ALLOWANCE, _ALLOWANCE_PER_VARIABLE, _LARGE_ALLOWANCE = 100, 10, 2000
VALLEY_CHECKS = 5  # a solve that needs so many is following a narrow valley
_VALLEY_SHARE = 0.01
_SOONER = 8  # the allowance shrinks by this while checks gain more than iterations, and otherwise doubles
_TRIALS_COST = 20  # evaluations that a check spends beside its products


class Pause:
    """Why the inner loop stopped. From `SETTLED` on, the method can do no more. These numbers are stored."""

    NONE = 0
    STARTED = 1  # the first gradient is known, and the units are to be chosen
    SLOW = 2  # the allowance of iterations is spent
    LEVEL = 3  # f no longer shows the gain of a step
    SETTLED = 4  # nor do x and the gradient
    STALLED = 5
    STRICT = 6  # the solve ended at a strict minimum
    FLAT = 7  # or at a flat one
    UNCONFIRMED = 8  # in one variable: gtol holds, but x may be a maximum. It is never stored


class Schedule(NamedTuple):
    lowest: Array  # f, up to the last check
    due: Array  # the iteration at which to pause in any case
    allowance: Array
    checks: Array
    failures: Array  # checks since f last fell

    @classmethod
    def start(cls, value: Array, n: int) -> "Schedule":
        first = _ALLOWANCE + _ALLOWANCE_PER_VARIABLE * n if n <= LARGEST_DENSE else _LARGE_ALLOWANCE
        allowance, zero = np.int32(first), np.int32(0)
        return cls(value, allowance, allowance, zero, zero)

    def settled(self, gain: Array, value: Array, sensitivity: Array, eps: float) -> Array:
        """Whether the gain |gᵀs| is lost in rounding x. That changes f by ε·Σ|gᵢxᵢ| = ε·`sensitivity`."""
        return gain <= 4 * eps * sensitivity + eps**2 * (abs(value) + abs(self.lowest - value))

    def level(self, gain: Array, value: Array, sensitivity: Array, eps: float) -> Array:
        """Whether f no longer shows a step's gain. Here `sensitivity` leaves out the offsets in x.

        Newton steps finish faster from there. If they have once failed to, the method gets its time.
        """
        return (self.checks == 0) & (gain <= eps * abs(value) + eps ** (2 / 3) * sensitivity)

    def spent_share(self, n: int) -> Array:
        """Return how much of their allowed work the checks have done, from 0 to 1.

        There must be a limit, since along a flat valley f can creep down for ever.
        """
        products = self.checks.astype(self.lowest.dtype) * min(n, LARGEST_DENSE)
        return xp.minimum(products / _MANY_PRODUCTS, 1) ** 3

    def is_in_a_valley(self, n: int) -> Array:
        """Whether the checks have been leading the solve along. One that gains nothing may then be chance."""
        return (self.checks >= VALLEY_CHECKS) & (self.spent_share(n) < _VALLEY_SHARE)

    def outgained(self, before: Array, after: Array, n: int) -> Array:
        """Whether a check that changed f so gained more, for its cost, than the iterations since the last."""
        evaluations = _TRIALS_COST + min(n, 2 * LARGEST_DENSE)
        return (before - after) * self.allowance > (self.lowest - before) * evaluations

    def after_check(self, lowest: Array, age: Array, outgained: Array, failures: Array) -> "Schedule":
        allowance = xp.where(outgained, self.allowance // _SOONER + 1, xp.minimum(2 * self.allowance, 2**20))
        return Schedule(
            xp.minimum(self.lowest, lowest), age + allowance, allowance, self.checks + 1, failures
        )
