"""Generalised linear models with an L1 penalty, on random features that are correlated in a chain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

SAMPLES = {100: 200, 1000: 500, 10_000: 500, 100_000: 200}  # by the number of features


def lasso(w: jax.Array, features: Any, y: Any) -> jax.Array:
    return 0.5 * jnp.mean((features @ w - y) ** 2)


def logistic(w: jax.Array, features: Any, y: Any) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-y * (features @ w)))


def poisson(w: jax.Array, features: Any, y: Any) -> jax.Array:
    scores = features @ w
    return jnp.mean(jnp.exp(scores) - y * scores)


LOSSES = lasso, logistic, poisson


class Problem(NamedTuple):
    loss: Any
    features: np.ndarray
    y: np.ndarray
    largest: float  # the least weight at which the solution is 0

    @property
    def size(self) -> int:
        return self.features.shape[1]


def problem(loss: Any, size: int, correlation: float = 0.7, seed: int = 0) -> Problem:
    """Return a problem whose true model has 20 nonzero coefficients."""
    rng = np.random.default_rng([seed, size])
    noise = rng.normal(size=(SAMPLES[size], size))
    features = scipy.signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise)
    scores = features[:, rng.choice(size, 20, replace=False)] @ rng.normal(size=20)
    scores /= scores.std()
    if loss is lasso:
        y = scores + 0.3 * rng.normal(size=scores.size)
    elif loss is logistic:
        y = np.sign(3 * scores + rng.logistic(size=scores.size))
    else:
        y = rng.poisson(np.exp(scores)).astype(float)
    return Problem(loss, features, y, float(abs(jax.grad(loss)(np.zeros(size), features, y)).max()))
