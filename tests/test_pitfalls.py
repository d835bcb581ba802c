"""Objectives that break minimisers, against every method and front end, in both types.

All share one compiled function of two variables, which picks its case from an argument.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import METHODS, close, rosenbrock

import jaxdqn
from jaxdqn import Status

pytestmark = pytest.mark.slow(unless="^bfgs-float32")


@jax.custom_jvp
def nan_slope_beyond(x):
    return x


nan_slope_beyond.defjvp(lambda x, dx: (x[0], jnp.where(x[0] > 1.2, jnp.nan, 1) * dx[0]))


@jax.custom_jvp
def wrong_slope(x):
    return x


wrong_slope.defjvp(lambda x, dx: (x[0], -dx[0]))

DESIGN = np.random.default_rng(0).normal(size=(30, 2)).astype("float32")
OBSERVED = DESIGN @ np.float32([70.1, -30.3]) + np.sin(np.arange(30, dtype="float32"))

RNG = np.random.default_rng(16)
INCOME = RNG.uniform(1e5, 1.2e5, 200).astype("float32")
PRICE = (3 * INCOME + 1000 + 100 * RNG.normal(size=200)).astype("float32")
PRESSURE, TIME = np.linspace(80, 760, 14, dtype="float32"), np.linspace(0, 5, 30, dtype="float32")
SIGNED = np.float32([-2, -1, 1, 2])


def saturation(b):
    return b[0] * (1 - jnp.exp(-b[1] * PRESSURE))


def decays(rates):
    return jnp.exp(-rates[0] * TIME) + jnp.exp(-rates[1] * TIME)


def separable(x, tied=0):
    """A logistic loss. Tied points of both classes keep it above 0."""
    ties = jnp.logaddexp(0, x[1]) + jnp.logaddexp(0, -x[1])
    return jnp.sum(jnp.logaddexp(0, -np.sign(SIGNED) * (SIGNED * x[0] + x[1]))) + tied * ties


# name: (objective, start, solution)
SOLVABLE = {
    "trial leaves the domain": (lambda x: jnp.sum(100 * x - jnp.log(x)), 0.5, 0.01),
    "NaN gradient": (lambda x: jnp.sum((nan_slope_beyond(x) - 1) ** 2), 0.4, 1),
    "huge scale": (lambda x: 1e7 * jnp.sum((x - 1) ** 2), 0, 1),
    "tiny scale": (lambda x: 1e-10 * jnp.sum((x - 1) ** 2), 0, 1),
    "terrible start": (lambda x: jnp.sum(jnp.exp(x**2)), (7, 5), 0),
    "large units": (lambda x: jnp.sum((x / 1e5 - 2) ** 2), 0, 2e5),
    "small units": (lambda x: jnp.sum((x * 1e7 - 2) ** 2), 0, 2e-7),
    "mixed units": (lambda x: (x[0] / 1e2 - 3) ** 2 + (x[1] * 10 - 3) ** 2, 0, (300, 0.3)),
    "tiny start": (lambda x: jnp.sum((x - 1) ** 2), 1e-20, 1),
    "huge start": (lambda x: jnp.sum((x - 1) ** 2), (1e12, 3e11), 1),
    "start at the minimum": (lambda x: jnp.sum(x**2), 0, 0),
    "start at a maximum": (lambda x: jnp.sum((x**2 - 1) ** 2), 0, 1),
    "zero at the start": (lambda x: jnp.sum(x**2) - 2, 1, 0),
    "one entry ends at zero": (lambda x: (x[0] - 0.3) ** 2 + 3 * x[1] ** 2 + x[1] ** 4, (2, 1), (0.3, 0)),
    "cancellation in f": (lambda x: jnp.sum(jnp.exp(x - 0.3) - (0.7 + x)), (1, 2), 0.3),
}
OTHERS = {
    "offset": (lambda x: 1e4 + rosenbrock(x), (-1.2, 1)),
    "rosenbrock": (rosenbrock, (-1.2, 1)),
    "quartic": (lambda x: jnp.sum((x - 0.1) ** 4), 1),
    "fit": (lambda x: jnp.sum((DESIGN @ x - OBSERVED) ** 2), 0),
    "NaN": (lambda x: jnp.sum(x) * jnp.nan, 1),
    "infinite": (lambda x: jnp.sum(x) + jnp.inf, 1),
    "NaN in x0": (lambda x: x[0] ** 2, (1, np.nan)),
    "NaN slope at x0": (lambda x: jnp.sum(nan_slope_beyond(x) ** 2), 2),
    "linear": (jnp.sum, 1),
    "concave": (lambda x: -jnp.sum(x**2), 1),
    "logarithm": (lambda x: -jnp.sum(jnp.log(x)), 1),
    "inflection": (lambda x: jnp.sum(x**3), 1),
    "edge of the domain": (lambda x: jnp.sum(jnp.where(x >= 1, x, jnp.nan)), 2),
    "wrong gradient": (lambda x: jnp.sum((wrong_slope(x) - 3) ** 2), 1),
    "kink": (lambda x: jnp.sum(abs(x)), 1.1),
    "ridge": (lambda x: 100 * abs(x[0] - 1.3 * x[1]) + (x[0] + x[1] - 2) ** 2, (7, 3)),
}
OTHERS |= {
    "narrow valley": (lambda x: jnp.mean((INCOME * x[0] + x[1] - PRICE) ** 2), 0),
    "very different sizes": (
        lambda x: jnp.sum((saturation(x) - saturation((240, 5.5e-4))) ** 2),
        (500, 1e-4),
    ),
    "symmetric start": (lambda x: jnp.sum((decays(x) - decays((0.5, 3))) ** 2), 1),
    "kink away from 0": (lambda x: jnp.sum(abs(x - 0.3)), (1, 2)),
    "slightly wrong gradient": (lambda x: 1 + jnp.sum((x - 1) ** 2 + 0.1 * (x - wrong_slope(x))), 1.05),
    "flat inflection": (lambda x: (x[0] - 1) ** 3 + (x[0] - 1) ** 4 + (x[1] - 2) ** 2, (1, 2)),
}
# name: (objective, start, the most that f may be at the end)
FLAT = {
    "saddle": (lambda x: (x[0] * x[1] + 1) ** 2, 0, 1e-12),
    "saddle in other units": (lambda x: 1e-6 * (x[0] * x[1] / 1e9 + 1) ** 2, 0, 1e-18),
    "redundant": (lambda x: (x[0] + 3 * x[1] - 1) ** 2 + 1, (2, 5), 1),
    "flat quartic": (lambda x: jnp.sum((x - 1) ** 4), (0.3, 0), 1e-20),
    "separable": (separable, 0, 1e-20),
    "separable but for ties": (lambda x: separable(x, tied=1), (0, 1), 2 * np.log(2) + 1e-6),
    "underflow": (lambda x: -jnp.exp(-jnp.sum((x - 1e4) ** 2)), 0, 0),
}
CASES = {**SOLVABLE, **OTHERS, **FLAT}


FOR_GTOL = ("saddle", "fit", "quartic")
FOR_OPTAX = (*SOLVABLE, "linear", "concave", "wrong gradient", "kink")


@functools.cache
def objective(names):
    """Return f and its gradient by a case's index. Computing every case compiles sooner than a switch."""

    @jax.jit
    def with_gradient(x, index):
        values, grads = zip(*(jax.value_and_grad(CASES[name][0])(x) for name in names), strict=True)
        return jnp.stack(values)[index], jnp.stack(grads)[index]

    return with_gradient


@functools.cache
def with_a_callback(names):
    @jax.jit
    def with_gradient(x, index):
        jax.debug.callback(lambda: None)
        return objective(names)(x, index)

    return with_gradient


def start_of(name):
    return jnp.zeros(2) + jnp.asarray(CASES[name][1], float)


def cases_for(options):
    return FOR_GTOL if "gtol" in options else tuple(CASES)


def solve_alone(method, name, fun=objective, **options):
    names = cases_for(options)
    index = np.array(names.index(name), "int32")
    return jaxdqn.minimize(fun(names), start_of(name), (index,), jac=True, method=method, **options)


@functools.cache
def whole_batch(x64, **options):
    names = cases_for(options)
    x0, index = np.stack(list(map(start_of, names))), np.arange(len(names))
    lanes = min(4, len(names) - 1)
    return jax.device_get(
        jaxdqn.minimize_batch(objective(names), x0, index, jac=True, lanes=lanes, **options)
    )


def solve_in_batch(name, **options):
    """Every other case runs beside it, so this also shows that bad lanes harm no other."""
    results = whole_batch(jax.config.jax_enable_x64, **options)
    return jax.tree.map(lambda leaf: leaf[cases_for(options).index(name)], results)


@pytest.fixture(scope="module", params=[*METHODS, "batch", "differences"])
def solver(request):
    if request.param == "differences":
        return functools.partial(solve_alone, "auto", fun=with_a_callback)
    return solve_in_batch if request.param == "batch" else functools.partial(solve_alone, request.param)


@pytest.fixture
def solve(solver, dtype):
    return solver


def assert_consistent(res, name):
    fun, x0 = CASES[name][0], start_of(name)
    assert np.isfinite(res.x).all()
    np.testing.assert_allclose(res.fun, fun(res.x), rtol=1e-5, atol=1e-6)
    assert res.fun <= fun(x0) + 1e-6 * abs(fun(x0))


@pytest.mark.parametrize("name", SOLVABLE)
def test_default_tolerances_find_the_minimum(solve, name, dtype):
    res, solution = solve(name), np.asarray(SOLVABLE[name][2], float)
    assert res.success and res.isolated and "pinned" not in res.message, res
    unit = np.where(solution == 0, 1, solution)
    close(res.x / unit, solution / unit + np.zeros(2), 1e-5 if dtype == "float32" else 1e-12)
    assert res.x.dtype == dtype
    assert_consistent(res, name)


@jax.custom_jvp
def loss(x, index):
    return objective(FOR_OPTAX)(x, index)[0]


loss.defjvps(lambda dx, _, x, index: objective(FOR_OPTAX)(x, index)[1] @ dx, None)


@functools.partial(jax.jit, static_argnums=0)
def train(name, x0, index):
    optimiser = getattr(jaxdqn.transforms, name)()

    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state, index=index)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss, index=index)
        return (optax.apply_updates(x, updates), state), None

    return jax.lax.scan(step, (x0, optimiser.init(x0)), length=300)[0][0]


@pytest.mark.parametrize("optimiser", ["aadqn", "broyden", "diagonal_lbfgs"])
def test_the_full_batch_optimisers(optimiser, dtype):
    for name in SOLVABLE.keys() - {"start at a maximum"}:  # an update has no check, so it stays there
        solution = np.asarray(SOLVABLE[name][2], float) + np.zeros(2)
        unit = np.where(solution == 0, 1, solution)
        np.testing.assert_allclose(
            train(optimiser, start_of(name), FOR_OPTAX.index(name)) / unit,
            solution / unit,
            atol=1e-4,
            err_msg=name,
        )
    for name in ("linear", "concave", "wrong gradient", "kink"):
        fun, x0 = CASES[name][0], start_of(name)
        x = train(optimiser, x0, FOR_OPTAX.index(name))
        assert np.isfinite(x).all() and fun(x) <= fun(x0)


def test_start_at_the_minimum_takes_no_iteration(solve):
    res = solve("start at the minimum")
    assert res.success and res.nit == 0 and res.fun == 0


def test_large_offset(solve, request):
    res = solve("offset")
    assert res.nfev < 150 or request.node.callspec.params["solver"] in ("aadqn", "dqn", "supermemory")
    assert res.success and res.isolated
    close(res.x, [1, 1], 1e-4)


def test_narrow_valley(solve):
    res, design = solve("narrow valley"), np.c_[INCOME, np.ones(200)]
    best, (squares,), *_ = np.linalg.lstsq(design, PRICE.astype(float))
    errors = np.sqrt(squares / 198 * np.diag(np.linalg.inv(design.T @ design)))
    assert res.success and res.isolated and best[1] > 5 * errors[1]
    assert (abs(res.x - best) < 0.1 * errors).all()


@pytest.mark.parametrize(
    ("name", "solution"),
    [("very different sizes", (5.5e-4, 240)), ("symmetric start", (0.5, 3)), ("flat inflection", (0.25, 2))],
)
def test_the_check_leads_on_to_the_minimum(solve, name, solution):
    res = solve(name)
    assert res.success and res.isolated
    np.testing.assert_allclose(np.sort(res.x), solution, rtol=1e-3)


@pytest.mark.parametrize("name", FLAT)
def test_a_flat_minimum_is_a_success_that_says_so(solve, name):
    res = solve(name)
    assert res.success and not res.isolated and res.fun <= FLAT[name][2], res
    for words in ("not pinned down", "redundant", "underflow", "log", "another start", "no finite minimum"):
        assert words in res.message and words in repr(res)
    assert_consistent(res, name)


def test_float64_is_advised_in_float32_only(solve, dtype):
    res = solve("kink away from 0")
    assert not res.success and not res.isolated
    assert ("float64" in res.message) == (dtype == "float32" and res.status == Status.PRECISION)


def test_explicit_tolerances_pay_for_no_check(solve):
    res = solve("saddle", gtol=1e-12)
    assert (res.success, res.isolated, res.nfev, res.nhev) == (True, None, 1, 0)


def test_unreachable_tolerance_stops_promptly_and_names_precision(solve, dtype):
    res = solve("fit", gtol=1e-12 if dtype == "float32" else 1e-30)
    close(res.x, np.linalg.lstsq(DESIGN, OBSERVED)[0], 1e-5)
    assert res.status == Status.PRECISION and res.nfev < 600
    assert "precision" in res.message and ("x64" in res.message) == (dtype == "float32")


def test_tolerance_is_honoured(solve):
    res = solve("quartic", gtol=1e-12)
    assert res.success and abs(res.jac).max() <= 1e-12
    close(res.x, [0.1, 0.1], 1e-4)


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("NaN", Status.NONFINITE_START_VALUE),
        ("infinite", Status.NONFINITE_START_VALUE),
        ("NaN in x0", Status.NONFINITE_START),
        ("NaN slope at x0", Status.NONFINITE_START_GRADIENT),
    ],
)
def test_bad_start_fails_at_once(solve, name, status, capfd):
    res = solve(name)
    assert (res.status, res.nit, res.nfev) == (status, 0, 1)
    np.testing.assert_array_equal(res.x, start_of(name))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["linear", "concave", "logarithm", "inflection"])
def test_no_minimum_is_no_success(solve, name):
    res = solve(name)
    assert res.status in (Status.UNBOUNDED, Status.MAXITER), res
    assert_consistent(res, name)


def test_minimum_on_the_edge_of_the_domain(solve):
    res = solve("edge of the domain")
    assert res.status == Status.NONFINITE
    close(res.x, [1, 1], 1e-3)


def test_wrong_gradient(solve):
    res = solve("wrong gradient")
    assert res.status == Status.NO_DESCENT and "jac" in res.message
    assert_consistent(res, "wrong gradient")


def test_a_slightly_wrong_gradient_does_not_pass_for_noise(solve):
    assert solve("slightly wrong gradient").status in (Status.NO_DESCENT, Status.MAXITER)


def test_kink(solve):
    res = solve("kink")
    close(res.x, [0, 0], 1e-5)
    assert res.nfev < 5000


def test_a_ridge_is_not_mistaken_for_a_minimum(solve):
    res = solve("ridge")
    assert not res.success or res.fun < 1e-4
    assert_consistent(res, "ridge")


@pytest.mark.parametrize("budget", [0, 1, 3])
def test_maxiter(solve, budget):
    res = solve("rosenbrock", maxiter=budget)
    assert (res.status, res.nit) == (Status.MAXITER, budget)
    assert_consistent(res, "rosenbrock")


@pytest.mark.parametrize("budget", [1, 2, 5, 17])
def test_maxfev(solve, budget):
    res = solve("rosenbrock", maxfev=budget)
    assert (res.status, res.nfev) == (Status.MAXFEV, budget)
    assert_consistent(res, "rosenbrock")
