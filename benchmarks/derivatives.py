"""The cost of a gradient through a solve, and what warm starts save along a path of ridge penalties."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_diabetes

import jaxdqn
from jaxdqn import problems

from . import datasets, report

N = 10_000


def gradient_costs() -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    weights, signal = jnp.asarray(10 ** rng.uniform(-1, 1, N)), jnp.asarray(rng.normal(size=N))
    objectives = {
        "Perturbed Quadratic, shifted": lambda x, theta: problems.perturbed_quadratic(1).fun(x - theta),
        "Robust smoothing": lambda x, theta: (
            weights @ jnp.sqrt(1 + (x - theta) ** 2) + 2 * jnp.sum(jnp.diff(x) ** 2)
        ),
    }
    for name, fun in objectives.items():
        for gtol in (None, 1e-6):

            def outer(theta: Array, fun: Any = fun, gtol: float | None = gtol) -> Array:
                return jnp.sum(jaxdqn.minimize(fun, jnp.zeros(N), (theta,), gtol=gtol).x ** 2)

            solve, both = (report.timed(function, signal, seconds=1) for function in (outer, jax.grad(outer)))
            assert np.isfinite(both.output).all()
            yield [
                name,
                gtol or "default",
                report.milliseconds(solve.seconds),
                f"{both.seconds / solve.seconds:.2f}x",
            ]


def ridge(w: Array, penalty: Array, inputs: Array, targets: Array) -> Array:
    return jnp.mean((inputs @ w - targets) ** 2) + penalty * jnp.sum(w**2)


def warm_starts() -> Iterator[list[Any]]:
    pixels, digits = datasets.LOADERS["digits"](return_X_y=True)
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(1000, 500)) * np.logspace(-1, 1, 500)
    for name, data in {
        "raw diabetes, n = 10": load_diabetes(return_X_y=True, scaled=False),
        "digits, n = 64": (pixels, digits),
        "synthetic, n = 500": (wide, wide @ rng.normal(size=500)),
    }.items():
        totals = []
        for keep_x, keep_state in ((False, False), (True, False), (True, True)):
            x, state, total = jnp.zeros(data[0].shape[1]), None, 0
            for penalty in np.geomspace(1, 1e-3, 20):
                res = jaxdqn.minimize(ridge, x, (penalty, *data), gtol=1e-6, state=state)
                assert res.success
                x, state, total = res.x if keep_x else x, res.state if keep_state else None, total + res.nfev
            totals.append(total)
        yield [name, *totals]


def main() -> None:
    report.start()
    header = ["Problem", "gtol", "Solve, ms", "Solve and gradient"]
    report.table(f"A gradient through a solve at n = {N}", header, gradient_costs())
    header = ["Data", "From 0", "From the last x", "With its state too"]
    report.table("Evaluations for 20 ridge penalties from 1 to 1e-3", header, warm_starts())


if __name__ == "__main__":
    main()
