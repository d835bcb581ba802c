"""The gradient of a host objective by differences: forward ones, or central ones once `central` is set."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg import Box
from .._problem.lengths import least_length

_LONGEST = 0.05  # a central step, as a share of its variable's size
_LEAST_RISE = 100  # times the rounding of f
_LEAST_SIZE = 1e-3  # of a variable, for the differences of a constraint. A smaller start may stand for 0
_RETAKE = 4  # a central difference is taken again if its step should be this many times as long


@dataclass
class Differences:
    step: Any = None  # the user's own, absolute
    relative_step: Any = None  # or as a share of max(1, |x|)
    map: Callable[..., Any] = map
    box: Box | None = None  # of NumPy arrays
    central: bool = False
    units: Any = None  # each variable's size. The first gradient makes a guess
    stretch: Any = 1.0  # of each central step, where f is large beside its changes
    resolution: float = 0.0  # what rounding f does to the last gradient

    def gradient_eps(self, eps: float) -> float:
        """Return the relative precision of the gradient."""
        if not self.central:
            return float(eps**0.5)
        return float(eps ** (2 / 3) * np.median(self.stretch) ** 2)

    def gradient(
        self,
        values: Callable[..., np.ndarray],
        x: np.ndarray,
        value: float,
        eps: Callable[[], float],
        calls: float,
    ) -> np.ndarray:
        """Return the gradient at x, and retake no difference beyond so many `calls`.

        `values(points, map)` gives f, and may coarsen `eps()`.
        """
        if not np.isfinite(value):
            return np.full_like(x, np.nan)

        lower, upper = self.box or (np.full_like(x, -np.inf), np.full_like(x, np.inf))
        above, below = upper - x, x - lower

        def rounded(entries: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                return entries.astype("float32" if eps() > 1e-10 else float).astype(float)

        def sample(indices: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Return the steps as the objective's type takes them, and what they add to f."""
            moved = np.clip(rounded(x[indices] + steps[indices]), lower[indices], upper[indices])
            lengths = rounded(moved) - rounded(x[indices])
            return lengths, values(lambda: _points(x, indices, moved), self.map) - value

        def inward(steps: np.ndarray, count: int) -> np.ndarray:
            """Turn or shorten the steps so that `count` of each fit in the box."""
            forward = (count * steps <= above) | (above >= below)
            return np.where(forward, np.minimum(steps, above / count), -np.minimum(steps, below / count))

        every, guessing = np.flatnonzero(rounded(lower) < rounded(upper)), self.units is None
        if guessing:
            self.units = np.where(x == 0, 1, np.minimum(abs(x), 1))
        own = self.step if self.relative_step is None else self.relative_step * np.maximum(1, abs(x))

        def steps(share: Any) -> np.ndarray:
            """Return steps that balance rounding, which grows with |x|, against the formula's error."""
            size = np.maximum(self.units, least_length(x, eps()))
            chosen: np.ndarray = share * size * np.maximum(abs(x) / size, 1) ** (1 / (2 + self.central))
            lost = True if own is None else own < 2 * eps() * abs(x)  # in rounding x
            return np.where(lost, chosen, 0 if own is None else own)

        grad, widths, indices = np.zeros_like(x), np.full_like(x, np.inf), every
        if not self.central:
            lengths, rises = sample(every, inward(steps(eps() ** 0.5), 1))
            lost = guessing & (self.units[every] < 1) & (abs(rises) < _LEAST_RISE * eps() * abs(value))
            if own is None and 0 < lost.sum() <= calls - every.size:  # so these entries only stand for 0
                self.units[every[lost]] = 1
                lengths[lost], rises[lost] = sample(every[lost], inward(steps(eps() ** 0.5), 1))
            grad[every] = rises / lengths
            self.resolution = eps() * abs(value) / abs(lengths).min(initial=np.inf)
            return grad

        self.stretch = np.broadcast_to(self.stretch, x.shape).copy()
        while indices.size:
            used, shares = eps(), np.minimum(self.stretch * eps() ** (1 / 3), _LONGEST)
            fits, step = steps(shares) <= np.minimum(above, below), inward(steps(shares), 2)
            ends = np.where(fits, [steps(shares), -steps(shares)], [step, 2 * step])
            grad[indices], widths[indices], bends = _parabola(*(sample(indices, end) for end in ends))
            calls -= 2 * indices.size
            if calls < 0:
                break
            if own is not None or eps() != used:
                self.stretch[:] = 1
                indices = every if eps() != used else every[:0]
            else:
                indices = indices[self._adapt(indices, shares[indices], bends, used, abs(value))]
            if calls < 2 * indices.size:
                break
        self.resolution = float(eps() * abs(value) / widths.min())
        return grad

    def _adapt(
        self, indices: np.ndarray, shares: np.ndarray, bends: np.ndarray, eps: float, size: float
    ) -> np.ndarray:
        """Set the stretch at which rounding f and the third derivative err alike. Return where to step again.

        With f‴ ≈ f″/size, that is where the second difference, times the step's share, is f's rounding.
        """
        rounding = eps * size + np.finfo(float).tiny
        with np.errstate(all="ignore"):
            factor = np.nan_to_num((rounding / (np.maximum(bends, rounding) * shares)) ** (1 / 3), nan=1)
        longest = max(1, _LONGEST / eps ** (1 / 3))
        old = self.stretch[indices]
        changed = (factor > _RETAKE) | (factor < 1 / _RETAKE)  # a steady step keeps the gradient smooth
        self.stretch[indices] = np.clip(np.where(changed, old * factor, old), 1, longest)
        return np.asarray(self.stretch[indices] > _RETAKE * old)


def jacobian_by_differences(
    values_at: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    values: np.ndarray,
    x0: np.ndarray,
    box: Box,
    eps: float,
) -> np.ndarray:
    """Return the Jacobian of a function with these values at x, from two further points along each axis."""
    size = np.where(x0 == 0, 1, np.clip(abs(x0), _LEAST_SIZE, 1))
    steps, (below, above) = eps ** (1 / 3) * size * np.maximum(abs(x) / size, 1) ** (1 / 3), box.steps_from(x)
    inward = np.where(above >= -below, np.minimum(steps, above / 2), np.maximum(-steps, below / 2))
    ends = np.where(steps <= np.minimum(above, -below), [steps, -steps], [inward, 2 * inward])
    movable, matrix = np.flatnonzero(~box.fixed), np.zeros((values.size, x.size))

    def sample(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = box.project(x + steps)[movable]
        return moved - x[movable], np.transpose(
            [values_at(point) - values for point in _points(x, movable, moved)]
        )

    if movable.size:
        matrix[:, movable] = _parabola(*map(sample, ends))[0]
    return matrix


def _parabola(
    first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From two steps and their rises, return the slope at x, the width that it rests on, and the bend."""
    (a, rise_a), (b, rise_b) = first, second
    central = (a > 0) & (b < 0)
    with np.errstate(all="ignore"):
        one_sided = np.where((a == 0) | (a == b), rise_b / b, (rise_a * b / a - rise_b * a / b) / (b - a))
        slope = np.where(central, (rise_a - rise_b) / (a - b), one_sided)
    return (
        slope,
        np.where(central, a - b, abs(b) / 4),
        abs(np.where(central, rise_a + rise_b, rise_b - 2 * rise_a)),
    )


def _points(x: np.ndarray, indices: np.ndarray, entries: np.ndarray) -> Iterator[np.ndarray]:
    for index, entry in zip(indices, entries, strict=True):
        point = x.copy()
        point[index] = entry
        yield point
