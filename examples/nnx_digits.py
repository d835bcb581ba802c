"""Train a Flax NNX classifier on the digits data with minibatches: `dqn` in place of `optax.adam`."""

import jax
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits

import jaxdqn

STEPS = 600
rng = np.random.default_rng(0)
pixels, labels = load_digits(return_X_y=True)
pixels = pixels.astype("float32") / 16
fit, held_out = np.split(rng.permutation(len(labels)), [1400])

rngs = nnx.Rngs(0)
model = nnx.Sequential(nnx.Linear(64, 64, rngs=rngs), nnx.relu, nnx.Linear(64, 10, rngs=rngs))
optimiser = nnx.Optimizer(
    model, jaxdqn.transforms.dqn(optax.cosine_decay_schedule(1e-2, STEPS)), wrt=nnx.Param
)


@nnx.jit
def step(model: nnx.Module, optimiser: nnx.Optimizer, pixels: jax.Array, labels: jax.Array) -> None:
    def loss(model: nnx.Sequential) -> jax.Array:
        return optax.softmax_cross_entropy_with_integer_labels(model(pixels), labels).mean()

    optimiser.update(model, nnx.grad(loss)(model))


for rows in rng.choice(fit, (STEPS, 32)):
    step(model, optimiser, pixels[rows], labels[rows])

print(f"held-out accuracy: {np.mean(model(pixels[held_out]).argmax(axis=1) == labels[held_out]):.3f}")
