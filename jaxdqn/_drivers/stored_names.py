"""The stored format. A key joins the names on the path to an array, as in `method__search__step`.

Each class's names are in the order of its fields, which may be renamed freely. The names here never
change: adding or removing one makes a new format, which needs a migration in `checkpoint.restore`.
"""

from .._check import schedule
from .._methods import (
    aitken,
    descent,
    levenberg_marquardt,
    rounding,
    stall,
    subspace,
    trust_region,
)
from .._methods.augmented import lagrangian
from .._methods.curvature import (
    dense,
    limited_memory,
    pair,
    secant_diagonal,
    self_scaled,
    trust_models,
    weak_secant,
)
from .._methods.interior import barrier
from .._problem.evaluator import Point
from ..linesearch import _armijo, _bracketing, _exact, _reference
from ..linesearch._interval import Interval, Sample
from . import interior_state, run

NAMES: dict[type, str] = {
    # Format 1 has no pause, schedule or units. Bounds add a clearance, constraints a penalty, and an L1
    # penalty a clearance and perhaps a centring.
    run.State: (
        "point best method aim_next reference rounding stall pause schedule units clearance penalty centring"
    ),
    lagrangian.Penalty: (
        "multipliers weights gains stiffness scale anchor gap ceiling idle refusals newton_due"
    ),
    interior_state.ConstrainedState: (
        "point values jacobian method answer pause first_value mark escapes failures restarts last_resort"
    ),
    interior_state.Answer: "point values multipliers status strict singular",
    barrier.InteriorState: (
        "slack multipliers duals weight level units row_scale hessian learns age step dual_step proposal "
        "length trials damping shift filter ceiling first_infeasibility short_steps stiffness"
    ),
    Point: "x value grad x_max grad_max extra hessian",
    rounding.Rounding: "first lowest measured surprises",
    stall.Stall: "record_value record_grad idle age strikes streak cause",
    schedule.Schedule: "lowest due allowance checks failures",
    descent.DescentState: "direction search curvature",
    aitken.AitkenState: "descent stage length",
    trust_region.TrustState: "step predicted radius trials recent taken subspace curvature",
    levenberg_marquardt.DampedState: (
        "matrix norms largest damping step promised stiffness restraint poor trials excursion stale"
    ),
    subspace.Subspace: "basis rotation curvatures slopes",
    dense.DenseState: "unexplored learned last diagonal scale fresh",
    limited_memory.LimitedMemoryState: "steps changes coupling newest diagonal scale fresh",
    self_scaled.SelfScaledState: "factor initial mapped_grad last diagonal pairs fall fresh",
    pair.Pair: "s y",
    secant_diagonal.SecantDiagonal: "ratio change_squares misfit identity_misfit",
    weak_secant.WeakSecantState: "diagonal fresh",
    trust_models.DiagonalState: "diagonal fresh",
    trust_models.MatrixState: "matrix inverse fresh",
    _armijo.Backtrack: "step trials",
    _bracketing.Bracket: "step short long trials",
    _exact.Narrowing: "step interval trials",
    Interval: "left best right last_width width_before",
    Sample: "step value slope",
    _reference.Window: "recent",
    _reference.WeightedWindow: "window weights",
    _reference.Average: "mean weight",
    _reference.Smoothed: "level",
}

# Format 1's further scalars, which nothing reads, with their types; None is the solver's floating type.
FORMAT_1_PROBES = {
    "probes__stage": "int32",
    "probes__extent": None,
    "probes__energy": None,
    "probes__creeps": "int32",
    "probes__wait": "int32",
}
