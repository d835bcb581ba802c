"""Keep the `Cause` that a solve's checks find, and report it if the solve ends with no strict minimum."""

import jax.numpy as jnp
from jax import Array

from .._arrays.control import first_of
from .._base.status import Cause, Status
from .check.request import CheckResult
from .check.schedule import Pause
from .run import Run

_CLEAR_FALL = 0.1  # of |f|


def after_check(run: Run, found: CheckResult) -> Array:
    """Return the cause to keep. Noise stays until f clearly falls, since not every check can see it."""
    assert run.state.schedule is not None
    value = found.point.value
    still_noisy = (run.cause == int(Cause.NOISE)) & (
        run.state.schedule.lowest - value <= _CLEAR_FALL * abs(value)
    )
    return jnp.where(still_noisy & (found.cause != int(Cause.POLE)), int(Cause.NOISE), found.cause)


def final(run: Run, is_autodiff: bool = False) -> Array:
    """Return the `Cause` behind an ended run's status. `is_autodiff` says that the gradient is JAX's own."""
    status, none = run.status, jnp.zeros_like(run.status)
    found = none if run.cause is None else run.cause
    flat = (status == int(Status.CONVERGED)) & (run.state.pause == Pause.FLAT)
    gave_up = (status >= int(Status.PRECISION)) & (status <= int(Status.NONFINITE))
    rules = [
        ((found != int(Cause.NONE)) & (flat | gave_up | (found == int(Cause.POLE))), found),
        (flat, Cause.FLAT),
        ((status == int(Status.NO_DESCENT)) & is_autodiff, Cause.NOISE),
    ]
    return first_of(rules, none)
