"""Trace a lasso's coefficients over 50 weights of its penalty, on the diabetes data in their own units."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

import jaxdqn

data = load_diabetes(scaled=False)
features, targets = jnp.asarray(data.data), jnp.asarray(data.target)
spreads = features.std(axis=0)


def error(p: dict[str, jax.Array]) -> jax.Array:
    return 0.5 * jnp.mean((features @ p["w"] + p["b"] - targets) ** 2)


def fit(weight: jax.Array) -> jaxdqn.Result:
    """Penalise each coefficient by its feature's spread, so that the features' units do not matter."""
    return jaxdqn.minimize(error, {"w": jnp.zeros(10), "b": 0.0}, l1={"w": weight * spreads})


weights = jnp.geomspace(50, 0.05, 50)
path = jax.vmap(fit)(weights)
print(f"nonzeros at each weight: {np.count_nonzero(path.x['w'], axis=1)}")
print(f"strict minima: {path.isolated.sum()}")

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.semilogx(weights, path.x["w"] * spreads, label=data.feature_names)
ax.set(xlabel="weight of the penalty", ylabel="effect of one standard deviation")
ax.invert_xaxis()
figure.legend(loc="outside right center")
figure.savefig("lasso_path.png", dpi=90)
