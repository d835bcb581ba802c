"""Three differential equations with known solutions, each as the loss of a physics-informed network."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import qmc

Field = Callable[[Array, Array], Array]  # of arrays of points in [−1, 1]², entry by entry
Layers = list[tuple[Array, Array]]

_VISCOSITY = 0.01 / np.pi


class Equation(NamedTuple):
    width: int  # of each of the network's three hidden layers
    points: int
    ansatz: Callable[[Array, Array, Array], Array]  # from the network's output, meeting the conditions
    residual: Callable[[Field, Array, Array], Array]
    truth: Callable[[np.ndarray, np.ndarray], np.ndarray]


def along_x(u: Field) -> Field:
    return lambda x, y: jax.jvp(lambda x: u(x, y), (x,), (jnp.ones_like(x),))[1]


def along_y(u: Field) -> Field:
    return lambda x, y: jax.jvp(lambda y: u(x, y), (y,), (jnp.ones_like(y),))[1]


def with_two_slopes(u: Field, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return u, uₓ and uₓₓ from one pass."""

    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: u(x, y), (x,), (jnp.ones_like(x),))

    (value, slope), (_, bend) = jax.jvp(with_slope, (x,), (jnp.ones_like(x),))
    return value, slope, bend


def burgers_residual(u: Field, x: Array, y: Array) -> Array:
    """uₜ + u·uₓ = ν·uₓₓ, with t = (y + 1)/2."""
    value, slope, bend = with_two_slopes(u, x, y)
    return 2 * along_y(u)(x, y) + value * slope - _VISCOSITY * bend


def burgers_truth(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The Cole-Hopf integral, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(200)
    source = np.pi * (x[:, None] - np.sqrt(2 * _VISCOSITY * (y[:, None] + 1)) * nodes)
    kernel = weights * np.exp(-np.cos(source) / (2 * np.pi * _VISCOSITY))
    return -np.sum(np.sin(source) * kernel, axis=1) / kernel.sum(axis=1)


def helmholtz_residual(u: Field, x: Array, y: Array) -> Array:
    value, _, bend = with_two_slopes(u, x, y)
    source = (1 - 5 * np.pi**2) * jnp.sin(np.pi * x) * jnp.sin(2 * np.pi * y)
    return bend + along_y(along_y(u))(x, y) + value - source


def fisher_wave(x: Array, y: Array, xp: Any = jnp) -> Array:
    """Ablowitz and Zeppetella's travelling wave, at 10x and t = 2(y + 1)."""
    return (1 + xp.exp(10 * x / 6**0.5 - 5 * y / 3)) ** -2


def fisher_ansatz(output: Array, x: Array, y: Array) -> Array:
    def gain(x: float) -> Array:
        return fisher_wave(x, y) - fisher_wave(x, -1.0)

    edges = 0.5 * (1 - x) * gain(-1.0) + 0.5 * (1 + x) * gain(1.0)
    return fisher_wave(x, -1.0) + edges + (y + 1) * (1 - x**2) * output


def fisher_residual(u: Field, x: Array, y: Array) -> Array:
    """uₜ = uₓₓ + u(1 − u)."""
    value, _, bend = with_two_slopes(u, x, y)
    return along_y(u)(x, y) / 2 - bend / 100 - value * (1 - value)


EQUATIONS = {
    "Fisher": Equation(16, 1024, fisher_ansatz, fisher_residual, lambda x, y: fisher_wave(x, y, np)),
    "Burgers": Equation(
        20,
        4096,
        lambda output, x, y: 0.5 * (y + 1) * (1 - x**2) * output - jnp.sin(np.pi * x),
        burgers_residual,
        burgers_truth,
    ),
    "Helmholtz": Equation(
        36,
        2048,
        lambda output, x, y: (1 - x**2) * (1 - y**2) * output,
        helmholtz_residual,
        lambda x, y: np.sin(np.pi * x) * np.sin(2 * np.pi * y),
    ),
}


def start(equation: Equation, seed: int) -> Layers:
    """Glorot's weights, and no biases."""
    rng, sizes = np.random.default_rng(seed), (2, *[equation.width] * 3, 1)
    return [
        (jnp.asarray(rng.normal(0, (2 / sum(shape)) ** 0.5, shape)), jnp.zeros(shape[1]))
        for shape in itertools.pairwise(sizes)
    ]


def solution(equation: Equation, layers: Layers) -> Field:
    def u(x: Array, y: Array) -> Array:
        signal = jnp.stack([x, y], axis=1)
        for weights, biases in layers[:-1]:
            signal = jnp.tanh(signal @ weights + biases)
        return equation.ansatz((signal @ layers[-1][0] + layers[-1][1])[:, 0], x, y)

    return u


def loss(equation: Equation) -> Callable[[Layers], Array]:
    points = jnp.asarray(2 * qmc.Sobol(2, seed=0).random(equation.points).T - 1)
    return lambda layers: jnp.mean(equation.residual(solution(equation, layers), *points) ** 2)


def error(equation: Equation, layers: Layers) -> float:
    """Return the relative 2-norm of the error, on a grid that the loss does not see."""
    x, y = (each.ravel() for each in np.meshgrid(np.linspace(-1, 1, 256), np.linspace(-1, 1, 50)))
    found, truth = solution(equation, layers)(jnp.asarray(x), jnp.asarray(y)), equation.truth(x, y)
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))
