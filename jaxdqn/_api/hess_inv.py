"""The `hess_inv` of `scipy_method`. Importing this imports SciPy."""

import contextlib
import numbers
import operator
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._inference.covariance import LARGEST_PICKED_FROM_DENSE
from .._scipy.inverse import HostInverse
from .error_table import REASONS, UNDETERMINED

_MOST_PICKLING_COST = 500  # calls of the objective, for one gradient along each axis
_IN_PLACE = ("fill", "partition", "put", "resize", "setfield", "setflags", "sort")  # they would change a copy


def _on_the_matrix(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *others: function(self.todense(), *others)


class InverseHessian(LinearOperator):
    """H⁻¹ at the solution, measured on first use. It is an operator as L-BFGS-B's, and an array as BFGS's."""

    def __init__(self, size: int, source: HostInverse | None, matrix: np.ndarray | None = None) -> None:
        super().__init__(np.dtype(float), (size, size))
        self._source, self._matrix = source, matrix

    def _measurable(self) -> HostInverse:
        if self._source is None:
            raise ValueError("this hess_inv was pickled before it was measured. Call todense() first")
        return self._source

    def todense(self) -> np.ndarray:
        if self._matrix is None:
            self._matrix, finding = self._measurable().matrix()
            self._source = None
            if not np.isfinite(self._matrix).all():
                reason = REASONS.get(finding) or UNDETERMINED.format("fun")
                warnings.warn(f"hess_inv is not finite. {reason}", RuntimeWarning, stacklevel=2)
        return self._matrix.copy()

    toarray = copy = todense

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        if self._matrix is None and self.shape[0] > LARGEST_PICKED_FROM_DENSE:
            return self._measurable().solve(np.ravel(vector))
        used = np.ravel(vector) != 0  # so that an undetermined parameter spoils only its own row
        return np.asarray(self.todense()[:, used] @ np.ravel(vector)[used])

    def _adjoint(self) -> "InverseHessian":
        return self

    _transpose = transpose = _adjoint

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.todense().astype(dtype or float)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.multiply and method == "__call__":
            _check_factor(inputs[inputs[0] is self])
        arrays = (each.todense() if each is self else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __matmul__(self, other: Any) -> Any:
        return self.dot(other)

    def __rmatmul__(self, other: Any) -> Any:
        return other @ self.todense()

    def __call__(self, vector: Any) -> Any:
        return self.dot(vector)

    def __mul__(self, factor: Any) -> np.ndarray:
        _check_factor(factor)
        return np.asarray(self.todense() * factor)

    __rmul__ = __mul__
    __getitem__, __iter__ = _on_the_matrix(operator.getitem), _on_the_matrix(iter)
    __add__ = __radd__ = _on_the_matrix(operator.add)
    __sub__, __rsub__ = _on_the_matrix(operator.sub), _on_the_matrix(lambda own, other: other - own)
    __truediv__, __neg__ = _on_the_matrix(operator.truediv), _on_the_matrix(operator.neg)
    __rtruediv__, __abs__ = _on_the_matrix(lambda own, other: other / own), _on_the_matrix(abs)
    __lt__, __le__ = _on_the_matrix(operator.lt), _on_the_matrix(operator.le)
    __gt__, __ge__ = _on_the_matrix(operator.gt), _on_the_matrix(operator.ge)

    def __pow__(self, power: Any) -> Any:
        """Take a whole power of the matrix, as after L-BFGS-B, or any other of each entry, as after BFGS."""
        is_whole = isinstance(power, numbers.Integral) and int(power) >= 0
        return super().__pow__(power) if is_whole else self.todense() ** power

    def __getattr__(self, name: str) -> Any:
        """Offer whatever else an array has, such as `flatten` and `diagonal`."""
        if name.startswith("_") or name in _IN_PLACE or not hasattr(np.ndarray, name):
            raise AttributeError(f"hess_inv has no attribute {name!r}. Call todense() for an array")
        return getattr(self.todense(), name)

    @property
    def size(self) -> int:
        return len(self) ** 2

    def __len__(self) -> int:
        return int(self.shape[0])

    def __repr__(self) -> str:
        return f"<{self.shape[0]}x{self.shape[0]} inverse Hessian, measured on first use>"

    def __deepcopy__(self, _: Any) -> "InverseHessian":
        return InverseHessian(self.shape[0], self._source, self._matrix)

    def __reduce__(self) -> Any:
        """Pickle the matrix, and measure it now if that is cheap. The objective itself may not pickle."""
        size = self.shape[0]
        if self._source is not None and size * self._source.objective.cost(size) <= _MOST_PICKLING_COST:
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
                self.todense()
        return InverseHessian, (size, None, self._matrix)


def _check_factor(factor: Any) -> None:
    if np.ndim(factor):
        raise TypeError(
            "hess_inv * array is a matrix product after L-BFGS-B, and entry by entry after BFGS. Write "
            "hess_inv @ array, or hess_inv.todense() * array"
        )
