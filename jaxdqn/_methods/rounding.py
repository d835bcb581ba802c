"""How much of a difference in f may be rounding."""

from typing import NamedTuple

import numpy as np

from .._linalg import Array, xp
from .._problem.lengths import relative_noise
from ..linesearch._rule import Threshold
from .protocol import StepDecision

_FADING = 0.9  # of measured noise at each move, since f may be smoother further on
_MARGIN = 4  # between a rise and the slopes that should explain it, or the noise that it implies


class Rounding(NamedTuple):
    first: Array  # f(x₀)
    lowest: Array
    measured: Array  # noise seen directly, as when f is a small difference of large terms
    unexplained_rises: Array  # rises since the last move that the slopes cannot explain

    @classmethod
    def start(cls, value: Array) -> "Rounding":
        return cls(value, value, xp.full_like(value, 0), np.int32(0))

    def threshold(self, value: Array, reference: Array, eps: float) -> Threshold:
        noise = xp.maximum(relative_noise(eps) * abs(value), self.measured)
        return Threshold(reference, noise, xp.minimum(self.lowest + noise, self.first))

    def moved_to(self, value: Array) -> "Rounding":
        return Rounding(self.first, xp.minimum(self.lowest, value), _FADING * self.measured, np.int32(0))

    def rejected(
        self, rise: Array, decision: StepDecision, threshold: Threshold, eps: float
    ) -> tuple["Rounding", Array]:
        """Note a rejected trial. Return the state, and whether the estimate of the noise has grown.

        One rise far beyond what the slopes allow may be a real bump; a second is taken for rounding.
        """
        noise = xp.maximum(_MARGIN * rise, 2 * threshold.noise)
        plausible = noise <= relative_noise(eps) * abs(self.first)
        unexplained = plausible & (rise > _MARGIN * xp.maximum(abs(decision.before), abs(decision.after)))
        unexplained_rises = self.unexplained_rises + unexplained
        grown = unexplained_rises >= 2
        measured = xp.where(grown, noise, self.measured)
        return self._replace(
            measured=measured, unexplained_rises=xp.where(grown, 0, unexplained_rises)
        ), grown
