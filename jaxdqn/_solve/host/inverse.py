"""The inverse Hessian of an objective that the host evaluates, by the compiled code run step by step."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.protocol import Point
from ..._curvature.hessian import dense_inverse, krylov_inverse
from ..._curvature.hessian.candidate import Candidate, Finding
from ..._curvature.hessian.oracle import Oracle
from ..._inputs import modes
from ..._inputs.host_objective import HostObjective
from ..covariance import as_covariance, candidate_at


@dataclass(frozen=True)
class HostInverse:
    objective: HostObjective
    x: np.ndarray
    value: float

    @contextlib.contextmanager
    def _candidate(self, is_dense: bool) -> Iterator[Candidate]:
        objective, differences, jit = self.objective, self.objective.differences, modes.jit_is_disabled()

        def evaluate(x: Array) -> Point:
            with jax.disable_jit(jit):
                value, grad = objective(np.asarray(x), 0)
            return Point(x, jnp.asarray(value), jnp.asarray(grad), x[0], x[0], None)

        with modes.on_host(), jax.disable_jit():
            if differences is not None:
                differences.central = True
            box, eps = None if objective.box is None else jax.device_put(objective.box), objective.eps
            gradient_eps = 0 if differences is None else differences.gradient_eps(eps)
            oracle = Oracle(evaluate, eps, gradient_eps, on_host=True, box=box)
            # The scale of f is unknown, so x passes for the minimum if it is near by the size of f.
            yield candidate_at(oracle, jnp.asarray(self.x), jnp.asarray(max(1, abs(self.value))), is_dense)
            # This comes last, since SciPy answers a repeated x from its cache.
            value = float(evaluate(jnp.asarray(self.x)).value)
        if abs(value - self.value) > eps**0.5 * abs(self.value) + eps**2:
            raise ValueError(
                "hess_inv is measured on first use, but fun or its args have changed since the solve: f at x "
                f"was {self.value!r}, and is {value!r}. Call todense() sooner"
            )

    def matrix(self) -> tuple[np.ndarray, Finding]:
        with self._candidate(is_dense=True) as candidate:
            matrix, finding = as_covariance(
                candidate._replace(scale=jnp.ones(())), dense_inverse.invert(candidate)
            )
            return np.array(matrix), Finding(int(finding))

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """Return H⁻¹·vector in O(n) memory, or NaN."""
        with self._candidate(is_dense=False) as candidate:
            return np.array(krylov_inverse.solve(candidate, jnp.asarray(vector, float)))
