"""Why a solve ended."""

import enum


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
    RUNNING = -1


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
        "of f's domain: give bounds, or change variables so that every x is allowed."
    ),
    Status.UNBOUNDED: "f fell or x grew until it nearly overflowed: f seems to have no minimum.",
    Status.NONFINITE_START: "x0 is not finite: it holds NaN or inf.",
    Status.NONFINITE_START_VALUE: "f is not finite (NaN or inf) at x0. Start inside its domain.",
    Status.NONFINITE_START_GRADIENT: (
        "The gradient is not finite (NaN or inf) at x0. Start elsewhere, or look for a square root or norm "
        "at 0, or a jnp.where with a non-finite branch."
    ),
    Status.CALLBACK: "The callback stopped the solve.",
    Status.INVALID_BRACKET: (
        "bracket must be finite and increasing, with a minimum inside it. Widen it, or pass x0 alone."
    ),
    Status.INVALID_BOUNDS: "bounds leave no room for x: a lower bound is above its upper one, or one is NaN.",
    Status.RUNNING: "The solve is still running.",
}
_FLAT = (
    "Converged, but x is not pinned down: f is flat in some direction. The usual causes are redundant "
    "parameters (fix one, or add a penalty), a plateau or underflow (minimise a log, or try another start), "
    "and no finite minimum, as with separable classes (add a penalty)."
)
_USE_FLOAT64 = " It may help to solve in float64, with jax.config.update('jax_enable_x64', True)."


def describe(status: Status, flat: bool, in_float64: bool) -> str:
    text = _FLAT if flat else _MESSAGES[status]
    return text + _USE_FLOAT64 if (flat or status == Status.PRECISION) and not in_float64 else text
