"""An objective that the host evaluates, in NumPy."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._jax import modes
from .._problem.evaluator import Evaluator, Point
from .differences import Differences

_DOUBLE, _SINGLE = (float(np.finfo(each).eps) for each in ("float64", "float32"))


class HostObjective:
    """Counts its calls and finds their precision. The user's code keeps the modes of this moment."""

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], differences: Differences
    ) -> None:
        self._fun, self._jac, self._args = fun, jac, args
        self._evaluate = modes.as_now(np.errstate(**np.geterr())(self._value_and_gradient))
        self.differences = None if jac else differences
        self.box = differences.box
        self.calls = self.gradients = 0
        self._typed_eps = _DOUBLE
        self._short_values: set[float] | None = set()  # while float32 can hold every value

    @property
    def eps(self) -> float:
        """The relative precision of f. It is read from the values too, as `float(f(x))` hides float32."""
        hidden = self._short_values is not None and len(self._short_values) > 1
        return max(self._typed_eps, _SINGLE if hidden else _DOUBLE)

    @property
    def is_forward(self) -> bool:
        return self.differences is not None and not self.differences.central

    def cost(self, size: int) -> int:
        """Return the least calls that one value and gradient take."""
        return 1 if self.differences is None else 1 + size * (1 + self.differences.central)

    def __call__(self, x: np.ndarray, most_calls: float) -> tuple[float, np.ndarray]:
        self.gradients += 1
        value, grad = self._evaluate(x, most_calls)
        self._note_type(grad)
        grad = np.array(grad, float, ndmin=1)
        if np.squeeze(grad).shape != np.squeeze(x).shape:  # as in SciPy, a column will do
            raise ValueError(f"jac must give a gradient of shape {x.shape}; got {grad.shape}")
        return value, grad.ravel()

    def evaluator(self) -> Evaluator:
        """Return an evaluator whose differences keep their steps, as one that compares gradients must."""

        def evaluate(x: np.ndarray) -> Point:
            return Point.at(x, *self(x, 0))

        return Evaluator(
            evaluate, self.eps, 0 if self.differences is None else self.differences.gradient_eps(self.eps)
        )

    def _value_and_gradient(self, x: np.ndarray, most_calls: float) -> tuple[float, Any]:
        returned = _call(self._fun, self._args, x)
        if self._jac is True:
            return self._scalar(returned[0], x), returned[1]
        value = self._scalar(returned, x)
        if self.differences is None:
            return value, _call(self._jac, self._args, x)
        return value, self.differences.gradient(
            self._values, x, value, lambda: self.eps, most_calls - self.calls
        )

    def _values(self, points: Any, map_: Callable[..., Any]) -> np.ndarray:
        returned = map_(functools.partial(_call, self._fun, self._args), points())
        return np.array([self._scalar(value, x) for value, x in zip(returned, points(), strict=True)])

    def _scalar(self, returned: Any, x: np.ndarray) -> float:
        self.calls += 1
        if np.size(returned) != 1 or np.iscomplexobj(returned):
            raise ValueError(f"fun must return a real scalar; got shape {np.shape(returned)}")
        self._note_type(returned)
        value = float(np.asarray(returned).item())
        if self._short_values is not None and np.isfinite(value):
            if not _is_short(value):
                self._short_values = None
            elif len(self._short_values) < 2 and not _is_short(x):  # at a round x, a round f says nothing
                self._short_values.add(value)
        return value

    def _note_type(self, returned: Any) -> None:
        if (dtype := getattr(returned, "dtype", None)) in ("float16", "float32"):
            self._typed_eps = max(self._typed_eps, float(np.finfo(dtype).eps))


def _call(function: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    return function(x.copy(), *args)


def _is_short(value: Any) -> bool:
    with np.errstate(over="ignore", under="ignore"):
        return bool(np.all(np.float32(value).astype(float) == value))
