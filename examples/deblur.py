"""Deblur a star field, with and without the knowledge that light is not negative, and draw deblur.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdqn

SIZE, WIDTH, NOISE = 96, 1.8, 0.002
rng = np.random.default_rng(0)
rows, columns = np.mgrid[:SIZE, :SIZE]
ring = abs(np.hypot(rows - 56, (columns - 42) / 1.4) - 17) < 1.2
truth = 0.5 * ring + (rng.random((SIZE, SIZE)) < 0.012) * rng.uniform(0.5, 2, (SIZE, SIZE))

spread = np.exp(-0.5 * ((rows - columns) / WIDTH) ** 2) / (WIDTH * np.sqrt(2 * np.pi))


def blur(image: jax.Array) -> jax.Array:
    return spread @ image @ spread.T


def misfit(image: jax.Array, observed: jax.Array) -> jax.Array:
    return jnp.sum((blur(image) - observed) ** 2) + 1e-4 * jnp.sum(image**2)


observed = blur(truth) + NOISE * rng.normal(size=truth.shape)
free = jaxdqn.minimize(misfit, observed, (observed,))
res = jaxdqn.minimize(misfit, observed, (observed,), bounds=(0, None))
print(res)

errors = [np.linalg.norm(each.x - truth) for each in (res, free)]
print(f"error, as a share of that without bounds: {errors[0] / errors[1]:.2f}")

figure, axes = plt.subplots(1, 4, figsize=(11, 3.1), layout="constrained")
panels = {"Truth": truth, "Observed": observed, "Without bounds": free.x, "bounds=(0, None)": res.x}
for ax, (title, image) in zip(axes, panels.items(), strict=True):
    ax.imshow(image, cmap="magma", vmin=-0.05, vmax=0.6)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("deblur.png", dpi=90)
