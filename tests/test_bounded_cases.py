"""Bounded objectives that break minimisers. Every evaluation is watched, and none may leave the box."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.scipy.special import entr, xlogy
from support import rosenbrock, watched

import jaxdqn
from jaxdqn import Status

pytestmark = pytest.mark.slow(unless="^bfgs-float32|diagonal_lbfgs")

INF, RNG = np.inf, np.random.default_rng(16)
INCOME = RNG.uniform(1e5, 1.2e5, 200).astype("float32")
PRICE = (3 * INCOME + 1000 + 100 * RNG.normal(size=200)).astype("float32")
SLOPE, INTERCEPT = np.linalg.lstsq(np.c_[INCOME, np.ones(200)], PRICE.astype(float))[0]
HELD_SLOPE = INCOME.astype(float) @ (PRICE - 300.0) / (INCOME.astype(float) @ INCOME)
ROOTS = np.float32([[2, 1], [1, 3]])

OBJECTIVES = {
    "square": lambda x: jnp.sum((x - 1) ** 2),
    "rosenbrock": rosenbrock,
    "linear": lambda x: x[0] - 2 * x[1],
    "concave": lambda x: -jnp.sum(x**2),
    "cosine": lambda x: -jnp.sum(jnp.cos(x)),
    "coupled": lambda x: (x[0] + x[1] - 1) ** 2 + 0.1 * (x[0] - x[1] + 1) ** 2,
    "product": lambda x: (x[0] * x[1] - 1) ** 2,
    "sum": lambda x: (x[0] + x[1] - 1) ** 2,
    "regression": lambda x: jnp.mean((INCOME * x[0] + x[1] - PRICE) ** 2),
    "x log x": lambda x: jnp.sum(x * jnp.log(x)) + 8 * x[1],
    "xlogy": lambda x: jnp.sum(xlogy(x, x) + xlogy(1 - x, 1 - x)) + 3 * x[0] - 5 * x[1],
    "entr": lambda x: -jnp.sum(entr(x)),
    "root": lambda x: jnp.sqrt(x[0]) + (x[1] - 1) ** 2,
    "minus root": lambda x: jnp.sum(x - jnp.sqrt(x)),
    "power": lambda x: x[0] * jnp.sqrt(x[0]) + x[0] + (x[1] - 1) ** 2,
    "coupled roots": lambda x: jnp.sum((ROOTS @ jnp.sqrt(x) - np.float32([3, -1])) ** 2),
    "released root": lambda x: (1 - x[1]) * jnp.sqrt(x[0]) + x[0] + (x[1] - 2) ** 2,
    "circle": lambda x: jnp.sqrt(1 - x[0] ** 2) - jnp.sqrt(1 - x[1] ** 2) + x[1],
    "barrier": lambda x: jnp.sum(100 * x - jnp.log(x)),
}
# name: (objective, start, lower, upper, solution)
STRICT = {
    "inside": ("square", 0, -5, 5, 1),
    "no bound at all": ("rosenbrock", (-1.2, 1), -INF, INF, 1),
    "one at a bound": ("rosenbrock", (-1.2, 1), -2, (0.7, 2), (0.7, 0.49)),
    "start outside": ("square", (-9, INF), (0.1, 2.3), 7, (1, 2.3)),
    "start at the solution": ("square", 0.3, -1, 0.3, 0.3),
    "one fixed": ("rosenbrock", 0, (0.3, -INF), (0.3, INF), (0.3, 0.09)),
    "all fixed": ("square", 0, (2, -3), (2, -3), (2, -3)),
    "tiny box": ("square", 0, 0, 1e-9, 1e-9),
    "huge box": ("square", 0, -1e30, 1e30, 1),
    "a far vertex": ("linear", 0, -1e6, 3e8, (-1e6, 3e8)),
    "concave": ("concave", 0.1, -1, 3, 3),
    "a maximum at a corner": ("concave", 0, (0, -2), (1, 0), (1, -2)),
    "a maximum but for rounding": ("cosine", np.pi, 1, np.pi, 1),
    "no multiplier": ("coupled", 3, 0, INF, (0, 1)),
    "valley from a bound": ("regression", 0, 0, INF, (SLOPE, INTERCEPT)),
    "valley into a bound": ("regression", 0, -INF, (INF, 300), (HELD_SLOPE, 300)),
    "x log x": ("x log x", 3, 0, INF, np.exp([-1, -9])),
    "x log x from 0": ("x log x", 0, 0, INF, np.exp([-1, -9])),
    "entropy from both bounds": ("xlogy", (1, 0), 0, 1, 1 / (1 + np.exp([3, -5]))),
    "an infinite slope inward": ("entr", -1, 0, 5, np.exp(-1)),
    "an infinite slope outward": ("root", 2, 0, INF, (0, 1)),
    "the same at the start": ("root", 0, 0, INF, (0, 1)),
    "a root from 0": ("minus root", 0, 0, INF, 0.25),
    "a root from afar": ("minus root", 900, 0, INF, 0.25),
    "a NaN slope at the minimum": ("power", 2, 0, INF, (0, 1)),
    "coupled roots": ("coupled roots", 1, 0, INF, (1, 0)),
    "an infinite slope that turns": ("released root", 0, (0, -INF), INF, (4 / 9, 7 / 3)),
    "infinite slopes away from 0": ("circle", (0.5, 1), -1, 1, (1, -(0.5**0.5))),
    "an infinite value": ("barrier", 0, 0, INF, 0.01),
}
OTHERS = {
    "a saddle at a corner": ("product", 0, 0, INF, None),
    "flat into the box": ("sum", (0, 1), 0, INF, None),
    "unbounded": ("linear", 0, (0, 0), INF, None),
    "NaN inside": ("x log x", -3, -5, INF, None),
}
CASES = {**STRICT, **OTHERS}
SEEN = []


@jax.jit
def with_gradient(x, index):
    values, grads = zip(*(jax.value_and_grad(fun)(x) for fun in OBJECTIVES.values()), strict=True)
    return jnp.stack(values)[index], jnp.stack(grads)[index]


def exact(x, index):
    return with_gradient(watched(x, SEEN.append), index)


def opaque(x, index):
    jax.debug.callback(SEEN.append, x)
    return with_gradient(x, index)


def inputs(name, dtype):
    objective, *arrays, _ = CASES[name]
    return np.array(list(OBJECTIVES).index(objective)), *(np.full(2, each, dtype) for each in arrays)


def alone(fun, index, x0, bounds, **options):
    return jaxdqn.minimize(fun, x0, (index,), jac=True, bounds=bounds, **options)


@functools.cache
def whole_batch():
    index, x0, *bounds = map(np.stack, zip(*(inputs(name, "float32") for name in CASES), strict=True))
    return jax.device_get(jaxdqn.minimize_batch(with_gradient, x0, index, jac=True, bounds=bounds, lanes=4))


def through_scipy(index, x0, bounds, jac):
    def fun(x):
        SEEN.append(x)
        value, grad = jax.device_get(with_gradient(x, index))
        return (value, grad) if jac else value

    pairs = list(zip(*bounds, strict=True))
    return scipy.optimize.minimize(fun, x0, jac=jac, bounds=pairs, method=jaxdqn.scipy_method)


SOLVERS = {
    "bfgs-float32": functools.partial(alone, exact),
    "bfgs-float64": functools.partial(alone, exact),
    "broyden-float32": functools.partial(alone, exact, method="broyden"),
    "lbfgs-float32": functools.partial(alone, exact, method="diagonal-lbfgs"),
    "aadqn-float32": functools.partial(alone, exact, method="aadqn"),
    "dqn-float64": functools.partial(alone, exact, method="dqn"),
    "differences-float32": functools.partial(alone, opaque),
    "scipy-float64": functools.partial(through_scipy, jac=True),
    "no jac-float64": functools.partial(through_scipy, jac=None),
    "batch-float32": None,
}


def solve(solver, name, **options):
    dtype = solver.partition("-")[2]
    index, x0, lower, upper = inputs(name, dtype)
    SEEN.clear()
    with jax.enable_x64(dtype == "float64"):
        if SOLVERS[solver] is None:
            res = jax.tree.map(lambda leaf: leaf[list(CASES).index(name)], whole_batch())
        else:
            res = SOLVERS[solver](index, x0, (lower, upper), **options)
            jax.block_until_ready(res.x)
            assert len(SEEN) >= res.nfev or "scipy" in solver
            assert len(SEEN) == res.nfev or "differences" not in solver
    assert all(((lower <= x) & (x <= upper)).all() for x in [*SEEN, np.asarray(res.x)])
    on_bound = (res.x == lower) | (res.x == upper)
    assert (np.select([res.active < 0, res.active > 0], [lower, upper], res.x) == res.x).all()
    assert (on_bound == (res.active != 0)).all()
    return res


def assert_solved(res, name, tolerance):
    _, _, lower, upper, solution = (np.full(2, each) for each in CASES[name])
    assert res.success, res
    tolerance = 1e-2 if "valley" in name else tolerance
    np.testing.assert_allclose(res.x, solution, tolerance, tolerance * (name == "no multiplier"))
    if name != "no multiplier":
        assert ((res.active != 0) == ((solution == lower) | (solution == upper))).all()


@pytest.mark.parametrize("name", STRICT)
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_default_test_finds_the_minimum(solver, name):
    res = solve(solver, name)
    assert_solved(res, name, 1e-3 if "no jac" in solver else 1e-5 if "32" in solver else 1e-11)
    assert res.isolated


@pytest.mark.parametrize("solver", SOLVERS)
def test_flat_ends_and_failures_say_what_they_are(solver):
    for name in ("a saddle at a corner", "flat into the box"):
        res = solve(solver, name)
        assert res.success and not res.isolated and res.fun < 1e-12
    assert not solve(solver, "unbounded").success
    assert solve(solver, "NaN inside").status == Status.NONFINITE_START_VALUE


NEED_THE_CHECK = (
    "a maximum at a corner",
    "a maximum but for rounding",
    *(n for n in STRICT if "valley" in n),
)


@pytest.mark.parametrize("solver", ["bfgs-float64", "dqn-float64"])
def test_gtol_is_on_the_projected_gradient(solver):
    for name in STRICT.keys() - NEED_THE_CHECK:
        res = solve(solver, name, gtol=1e-8, maxiter=10**5 if "dqn" in solver else 300)
        assert_solved(res, name, 1e-6)
        assert (abs(res.jac[res.active == 0]) <= 1e-8).all() and res.isolated is None
        assert (np.where(res.active != 0, res.active * res.jac, 0) <= 1e-8).all()


@pytest.mark.parametrize("solver", ["differences-float32", "bfgs-float32"])
@pytest.mark.parametrize("name", ["one at a bound", "x log x from 0"])
def test_every_budget_is_kept(solver, name):
    for budget in range(1, int(solve(solver, name).nfev)):
        res = solve(solver, name, maxfev=budget)
        assert res.nfev <= budget and not res.success
        np.testing.assert_allclose(res.fun, OBJECTIVES[CASES[name][0]](res.x), 1e-5, 1e-7)


@jax.custom_jvp
def loss(x, index):
    return exact(x, index)[0]


loss.defjvps(lambda dx, _, x, index: with_gradient(x, index)[1] @ dx, None)


@functools.partial(jax.jit, static_argnums=0)
def train(name, index, x0, *bounds):
    optimiser = getattr(jaxdqn.transforms, name)(bounds=bounds)

    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state, index=index)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss, index=index)
        x = optax.apply_updates(x, updates)
        return (x, state), x

    return jax.lax.scan(step, (x0, optimiser.init(x0)), length=100)[1]


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("optimiser", ["aadqn", "broyden", "diagonal_lbfgs"])
def test_the_full_batch_optimisers(optimiser):
    slow = ["no bound at all", "one at a bound"] * (optimiser == "aadqn")
    for name in sorted(STRICT.keys() - {*NEED_THE_CHECK, *slow}):
        index, x0, lower, upper = inputs(name, "float32")
        SEEN.clear()
        path = np.asarray(train(optimiser, index, x0.clip(lower, upper), lower, upper))
        assert all(((lower <= x) & (x <= upper)).all() for x in [path, *SEEN]), name
        np.testing.assert_allclose(path[-1], np.full(2, CASES[name][4]), 1e-3, 1e-6, err_msg=name)
