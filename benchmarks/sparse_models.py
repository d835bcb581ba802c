"""L1 penalties: lasso, logistic and Poisson regression, beside jaxopt, scikit-learn and skglm.

Unless a column says "default", every solver stops once the least subgradient is below 1e-6 of the weight at
which the solution becomes 0. scikit-learn has no such test, and gets the loosest tolerance that meets it.
"""

import functools
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import skglm
import sklearn.linear_model

import jaxdqn

from . import report
from .sparse_problems import LOSSES, SAMPLES, Problem, lasso, logistic, poisson, problem

SHARES = 0.1, 0.02  # of the weight at which the solution becomes 0
PATH = np.geomspace(0.99, 0.02, 50)
TOLERANCE, MOST_ITERATIONS = 1e-6, 5000

Fit = Callable[[np.ndarray], Any]  # returns the solution for each of some weights


def problems() -> Iterator[Problem]:
    return (problem(loss, size) for size, loss in itertools.product(SAMPLES, LOSSES))


def data_of(each: Problem) -> tuple[jax.Array, jax.Array]:
    return jnp.asarray(each.features), jnp.asarray(each.y)


@functools.partial(jax.jit, static_argnums=0)
def steepest(loss: Any, w: Any, weight: float, data: Any) -> jax.Array:
    """Return the largest entry of the least subgradient."""
    grad = jax.grad(loss)(w, *data)
    return abs(jnp.where(w == 0, grad - jnp.clip(grad, -weight, weight), grad + weight * jnp.sign(w))).max()


def proximal_iterations(each: Problem, weight: float) -> int:
    """Count the iterations of FISTA. The further evaluations of its line search, and the test, are free."""
    solver, data = jaxopt.ProximalGradient(each.loss, jaxopt.prox.prox_lasso, maxls=60), data_of(each)
    w, update = jnp.zeros(each.size), jax.jit(solver.update)
    state = solver.init_state(w, weight, *data)
    for count in range(MOST_ITERATIONS):
        if steepest(each.loss, w, weight, data) <= TOLERANCE * each.largest:
            return count
        w, state = update(w, state, weight, *data)
    return MOST_ITERATIONS


def split_solve(each: Problem, weight: float) -> jaxdqn.Result:
    def cost(parts: jax.Array, weight: float, *data: Any) -> jax.Array:
        return each.loss(parts[0] - parts[1], *data) + weight * parts.sum()

    start, gtol = jnp.zeros((2, each.size)), TOLERANCE * each.largest
    return jaxdqn.minimize(cost, start, (weight, *data_of(each)), bounds=(0, None), gtol=gtol)


def by_skglm(each: Problem, tolerance: float = TOLERANCE) -> Fit:
    datafit = {lasso: skglm.datafits.Quadratic, logistic: skglm.datafits.Logistic}.get(each.loss)
    kind = skglm.solvers.AndersonCD if each.loss is lasso else skglm.solvers.ProxNewton
    solver = kind(tol=tolerance * each.largest, fit_intercept=False, max_iter=200)
    features = np.asfortranarray(each.features)

    def fit(weights: np.ndarray) -> Any:
        path = [np.zeros(each.size)]
        for weight in weights:
            parts = (datafit or skglm.datafits.Poisson)(), skglm.penalties.L1(weight)
            path.append(solver.solve(features, each.y, *parts, path[-1].copy(), features @ path[-1])[0])
        return path[1:]

    return fit


def by_scikit_learn(each: Problem, tolerance: float) -> Fit:
    features = np.asfortranarray(each.features)

    def fit_lasso(weights: np.ndarray) -> Any:
        return sklearn.linear_model.lasso_path(
            features, each.y, alphas=weights, tol=tolerance, max_iter=10**5
        )[1].T

    def fit_logistic(weights: np.ndarray) -> Any:
        model = sklearn.linear_model.LogisticRegression(
            l1_ratio=1, solver="liblinear", fit_intercept=False, tol=tolerance, max_iter=1000, random_state=0
        )
        return [
            model.set_params(C=1 / (weight * each.y.size)).fit(each.features, each.y).coef_[0]
            for weight in weights
        ]

    return fit_lasso if each.loss is lasso else fit_logistic


def by_jaxdqn(each: Problem, gtol: float | None) -> Fit:
    """Make one eager call for each weight, from the last one's solution."""
    data = data_of(each)

    def fit(weights: np.ndarray) -> Any:
        path, state = [jnp.zeros(each.size)], None
        for weight in weights.tolist():
            res = jaxdqn.minimize(each.loss, path[-1], data, l1=weight, gtol=gtol, state=state)
            path, state = [*path, res.x], res.state
        return path[1:]

    return fit


def evaluations() -> None:
    ratios: list[tuple[float, float]] = []

    def row(each: Problem, share: float) -> list[Any]:
        weight = share * each.largest

        def solve(**settings: Any) -> jaxdqn.Result:
            return jaxdqn.minimize(each.loss, jnp.zeros(each.size), data_of(each), l1=weight, **settings)

        def value(w: Any) -> float:
            return float(
                each.loss(np.asarray(w, float), each.features, each.y)
                + weight * abs(np.asarray(w, float)).sum()
            )

        def accuracy(res: jaxdqn.Result) -> str:
            differences = np.count_nonzero((np.asarray(res.x) == 0) != (reference == 0))
            return f"{differences}, {value(res.x) / value(reference) - 1:.0e}" + " (failed)" * (
                not res.success
            )

        reference = by_skglm(each, 1e-11)(np.array([weight]))[0]
        ours, default, split = solve(gtol=TOLERANCE * each.largest), solve(), split_solve(each, weight)
        with jax.enable_x64(False):
            single = solve()
        proximal = proximal_iterations(each, weight)
        ratios.append((int(ours.nfev) / proximal, int(ours.nfev) / int(split.nfev)))
        counts = ours.nfev, f"{'> ' * (proximal == MOST_ITERATIONS)}{proximal}", split.nfev
        names = each.loss.__name__, each.size, share, np.count_nonzero(reference)
        return [*names, *counts, f"{default.nfev} + {default.nhev}", *map(accuracy, (ours, default, single))]

    header = ["Loss", "n", "Weight", "Nonzeros", "jaxdqn", "FISTA", "Split", "Default, and products"]
    errors = [f"Wrong zeros and excess f{each}" for each in ("", ", default", ", default in float32")]
    report.table(
        "Evaluations", header + errors, (row(each, share) for each in problems() for share in SHARES)
    )
    for name, column in zip(("FISTA", "the split problem"), np.transpose(ratios), strict=True):
        print(f"Evaluations over {name}'s: {report.geometric_mean(column):.2f}, at most {column.max():.2f}")


def times() -> None:
    def row(each: Problem, shares: np.ndarray) -> list[Any]:
        weights, gtol, data = shares * each.largest, TOLERANCE * each.largest, data_of(each)

        def timed(fit: Fit, first_weights: int = 2) -> tuple[float, bool]:
            """Return the time once all is compiled, and whether every solution nearly passes the test."""
            jax.block_until_ready(fit(weights[:first_weights]))
            run = report.timed(fit, weights, jit=False, seconds=0.3)
            errors = (steepest(each.loss, *pair, data) for pair in zip(run.output, weights, strict=True))
            return run.seconds, bool(max(errors) <= 2 * gtol)

        def shown(seconds: float, passes: bool) -> str:
            return report.milliseconds(seconds) + " (inexact)" * (not passes)

        began = time.perf_counter()
        jax.block_until_ready(by_jaxdqn(each, None)(weights[:1]))
        first = time.perf_counter() - began
        cells = [shown(*timed(fit)) for fit in (by_jaxdqn(each, gtol), by_jaxdqn(each, None), by_skglm(each))]
        if each.loss is not poisson:
            for tolerance in 1e-5, 1e-6, 1e-7, 1e-8, 1e-9:
                if (found := timed(by_scikit_learn(each, tolerance), 1))[1]:
                    break
            cells.append(shown(*found))
        return [
            each.loss.__name__,
            each.size,
            *cells,
            *[""] * (each.loss is poisson),
            *[f"{first:.1f}"] * (shares.size == 1),
        ]

    header = ["Loss", "n", "jaxdqn", "jaxdqn, default", "skglm", "scikit-learn"]
    one = np.array(SHARES[:1])
    report.table(
        "Milliseconds for one fit", [*header, "Our first call, s"], (row(each, one) for each in problems())
    )
    report.table("Milliseconds for a path", header, (row(each, PATH) for each in problems()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report.run_parts(__doc__, {"times": times, "evaluations": evaluations})
