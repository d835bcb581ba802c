import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

from jaxdqn import problems

ALL = problems.AADQN_PAPER + problems.SUPERMEMORY_PAPER


def by_loops(name, x):
    """Each formula as printed, with indices from 1."""
    n, x = len(x), np.concatenate([[0], x, [0]])
    terms = {
        "qf1": lambda i: i * x[i] ** 2 / 2 - x[n] / n,
        "hager": lambda i: np.exp(x[i]) - i**0.5 * x[i],
        "liarwhd": lambda i: 4 * (x[i] ** 2 - x[1]) ** 2 + (x[i] - 1) ** 2,
        "diagonal6": lambda i: np.exp(x[i]) - 1 - x[i],
        "quartc": lambda i: (x[i] - 1) ** 4,
        "perturbed_quadratic": lambda i: i * x[i] ** 2 + x.sum() ** 2 / 100 / n,
        "raydan2": lambda i: np.exp(x[i]) - x[i],
        "eg2": lambda i: np.sin(x[1] + x[i] ** 2 - 1) if i < n else np.sin(x[n] ** 2) / 2,
        "tridia": lambda i: (2 * x[1] - 1) ** 2 if i == 1 else i * (2 * x[i] - x[i - 1]) ** 2,
        "fletchcr": lambda i: 100 * (x[i + 1] - x[i] + 1 - x[i] ** 2) ** 2 * (i < n),
        "trigonometric": lambda i: (n - np.cos(x[1:-1]).sum() + i * (1 - np.cos(x[i])) - np.sin(x[i])) ** 2,
        "broyden_tridiagonal": lambda i: ((3 - 2 * x[i]) * x[i] - x[i - 1] - 2 * x[i + 1] + 1) ** 2,
    }
    return sum(map(terms[name], range(1, n + 1)))


@pytest.mark.parametrize("make", ALL)
def test_formula_with_and_without_padding(make):
    x = np.random.default_rng(0).normal(size=6)
    fun, expected = jax.jit(make(6).fun), by_loops(make.__name__, x)
    close(fun(x), expected, 1e-12)
    close(fun(jnp.concatenate([x, jnp.full(3, jnp.nan)]), 6), expected, 1e-12)


@pytest.mark.parametrize(
    "make", [make for make in ALL if make not in (problems.eg2, problems.broyden_tridiagonal)]
)
def test_known_minimum(make):
    problem = make(6)
    value, grad = jax.jit(jax.value_and_grad(problem.fun))(problem.x_min)
    close(value, problem.f_min, 1e-12)
    close(grad, np.zeros(6), 1e-12)


def test_the_papers_values():
    close(problems.hager(200).f_min, -2493.2, 1e-4)
    assert problems.raydan2(200).f_min == 200


def test_bad_size():
    with pytest.raises(ValueError, match="n must"):
        problems.qf1(0)
