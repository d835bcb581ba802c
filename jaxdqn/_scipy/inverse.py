"""The inverse Hessian of an objective that the host evaluates."""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._inference import dense_inverse, krylov_inverse
from .._inference.candidate import Candidate, Finding
from .._inference.covariance import as_covariance, candidate_at
from .objective import HostObjective


@dataclass(frozen=True)
class HostInverse:
    objective: HostObjective
    x: np.ndarray
    value: float

    @contextlib.contextmanager
    def _candidate(self, is_dense: bool) -> Iterator[Candidate]:
        objective, differences = self.objective, self.objective.differences
        if differences is not None:
            differences.central = True
        eps, evaluator = objective.eps, dataclasses.replace(objective.evaluator(), box=objective.box)
        with np.errstate(all="ignore"):
            # The scale of f is unknown, so x passes for the minimum if it is near by the size of f.
            yield candidate_at(evaluator, self.x, np.float64(max(1, abs(self.value))), is_dense)
        # This comes last, since SciPy answers a repeated x from its cache.
        value = float(evaluator.evaluate(self.x).value)
        if abs(value - self.value) > eps**0.5 * abs(self.value) + eps**2:
            raise ValueError(
                "hess_inv is measured on first use, but fun or its args have changed since the solve: f at x "
                f"was {self.value!r}, and is {value!r}. Call todense() sooner"
            )

    def matrix(self) -> tuple[np.ndarray, Finding]:
        with self._candidate(is_dense=True) as candidate:
            matrix, finding = as_covariance(
                candidate._replace(scale=np.float64(1)), dense_inverse.invert(candidate)
            )
            return np.array(matrix), Finding(int(finding))

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """Return H⁻¹·vector in O(n) memory, or NaN."""
        with self._candidate(is_dense=False) as candidate:
            return np.array(krylov_inverse.solve(candidate, np.asarray(vector, float)))
