"""A constrained problem of sif2jax, in the forms that the solvers take, and the test of an answer to it.

An answer is judged in float64 and in the problem's own units. It must be feasible to 1e-6 of each
constraint's terms, and multipliers of the right signs must leave 1e-5 of the gradient.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

from .sparse_derivatives import SparseJacobian

MOST_VARIABLES, MOST_CONSTRAINTS = 50, 100  # of a small problem
MOST_VIOLATION, MOST_ERROR = 1e-6, 1e-5


class Problem:
    """Minimise f(x) in a box, with the first constraints equal to 0 and the others at least 0."""

    def __init__(self, source: Any) -> None:
        self.source, start = source, np.asarray(source.y0, float)
        self.lower, self.upper = (
            np.broadcast_to(np.asarray(side, float), start.shape)
            for side in source.bounds or (-np.inf, np.inf)
        )
        self.x0 = np.clip(start, self.lower, self.upper)
        parts = jax.eval_shape(source.constraint, self.x0)
        equalities, others = (sum(leaf.size for leaf in jax.tree.leaves(part)) for part in parts)
        self.is_equality = np.arange(equalities + others) < equalities
        self.limits = np.where(self.is_equality, 0, np.inf)
        self.is_small = self.x0.size <= MOST_VARIABLES and self.limits.size <= MOST_CONSTRAINTS
        self._first = jax.jit(lambda x: (*jax.value_and_grad(self.fun)(x), self.values(x)))
        self.nfev, self._known = 0, (b"", [])

    def fun(self, x: jax.Array, *_: Any) -> jax.Array:
        return jnp.asarray(self.source.objective(x, self.source.args), x.dtype)

    def values(self, x: jax.Array, units: Any = 1) -> jax.Array:
        return units * ravel_pytree(self.source.constraint(x))[0].astype(x.dtype)

    def part(self, index: int, rows: Any = ...) -> Any:
        """Return f, its gradient or the constraints, as a function for NumPy. One call gives all three."""

        def at(x: np.ndarray) -> np.ndarray:
            if x.tobytes() != self._known[0]:
                self.nfev, self._known = self.nfev + 1, (x.tobytes(), list(map(np.asarray, self._first(x))))
            return self._known[1][index][rows].copy()

        return at

    def _sparse(self, function: Any, *rest: Any) -> SparseJacobian:
        """Find a Jacobian's pattern at a random point near the start. A small one counts as full."""
        moved = self.x0 + np.random.default_rng(0).uniform(0.01, 0.1, self.x0.size)
        return SparseJacobian(function, moved, *rest, is_full=self.is_small)

    @functools.cached_property
    def jacobian(self) -> SparseJacobian:
        return self._sparse(self.values)

    @functools.cached_property
    def hessian(self) -> SparseJacobian:
        """That of weight·f + byᵀc, as a function of x, the weight and `by`."""
        gradient = jax.grad(lambda x, weight, by: weight * self.fun(x) + by @ self.values(x))
        return self._sparse(gradient, 1.0, np.random.default_rng(1).uniform(1, 2, self.limits.size))

    def residuals(self, x: np.ndarray, multipliers: np.ndarray | None = None) -> tuple[float, float]:
        """Return the relative violation, and the relative error in the other KKT conditions.

        A side's multiplier times its gap is an error too. A small problem gets the multipliers that leave the
        least error. A large one keeps the solver's own for its constraints, where their signs are right.
        """
        grad, values, jacobian = self.part(1)(x), self.part(2)(x), self.jacobian(x)
        if not np.isfinite(np.r_[grad, values, jacobian.data]).all():
            return np.inf, np.inf
        missed = np.where(self.is_equality, abs(values), -values) / np.maximum(1, abs(jacobian) @ abs(x))
        gaps = np.where(self.is_equality, 0, values), x - self.lower, self.upper - x
        gaps = [np.maximum(each, 0) / max(1, abs(x).max()) for each in gaps]
        if self.is_small:
            error = self._least_error(grad, jacobian.toarray(), gaps)
        else:
            multipliers = np.where(self.is_equality, multipliers, np.maximum(multipliers, 0))
            slopes = grad - multipliers @ jacobian
            of_bounds = slopes * np.minimum(np.where(slopes > 0, gaps[1], gaps[2]), 1)
            error = abs(np.r_[of_bounds, multipliers * gaps[0]]).max()
        outside = np.maximum(self.lower - x, x - self.upper).max()
        return max(missed.max(), outside, 0), error / max(1, abs(grad).max())

    def _least_error(self, grad: np.ndarray, jacobian: np.ndarray, gaps: list[np.ndarray]) -> float:
        normals = np.r_[jacobian, np.eye(grad.size), -np.eye(grad.size), -jacobian[self.is_equality]]
        lengths = np.concatenate([*gaps, np.zeros(self.is_equality.sum())])
        used = np.isfinite(lengths)
        matrix = np.r_[normals[used].T, np.diag(lengths[used])]
        return scipy.optimize.nnls(matrix, np.r_[grad, np.zeros(used.sum())], maxiter=10**5)[1]


def all_problems() -> dict[str, Any]:
    import sif2jax  # takes about a minute

    named = {each.name: each for each in sif2jax.constrained_minimisation_problems}
    return dict(sorted(named.items()))
