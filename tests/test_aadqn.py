"""DQN and AADQN against the paper of Xie, Yao and Ma (2021)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxdqn
from jaxdqn import problems
from jaxdqn._methods.curvature.weak_secant import weak_secant_update


def algorithm_1(f, g, x, steps, aitken, safeguard, trace=False, beta=0.3, sigma=1e-4):
    """The paper's steps in NumPy, with (18) in its printed form unless safeguarded."""
    b, iterates = np.ones_like(x), []
    for k in range(steps):
        d, alpha = -g(x) / np.where(safeguard | (b >= 1e-8), b, 1), 1.0
        while f(x + alpha * d) > f(x) + sigma * alpha * g(x) @ d:
            alpha *= beta
        x0 = x + alpha * d
        s, y = x0 - x, g(x0) - g(x)
        overall = np.linalg.norm(y) / np.linalg.norm(s)
        if safeguard and k == 0:
            b, alpha = overall * b, 1.0
        b = b + (s @ y + trace * s @ s - s @ (b * s)) / np.sum(s**4) * s**2 - trace
        if safeguard:
            b = np.where(b > 1e-8 * overall, b, overall)
        before, x = x, x0
        if aitken:
            usable = np.where(safeguard | (b >= 1e-8), b, 1)
            reach = max(abs(before).max(), abs(x0).max()) if safeguard else np.inf
            x1 = x0 - np.clip(alpha * g(x0) / usable, -reach, reach)
            x2 = x1 - alpha * g(x1) / usable
            if safeguard:
                slope = (g(x1) - g(x0)) / (x1 - x0)
                reach = max(abs(x0).max(), abs(x1).max())
                x = min(
                    [x1 + np.clip(np.where(slope > 0, -g(x1) / slope, x2 - x1), -reach, reach), x1, x0], key=f
                )
            else:
                x = x2 - (x1 - x2) ** 2 / (x2 - 2 * x1 + x0)
        iterates.append(x)
    return iterates


@pytest.mark.parametrize("safeguard", [False, True])
@pytest.mark.parametrize(("kind", "trace"), [(jaxdqn.AADQN, False), (jaxdqn.DQN, False), (jaxdqn.DQN, True)])
def test_iterates_match_a_transcription(kind, trace, safeguard):
    makers = [problems.perturbed_quadratic, problems.tridia, problems.liarwhd]
    funs, seen = [make(12).fun for make in makers], []

    def fun(x, index):
        return jax.lax.switch(index, funs, x)

    def record(res):
        seen.append(res.x)

    for index, make in enumerate(makers):
        x0 = np.asarray(make(12).x0) + np.linspace(0, 0.3, 12)
        grad = jax.jit(jax.grad(funs[index]))
        seen.clear()
        method = kind(safeguard=safeguard, trace=trace)
        jaxdqn.minimize(fun, x0, (index,), method=method, maxiter=4, gtol=0, callback=record)
        f = jax.jit(funs[index])
        expected = algorithm_1(
            f, lambda x, g=grad: np.asarray(g(x)), x0, 4, kind is jaxdqn.AADQN, safeguard, trace
        )
        close(seen, expected, 1e-6)


@pytest.mark.parametrize("scale", [1, 1e-15, 1e15])
@pytest.mark.parametrize("trace", [False, True])
def test_the_update_meets_the_weak_secant_equation_in_float32(scale, trace):
    s, y, b = np.random.default_rng(0).uniform(0.5, 2, (3, 20)).astype("float32")
    new = weak_secant_update(jnp.asarray(b), jnp.asarray(s * scale), jnp.asarray(y * scale), trace)
    close(s @ (new * s), s @ y, 1e-5)


@pytest.mark.slow(unless="hager|tridia")
@pytest.mark.parametrize("make", problems.AADQN_PAPER)
def test_one_setting_solves_every_size_from_200_to_300(make):
    sizes, problem = jnp.arange(200, 301), make(300)
    res = jaxdqn.minimize_batch(
        problem.fun,
        problem.x0,
        (sizes,),
        in_axes=(None, 0),
        mask=jnp.arange(300) < sizes[:, None],
        method="aadqn",
        gtol=1e-6,
        norm=2,
        lanes=1,
    )
    # EG2 is chaotic: whatever the rounding, about one solve in a few thousand overruns the paper's budget.
    assert res.success.all() and (res.nit > 500).sum() <= (make is problems.eg2), res
    assert (np.linalg.norm(jax.vmap(jax.grad(problem.fun))(res.x, sizes), axis=1) < 1e-6).all()


def test_perturbed_quadratic_at_10000():
    problem = problems.perturbed_quadratic(10_000)
    res = jaxdqn.minimize(problem.fun, problem.x0, method="aadqn", gtol=1e-6, norm=2)
    assert res.success and res.nit <= 30


def test_as_printed_it_returns_its_best_point_when_it_climbs():
    problem = problems.tridia(300)
    method = jaxdqn.AADQN(safeguard=False)
    res = jaxdqn.minimize(problem.fun, problem.x0, method=method, maxiter=20, history=True)
    assert (np.diff(res.history.fun) > 0).any()
    assert res.fun <= np.nanmin(res.history.fun)
    close(res.fun, problem.fun(res.x), 1e-12)
