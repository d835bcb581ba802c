"""A tour: one large solve, a fit with pytree parameters, and a batch of starts."""

import time

import jax
import jax.numpy as jnp
from sklearn.datasets import load_breast_cancer

import jaxdqn

jax.config.update("jax_enable_x64", True)


def large_solve() -> None:
    problem = jaxdqn.problems.perturbed_quadratic(10_000)
    print("Perturbed Quadratic, n = 10000, to ‖g‖₂ ≤ 1e-6")
    for method in ("aadqn", "auto"):
        for _ in range(2):  # the first call compiles
            began = time.perf_counter()
            res = jaxdqn.minimize(problem.fun, problem.x0, method=method, gtol=1e-6, norm=2)
            success, milliseconds = bool(res.success), 1e3 * (time.perf_counter() - began)
        counts = f"{res.nit} iterations, {res.nfev} evaluations"
        print(f"  {method:6} success {success}, {counts}, {milliseconds:.1f} ms")


def logistic_regression() -> None:
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(axis=0)) / features.std(axis=0)

    def loss(params: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        scores = features @ params["w"] + params["b"]
        misfit = jnp.sum(jnp.logaddexp(0, scores) - labels * scores)
        return misfit + 0.5 * jnp.sum(params["w"] ** 2), jnp.mean((scores > 0) == labels)

    res = jaxdqn.minimize(loss, {"w": jnp.zeros(30), "b": 0.0}, has_aux=True)
    print(f"\nLogistic regression on the breast-cancer data: training accuracy {res.aux:.1%}\n{res}")


def batch_of_starts() -> None:
    def himmelblau(x: jax.Array) -> jax.Array:
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    starts = jax.random.uniform(jax.random.key(0), (500, 2), minval=-5, maxval=5)
    res = jax.vmap(lambda x0: jaxdqn.minimize(himmelblau, x0))(starts)
    print(f"\nHimmelblau's function from 500 starts, under vmap\n{res}")
    for minimum, count in zip(*jnp.unique(res.x.round(4), axis=0, return_counts=True), strict=True):
        print(f"  {count:3} starts end at ({minimum[0]:7.4f}, {minimum[1]:7.4f})")


if __name__ == "__main__":
    large_solve()
    logistic_regression()
    batch_of_starts()
