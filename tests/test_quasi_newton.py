"""The default methods: their algebra, their economy, and properties that every method must have."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from support import METHODS, bowl, close, rosenbrock

import jaxdqn
from benchmarks import datasets
from jaxdqn import problems
from jaxdqn._methods.curvature.dense import Dense
from jaxdqn._methods.curvature.limited_memory import LimitedMemory
from jaxdqn._methods.curvature.pair import Pair
from jaxdqn._methods.curvature.secant_diagonal import SecantDiagonal
from jaxdqn._methods.protocol import StepDecision
from jaxdqn._problem.evaluator import Point

seeded = settings(max_examples=25, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize(("model", "kept"), [(Dense(), 9), (LimitedMemory(3), 3)])
def test_direction_is_textbook_bfgs_over_the_stored_pairs(model, kept):
    at = jax.jit(lambda x: Point.at(x, *jax.value_and_grad(bowl)(x)))
    update = jax.jit(model.update)
    points = [at(x) for x in np.random.default_rng(0).normal(size=(10, 5))]
    state, pairs = model.init(points[0].x), []
    for point, trial in itertools.pairwise(points):
        step = trial.x - point.x
        state = update(
            model.direction(state, point, 1, None)[0],
            point,
            trial,
            StepDecision(True, True, True, False, point.grad @ step, trial.grad @ step),
            0,
        )
        pairs.append(state.last if kept == 9 else (state.steps[state.newest], state.changes[state.newest]))
    inverse = np.diag(state.scale * state.diagonal.gated)
    for s, y in np.array(pairs)[-kept:]:
        close(s @ y, 1, 1e-10)
        left = np.eye(5) - np.outer(s, y)
        inverse = left @ inverse @ left.T + np.outer(s, s)
    close(model.direction(state, points[-1], 1, None)[1], -inverse @ points[-1].grad, 1e-9)


def rotated_quadratic(n=250):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    matrix = basis * np.logspace(0, 3, n) @ basis.T
    return lambda x: 0.5 * x @ (matrix @ x), jnp.ones(n)


@pytest.mark.parametrize(
    ("fun", "x0", "ratio"),
    [
        (*rotated_quadratic(), 1.15),
        (rosenbrock, -jnp.ones(30), 1.15),
        (problems.perturbed_quadratic(2000).fun, problems.perturbed_quadratic(2000).x0, 0.1),
    ],
)
def test_evaluations_against_scipy(fun, x0, ratio):
    both = jax.jit(jax.value_and_grad(fun))
    peer = scipy.optimize.minimize(both, x0, jac=True, method="L-BFGS-B", options={"gtol": 1e-6, "ftol": 0})
    res = jaxdqn.minimize(fun, x0, gtol=1e-6)
    assert res.success and res.nfev <= ratio * peer.nfev


@pytest.mark.slow
@pytest.mark.parametrize("name", ["breast cancer", "wine"])
def test_softmax_on_raw_data(name):
    loss, start = datasets.classifier(name)
    res = jaxdqn.minimize(loss, start, gtol=1e-6)
    assert res.success and res.nfev <= 300
    with jax.enable_x64(False):
        single = jaxdqn.minimize(*datasets.classifier(name))
    assert single.success
    close(float(single.fun), res.fun, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "aadqn"])
def test_logistic_regression_matches_scikit_learn(method, dtype):
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)

    def loss(p):
        scores = features @ p["w"] + p["b"]
        return jnp.sum(jnp.logaddexp(0, scores) - labels * scores) + 0.5 * jnp.sum(p["w"] ** 2)

    res = jaxdqn.minimize(loss, {"w": jnp.zeros(30), "b": 0.0}, method=method)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, labels)
    assert res.success
    close(res.x["w"], peer.coef_[0], 1e-3 if dtype == "float32" else 1e-8)


def random_convex(x, matrix, centre, x_unit, f_unit):
    z = matrix @ (x / x_unit - centre)
    return f_unit * (jnp.sum(jnp.sqrt(1 + z**2) + 0.1 * z**2) - 1)


def draw(seed, n=4):
    rng = np.random.default_rng(seed)
    return rng.normal(size=n) * 10, np.eye(n) + 0.2 * rng.normal(size=(n, n)), rng.normal(size=n)


@pytest.mark.slow(unless="^bfgs|broyden")
@pytest.mark.parametrize("method", METHODS)
@seeded
@given(st.integers(0, 10**6), st.integers(0, 40), st.integers(1, 80), st.integers(-12, 0))
def test_a_result_tells_the_truth(method, seed, maxiter, maxfev, exponent):
    x0, *args = *draw(seed), 1.0, 1.0
    gtol = 10.0**exponent
    res = jaxdqn.minimize(
        random_convex, x0, tuple(args), method=method, gtol=gtol, maxiter=maxiter, maxfev=maxfev
    )
    value, grad = jax.value_and_grad(random_convex)(res.x, *args)
    close(res.fun, value, 1e-14)
    close(res.jac, grad, 1e-13)
    assert res.success == (abs(res.jac).max() <= gtol)
    assert res.fun <= random_convex(x0, *args) * (1 + 1e-14)
    assert res.nit <= maxiter and res.nfev <= maxfev


@pytest.mark.slow(unless="float32.*bfgs")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("kind", "tolerance"), [("float32", 1e-4), ("float64", 1e-11)])
@seeded
@given(st.integers(0, 10**6), st.integers(-6, 6), st.integers(-10, 10))
def test_units_do_not_change_the_answer(method, kind, tolerance, seed, x_power, f_power):
    x0, matrix, centre = draw(seed)
    x0, *args = (
        np.asarray(value, kind)
        for value in (x0 * 10.0**x_power, matrix, centre, 10.0**x_power, 10.0**f_power)
    )
    res = jaxdqn.minimize(random_convex, x0, tuple(args), method=method)
    assert res.success
    close(res.x / 10.0**x_power, centre, tolerance)


@pytest.mark.parametrize("unit", [1e-120, 1.0, 1e120])
def test_the_learned_diagonal_of_a_separable_function_is_its_inverse_hessian_in_any_units(unit):
    s, y = jnp.array([0.5, 0.01, 30]) * unit, jnp.array([1, 20, 0.01]) / unit
    learned = SecantDiagonal.init(s).update(Pair(s, y), np.True_, np.True_)[0]
    np.testing.assert_allclose(learned.ratio, s / y, rtol=1e-14)


@pytest.mark.slow(unless="^bfgs")
@pytest.mark.parametrize("method", ["bfgs", "broyden", "diagonal-lbfgs"])
def test_no_false_success_on_ill_conditioned_float32_fits(method):
    rng, count = np.random.default_rng(0), 200
    left, right = (np.linalg.qr(rng.normal(size=(count, rows, 6)))[0] for rows in (40, 6))
    spectrum = np.logspace(0, -rng.uniform(0, 2.5, count), 6).T
    design = (left * spectrum[:, None] @ right * 10 ** rng.uniform(-2, 2, (count, 1, 6))).astype("float32")
    target = (left @ rng.normal(size=(count, 6, 1)) + 0.01 * rng.normal(size=(count, 40, 1)))[..., 0].astype(
        "float32"
    )
    res = jaxdqn.minimize_batch(
        lambda x, a, b: jnp.sum((a @ x - b) ** 2),
        np.zeros((count, 6), "float32"),
        (design, target),
        method=method,
        lanes=1,
    )
    design, target = design.astype(float), target.astype(float)
    least = np.array([np.linalg.lstsq(a, b)[1][0] for a, b in zip(design, target, strict=True)])
    reached = np.sum((np.einsum("kij,kj->ki", design, res.x) - target) ** 2, axis=1)
    assert res.success.mean() > 0.97
    assert (reached - least)[np.asarray(res.success)].max() < 1e-5
