"""The user's tolerances and budgets."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._base.status import Status
from .._base.validation import check_limit
from .._linalg import LARGEST_DENSE

DEFAULT_MAXITER = 10_000
_NO_LIMIT = 2**31 - 1


class Limits(NamedTuple):
    """Each may be traced. A tolerance of None is no test, and costs nothing."""

    gtol: Any = None
    xtol: Any = None
    xrtol: Any = None
    ftol: Any = None
    frtol: Any = None
    maxiter: Any = None
    maxfev: Any = None

    def checked(self, per_problem: bool = False) -> "Limits":
        for name, tolerance in zip(self._fields[:5], self[:5], strict=True):
            if tolerance is not None:
                check_limit(name, tolerance, 0, per_problem=per_problem)
        return self._replace(
            maxiter=_budget("maxiter", self.maxiter, 0, per_problem),
            maxfev=_budget("maxfev", self.maxfev, 1, per_problem),
        )

    @property
    def on_change(self) -> bool:
        return any(tolerance is not None for tolerance in (self.xtol, self.xrtol, self.ftol, self.frtol))

    def tell_isolation(self, n: int) -> bool:
        """Whether every success comes from a check that measured the whole Hessian."""
        return self.gtol is None and not self.on_change and n <= LARGEST_DENSE

    def change_rules(
        self, step: Array, x_norm: Array, fall: Array, value: Array
    ) -> list[tuple[Array, Status]]:
        """Apply the four rules on one iteration's change. The relative ones never divide."""
        rules = [
            (self.xtol, step, 1, Status.XTOL),
            (self.xrtol, step, x_norm, Status.XTOL),
            (self.ftol, abs(fall), 1, Status.FTOL),
            (self.frtol, abs(fall), abs(value), Status.FTOL),
        ]
        return [(change <= tol * unit, status) for tol, change, unit, status in rules if tol is not None]


def _budget(name: str, value: Any, least: int, per_problem: bool) -> Any:
    if value is None:
        return _NO_LIMIT
    if type(value) is int and value >= least:
        return min(value, _NO_LIMIT)
    check_limit(name, value, least, whole=True, per_problem=per_problem)
    if isinstance(value, Array):
        return value
    return (
        np.minimum(np.asarray(value, float), _NO_LIMIT).astype(np.int32)
        if np.ndim(value)
        else int(min(value, _NO_LIMIT))
    )
