"""Regressions on statsmodels' bundled raw data, as objectives, with statsmodels' own fit of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

NAMES = [
    "Logit, spector",
    "Logit, fair",
    "Poisson, cpunish",
    "Poisson, randhie",
    "OLS, stackloss",
    "OLS, ccard",
    "OLS, scotland",
    "OLS, longley",
]


class Fit(NamedTuple):
    fun: Callable[..., Array]
    args: tuple[np.ndarray, np.ndarray]
    scale: float
    params: np.ndarray
    stderr: np.ndarray
    covariance: np.ndarray


def logit(w: Array, design: Array, outcome: Array) -> Array:
    return jnp.sum(jnp.logaddexp(0, design @ w) - outcome * (design @ w))


def poisson(w: Array, design: Array, counts: Array) -> Array:
    return jnp.sum(jnp.exp(design @ w) - counts * (design @ w))


def squares(w: Array, design: Array, observed: Array) -> Array:
    return jnp.sum((design @ w - observed) ** 2)


def load(name: str) -> Fit:
    import statsmodels.api as sm

    model, source = name.split(", ")
    data: Any = getattr(sm.datasets, source).load()
    design, observed = sm.add_constant(np.asarray(data.exog, float)), np.asarray(data.endog, float)
    if model == "OLS":
        fit = sm.OLS(observed, design).fit()
        return Fit(squares, (design, observed), 2 * fit.scale, fit.params, fit.bse, fit.cov_params())
    observed = np.sign(observed) if model == "Logit" else observed
    fit = getattr(sm, model)(observed, design).fit(disp=0, maxiter=500, tol=1e-12)
    return Fit(
        logit if model == "Logit" else poisson, (design, observed), 1.0, fit.params, fit.bse, fit.cov_params()
    )
