"""Small portfolio and control problems, for the batches of `constraints.py`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdqn


class Family(NamedTuple):
    """Problems that differ in their one argument. Each constraint is an equality with 0, or at least 0."""

    fun: Callable[[Array, Array], Array]
    x0: np.ndarray
    data: np.ndarray
    bounds: tuple[Any, Any]
    equalities: Callable[[Array, Array], Array]
    inequalities: Callable[[Array, Array], Array]

    @property
    def constraints(self) -> list[jaxdqn.Constraint]:
        return [jaxdqn.Constraint(self.equalities, equals=0), jaxdqn.Constraint(self.inequalities, lower=0)]


def portfolios(count: int, assets: int = 10) -> Family:
    """Find the long-only portfolio of least variance whose expected return is in the top third."""
    rng = np.random.default_rng(0)
    loadings = 0.1 * rng.normal(size=(assets, 3))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.04, assets))
    returns = rng.normal(0.06, 0.03, (count, assets))
    return Family(
        lambda weights, _: weights @ covariance @ weights,
        np.full(assets, 1 / assets),
        returns - np.quantile(returns, 2 / 3, axis=1, keepdims=True),
        (0.0, 0.5),
        lambda weights, _: jnp.sum(weights, keepdims=True) - 1,
        lambda weights, excess: jnp.sum(weights * excess, keepdims=True),
    )


def trajectories(count: int, steps: int = 8) -> Family:
    """Steer a mass from rest at 0 to rest at (1, 0) with the least effort, round a disc that varies."""
    rng, interval = np.random.default_rng(0), 1 / steps
    discs = np.c_[
        rng.uniform(0.35, 0.65, count), rng.uniform(-0.1, 0.1, count), rng.uniform(0.12, 0.2, count)
    ]
    to_positions = interval**2 * np.tril(np.arange(steps)[:, None] - np.arange(steps) + 0.5)

    def arrival(thrusts: Array, _: Array) -> Array:
        thrusts = thrusts.reshape(steps, 2)
        return jnp.concatenate(
            [to_positions[-1] @ thrusts - np.array([1, 0]), interval * thrusts.sum(axis=0)]
        )

    def clearances(thrusts: Array, disc: Array) -> Array:
        positions = to_positions[:-1] @ thrusts.reshape(steps, 2)
        return jnp.sum((positions - disc[:2]) ** 2, axis=1) - disc[2] ** 2

    return Family(
        lambda thrusts, _: interval * thrusts @ thrusts,
        np.zeros(2 * steps),
        discs,
        (-15.0, 15.0),
        arrival,
        clearances,
    )
