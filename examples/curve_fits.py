"""Fit 2000 noisy decay curves with a progress bar, and draw some of the solves to curve_fits.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdqn

times = jnp.linspace(0, 4, 64)


def decay(p: jax.Array) -> jax.Array:
    return p[0] * jnp.exp(-p[1] * times) + p[2]


def misfit(p: jax.Array, observed: jax.Array) -> jax.Array:
    return jnp.mean((decay(p) - observed) ** 2)


rng = np.random.default_rng(0)
truth = rng.uniform([1, 0.5, -1], [5, 3, 1], (2000, 3))
observed = jax.vmap(decay)(truth) + 0.05 * rng.normal(size=(2000, 64))

res = jaxdqn.minimize_batch(
    misfit, jnp.array([1.0, 1, 0]), (observed,), in_axes=(None, 0), maxiter=100, history=True, progress=True
)
print(res)
print(f"median error: {np.median(abs(res.x - truth)):.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(times, observed[:4].T, ".", times, jax.vmap(decay)(res.x[:4]).T, "k-")
left.set(xlabel="t", title="Four fits")
jaxdqn.plot.convergence(jax.tree.map(lambda leaf: leaf[:30], res), ax=right).set(title="Thirty solves")
figure.savefig("curve_fits.png")
