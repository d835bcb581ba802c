"""The default test on large problems, on noisy ones, and on gradients that JAX cannot differentiate."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.experimental import io_callback
from jax.experimental.ode import odeint
from support import bowl, close

from jaxdqn import minimize, minimize_batch, scipy_method


def mean_square(x, features, target):
    return jnp.mean((features @ x[:-1] + x[-1] - target) ** 2)


def raw_regression(seed, columns, factor=1, rows=1000):
    """Return float32 data with large, uncentred features, and the exact fit with its standard errors."""
    rng = np.random.default_rng(seed)
    features = (factor * rng.uniform(1e4, 1e5, (rows, columns))).astype("float32")
    target = (features @ np.resize([3, 1, -5], columns) + 100 + 100 * rng.normal(size=rows)).astype("float32")
    design = np.c_[features, np.ones(rows)]
    best, (squares,), *_ = np.linalg.lstsq(design, target.astype(float))
    return (
        features,
        target,
        best,
        np.sqrt(squares / (rows - 1 - columns) * np.diag(np.linalg.inv(design.T @ design))),
    )


@pytest.mark.slow
@jax.enable_x64(False)
def test_regressions_on_raw_features_under_vmap():
    problems = [raw_regression(seed, 3, factor) for seed in range(10, 20) for factor in (1, 10)]
    features, target, best, errors = map(np.stack, zip(*problems, strict=True))
    res = jax.vmap(lambda *data: minimize(mean_square, jnp.zeros(4), data))(features, target)
    assert res.success.all() and res.isolated.all()
    assert (abs(res.x - best) < 0.1 * errors).all()


def with_opaque_gradient(x, *data):
    return jax.lax.stop_gradient(jax.value_and_grad(mean_square)(x, *data))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "exact"),
    [("auto", True), ("diagonal-lbfgs", True), ("aadqn", True), ("auto", False), ("diagonal-lbfgs", False)],
)
@jax.enable_x64(False)
def test_regression_on_hundreds_of_raw_features(method, exact):
    fun, columns = (mean_square if exact else with_opaque_gradient), 250 if method == "aadqn" else 600
    flat_ends = 0
    for seed in range(3):
        *data, best, errors = raw_regression(seed, columns, rows=3000)
        res = minimize(fun, jnp.zeros(columns + 1), tuple(data), method=method, jac=not exact)
        assert res.success and res.isolated is None and (res.nhev > 0) == exact
        assert (abs(res.x - best) < 0.1 * errors).all()
        flat_ends += "pinned" in res.message
    # Differences of a float32 gradient barely resolve this valley: rounding makes about 1 end in 17 flat.
    assert flat_ends <= (0 if exact else 1)


def coupled_wells(x, weights, depth):
    """At 0 the gradient vanishes, and only one rotated direction can curve down. The minimum is −depth²."""
    z = x - 2 * jnp.mean(x)
    return jnp.sum(weights * z[1:] ** 2) + z[0] ** 4 - 2 * depth * z[0] ** 2


@pytest.mark.slow(unless="float32")
def test_a_large_saddle_is_left_and_a_large_plateau_is_named(dtype):
    def solve(weights, depth):
        return minimize(coupled_wells, jnp.zeros(3000), (weights, depth))

    weights = jnp.logspace(-2, 1, 2999)
    for depth in (1.0, 1e-2):
        res = solve(weights, depth)
        assert res.success and "pinned" not in res.message
        close(res.fun / depth**2, -1, 1e-4)
    flat = solve(0 * weights, 0.0)
    assert flat.success and flat.isolated is None and "not pinned down" in flat.message


@pytest.mark.slow
def test_a_large_saddle_through_scipy():
    fun = jax.jit(jax.value_and_grad(lambda x: coupled_wells(x, jnp.logspace(-1, 1, 299), 1.0)))
    res = scipy.optimize.minimize(fun, np.zeros(300), jac=True, method=scipy_method)
    assert res.success and res.isolated is None
    close(res.fun, -1, 1e-12)


@pytest.mark.slow
def test_the_check_needs_memory_in_proportion_to_n():
    def vectors(**options):
        solve = jax.jit(lambda x: minimize(bowl, x, **options).x)
        return solve.lower(jnp.zeros(10**6)).compile().memory_analysis().temp_size_in_bytes / 8e6

    assert vectors() < 3 * vectors(gtol=1e-6) < 100


@pytest.mark.slow
def test_a_network_and_a_softmax_with_no_penalty_are_flat_successes(dtype):
    rng = np.random.default_rng(0)
    inputs, features = np.linspace(-1, 1, 8)[:, None], rng.normal(size=(100, 7))
    labels = (features[:, :3] + rng.gumbel(size=(100, 3))).argmax(1)

    def network(p):
        return jnp.mean((jnp.tanh(inputs * p[0] + p[1]) @ p[2] - np.sin(3 * inputs[:, 0])) ** 2)

    def softmax(p):
        return optax.softmax_cross_entropy_with_integer_labels(features @ p.T, labels).mean()

    def either(p, index):
        return jax.lax.switch(index, [network, softmax], p)

    for index in range(2):
        res = minimize(either, jnp.asarray(rng.normal(size=(3, 7))), (index,))
        assert res.success and not res.isolated and "not isolated" in repr(res)
        assert abs(res.jac).max() < np.finfo(dtype).eps ** 0.5


@pytest.mark.slow
def test_an_epidemic_fitted_through_a_loose_ode_solver():
    def infected(rates, tolerance):
        def change(y, _, rates):
            new, healed = rates[0] * y[0] * y[1], rates[1] * y[1]
            return jnp.array([-new, new - healed])

        times = jnp.linspace(0, 60, 40)
        return odeint(change, jnp.array([0.99, 0.01]), times, rates, rtol=tolerance, atol=tolerance)[:, 1]

    def misfit(rates, observed):
        return jnp.sum((infected(rates, 1e-3) - observed) ** 2)

    truth, rng = jnp.array([0.4, 0.1]), np.random.default_rng(0)
    curve = infected(truth, 1e-9)
    for noise in (0, 1e-3, 1e-2):
        for start in ([0.3, 0.15], [0.6, 0.05], [0.4, 0.1]):
            res = minimize(misfit, start, (curve + noise * rng.normal(size=40),))
            assert res.success and res.nhev == 0, res
            np.testing.assert_allclose(res.x, truth, rtol=0.03)


@pytest.mark.slow
def test_noise_in_f_alone():
    def fun(x, size):
        return bowl(x) + size * jax.lax.stop_gradient(jnp.sin(1e15 * jnp.sum(x * jnp.array([1, 1.3, 1.7]))))

    for size in 10.0 ** np.arange(-12, -2):
        res = minimize(fun, jnp.array([0.1, 3, -1]), (size,))
        assert res.success and res.isolated and bowl(res.x) < 20 * size and res.nfev < 300


def two_wells(x):
    return (x[0] * x[1] + 1) ** 2 + (x[0] + x[1]) ** 2


def on_the_host(x):
    def both(x):
        product, total = x[0] * x[1] + 1, x[0] + x[1]
        return np.asarray(product**2 + total**2), np.asarray(2 * product * x[::-1] + 2 * total)

    return io_callback(lambda x: both(np.asarray(x)), (jax.ShapeDtypeStruct((), x.dtype), x), x)


@jax.custom_vjp
def with_reverse_rule_only(x):
    return two_wells(x)


with_reverse_rule_only.defvjp(
    lambda x: (with_reverse_rule_only(x), jax.grad(two_wells)(x)), lambda grad, weight: (weight * grad,)
)


def with_a_surrogate(x):
    """JAX would find a Hessian of 0."""
    value, grad = jax.lax.stop_gradient(jax.value_and_grad(two_wells)(x))
    return value + grad @ (x - jax.lax.stop_gradient(x))


@jax.custom_jvp
def with_no_rule(x):
    return two_wells(x), jax.grad(two_wells)(x)


@with_no_rule.defjvp
def _(primals, tangents):
    raise NotImplementedError


@pytest.mark.slow(unless="with_reverse_rule_only-None")
@pytest.mark.parametrize(
    ("fun", "jac"),
    [(on_the_host, True), (with_reverse_rule_only, None), (with_a_surrogate, None), (with_no_rule, True)],
)
def test_a_gradient_that_jax_cannot_differentiate_still_gets_the_check(fun, jac):
    with jax.enable_x64(False):
        starts = jnp.array([[0.0, 0], [1, 1], [2, 0.5]])
        res = (
            minimize_batch(fun, starts, jac=jac, lanes=2)
            if fun is on_the_host
            else minimize(fun, starts[0], jac=jac)
        )
    assert res.success.all() and res.isolated.all() and not res.nhev.any()
    close(abs(res.x), np.ones(res.x.shape), 1e-5)


@pytest.mark.slow
def test_jaxs_own_uses_of_stop_gradient_keep_exact_products():
    def fun(x, target):
        solved = jnp.linalg.solve(jnp.eye(2) + jnp.outer(x, x), jax.lax.stop_gradient(target))
        branches = jax.vmap(lambda z: jax.lax.cond(z > 9, jnp.abs, jnp.arcsinh, z))(x)
        return jnp.sum(branches) + jax.nn.logsumexp(x) + jax.nn.softmax(x)[0] + jnp.sum(solved**2 + x**2)

    res = minimize(fun, jnp.ones(2), (jnp.array([0.1, 0.2]),))
    assert res.isolated and res.nhev > 0


@pytest.mark.slow
def test_masked_entries_are_not_flat_and_a_modulus_has_its_curvature():
    def fun(z):
        return jnp.sum(abs(z[:2] - (1 + 2j)) ** 2)

    start = jnp.array([1 + 2j, 0, 5])
    assert minimize(fun, start, mask=jnp.array([True, True, False])).isolated
    assert not minimize(fun, start, mask=jnp.array([True, True, True])).isolated
