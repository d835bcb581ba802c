"""`least_squares` against closed forms and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from support import close, load

from jaxdqn import Status, least_squares, minimize
from jaxdqn._jax.squared_map import with_squared_entries

T = np.linspace(0, 4, 30)
CURVE = 3 * np.exp(-0.7 * T) + 0.2 + 0.05 * np.sin(9 * T)
START = np.array([1.0, 1, 0])


def decay(p, y=CURVE, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2] - y


def valley(x):
    return [100 * (x[1] - x[0] ** 2), 1 - x[0]]


def by_scipy(fun, x0, *args, **options):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point", "x_scale": "jac"}
    return scipy.optimize.least_squares(fun, x0, args=args, **tight, **options)


BEST = by_scipy(decay, START, CURVE, np)


def test_a_fit_has_scipys_answer_under_scipys_names(dtype):
    res, tolerance = least_squares(decay, START), 1e-8 if dtype == "float64" else 2e-5
    assert res.success and res.isolated and res.active is None and res.nfev == res.njev <= 9
    close(res.x, BEST.x, tolerance)
    close(res.cost, BEST.cost, tolerance)
    close(res.fun, BEST.fun, tolerance)
    close(res.grad, 0, 10 * tolerance)
    assert "cost: 0.01" in repr(res) and pickle.loads(pickle.dumps(res)).message == res.message
    with pytest.raises(AttributeError, match="jacfwd"):
        _ = res.jac


@pytest.mark.slow(unless="huber")
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_are_scipys(loss):
    y = CURVE + 2.0 * (np.arange(30) % 11 == 5)
    res = least_squares(decay, [2.5, 1, 0], (y,), loss=loss, f_scale=0.1)
    truth = by_scipy(decay, BEST.x, y, np, loss=loss, f_scale=0.1)
    assert res.isolated and res.nfev < 25
    close(res.x, truth.x, 1e-6)
    close(res.cost, truth.cost, 1e-12)
    close(res.fun, decay(res.x, y), 1e-12)


def test_a_narrow_valley_takes_the_second_stage():
    res = least_squares(valley, [-1.2, 1.0])
    assert res.isolated and 20 < res.nfev < 60
    close(res.x, [1, 1], 1e-13)


# name: (residuals, start, the cost at the end, isolated)
DEGENERATE = {
    "a saddle that JᵀJ hides": (lambda x: [x[0] ** 2 - 1, 0.2 * x[0], x[1] - 2], (0, 0), 0.0198, True),
    "a symmetric start": (lambda x: [x[0] + x[1], x[0] * x[1] + 1, 0.0], (1, 1), 0, True),
    "a maximum": (lambda x: [x[0] ** 2 - 1, x[1] ** 2 - 4, 0.0], (0, 0), 0, True),
    "the origin": (lambda x: [jnp.expm1(x[0]), x[0] + jnp.sin(x[1]), 0.0], (1, 0.5), 0, True),
    "large residuals": (lambda x: [x[0] + 1, -4 * x[0] ** 2 + x[0] - 1, x[1] - 1], (1, 0), 1, True),
    "redundant": (lambda x: [x[0] + x[1] - 1, 2 * (x[0] + x[1]) - 7, 1.0], (2, 5), 3, False),
    "one residual": (lambda x: [x[0] * x[1] - 2, 0.0, 0.0], (1, 1), 0, False),
    "a quartic": (lambda x: [(x[0] - 1) ** 2, x[1] - 1, 1.0], (3, 0), 0.5, False),
    "an asymptote": (lambda x: [jnp.exp(-x[0]), x[1] - 1, 1.0], (0, 0), 0.5, False),
}


def any_case(x, index):
    return lax.switch(index, [lambda x, case=case: jnp.array(case[0](x)) for case in DEGENERATE.values()], x)


@pytest.mark.slow(unless="eager-float32")
@pytest.mark.parametrize("dtype", ["float32", "float64"], indirect=True)
@pytest.mark.parametrize("how", ["eager", "vmap"])
def test_isolated_means_a_strict_minimum(how, dtype):
    _, starts, costs, isolated = zip(*DEGENERATE.values(), strict=True)
    starts, indices = np.array(starts, dtype), np.arange(len(starts))

    def solve(start, index):
        res = least_squares(any_case, start, (jnp.asarray(index),))
        return res.cost, res.success, res.isolated, res.nfev, abs(res.x).max()

    found = (
        jax.vmap(solve)(starts, indices) if how == "vmap" else zip(*map(solve, starts, indices), strict=True)
    )
    cost, success, is_isolated, nfev, size = map(np.array, found)
    close(cost, costs, 1e-5)
    assert success.all() and tuple(is_isolated) == isolated
    assert nfev[:5].max() < 70 and size[5] < 10


@pytest.mark.slow
def test_float32_resolves_an_ill_conditioned_jacobian(float32):
    t = np.linspace(1, 2, 40)
    powers, y = np.vander(t, 5).astype("float32"), (np.exp(t) + 1e-2 * np.sin(40 * t)).astype("float32")
    assert np.linalg.cond(powers / np.linalg.norm(powers, axis=0)) ** 2 > 1e8
    truth = np.linalg.lstsq(powers.astype(float), y.astype(float))[0]
    res = least_squares(lambda c: powers @ c - y, np.zeros(5))
    assert res.isolated and np.linalg.norm(powers @ (np.asarray(res.x, float) - truth)) < 0.02 * 1e-2


def test_float32_reaches_the_end_of_a_curved_valley(float32):
    """Near that end, rounding hides the gain of any step that stays in the valley."""
    x = np.linspace(7.5, 12.5, 150)

    def power(b, xp=jnp):
        return b[0] * (b[1] + x) ** (-1 / b[2])

    truth = np.array([-2500, 46.7, 0.93])
    y = power(truth) + 2e-3 * np.sin(999 * x)
    with jax.enable_x64(True):
        best = by_scipy(lambda b: power(b, np) - y, truth)
    stderr = 2e-3 * np.linalg.norm(np.linalg.pinv(best.jac), axis=1)
    for start in ([-2000, 50, 0.8], [-1500, 45, 0.85]):
        res = least_squares(lambda b: power(b) - y, np.array(start, float))
        assert res.success and (abs(res.x - best.x) < 0.1 * stderr).all()


def test_units_and_origins_do_not_change_the_steps():
    def moved(z, units, origin):
        return decay((z - origin) * units)

    plain = least_squares(moved, START, (np.ones(3), np.zeros(3)))
    for units, origin in np.array([[[1e9, 1e-7, 3], [0, 0, 0]], [[1, 1, 1], [100, -40, 700]]]):
        res = least_squares(moved, START / units + origin, (units, origin))
        assert res.isolated and res.nfev == plain.nfev
        close((res.x - origin) * units, BEST.x, 1e-8)


def test_bounds_and_a_mask():
    seen = []

    def fun(p):
        return {"head": decay([p["a"], p["k"], p["c"]])[:9], "tail": decay([p["a"], p["k"], p["c"]])[9:]}

    start, upper = {"a": 1.0, "k": 0.1, "c": 0.25}, {"a": None, "k": 0.6, "c": None}
    mask = {"a": True, "k": True, "c": False}
    res = least_squares(fun, start, bounds=(0, upper), mask=mask, callback=lambda res: seen.append(res))
    shape = np.exp(-0.6 * T)
    assert (
        res.isolated and res.x["k"] == 0.6 and res.x["c"] == 0.25 and res.active == {"a": 0, "k": 1, "c": 0}
    )
    close(res.x["a"], shape @ (CURVE - 0.25) / (shape @ shape), 1e-12)
    assert len(seen) == res.nit and all(0 <= each.x["k"] <= 0.6 for each in seen)
    close(seen[0].cost, 0.5 * sum(np.sum(leaf**2) for leaf in seen[0].fun.values()), 1e-12)


@pytest.mark.slow
def test_random_boxes_end_where_scipy_does():
    rng = np.random.default_rng(0)
    matrices, sides = rng.normal(size=(200, 8, 5)) @ (np.eye(5) + 2), rng.normal(size=(200, 8))
    lower, upper = -rng.uniform(0, 0.5, (200, 5)), rng.uniform(0, 0.5, (200, 5))

    def solve(matrix, side, *bounds):
        return least_squares(lambda x: matrix @ x - side, jnp.zeros(5), bounds=bounds)

    res = jax.vmap(solve)(matrices, sides, lower, upper)
    truth = [
        scipy.optimize.lsq_linear(a, b, box, "bvls", max_iter=99)
        for a, b, *box in zip(matrices, sides, lower, upper, strict=True)
    ]
    assert res.isolated.all() and np.median(res.nfev) < 10
    close(res.x, [each.x for each in truth], 1e-9)
    np.testing.assert_array_equal(res.active, [each.active_mask for each in truth])


@pytest.mark.parametrize("stop", [4, 26])
def test_a_resumed_solve_goes_on_exactly(stop):
    whole = least_squares(valley, [-1.2, 1.0], maxiter=99, history=True)
    first = least_squares(valley, [-1.2, 1.0], maxfev=stop)
    assert first.status == Status.MAXFEV and first.nfev == stop and not first.isolated
    rest = least_squares(
        valley, first.x, state=jax.tree.map(np.asarray, first.state), maxiter=99, history=True
    )
    assert rest.isolated and first.nit + rest.nit == whole.nit
    close(rest.history.fun[: rest.nit], whole.history.fun[first.nit : whole.nit], 1e-9)
    assert (
        whole.history.nfev[whole.nit] == whole.nfev
        and (np.diff(whole.history.fun[: whole.nit + 1]) <= 0).all()
    )
    with pytest.raises(ValueError, match="state comes from method 'levenberg-marquardt'"):
        minimize(lambda x: x @ x, first.x, state=first.state)


def chained_valleys(x):
    return [10 * (x[1:] - x[:-1] ** 2), 1 - x]


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 3000], ids=["matrix", "products"])
def test_a_stored_state_goes_on(size):
    x, state, expected = load(f"least_squares/valleys_{size}")
    res = least_squares(chained_valleys, x, gtol=0.0, maxiter=5, state=state)
    close(res.x, expected, 1e-6)
    assert res.state.keys() == state.keys()


def test_a_long_curve_has_the_fit_of_linear_algebra():
    t = np.linspace(-1, 1, 70_003)  # beyond the cache, and no multiple of the parts that are summed
    y = np.exp(t) + 100 * (t == 1)
    res = least_squares(lambda p: p[0] + p[1] * t + p[2] * t * t - y, np.zeros(3))
    best, (squares,), *_ = np.linalg.lstsq(np.vander(t, 3, True), y)
    assert res.isolated and res.nfev <= 6
    close([*res.x, 2 * res.cost], [*best, squares], 1e-9)


def test_explicit_tolerances():
    res = least_squares(decay, START, gtol=1e-3)
    assert res.success and res.isolated is None and 1e-12 < abs(res.grad).max() <= 1e-3
    assert least_squares(decay, START, gtol=0.0).status == Status.PRECISION
    assert least_squares(decay, START, frtol=1e-2).status == Status.FTOL


def test_failures_have_a_true_status():
    res = least_squares(decay, START, (np.where(T == 0, np.nan, CURVE),))
    assert res.status == Status.NONFINITE_START_VALUE and "args[0] holds 1 NaN" in res.message
    res = least_squares(decay, START, (CURVE,), maxfev=2)
    assert res.status == Status.MAXFEV and res.cost <= 0.5 * np.sum(decay(START) ** 2)


@pytest.mark.slow
def test_a_minimum_on_the_edge_of_the_domain_and_a_wrong_jacobian_fail():
    edge = least_squares(lambda x: jnp.sqrt(x) ** 3 + x + 1, 1.0)
    assert not edge.success and edge.cost < 0.501
    wrong = least_squares(decay, START, jac=lambda p: -jax.jacfwd(decay)(p))
    assert wrong.status == Status.NO_DESCENT
    close(wrong.x, START, 1e-9)


def analytic(p):
    shape = jnp.exp(-p[1] * T)
    return jnp.stack([shape, -p[0] * T * shape, jnp.ones(30)], 1)


@jax.custom_vjp
def only_backward(p):
    return decay(p)


only_backward.defvjp(lambda p: (decay(p), p), lambda p, side: (side @ analytic(p),))


def only_forward(p):
    def step(carry):
        return carry[0] + 1, carry[1].at[carry[0] + 1].set(carry[1][carry[0]] * jnp.exp(-p[1] * T[1]))

    return lax.while_loop(lambda carry: carry[0] < 29, step, (0, jnp.full(30, p[0])))[1] + p[2] - CURVE


def on_host(function, shape):
    return lambda p: jax.pure_callback(function, jax.ShapeDtypeStruct(shape, float), p)


SOURCES = {
    "matrix": (decay, analytic),
    "callbacks": (on_host(lambda p: decay(p, CURVE, np), (30,)), on_host(analytic, (30, 3))),
    "backward": (only_backward, None),
    "forward": (only_forward, None),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOURCES)
def test_every_source_of_the_jacobian(name):
    fun, jac = SOURCES[name]
    res = least_squares(fun, START, jac=jac)
    assert res.isolated and res.nit < 12
    close(res.x, BEST.x, 1e-8)


def test_complex_residuals_and_variables():
    matrix = np.random.default_rng(0).normal(size=(6, 2, 2)) @ [1, 1j]
    side = np.arange(6) * (1 + 2j)
    res = least_squares(lambda z: (matrix @ z - side, {"z": z}), np.zeros(2, complex), has_aux=True)
    assert res.isolated and (res.aux["z"] == res.x).all()
    close(res.x, np.linalg.lstsq(matrix, side)[0], 1e-12)


def test_a_zero_dose_under_a_power(float32):
    dose = np.array([0, 0.1, 0.3, 1, 3, 10, 30])

    def hill(p, xp=jnp):
        return p[0] / (1 + (dose / p[1]) ** p[2]) - 9 / (1 + (dose / 2) ** 0.8) - 0.01 * np.cos(dose)

    res = least_squares(hill, [5.0, 1, 1])
    assert res.isolated
    close(res.x, by_scipy(hill, [5.0, 1, 1], np).x, 1e-4)


X = np.arange(-8.0, 9)
# name: (a smooth model for which JAX's Jacobian or gradient has a NaN, the same without, start)
NAN_SLOPES = {
    "overflow": (
        lambda p: p[0] / (1 + p[0] * jnp.exp(-p[1] * 40 * (X / 8) ** 3)),
        lambda p: p[0] * jax.nn.sigmoid(p[1] * 40 * (X / 8) ** 3 - jnp.log(p[0])),
        (1, 3),
    ),
    "centre": (
        lambda p: p[0] * jnp.cos(jnp.sqrt((X - p[1]) ** 2 + (0.1 * (X - p[1])) ** 2) / 9),
        lambda p: p[0] * jnp.cos((X - p[1]) * 1.01**0.5 / 9),
        (1, 2),
    ),
    "where": (
        lambda p: p[0] * jnp.where(p[1] < X, jnp.sqrt(X - p[1]) ** 5, 0) / 50,
        lambda p: p[0] * (X - p[1]) ** 2 * jnp.sqrt(jnp.maximum(X - p[1], 1e-30)) / 50,
        (1, 2.2),
    ),
    "unknown": (
        lambda p: p[0] + jnp.sqrt(abs(p[1] * jnp.sin(p[1] * X / 30))) ** 2,
        lambda p: p[0] + abs(p[1] * jnp.sin(p[1] * X / 30)),
        (1, 2),
    ),
}


@pytest.mark.slow(unless="overflow")
@pytest.mark.parametrize("name", NAN_SLOPES)
def test_a_nan_slope_of_a_smooth_model_does_not_stop_the_fit(name, float32):
    model, safe, start = NAN_SLOPES[name]
    start, y = np.array(start, float), safe(np.array([2, 2.6])) + 0.01 * np.cos(5 * X)
    assert np.isnan(jax.grad(lambda p: model(p).sum())(start)).any()
    res = least_squares(lambda p: model(p) - y, start)
    with jax.enable_x64(True):
        truth = by_scipy(lambda p: safe(p) - y, start)
    assert res.isolated
    close(res.x, truth.x, 1e-4)


@pytest.mark.slow
def test_derivatives_of_the_solution():
    change = np.cos(3 * T)
    by_y = jax.jit(jax.jacrev(lambda y: least_squares(decay, START, (y,)).x))(CURVE)
    ends = [by_scipy(decay, BEST.x, CURVE + step * change, np).x for step in (1e-3, -1e-3)]
    close(by_y @ change, (ends[0] - ends[1]) / 2e-3, 1e-4)


@pytest.mark.slow(unless="^150$")
@pytest.mark.parametrize("curves", [150, 4000])
def test_a_large_fit_uses_products_alone(curves):
    """One rate is shared by all the curves, and each has an amplitude and a background of its own."""
    rng = np.random.default_rng(0)
    truth = {"own": rng.uniform(1, 3, (curves, 2)) * [100, 1], "rate": 0.7}
    times = np.linspace(0, 4, 100)

    def model(p):
        return p["own"][:, :1] * jnp.exp(-p["rate"] * times) + p["own"][:, 1:]

    res = least_squares(
        lambda p, y: model(p) - y, {"own": np.ones((curves, 2)), "rate": 1.0}, (model(truth),)
    )
    assert res.success and res.isolated is None and res.nfev < 60
    assert max(np.size(leaf) for leaf in res.state.values()) == 2 * curves + 1
    close(res.x["own"], truth["own"], 1e-9)


def test_squared_entries_are_those_of_a_sparse_jacobian():
    def stencil(x):
        return jnp.r_[x[2:] - 2 * x[1:-1] + x[:-2], jnp.where(x > 2, -x / 3, 0), np.vander(T[:4], 5) @ x]

    along = jax.linearize(stencil, x := jnp.arange(5.0))[1]
    close(jax.jacfwd(with_squared_entries(along, x))(x), jax.jacfwd(stencil)(x) ** 2, 1e-14)
    assert with_squared_entries(lambda x: jnp.fft.fft(x).real, x) is None


@pytest.mark.slow
def test_a_large_fit_leaves_a_saddle_whatever_estimates_its_columns():
    target = np.linspace(1, 4, 1200)
    for mix in (lambda r: r, lambda r: jnp.fft.fft(r, norm="ortho")):
        res = least_squares(lambda x, mix=mix: mix(x**2 - target), np.r_[0, np.ones(1199)])
        assert res.success
        close(res.x**2, target, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_an_accelerator(platform, float32):
    solve = jax.jit(jax.vmap(lambda y: least_squares(decay, START, (y,), bounds=(0, 9)).x))
    text = solve.trace(jnp.zeros((99, 30))).lower(lowering_platforms=(platform,)).as_text()
    assert "callback" not in text and "xla_cpu" not in text and "lapack" not in text


@pytest.mark.parametrize(
    ("fun", "options", "error", "text"),
    [
        (decay, {"loss": "poisson"}, ValueError, "loss must be one of"),
        (decay, {"f_scale": 0.0}, ValueError, "f_scale must be positive"),
        (decay, {"jac": True}, TypeError, "jac must be a function"),
        (decay, {"jac": lambda p: analytic(p).T}, ValueError, r"shape \(30, 3\)"),
        (decay, {"x_scale": "jac"}, TypeError, "finds each variable's scale"),
        (decay, {"max_nfev": 9}, TypeError, "maxfev"),
        (decay, {"method": "trf"}, TypeError, "chosen for you"),
        (lambda p: None, {}, ValueError, "at least one residual"),
        (lambda p: "none", {}, TypeError, "arrays of residuals"),
        (lambda p: np.exp(p), {}, TypeError, "jax.numpy"),
    ],
)
def test_bad_input_is_named(fun, options, error, text):
    with pytest.raises(error, match=text):
        least_squares(fun, START, **options)
