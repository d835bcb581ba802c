"""Why a solve ended."""

import enum
from typing import Any

import numpy as np


class Status(enum.IntEnum):
    """Why a solve ended. `Result.status` holds these values, and the first three mean success."""

    CONVERGED = 0
    XTOL = 1
    FTOL = 2
    MAXITER = 3
    MAXFEV = 4
    PRECISION = 5
    NO_DESCENT = 6
    NONFINITE = 7
    UNBOUNDED = 8
    NONFINITE_START = 9
    NONFINITE_START_VALUE = 10
    NONFINITE_START_GRADIENT = 11
    CALLBACK = 12
    INVALID_BRACKET = 13
    INVALID_BOUNDS = 14
    INFEASIBLE = 15
    RUNNING = -1


class Cause(enum.IntEnum):
    """What lies behind a failure, or a success that is not isolated. It chooses the message."""

    NONE = 0
    FLAT = 1
    NOISE = 2
    OFFSET = 3
    POLE = 4
    NO_HESSIAN = 5
    CONSTRAINTS = 6
    KINK_AT_ZERO = 7


_MESSAGES = {
    Status.CONVERGED: "Converged: the stopping test holds.",
    Status.XTOL: "Converged: the last step or the bracket is within the tolerance on x.",
    Status.FTOL: "Converged: the last change in f is within the tolerance on f.",
    Status.MAXITER: "Stopped at maxiter iterations. Raise maxiter, or go on with state=res.state.",
    Status.MAXFEV: "Stopped at maxfev evaluations. Raise maxfev, or go on with state=res.state.",
    Status.PRECISION: (
        "Floating-point precision, or a kink in f, stops progress before the test holds. Smooth any kink "
        "(abs, max, a norm at 0), or set a looser tolerance."
    ),
    Status.NO_DESCENT: (
        "f rises where its gradient says it should fall. Check the gradient (jac, custom derivatives), "
        "and that f is continuous and deterministic."
    ),
    Status.NONFINITE: (
        "f or its gradient is not finite (NaN or inf) just downhill of x. The minimum may lie on the edge "
        "of f's domain: give bounds, or change variables so that every x is allowed. If f itself is finite "
        "there, look for a power or root at 0, whose infinite slope makes JAX's gradient NaN."
    ),
    Status.UNBOUNDED: "f fell or x grew until it nearly overflowed: f seems to have no minimum.",
    Status.NONFINITE_START: "x0 is not finite: it holds NaN or inf.",
    Status.NONFINITE_START_VALUE: (
        "f is not finite (NaN or inf) at x0. Look for NaN in the data in args, or start inside f's domain."
    ),
    Status.NONFINITE_START_GRADIENT: (
        "The gradient is not finite (NaN or inf) at x0. Start elsewhere, or look for a power, root or norm "
        "at 0, a jnp.where with a non-finite branch, or NaN in the data in args."
    ),
    Status.CALLBACK: "The callback stopped the solve.",
    Status.INVALID_BRACKET: (
        "bracket must be finite and increasing, with a minimum inside it. Widen it, or pass x0 alone."
    ),
    Status.INVALID_BOUNDS: (
        "bounds leave no room for x: a lower bound is above its upper one, or one is NaN. With constraints, "
        "check their limits for the same. With l1, check that no weight is negative or NaN."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found: x is where the violation is locally least, and there {constraint} "
        "misses its limit by {violation:.3g}. Look for constraints or bounds that conflict, or start "
        "elsewhere."
    ),
    Status.RUNNING: "The solve is still running.",
}
_FLAT = (
    "Converged, but x is not pinned down: f is flat in some direction. The usual causes are redundant "
    "parameters (fix one, or add a penalty), a plateau or underflow (minimise a log, or try another start), "
    "and no finite minimum, as with separable classes (add a penalty)."
)
_CAUSES = {
    Cause.NOISE: (
        "Noise in f stops progress: its values jump by more than its gradient explains, so x may be short of "
        "the minimum. The usual causes are rounding in an ill-conditioned matrix (add a larger jitter), a "
        "loose inner solver (tighten it), and steps in f, as from round, floor or where."
    ),
    Cause.OFFSET: (
        "Subtract an offset: a variable lies so far from 0 that rounding it uses up the digits that f needs. "
        "Measure it, and the data that it is compared with, from a nearby origin, as in t - t[0]."
    ),
    Cause.POLE: (
        "f has no lower limit: it falls towards -inf as a variable nears its bound (see active). Move that "
        "bound inward, or use a likelihood without the pole."
    ),
    Cause.NO_HESSIAN: (
        "JAX's second derivative of f is NaN or inf at x, so x could not be checked, and may well be the "
        "minimum. Look for a power or root at 0. A call outside jit and vmap also tries differences."
    ),
}
_WITH_CONSTRAINTS = {
    Status.PRECISION: (
        "Progress has stopped short of a point that is both feasible and stationary. The usual causes are "
        "rounding, a kink (abs, max, a norm at 0), and an active constraint whose gradient vanishes or "
        "nearly depends on the others'. See violation for how near to feasible x is."
    ),
    Status.NONFINITE_START_VALUE: (
        "{constraint} is not finite (NaN or inf) at x0. Look for NaN in its data, or start inside its domain."
    ),
    Status.NONFINITE_START_GRADIENT: (
        "The gradient of f or of a constraint is not finite (NaN or inf) at x0. Start elsewhere, or look for "
        "a power, root or norm at 0: a squared distance has a gradient everywhere."
    ),
}
_NOISY_SUCCESS = (
    "Converged to within the noise in f, which hides whether x is pinned down. The usual causes are rounding "
    "in an ill-conditioned matrix, a loose inner solver, and a low precision for matrix products."
)
_MISSING_DATA = (
    "{} is not finite at x0, and nor are the data: {}. Leave those entries out, or replace them before they "
    "meet x and give them no weight."
)
_USE_L1 = (
    " Many entries of x are near 0, where f seems to have a kink. If f holds a penalty such as "
    "weight * jnp.abs(x).sum(), take it out and pass l1=weight, which gives exact zeros."
)
_USE_FLOAT64 = " It may help to solve in float64, with jax.config.update('jax_enable_x64', True)."
_COARSE_VALUE = (
    " f is so large that rounding changes it by {:.3g}. If it is a log-likelihood or a chi-square, that "
    "exceeds the statistical error, and x may be several standard errors off. Subtract a constant from each "
    "term of f, as a deviance does."
)
_STATISTICAL_ERROR = 0.5  # the rise in a negative log-likelihood at one standard error


def rounding_of(values: Any) -> float:
    """Return the spacing of floats, in their own type, at the largest of these values that is finite."""
    sizes = abs(np.asarray(values))
    return float(np.spacing(sizes[np.isfinite(sizes)]).max(initial=0))


def describe(
    status: Status, cause: Cause, in_float64: bool, rounding: float = 0, missing_data: str | None = None
) -> str:
    """Return why a solve ended, and what to try. `rounding` is the spacing of floats at its last f."""
    if missing_data and status in (Status.NONFINITE_START_VALUE, Status.NONFINITE_START_GRADIENT):
        return _MISSING_DATA.format(
            "f" if status == Status.NONFINITE_START_VALUE else "The gradient", missing_data
        )
    if cause == Cause.KINK_AT_ZERO:
        return _MESSAGES[status] + _USE_L1
    text = _FLAT if cause == Cause.FLAT else _CAUSES.get(cause, _MESSAGES[status])
    if cause == Cause.CONSTRAINTS:
        text = _WITH_CONSTRAINTS[status]
    if status == Status.CONVERGED and cause == Cause.NOISE:
        text = _NOISY_SUCCESS
    if status == Status.CONVERGED and cause == Cause.OFFSET:
        text += " The solve converged as far as that rounding allows, but cannot show that x is pinned down."
    if text == _MESSAGES[Status.NONFINITE] and not in_float64:
        text += " Rounding can be the cause too, as in the Cholesky factor of an ill-conditioned matrix."
    coarse = status <= Status.FTOL and rounding >= _STATISTICAL_ERROR and not in_float64
    rounds = cause in (Cause.FLAT, Cause.NOISE, Cause.OFFSET, Cause.NO_HESSIAN) or status in (
        Status.PRECISION,
        Status.NONFINITE,
    )
    advises_float64 = (rounds or coarse) and not in_float64
    return text + _COARSE_VALUE.format(rounding) * coarse + _USE_FLOAT64 * advises_float64
