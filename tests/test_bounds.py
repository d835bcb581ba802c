"""Bounded solves against SciPy's least-squares solvers and the KKT conditions, and with the other options."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize as so
from support import bowl, close, compilations, rosenbrock, watched

from jaxdqn import minimize, minimize_batch, pad, transforms


def squares(x, design, target):
    return jnp.sum((design @ x - target) ** 2)


def fit_data(seed, n, rows):
    """The columns are correlated, and have sizes from 0.1 to 10."""
    rng = np.random.default_rng(seed)
    design = (rng.normal(size=(rows, n)) + rng.normal(size=(rows, 1))) * 10 ** rng.uniform(-1, 1, n)
    return design, design @ rng.normal(0.5, size=n) + rng.normal(size=rows), rng


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "method", "dtype", "tolerance"),
    [
        (30, "auto", "float64", 1e-10),
        (250, "diagonal-lbfgs", "float32", 2e-3),
        (250, "broyden", "float32", 2e-3),
    ],
)
def test_against_nnls_and_lsq_linear(n, method, dtype, tolerance):
    for seed in range(4):
        design, target, rng = fit_data(seed, n, 3 * n)
        lower, upper = rng.choice([-np.inf, -0.5, 0], n), rng.choice([np.inf, 0.25], n)
        exact = design @ np.maximum(rng.normal(size=n), 0)  # no bound then has a multiplier
        for bounds, observed, expected in [
            ((np.zeros(n), np.full(n, np.inf)), target, so.nnls(design, target)[0]),
            ((np.zeros(n), np.full(n, np.inf)), exact, so.nnls(design, exact)[0]),
            ((lower, upper), target, so.lsq_linear(design, target, (lower, upper), "bvls", 1e-14).x),
        ]:
            with jax.enable_x64(dtype == "float64"):
                res = minimize(squares, np.zeros(n), (design, observed), bounds=bounds, method=method)
            assert res.success and "pinned" not in res.message and res.isolated == (None if n > 100 else True)
            close(np.asarray(res.x), expected, tolerance)
            if observed is target:
                sides = np.select([abs(expected - side) < 1e-12 for side in bounds], [-1, 1])
                np.testing.assert_array_equal(res.active, sides)


@pytest.mark.slow
def test_variables_do_not_zigzag_on_and_off_their_bounds_in_a_narrow_valley():
    rng = np.random.default_rng(0)
    for _ in range(30):
        left, right = (np.linalg.qr(rng.normal(size=(rows, 30)))[0] for rows in (90, 30))
        design = left * np.logspace(1, -3, 30) @ right
        target = design @ np.maximum(rng.normal(size=30), 0) + 0.1 * rng.normal(size=90)
        res = minimize(squares, np.ones(30), (design, target), bounds=(np.zeros(30), np.full(30, np.inf)))
        assert res.isolated and res.nfev < 1000
        close(res.x, so.nnls(design, target, maxiter=10**4)[0], 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_no_false_success_on_hundreds_of_raw_features():
    """Rounding the slopes decides the sign of the intercept's gradient, at its bound."""
    rng, columns = np.random.default_rng(0), 150
    design = np.c_[rng.uniform(1e4, 1e5, (2000, columns)), np.ones(2000)].astype("float32").astype(float)
    errors = 100 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    for intercept in (1000, -1000):
        truth = np.r_[np.resize([3, 1, 0], columns), intercept]
        target = (design @ truth + 100 * rng.normal(size=2000)).astype("float32").astype(float)
        res = minimize(squares, np.zeros(columns + 1), (design, target), bounds=(0, None))
        assert res.success and (abs(res.x - so.nnls(design, target)[0]) < 0.1 * errors).all()


@pytest.mark.slow
def test_a_large_entropy_by_differences_stays_in_the_box():
    seen, costs = [], np.linspace(-2, 6, 120)

    def fun(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(x * jnp.log(x) + costs * x)

    res = minimize(fun, np.zeros(120), bounds=(0, 1))
    assert res.success and res.nfev == len(seen) and np.min(seen) >= 0 and np.max(seen) <= 1
    np.testing.assert_allclose(res.x, np.minimum(np.exp(-1 - costs), 1), 1e-6)
    np.testing.assert_array_equal(res.active, costs < -1)


def wavy(x, design, target):
    """It is not convex, and has many local minima."""
    return jnp.sum(jnp.log1p((design @ x - target) ** 2)) + jnp.sum(jnp.cos(3 * x))


@pytest.mark.slow(unless="^bfgs-float32")
@pytest.mark.parametrize(
    ("method", "dtype", "gtol"),
    [
        ("bfgs", "float32", None),
        ("diagonal-lbfgs", "float64", 1e-8),
        ("aadqn", "float64", 1e-6),
        ("broyden", "float64", 1e-8),
    ],
)
def test_the_kkt_conditions_on_seeded_problems(method, dtype, gtol):
    rng, shape = np.random.default_rng(1), (300, 6)
    design, target = rng.normal(size=(300, 9, 6)), rng.normal(size=(300, 9))
    lower = rng.normal(size=shape).astype(dtype)
    upper = (lower + rng.choice([0, 1e-3, 0.3, 2, np.inf], shape)).astype(dtype)
    lower[rng.random(shape) < 0.2] = -np.inf
    with jax.enable_x64(dtype == "float64"):
        options = {"bounds": (lower, upper), "method": method, "gtol": gtol, "lanes": 1}
        res = jax.device_get(minimize_batch(wavy, 3 * rng.normal(size=shape), (design, target), **options))
    x = res.x.astype(float)
    grad, hessian = jax.jit(jax.vmap(lambda *a: (jax.grad(wavy)(*a), jax.hessian(wavy)(*a))))(
        x, design, target
    )
    assert res.success.all() and (lower <= x).all() and (x <= upper).all()
    assert ((res.active < 0) <= (x == lower)).all() and ((res.active > 0) <= (x == upper)).all()
    assert ((res.active == 0) == ((lower < x) & (x < upper))).all()
    assert np.where(res.active == 0, abs(grad), res.active * grad).max() <= (gtol or 1e-4)
    if gtol is None:
        assert res.isolated.all()
        for matrix, free in zip(np.asarray(hessian), res.active == 0, strict=True):
            assert (np.linalg.eigvalsh(matrix[free][:, free]) > 0).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_an_isolated_success_is_within_rounding_of_the_minimum():
    """Fits in random units, whose condition numbers pass 1/ε, and whose multipliers may be 0."""
    rng, shape, eps = np.random.default_rng(0), (600, 5), np.finfo("float32").eps
    left, right = (np.linalg.qr(rng.normal(size=(600, rows, 5)))[0] for rows in (20, 5))
    condition = 10 ** rng.uniform(0, 9, 600)
    design = left * (condition[:, None] ** -np.linspace(0, 0.5, 5))[:, None] @ right
    side, centre, units = (
        rng.choice([-1, 0, 0, 1], shape),
        rng.normal(size=shape),
        2.0 ** rng.integers(-16, 16, shape),
    )
    multiplier = -side * 10 ** rng.uniform(-4, 1, shape) * (rng.random(shape) < 0.8)
    design, centre, multiplier = (each.astype("float32") for each in (design, centre, multiplier))
    bounds = [units * (centre + sign * (side != sign) * 10 ** rng.uniform(-3, 2, shape)) for sign in (-1, 1)]

    def fun(x, units, design, centre, multiplier):
        return squares(x / units, design, design @ centre) + multiplier @ (x / units - centre)

    res = minimize_batch(fun, np.zeros(shape), (units, design, centre, multiplier), bounds=bounds, lanes=1)
    error, isolated = np.asarray(res.x) / units - centre, np.asarray(res.isolated)
    excess = np.sum(np.einsum("kij,kj->ki", design, error) ** 2, axis=1) + np.sum(multiplier * error, axis=1)
    assert (excess <= 100 * eps**2 * np.sum(centre**2, axis=1))[isolated].all()
    assert isolated[condition * eps < 1e-3].all() and res.success[condition * eps < 0.1].all()


def projection(centre, lower, upper, fun=None, **options):
    """The first variable is held below and the last above, so the second ends at centre − lower/2."""

    def coupled(x, centre):
        return (x[0] + 9) ** 2 + (x[1] + x[0] / 2 - centre) ** 2 + (x[2] - 9) ** 2

    bounds = jnp.array([lower, -9, -9]), jnp.array([9, 9, upper])
    res = minimize(
        fun(coupled) if fun else coupled, jnp.zeros(3), (centre,), bounds=bounds, gtol=1e-11, **options
    )
    return jnp.append(res.x, res.fun)


def projection_exactly(centre, lower, upper):
    return jnp.array([lower, centre - lower / 2, upper, (lower + 9) ** 2 + (upper - 9) ** 2])


@pytest.mark.slow(unless="jacrev")
@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_derivatives_respect_the_active_set_and_reach_the_bounds(transform):
    found, exact = (jax.jit(transform(lambda t, f=f: f(*t))) for f in (projection, projection_exactly))
    close(found(jnp.array([1.0, 0.5, 2])), exact(jnp.array([1.0, 0.5, 2])), 1e-9)


@pytest.mark.slow
def test_derivatives_by_differences_stay_in_the_box():
    seen = []

    def on_the_host(_):
        def both(x, centre):
            seen.append(np.array(x))
            terms = np.array([x[0] + 9, x[1] + x[0] / 2 - centre, x[2] - 9])
            return terms @ terms, 2 * terms + np.array([terms[1], 0, 0])

        return lambda x, centre: jax.pure_callback(both, (x[0], x), x, centre, vmap_method="sequential")

    at = jnp.array([9.24, 0.5, 2])  # the free variable ends near its bound
    found = jax.jacrev(lambda t: projection(*t, fun=on_the_host, jac=True))(at)
    close(found, jax.jacrev(lambda t: projection_exactly(*t))(at), 1e-5)
    assert (np.min(seen, axis=0) >= [0.5, -9, -9]).all() and (np.max(seen, axis=0) <= [9, 9, 2]).all()


@pytest.mark.slow
def test_derivatives_with_an_infinite_slope_at_a_bound_and_many_variables():
    def solution(target):
        def fun(x):
            return jnp.sum((jnp.sqrt(x) - target) ** 2) + 0 * jnp.sum(jnp.sqrt(x)) ** 2

        return minimize(fun, jnp.ones(70), bounds=(0, None), gtol=1e-10).x.sum()

    target = jnp.linspace(-2, 2, 70)
    close(jax.grad(solution)(target), 2 * np.maximum(target, 0), 1e-7)


def test_padding_masks_and_bounds_for_each_problem():
    def fun(x, used):
        return jnp.sum(jnp.where(used, (x - 2) ** 2, 0))

    x0, mask = pad([np.zeros(1), np.zeros(3)], fill=7)
    lower, _ = pad([np.full(1, 3.0), np.array([0, 0, 2.5])], fill=np.nan)
    res = minimize_batch(fun, x0, (mask,), mask=mask, bounds=(lower, np.array([[4], [2.5]])), gtol=1e-9)
    close(res.x, [[3, 7, 7], [2, 2, 2.5]], 1e-9)
    assert res.success.all() and res.active.tolist() == [[-1, 0, 0], [0, 0, -1]]


@pytest.mark.slow
def test_bounds_alone_can_make_a_batch_and_new_ones_compile_nothing():
    def solve(upper):
        return minimize(bowl, np.zeros(2), bounds=(None, upper), gtol=1e-9).x

    uppers = np.array([[0.25, 0.5], [0.5, 0.25], [3, 3]])
    expected = np.minimum(uppers, 1)
    close(jax.vmap(solve)(uppers), expected, 1e-8)
    close(minimize_batch(bowl, np.zeros(2), in_axes=None, bounds=(None, uppers), gtol=1e-9).x, expected, 1e-8)
    solve(uppers[0])
    with compilations() as compiled:
        close(list(map(solve, uppers)), expected, 1e-8)
    assert not compiled


@pytest.mark.slow
def test_resuming_history_and_callbacks():
    seen, costs = [], np.array([0, 6, 9, -9])

    def solve(x0, upper=2.0, **options):
        def fun(x):
            return rosenbrock(x) / 100 + jnp.sum(x * jnp.log(x) + costs * x)

        options = {"gtol": 1e-9, "history": True, "maxiter": 99, "callback": seen.append, **options}
        return minimize(fun, x0, bounds=(0, upper), **options)

    whole = solve(np.zeros(4))
    assert whole.success and (seen[-1].active == whole.active).all() and whole.active.tolist() == [0, 0, 0, 1]
    close(whole.history.grad_norm[whole.nit], abs(whole.jac[:3]).max(), 1e-15)
    assert whole.history.nfev[whole.nit] == whole.nfev
    for spent in (2, 5, 9):
        first = solve(np.zeros(4), maxfev=spent)
        rest = solve(first.x, state=first.state)
        assert first.nfev + rest.nfev == whole.nfev + 1
        close(rest.x, whole.x, 1e-12)
    wider = solve(whole.x, upper=3.0, state=whole.state)
    assert wider.success and wider.x[3] == 3
    assert solve(np.zeros(4), state=whole.state).success


@pytest.mark.slow
def test_a_state_passes_between_solves_with_and_without_bounds():
    def solve(x0, **options):
        return minimize(bowl, x0, gtol=1e-9, **options)

    held = solve(np.zeros(2), bounds=(None, 0.5))
    free = solve(held.x, state=held.state)
    close(free.x, [1, 1], 1e-8)
    close(solve(free.x, state=free.state, bounds=(None, 0.5)).x, [0.5, 0.5], 0)
    assert free.success and held.state.keys() - free.state.keys() == {"clearance"}


@pytest.mark.slow(unless="linesearch")
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    "options", [{}, {"linesearch": None}, {"learning_rate": 0.5, "linesearch": None}], ids=str
)
def test_updated_parameters_stay_inside_though_adding_an_update_rounds(options):
    rng = np.random.default_rng(0)
    lower = {"w": rng.uniform(0, 1e-3, 300).astype("float32"), "b": None}
    optimiser, seen = transforms.diagonal_lbfgs(**options, bounds=(lower, 1e4)), []

    def loss(params):
        return jnp.sum((params["w"] + 1) ** 2) + (params["b"] - 3) ** 2

    def step(carry, _):
        value, grad = jax.value_and_grad(loss)(carry[0])
        search = {} if options else {"value_fn": lambda p: loss({**p, "w": watched(p["w"], seen.append)})}
        updates, state = optimiser.update(grad, carry[1], carry[0], value=value, grad=grad, **search)
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    start = {"w": jnp.asarray(rng.uniform(-9, 99, 300), "float32"), "b": jnp.zeros(())}
    _, path = jax.lax.scan(step, (start, optimiser.init(start)), length=60)
    assert (path["w"] >= lower["w"]).all() and all((w >= lower["w"]).all() for w in seen)
    assert (path["w"][-1] == lower["w"]).all() and abs(path["b"][-1] - 3) < 1e-4
