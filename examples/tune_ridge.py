"""Tune a ridge penalty on the diabetes data, by differentiating through the fit."""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_diabetes

import jaxdqn

jax.config.update("jax_enable_x64", True)

features, targets = load_diabetes(return_X_y=True)
features, targets = features / features.std(axis=0), (targets - targets.mean()) / targets.std()
fit, held_out = slice(0, 60), slice(60, None)


def error(w: jax.Array, rows: slice) -> jax.Array:
    return jnp.mean((features[rows] @ w - targets[rows]) ** 2)


def validation_error(log_penalty: jax.Array) -> jax.Array:
    inner = jaxdqn.minimize(lambda w: error(w, fit) + jnp.exp(log_penalty) * jnp.sum(w**2), jnp.zeros(10))
    return error(inner.x, held_out)


res = jaxdqn.minimize(validation_error, -4.0, gtol=1e-8, maxiter=50, history=True)
print(f"validation error: {res.history.fun[0]:.4f} at first, {res.fun:.4f} after {res.nfev} fits")
print(f"penalty: {jnp.exp(res.x):.5f}")
