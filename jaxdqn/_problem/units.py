"""Measure each variable's unit: a length over which it matters as much as the others, and f stays simple.

Under the default test a method works on (x − x₀)/units. The size of x₀ cannot give those units. It suits an
amplitude, but a line at 656 nm may be 0.4 nm wide. So they are read from f: probes give each axis's slope g,
curvature h and range L. A step to the parabola's minimum, or to the end of the range, gains about
|g|·min(|g/h|, L). With E the sum of these gains,

    unit = min(√(E/|h|), L).

The first term is Jacobi's scaling. The second keeps a position or a rate near the data, even while a wrong
amplitude or baseline makes E large. Neither depends on a variable's origin or on its units.
"""

import numpy as np

from .._linalg import Array, vec, xp
from .axis_probes import SAFE_SHARE, first_lengths, probe
from .evaluator import Evaluator, Point
from .lengths import least_length

MOST_MEASURED = 12  # variables. With more, the learned diagonal finds the scales sooner than probes do


def measure(evaluator: Evaluator, start: Point, wanted: Array, budget: Array) -> tuple[Array, Array]:
    """Return the units, and the evaluations spent. Any box must hold `start`, at which f must be finite."""
    room, probing = probe(evaluator, start, wanted, budget, first_lengths(start, evaluator.difference_eps))
    # A variable that f does not feel yet gets its h from its coupling.
    felt = xp.isfinite(probing.scale) | xp.isfinite(probing.range)
    scale = xp.where(felt, probing.scale, 1 / probing.coupling)
    extent = xp.fmin(probing.range, 2 * (room.upper - room.lower))
    slope = abs(room.projected_gradient(xp.full_like(start.x, 0), start.grad))
    gain = vec.total(xp.finite_part(slope * xp.minimum(slope * scale * scale, extent)))
    # A start near the minimum has nothing to gain. Its units grow until one is as long as f allows.
    longest = xp.minimum(extent, xp.maximum(scale * abs(start.value) ** 0.5, probing.probed / SAFE_SHARE))
    least = xp.where(felt & xp.is_positive(longest / scale), longest / scale, np.inf).min()
    units = xp.fmin(scale * xp.maximum(gain**0.5, xp.finite_part(least)), extent)
    units = xp.where(felt, units, xp.minimum(units, 1))  # a coupling may be rounding alone
    return xp.maximum(
        xp.where(xp.is_positive(units), units, 1), least_length(start.x, evaluator.eps)
    ), probing.nfev
