"""An objective that the host evaluates, in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

_EPS = float(np.finfo(float).eps)


class HostObjective:
    """Counts its calls. With no `jac` it takes forward differences, or central ones once `central` is set."""

    def __init__(self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], step: float | None) -> None:
        self._fun, self._jac, self._args, self._step = fun, jac, args, step
        self.calls = self.gradients = 0
        self.central = False
        self.units: Any = 1.0  # each variable's typical size

    @property
    def uses_differences(self) -> bool:
        return not self._jac

    @property
    def is_forward(self) -> bool:
        return self.uses_differences and not self.central

    def cost(self, size: int) -> int:
        """Return the calls that one value and gradient take."""
        return 1 + self.uses_differences * size * (1 + self.central)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.gradients += 1
        if self._jac is True:
            self.calls += 1
            returned, grad = self._fun(x.copy(), *self._args)
            value = _as_scalar(returned)
        else:
            value = self.value(x)
            grad = self._jac(x.copy(), *self._args) if self._jac else self._differences(x, value)
        grad = np.array(grad, float, ndmin=1)
        if grad.shape != x.shape:
            raise ValueError(f"jac must give a gradient of shape {x.shape}; got {grad.shape}")
        return value, grad

    def value(self, x: np.ndarray) -> float:
        self.calls += 1
        return _as_scalar(self._fun(x.copy(), *self._args))

    def _differences(self, x: np.ndarray, value: float) -> np.ndarray:
        from scipy.optimize import approx_fprime

        if not np.isfinite(value):
            return np.full_like(x, np.nan)
        step = self._step or _EPS ** (1 / 3 if self.central else 1 / 2) * np.maximum(self.units, abs(x))

        def one_sided(step: Any) -> np.ndarray:
            return np.asarray(
                approx_fprime(x, lambda z: value if np.array_equal(z, x) else self.value(z), step)
            )

        return (one_sided(step) + one_sided(-step)) / 2 if self.central else one_sided(step)


def _as_scalar(value: Any) -> float:
    if np.size(value) != 1 or np.iscomplexobj(value):
        raise ValueError(f"fun must return a real scalar; got shape {np.shape(value)}")
    return float(np.asarray(value).item())
