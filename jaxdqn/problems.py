"""The papers' test problems at any size.

Each function here takes n and returns a `Problem`. Its `fun(x, n=None)` ignores the entries from n on, so
one compiled function serves a batch of sizes that `jaxdqn.pad` has padded.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._base.validation import check_count

__all__ = [
    "AADQN_PAPER",
    "SUPERMEMORY_PAPER",
    "Problem",
    "broyden_tridiagonal",
    "diagonal6",
    "eg2",
    "fletchcr",
    "hager",
    "liarwhd",
    "perturbed_quadratic",
    "qf1",
    "quartc",
    "raydan2",
    "tridia",
    "trigonometric",
]


@dataclass(frozen=True, eq=False)
class Problem:
    """A test problem.

    Attributes:
        name: its name in the literature.
        fun: the objective, `fun(x, n=None)`.
        x0: the standard start.
        f_min: the global minimum, or None if it has no closed form.
        x_min: a point that attains it, or None if that has no closed form.
    """

    name: str
    fun: Callable[..., Array]
    x0: Array
    f_min: float | None
    x_min: Array | None


class _Entries(NamedTuple):
    """The variables, their indices from 1, and how many of them count."""

    x: Array
    i: Array
    n: ArrayLike
    padded: bool

    def sum(self, terms: Array, drop_last: int = 0) -> Array:
        """Add up the first n − `drop_last` terms."""
        return jnp.sum(
            jnp.where(self.i[: terms.size] <= self.n - drop_last, terms, 0) if self.padded else terms
        )

    @property
    def last(self) -> Array:
        return self.x[self.n - 1]


def _objective(formula: Callable[[_Entries], Array]) -> Callable[..., Array]:
    def fun(x: Array, n: ArrayLike | None = None) -> Array:
        i = jnp.arange(1, x.size + 1, dtype=x.dtype)
        return formula(
            _Entries(x, i, x.size, False) if n is None else _Entries(jnp.where(i <= n, x, 0), i, n, True)
        )

    fun.__name__ = fun.__qualname__ = formula.__name__.lstrip("_")
    return fun


def _problem(
    name: str, fun: Callable[..., Array], n: int, start: float, f_min: float | None, x_min: ArrayLike | None
) -> Problem:
    solution = None if x_min is None else jnp.zeros(n) + jnp.asarray(x_min)
    return Problem(name, fun, jnp.full(n, start, jnp.result_type(float)), f_min, solution)


def _sized(make: Callable[[int], Problem]) -> Callable[[int], Problem]:
    @functools.wraps(make)
    def checked(n: int) -> Problem:
        check_count("n", n)
        return make(n)

    return checked


@_objective
def _qf1(v: _Entries) -> Array:
    return 0.5 * v.sum(v.i * v.x**2) - v.last


@_sized
def qf1(n: int) -> Problem:
    """½Σ i·xᵢ² − xₙ."""
    return _problem("Quadratic QF1", _qf1, n, 1, -0.5 / n, (np.arange(n) == n - 1) / n)


@_objective
def _hager(v: _Entries) -> Array:
    return v.sum(jnp.exp(v.x) - jnp.sqrt(v.i) * v.x)


@_sized
def hager(n: int) -> Problem:
    """Σ exp(xᵢ) − √i·xᵢ."""
    root = np.sqrt(np.arange(1, n + 1))
    return _problem("Hager", _hager, n, 1, float(np.sum(root * (1 - np.log(root)))), np.log(root))


@_objective
def _liarwhd(v: _Entries) -> Array:
    return v.sum(4 * (v.x**2 - v.x[0]) ** 2 + (v.x - 1) ** 2)


@_sized
def liarwhd(n: int) -> Problem:
    """Σ 4(xᵢ² − x₁)² + (xᵢ − 1)²."""
    return _problem("LIARWHD", _liarwhd, n, 4, 0.0, 1)


@_objective
def _diagonal6(v: _Entries) -> Array:
    return v.sum(jnp.exp(v.x) - (1 + v.x))


@_sized
def diagonal6(n: int) -> Problem:
    """Σ exp(xᵢ) − (1 + xᵢ)."""
    return _problem("Diagonal 6", _diagonal6, n, 1, 0.0, 0)


@_objective
def _quartc(v: _Entries) -> Array:
    return v.sum((v.x - 1) ** 4)


@_sized
def quartc(n: int) -> Problem:
    """Σ (xᵢ − 1)⁴."""
    return _problem("QUARTC", _quartc, n, 2, 0.0, 1)


@_objective
def _perturbed_quadratic(v: _Entries) -> Array:
    return v.sum(v.i * v.x**2) + v.sum(v.x) ** 2 / 100


@_sized
def perturbed_quadratic(n: int) -> Problem:
    """Σ i·xᵢ² + (Σxᵢ)²/100."""
    return _problem("Perturbed Quadratic", _perturbed_quadratic, n, 0.5, 0.0, 0)


@_objective
def _raydan2(v: _Entries) -> Array:
    return v.sum(jnp.exp(v.x) - v.x)


@_sized
def raydan2(n: int) -> Problem:
    """Σ exp(xᵢ) − xᵢ."""
    return _problem("Raydan 2", _raydan2, n, 1, float(n), 0)


@_objective
def _eg2(v: _Entries) -> Array:
    return v.sum(jnp.sin(v.x[0] + v.x[:-1] ** 2 - 1), drop_last=1) + 0.5 * jnp.sin(v.last**2)


@_sized
def eg2(n: int) -> Problem:
    """Σ sin(x₁ + xᵢ² − 1) over i < n, plus ½sin(xₙ²). It has many local minima."""
    return _problem("EG2", _eg2, n, 1, 0.5 - n, None)


@_objective
def _tridia(v: _Entries) -> Array:
    return (2 * v.x[0] - 1) ** 2 + v.sum(v.i[1:] * (2 * v.x[1:] - v.x[:-1]) ** 2, drop_last=1)


@_sized
def tridia(n: int) -> Problem:
    """(2x₁ − 1)² + Σ i·(2xᵢ − xᵢ₋₁)² over i > 1."""
    return _problem("TRIDIA", _tridia, n, 1, 0.0, 0.5 ** np.arange(1, n + 1))


@_objective
def _fletchcr(v: _Entries) -> Array:
    return 100 * v.sum((v.x[1:] - v.x[:-1] + 1 - v.x[:-1] ** 2) ** 2, drop_last=1)


@_sized
def fletchcr(n: int) -> Problem:
    """100·Σ (xᵢ₊₁ − xᵢ + 1 − xᵢ²)² over i < n. Its minima form a curve."""
    return _problem("FLETCHCR", _fletchcr, n, 2, 0.0, 1)


@_objective
def _trigonometric(v: _Entries) -> Array:
    versine = 2 * jnp.sin(v.x / 2) ** 2  # 1 − cos x cancels near the solution
    return v.sum((v.sum(versine) + v.i * versine - jnp.sin(v.x)) ** 2)


@_sized
def trigonometric(n: int) -> Problem:
    """Σ (n − Σcos xⱼ + i·(1 − cos xᵢ) − sin xᵢ)²: example 1 of Gong et al. (2013)."""
    return _problem("Trigonometric", _trigonometric, n, 0.2, 0.0, 0)


@_objective
def _broyden_tridiagonal(v: _Entries) -> Array:
    bordered = jnp.pad(v.x, 1)
    return v.sum(((3 - 2 * v.x) * v.x - bordered[:-2] - 2 * bordered[2:] + 1) ** 2)


@_sized
def broyden_tridiagonal(n: int) -> Problem:
    """Σ ((3 − 2xᵢ)xᵢ − xᵢ₋₁ − 2xᵢ₊₁ + 1)² with x₀ = xₙ₊₁ = 0: example 2 of Gong et al. (2013)."""
    return _problem("Broyden tridiagonal", _broyden_tridiagonal, n, -1, 0.0, None)


AADQN_PAPER = (qf1, hager, liarwhd, diagonal6, quartc, perturbed_quadratic, raydan2, eg2, tridia, fletchcr)
SUPERMEMORY_PAPER = (trigonometric, broyden_tridiagonal)
