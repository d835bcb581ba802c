"""SuperMemory against the paper of Gong, Chen, Sun and Chen (2013)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from support import bowl, close

import jaxdqn
from jaxdqn import linesearch, problems
from jaxdqn._methods.subspace import model_on, trust_step


def subproblem_by_scipy(spanning, grad, matrix, radius):
    basis = scipy.linalg.orth(np.transpose(spanning), rcond=1e-10)

    def step(shift):
        return -basis @ np.linalg.solve(
            basis.T @ matrix @ basis + shift * np.eye(basis.shape[1]), basis.T @ grad
        )

    if np.linalg.norm(step(0)) <= radius:
        return step(0)
    return step(
        scipy.optimize.brentq(lambda shift: np.linalg.norm(step(shift)) - radius, 0, 1e15, xtol=1e-14)
    )


@jax.jit
def subproblem(spanning, grad, diagonal, radius):
    return trust_step(model_on(spanning, grad, lambda row: diagonal * row), radius)


@pytest.mark.parametrize("rank", [1, 2, 4])
@pytest.mark.parametrize("radius", [1e-6, 0.01, 0.3, 1e3])
def test_the_subproblem_is_solved_exactly(rank, radius):
    for rng in map(np.random.default_rng, range(5)):
        spanning = rng.normal(size=(4, rank)) @ rng.normal(size=(rank, 9)) * 10 ** rng.uniform(-2, 2, (4, 1))
        spanning[2] *= rank == 4
        grad, diagonal = rng.normal(size=9), 10 ** rng.uniform(-2, 3, 9)
        step, predicted = subproblem(spanning, grad, diagonal, radius)
        expected = subproblem_by_scipy(spanning, grad, np.diag(diagonal), radius)
        np.testing.assert_allclose(step, expected, atol=1e-8 * np.linalg.norm(expected))
        np.testing.assert_allclose(predicted, -expected @ (grad + diagonal * expected / 2), rtol=1e-8)


def transcription(fun, x, count, curvature, secant, eta):
    f, g = jax.jit(fun), lambda x: np.asarray(jax.grad(fun)(x))
    matrix, level, steps, iterates = np.eye(len(x)), f(x), [], []
    for _ in range(count):
        d, alpha = -np.linalg.solve(matrix, g(x)), 1.0
        while True:
            radius = -alpha * (g(x) @ d) / (d @ matrix @ d) * np.linalg.norm(d)
            s = subproblem_by_scipy([d, *steps[-3:]], g(x), matrix, radius)
            if (level - f(x + s)) / -(g(x) @ s + s @ matrix @ s / 2) >= 0.38:
                break
            alpha *= 0.5
        y, v = g(x + s) - g(x), float(2 * (f(x) - f(x + s)) + (g(x + s) + g(x)) @ s)
        mean, y = abs(s @ y) / (s @ s), [y, y + v / (s @ s) * s, y + v / (s @ y) * y][secant]
        if curvature == "diagonal":
            matrix = np.diag(np.clip(y / s, max(0.8 * mean, 1e-6), max(2.13 * mean, 1e5)))
        elif curvature == "bfgs":
            matrix = matrix - np.outer(matrix @ s, matrix @ s) / (s @ matrix @ s) + np.outer(y, y) / (s @ y)
        elif curvature == "dfp":
            left = np.eye(len(x)) - np.outer(y, s) / (s @ y)
            matrix = left @ matrix @ left.T + np.outer(y, y) / (s @ y)
        x, level = x + s, eta * level + (1 - eta) * f(x + s)
        steps.append(s)
        iterates.append(x)
    return iterates


@pytest.mark.slow(unless="^diagonal-1")
@pytest.mark.parametrize(
    ("curvature", "secant", "eta"),
    [
        ("diagonal", 0, 0.36),
        ("diagonal", 1, 0.36),
        ("diagonal", 2, 0),
        ("identity", 0, 0.36),
        ("dfp", 0, 0.36),
        ("bfgs", 0, 0),
    ],
)
def test_iterates_match_a_transcription(curvature, secant, eta):
    fun, x0, seen = problems.broyden_tridiagonal(8).fun, np.linspace(-1.2, -0.9, 8), []
    reference = linesearch.GuMo(decay=eta) if eta else linesearch.Monotone()
    method = jaxdqn.SuperMemory(curvature=curvature, secant=secant, reference=reference)
    jaxdqn.minimize(fun, x0, method=method, maxiter=8, gtol=0, callback=lambda res: seen.append(res.x))
    close(seen, transcription(fun, x0, 8, curvature, secant, eta), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("n", [100, 1000, 20_000])
def test_example_2(n):
    problem = problems.broyden_tridiagonal(n)
    res = jaxdqn.minimize(problem.fun, problem.x0, method="supermemory", gtol=1e-3, norm=2)
    assert res.success and res.fun < 1e-6 and res.nit <= 60
    assert sum(leaf.size for leaf in res.state.values()) < (2 * 3 + 10) * n


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"curvature": "bfgs", "secant": 1}, {"curvature": "identity"}, {"secant": 2}]
)
@jax.enable_x64(False)
def test_variants_in_float32_under_vmap(options):
    res = jax.vmap(lambda x: jaxdqn.minimize(bowl, x, method=jaxdqn.SuperMemory(**options)))(jnp.eye(3) * 3)
    assert res.success.all()
    close(res.x, np.ones((3, 3)), 1e-4)
