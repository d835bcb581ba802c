"""Objectives on the data sets that scikit-learn bundles."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn import datasets

LOADERS = {
    "breast cancer": datasets.load_breast_cancer,
    "wine": datasets.load_wine,
    "digits": datasets.load_digits,
}


def init_layers(sizes: tuple[int, ...], seed: int = 0) -> list[dict[str, Array]]:
    """A single layer starts at 0, and a deeper network at random."""
    rng, spread = np.random.default_rng(seed), len(sizes) > 2
    return [
        {"w": jnp.asarray(spread * rng.normal(size=shape) / shape[0] ** 0.5), "b": jnp.zeros(shape[1])}
        for shape in itertools.pairwise(sizes)
    ]


def network(layers: list[dict[str, Array]], inputs: Array) -> Array:
    for layer in layers[:-1]:
        inputs = jnp.tanh(inputs @ layer["w"] + layer["b"])
    return inputs @ layers[-1]["w"] + layers[-1]["b"]


def cross_entropy(layers: list[dict[str, Array]], inputs: Array, labels: Array) -> Array:
    """Mean cross-entropy + 1e-3‖w‖², with the biases in w."""
    fit = optax.softmax_cross_entropy_with_integer_labels(network(layers, inputs), labels).mean()
    return fit + 1e-3 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(layers))


def classifier(name: str, hidden: tuple[int, ...] = (), seed: int = 0) -> tuple[Callable[[Any], Array], Any]:
    """Return the loss and its start. Softmax gets the raw features; a network gets them in [0, 1]."""
    features, labels = LOADERS[name](return_X_y=True)
    inputs = jnp.asarray(features / features.max() if hidden else features)
    start = init_layers((features.shape[1], *hidden, int(labels.max()) + 1), seed)
    return lambda layers: cross_entropy(layers, inputs, jnp.asarray(labels)), start


def full_batch_tasks() -> dict[str, tuple[Callable[[Any], Array], Any]]:
    tasks = {f"softmax, {name}": classifier(name) for name in LOADERS}
    return tasks | {"MLP, digits": classifier("digits", (16,))}
