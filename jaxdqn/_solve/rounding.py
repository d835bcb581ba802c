"""How much of a difference in f may be rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.protocol import StepDecision, Threshold

_FADING = 0.9  # of measured noise at each move, since f may be smoother further on
_MARGIN = 4  # between a rise and the slopes that should explain it, or the noise that it implies


def relative_noise(eps: float) -> float:
    """A third of the digits of f may be lost to cancellation."""
    return float(eps ** (2 / 3))


class Rounding(NamedTuple):
    first: Array  # f(x₀)
    lowest: Array
    measured: Array  # noise seen directly, as when f is a small difference of large terms
    unexplained_rises: Array  # rises since the last move that the slopes cannot explain

    @classmethod
    def start(cls, value: Array) -> "Rounding":
        return cls(value, value, jnp.zeros_like(value), jnp.int32(0))

    def threshold(self, value: Array, reference: Array, eps: float) -> Threshold:
        noise = jnp.maximum(relative_noise(eps) * abs(value), self.measured)
        return Threshold(reference, noise, jnp.minimum(self.lowest + noise, self.first))

    def moved_to(self, value: Array) -> "Rounding":
        return Rounding(self.first, jnp.minimum(self.lowest, value), _FADING * self.measured, jnp.int32(0))

    def rejected(
        self, rise: Array, decision: StepDecision, threshold: Threshold, eps: float
    ) -> tuple["Rounding", Array]:
        """Note a rejected trial. Return the state, and whether the estimate of the noise has grown.

        One rise far beyond what the slopes allow may be a real bump; a second is taken for rounding.
        """
        noise = jnp.maximum(_MARGIN * rise, 2 * threshold.noise)
        plausible = noise <= relative_noise(eps) * abs(self.first)
        unexplained = plausible & (rise > _MARGIN * jnp.maximum(abs(decision.before), abs(decision.after)))
        unexplained_rises = self.unexplained_rises + unexplained
        grown = unexplained_rises >= 2
        measured = jnp.where(grown, noise, self.measured)
        return self._replace(
            measured=measured, unexplained_rises=jnp.where(grown, 0, unexplained_rises)
        ), grown
