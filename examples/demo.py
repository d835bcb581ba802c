"""A tour: the paper's method, a fit with intervals, a batch, a constrained problem and a network."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

import jaxdqn

Parameters = dict[str, jax.Array]


def papers_method() -> None:
    print("1. Perturbed Quadratic (Xie, Yao and Ma 2021), n = 10000, to ‖g‖₂ ≤ 1e-6 in float64")
    problem = jaxdqn.problems.perturbed_quadratic(10_000)
    for method in ("aadqn", "auto"):
        for _ in range(2):  # the first call compiles
            began = time.perf_counter()
            res = jaxdqn.minimize(problem.fun, problem.x0, method=method, gtol=1e-6, norm=2)
            success, milliseconds = bool(res.success), 1e3 * (time.perf_counter() - began)
        counts = f"{res.nit} iterations, {res.nfev} evaluations"
        print(f"  {method:6} success {success}, {counts}, {milliseconds:.1f} ms")


def likelihood() -> None:
    print("\n2. Logistic regression on raw breast-cancer data, in float32 with no settings")
    data, names = load_breast_cancer(), ["mean area", "mean smoothness", "mean texture"]
    columns = {name: data.data[:, list(data.feature_names).index(name)] for name in names}

    def minus_log_likelihood(p: Parameters) -> jax.Array:
        scores = p["intercept"] + sum(p[name] * column for name, column in columns.items())
        return jnp.sum(jnp.logaddexp(0, scores) - data.target * scores)

    res = jaxdqn.minimize(minus_log_likelihood, dict.fromkeys(["intercept", *names], 0.0))
    print(res, jaxdqn.uncertainty(minus_log_likelihood, res.x), sep="\n")
    print(jaxdqn.intervals(minus_log_likelihood, res.x))


def batch_of_curves() -> None:
    print("\n3. 4096 noisy decays, fitted at once")
    rng, times = np.random.default_rng(0), np.linspace(0, 4, 32)
    amplitudes, rates = rng.uniform(0.5, 3, (2, 4096, 1))
    curves = amplitudes * np.exp(-rates * times) + 0.02 * rng.normal(size=(4096, 32))

    def squares(p: Parameters, curve: jax.Array) -> jax.Array:
        return jnp.sum((p["amplitude"] * jnp.exp(-p["rate"] * times) - curve) ** 2)

    res = jaxdqn.minimize_batch(squares, {"amplitude": 1.0, "rate": 1.0}, (curves,), in_axes=(None, 0))
    print(f"{res}\nmedian error of the rates: {np.median(abs(res.x['rate'] / rates[:, 0] - 1)):.1%}")


def constrained_problem() -> None:
    print("\n4. The die of greatest entropy whose mean throw is 4.5")
    faces = np.arange(1, 7)
    total, mean = jaxdqn.Constraint(jnp.sum, equals=1), jaxdqn.Constraint(lambda p: p @ faces, equals=4.5)
    res = jaxdqn.minimize(lambda p: p @ jnp.log(p), np.ones(6), bounds=(0, 1), constraints=[total, mean])
    print(f"{res}\nprobabilities:", *(f"{each:.4f}" for each in res.x))


def network() -> None:
    print("\n5. A tanh network of 48 weights fitted to sin 2t, with 500 evaluations")
    t = np.linspace(-3, 3, 200)

    def loss(w: jax.Array) -> jax.Array:
        return jnp.mean((jnp.tanh(t[:, None] * w[0] + w[1]) @ w[2] - np.sin(2 * t)) ** 2)

    start = np.random.default_rng(0).normal(size=(3, 16))
    for method in ("diagonal-lbfgs", "broyden"):
        res = jaxdqn.minimize(loss, start, method=method, gtol=0, maxfev=500)
        print(f"  {method:14} loss {res.fun:.1e}")


if __name__ == "__main__":
    with jax.enable_x64(True):
        papers_method()
    likelihood()
    batch_of_curves()
    constrained_problem()
    network()
