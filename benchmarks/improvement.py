"""An independent test of a claimed minimum: can SciPy still lower f from there, in float64?"""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

_LARGEST_NEWTON = 500
_EPS = float(np.finfo(float).eps)


def lowest_from(fun: Callable[[jax.Array], jax.Array], x: np.ndarray, bounds: Any) -> float:
    """Return the lowest f that L-BFGS-B meets in 3000 evaluations, or a trust-region Newton in 100 steps."""
    both, hessian, values = jax.jit(jax.value_and_grad(fun)), jax.jit(jax.hessian(fun)), []

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = both(x)
        values.append(float(value))
        return values[-1], np.asarray(grad)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        box = None if bounds is None else scipy.optimize.Bounds(*map(np.asarray, bounds))
        options = {"gtol": 0, "ftol": 0, "maxfun": 3000, "maxcor": 30}
        scipy.optimize.minimize(evaluate, x, jac=True, method="L-BFGS-B", bounds=box, options=options)
        if x.size <= _LARGEST_NEWTON and box is None:
            options = {"gtol": 0, "maxiter": 100}
            # SciPy raises these for a Hessian that is not finite, or is 0.
            with contextlib.suppress(ValueError, UnboundLocalError):
                scipy.optimize.minimize(
                    evaluate, x, jac=True, hess=hessian, method="trust-exact", options=options
                )
    return float(np.nanmin(values))


def can_improve(
    fun: Callable[[jax.Array], jax.Array], x: np.ndarray, start_value: float, bounds: Any = None
) -> bool:
    """Count a fall beyond 1e-9·|f|, what 100 rounding errors in x do to f, and ε²·|f(x₀)|."""
    compiled = jax.jit(fun)
    value, signs = float(compiled(x)), np.random.default_rng(0).choice([-1, 1], (8, x.size))
    nearby = np.clip(x * (1 + 100 * _EPS * signs), *(bounds or (-np.inf, np.inf)))
    rounding = np.nanmax([abs(float(compiled(each)) - value) for each in nearby])
    return value - lowest_from(fun, x, bounds) > 1e-9 * abs(value) + rounding + _EPS**2 * abs(start_value)
