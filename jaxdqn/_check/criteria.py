"""The criteria for a strict minimum. The short check and the whole check both apply these, and no others.

`check.py` derives them. D is the variables' scale from the measured H, and `scaled_norm` is ‖x/D‖. Rounding x
changes f by about the square of ε times that norm.
"""

import numpy as np

from .._linalg import Array, Vector, vec, xp
from .._problem.lengths import MARGIN, relative_noise

NEAR = 0.1  # of a variable's size. Further off, f may have a bump and H may have changed
MOST_MISFIT = 1 / 3  # of a probe. Its least part is half its largest, so a flat direction exceeds this
CONTRACTION = 0.5  # the most that a converging Newton step may leave of the one before
GROWTH = 4  # of a trial that was too short to tell
_PROBE_LENGTH = 8  # Newton steps. Towards an asymptote or a flat minimum, H changes within so many
_SHORT_PROBE = 0.05  # of a variable's size


def remaining_length(step: Vector, x: Vector, scale: Vector, eps: float) -> Array:
    """Return how far a Newton step reaches beyond the rounding of x, in the scale D."""
    return vec.max_abs(xp.maximum(abs(step) - 0.5 * eps * abs(x), 0) / scale)


def least_fall(value: Array, scaled_norm: Array, eps: float, noise: Array = 0) -> Array:
    """Return the least fall in f that is not lost in rounding or noise. A minimum promises no more."""
    tiny = np.finfo(value.dtype).tiny
    return MARGIN * (eps * abs(value) + (eps * scaled_norm) ** 2 + noise + tiny)


def most_rise(value: Array, magnitude: Array, scaled_norm: Array, eps: float) -> Array:
    """Return the largest rise in f that rounding explains. `magnitude` is ‖x/D‖ less the offsets in x."""
    return relative_noise(eps) * abs(value) + rounding_of_terms(magnitude, scaled_norm, eps)


def rounding_of_terms(magnitude: Array, scaled_norm: Array, eps: float) -> Array:
    """Return what rounding does to f through x, and where f is a small difference of large terms."""
    return MARGIN * (eps * magnitude**2 + (eps * scaled_norm) ** 2)


def first_probe_length(slope: Array, scaled_norm: Array, reach: Array, eps: float) -> Array:
    """Return a length well beyond both the Newton step and the rounding of x.

    `slope` is the largest entry of the whitened gradient, and `reach` that of the probe over the sizes.
    """
    # Beside a large offset, the usual margin over the rounding of x would reach to where H has changed.
    rounding = xp.clip(_SHORT_PROBE / reach, eps * scaled_norm, MARGIN * eps * scaled_norm)
    length = xp.maximum(_PROBE_LENGTH * slope, rounding)
    return xp.where(length > 0, length, eps / reach)


def probe_growth(agrees: Array, reach: Array) -> Array:
    """Return by what factor the next probe is longer than one that moved x by this share of its sizes."""
    return xp.where(agrees, xp.where(reach > NEAR, 1, xp.full_like(reach, 2)), GROWTH)
