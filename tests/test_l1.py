"""L1 penalties, against soft thresholding, scikit-learn and the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso, lars_path
from support import close, compilations, load

import jaxdqn
from jaxdqn import Constraint, Status, minimize, minimize_batch, multistart

CENTRE = np.array([3.0, -2, 0.5, -0.25, 0, 1.5])


def bowl(x, centre):
    return 0.5 * jnp.sum((x - centre) ** 2)


def shrunk(centre, weight):
    return np.sign(centre) * np.maximum(abs(centre) - weight, 0)


def squares(w, features, y):
    return 0.5 * jnp.mean((features @ w - y) ** 2)


def with_intercept(p, features, y):
    return squares(p["w"], features, y - p["b"])


def regression(seed, samples, size):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(samples, size))
    features[:, 1:] += features[:, :-1]
    return features, features[:, :12:3] @ [2, -1, 0.5, 1] + rng.normal(size=samples)


def exact_lasso(features, y, weight):
    return lars_path(features, y, alpha_min=weight, method="lasso")[2][:, -1]


def agree(x, expected, tolerance):
    np.testing.assert_array_equal(np.asarray(x) == 0, abs(expected) < 1e-13)
    close(x, expected, tolerance)


@pytest.mark.slow(unless="float32")
def test_a_bowl_is_soft_thresholded(dtype):
    for start in (0 * CENTRE, -CENTRE, CENTRE + 100):
        for weight in (0, 1e-9, 0.4, 1, 3, 1e6):
            res, x = minimize(bowl, start, (CENTRE,), l1=weight), shrunk(CENTRE, weight)
            assert res.success and res.active is None
            assert res.isolated or weight in abs(CENTRE)
            assert weight < 0.1 or np.array_equal(res.x == 0, x == 0)
            close(res.x, x, 1e-6)
            close(res.fun, bowl(x, CENTRE) + weight * abs(x).sum(), 1e-6)
            close(res.jac, 0, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [60, 200, 500])
def test_a_lasso_has_the_support_of_scikit_learn(size, float32):
    for seed in range(3):
        features, y = regression(seed, 100, size)
        expected = Lasso(0.1, tol=1e-14, max_iter=10**5).fit(features, y + 5)
        res = minimize(with_intercept, {"w": np.zeros(size), "b": 0.0}, (features, y + 5), l1={"w": 0.1})
        assert res.success and res.nfev < 150
        agree(res.x["w"], expected.coef_, 1e-4)
        close(res.x["b"], expected.intercept_, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", [20, 500])
def test_raw_features_need_no_scaling(size, float32):
    for seed in range(3):
        (features, y), units = (
            regression(seed, 100, size),
            10 ** np.random.default_rng(seed).uniform(-3, 3, size),
        )
        res = minimize(squares, np.zeros(size), (features * units, 1e3 * y), l1=100 * units)
        assert res.success and res.nfev < 200
        agree(res.x * units / 1e3, exact_lasso(features, y, 0.1), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["eager", "jit"])
def test_features_with_large_means_need_no_centring(how, float32):
    def solve(features, y):
        return minimize(with_intercept, {"w": jnp.zeros(400), "b": 0.0}, (features, y), l1={"w": 0.2})

    solve = jax.jit(solve) if how == "jit" else solve
    for seed in range(3):
        (features, y), means = regression(seed, 100, 400), np.random.default_rng(seed).uniform(0, 100, 400)
        res = solve(features + means, y + 30)
        assert res.success and res.nfev < 100 and res.nhev < 300
        agree(res.x["w"], Lasso(0.2, tol=1e-14, max_iter=10**5).fit(features, y).coef_, 1e-3)


@pytest.mark.slow
def test_a_state_serves_a_solve_with_or_without_the_penalty():
    data, start = regression(0, 300, 120), np.zeros(120)
    sparse = minimize(squares, start, data, l1=0.1, maxiter=5)
    plain = minimize(squares, sparse.x, data, state=sparse.state)
    close(plain.x, np.linalg.lstsq(*data)[0], 1e-7)
    agree(minimize(squares, plain.x, data, l1=0.1, state=plain.state).x, exact_lasso(*data, 0.1), 1e-8)


@pytest.mark.slow(unless="^bfgs-gtol")
@pytest.mark.parametrize("test", ["gtol", "default"])
@pytest.mark.parametrize("method", ["bfgs", "broyden", "diagonal-lbfgs", "aadqn", "dqn"])
def test_the_optimality_conditions_hold_with_bounds_and_masks(method, test):
    def loss(w, features, y):
        return jnp.mean(jax.nn.softplus(-jnp.sign(y) * (features @ w))) + 0.01 * w @ w

    for seed in range(12):
        rng, data = np.random.default_rng(seed), regression(seed, 60, 14)
        weights = rng.choice([0, 0.01, 0.05, 0.2], 14)
        lower, upper = rng.choice([-np.inf, -0.2, 0], 14), rng.choice([np.inf, 0.3, 0], 14)
        lower[1], upper[1], mask = 0.1, 1, rng.uniform(size=14) < 0.9
        start, gtol = np.clip(rng.normal(size=14), lower, upper), 1e-8 if test == "gtol" else None
        res = minimize(
            loss, start, data, l1=weights, bounds=(lower, upper), mask=mask, method=method, gtol=gtol
        )
        x, grad = np.asarray(res.x), jax.grad(loss)(res.x, *data)
        assert res.success and np.array_equal(x[~mask], start[~mask])
        assert (lower <= x).all() and (x <= upper).all()
        close(res.fun, loss(x, *data) + weights @ abs(x), 1e-12)
        rising, falling = grad + weights * np.where(x < 0, -1, 1), -grad + weights * np.where(x > 0, -1, 1)
        assert (rising[mask & (x < upper)] > -1e-8).all() and (falling[mask & (x > lower)] > -1e-8).all()
        np.testing.assert_array_equal(res.active != 0, mask & ((x == lower) | (x == upper)))


@pytest.mark.slow
def test_a_tiny_weight_does_not_stop_a_variable_in_a_narrow_valley(float32):
    def valley(x, end):
        return 1e4 * (x[0] + x[1] - 100) ** 2 + (x[1] - end) ** 2

    for end in (-0.01, 0.01):
        for start in ([100.0, 0], [100.00001, 0], [99.99999, 0], [90.0, 10]):
            res = minimize(valley, np.array(start), (end,), l1=np.array([0, 1e-3]))
            assert res.success
            close(res.x[1], 0.95 * end, 1e-4)


@pytest.mark.slow
def test_the_verdict_is_on_the_nonzero_entries():
    def twins(x, second):
        return (x[0] + second * x[1] - 3) ** 2

    # Of two like features, the stronger takes all. Equal ones can share in any way.
    res = minimize(twins, np.ones(2), (0.5,), l1=1.0)
    assert res.isolated and res.x[1] == 0
    res = minimize(twins, np.ones(2), (1.0,), l1=1.0)
    assert res.success and not res.isolated
    res = minimize(lambda x: jnp.sum(x**4 - 2 * x**2), np.array([0, 0.0251]), l1=0.1)
    assert res.isolated and res.x[0] == 0 and res.x[1] > 0.9
    assert minimize(lambda x: -2 * x.sum(), np.zeros(2), l1=1.0).status == Status.UNBOUNDED


@pytest.mark.slow
def test_a_singular_bound_leaves_zeros_exact():
    def barrier(x):
        return jnp.sum(-jnp.log1p(x) + np.array([50, 1.5, 0.1]) * x)

    res = minimize(barrier, np.array([3.0, 3, 3]), bounds=(-1, None), l1=0.6)
    assert res.isolated
    agree(res.x, np.array([1 / 49.4 - 1, 0, 1 / 0.7 - 1]), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "batch"])
def test_a_path_of_weights(how):
    data, weights = regression(0, 50, 12), np.array([5, 1, 0.3, 0.01, -1, np.nan])
    if how == "vmap":
        res = jax.vmap(lambda weight: minimize(squares, np.zeros(12), data, l1=weight))(weights)
        assert (res.status[4:] == Status.INVALID_BOUNDS).all() and "l1" in res.message
    else:
        res = minimize_batch(squares, np.zeros(12), data, in_axes=None, l1=weights[:4, None])
    assert res.isolated[:4].all()
    agree(res.x[:4], np.array([exact_lasso(*data, weight) for weight in weights[:4]]), 1e-9)


@pytest.mark.slow
def test_multistart_compares_the_penalised_values():
    res = multistart(lambda x: (x**2 - 4) ** 2, np.array([2.0, 0.1, -2]), l1=10.0, gtol=1e-9)
    assert res.x == 0 and res.fun == 16


@pytest.mark.slow
@pytest.mark.parametrize("size", [30, 300])
def test_a_stored_state_goes_on(size):
    x, state, expected = load(f"l1/lasso_{size}")
    res = minimize(squares, x, regression(1, 80, size), l1=0.1, maxiter=5, state=state)
    agree(res.x, expected, 1e-6)
    assert res.state.keys() == state.keys()


@pytest.mark.slow
@pytest.mark.parametrize("size", [30, 300])
def test_resuming_and_warm_starts(size):
    data, start = regression(1, 80, size), np.zeros(size)
    whole = minimize(squares, start, data, l1=0.1, history=True, maxiter=500)
    assert (np.diff(whole.history.fun[: whole.nit + 1]) < 1e-14).all()
    close(whole.history.fun[whole.nit], whole.fun, 1e-14)
    part = minimize(squares, start, data, l1=0.1, maxiter=7)
    rest = minimize(squares, part.x, data, l1=0.1, state=part.state)
    assert part.status == Status.MAXITER and part.nit + rest.nit == whole.nit
    close(rest.x, whole.x, 1e-12)
    warm = minimize(squares, whole.x, data, l1=0.11, state=whole.state)
    agree(warm.x, exact_lasso(*data, 0.11), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("gtol", [None, 1e-9])
def test_a_loop_over_the_weights_compiles_only_for_its_first_two(gtol):
    data, x, state = regression(1, 80, 300), jnp.zeros(300), None
    for index, weight in enumerate([0.4, 0.3, 0.2, 0.1]):
        with compilations() as seen:
            res = minimize(squares, x, data, l1=weight, gtol=gtol, state=state)
        x, state = res.x, res.state
        assert res.success and (index < 2 or not seen)
    agree(x, exact_lasso(*data, 0.1), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["jax", "callback"])
def test_derivatives_by_the_data_and_the_weights(gradient):
    (features, y), weight = regression(2, 40, 12), 0.3

    def on_host(w, y):
        return jax.pure_callback(
            lambda w, y: features.T @ (features @ w - y) / 40, w, w, y, vmap_method="sequential"
        )

    def solve(weight, y):
        jac = on_host if gradient == "callback" else None
        res = minimize(lambda w, y: squares(w, features, y), jnp.zeros(12), (y,), jac=jac, l1=weight)
        return res.x, res.fun

    x = exact_lasso(features, y, weight)
    used = features * (abs(x) > 1e-13)
    inverse = np.linalg.pinv(used.T @ used / 40)
    (x_by_weight, x_by_y), (f_by_weight, _) = jax.jacrev(solve, (0, 1))(weight, y)
    close(x_by_weight, -inverse @ np.sign(x), 1e-6)
    close(x_by_y, inverse @ used.T / 40, 1e-6)
    close(f_by_weight, abs(x).sum(), 1e-6)


@pytest.mark.slow
def test_an_infinite_weight_fixes_its_variable_at_0(float32):
    weights = np.array([np.inf, 1, 1, 0, np.inf, 1])
    res = minimize(bowl, CENTRE, (CENTRE,), l1=weights, gtol=1e-6)
    assert res.success and np.isfinite(res.fun)
    agree(res.x, shrunk(CENTRE, weights), 1e-6)


@pytest.mark.slow(unless="diagonal")
@pytest.mark.parametrize("name", ["diagonal_lbfgs", "broyden", "aadqn"])
def test_an_optax_loop_gives_exact_zeros(name, float32):
    data = regression(3, 50, 12)
    optimiser = getattr(jaxdqn.transforms, name)(l1={"w": 0.2})
    expected = Lasso(0.2, tol=1e-14).fit(*data)

    def loss(params):
        return with_intercept(params, *data)

    @jax.jit
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    params = {"w": jnp.ones(12), "b": jnp.zeros(())}
    state = optimiser.init(params)
    for _ in range(80):
        params, state = step(params, state)
    agree(params["w"], expected.coef_, 1e-3)
    close(state.value, loss(params), 1e-5)
    close(state.grad["w"], jax.grad(loss)(params)["w"], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("size", [40, 200])
def test_a_penalty_within_f_is_pointed_to_l1(size, float32):
    data = regression(0, 100, size)
    res = minimize(lambda w: squares(w, *data) + 0.1 * jnp.abs(w).sum(), np.zeros(size))
    assert not res.success and "l1=" in res.message
    assert "l1=" not in minimize(lambda w: squares(w, *data), np.zeros(size), maxiter=3).message


@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        ({"l1": -1}, ValueError, r"l1 weights for x0\['b'\] must be at least 0; got -1"),
        ({"l1": {"w": [1, np.nan]}}, ValueError, r"x0\['w'\] must be at least 0; got nan at index \[1\]"),
        ({"l1": {"w": np.ones(3)}}, ValueError, r"l1 for x0\['w'\] must be a number or have its shape"),
        ({"l1": {"ww": 1}}, ValueError, "Did you mean 'w'"),
        ({"l1": (1, 2, 3)}, ValueError, "l1"),
        ({"l1": "lasso"}, TypeError, "l1 weights"),
        ({"l1": True}, TypeError, "l1 weights"),
        ({"l1": 1, "method": "supermemory"}, ValueError, "takes no l1"),
        (
            {"l1": 1, "constraints": Constraint(lambda p: p["b"], lower=0)},
            ValueError,
            "l1 cannot be used with",
        ),
    ],
)
def test_bad_weights_are_named(keywords, error, text):
    with pytest.raises(error, match=text):
        minimize(lambda p: p["w"] @ p["w"], {"w": np.ones(2), "b": 0.0}, **keywords)


def test_what_cannot_give_zeros_is_refused():
    with pytest.raises(TypeError, match="l1 cannot apply to x0, which is complex"):
        minimize(lambda z: jnp.abs(z).sum(), np.ones(2, complex), l1=1)
    for linesearch in (None, optax.scale_by_zoom_linesearch(10)):
        with pytest.raises(ValueError, match="l1 needs one of jaxdqn's line searches"):
            jaxdqn.transforms.diagonal_lbfgs(linesearch=linesearch, l1=1)
    with pytest.raises(ValueError, match="at least 0"):
        jaxdqn.transforms.aadqn(l1=-1).init(jnp.ones(2))
