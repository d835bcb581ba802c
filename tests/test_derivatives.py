import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from support import METHODS, bowl, close, rosenbrock, unless_default

from jaxdqn import minimize, minimize_batch, minimize_scalar, multistart


def ridge_data(n):
    rng = np.random.default_rng(0)
    return rng.normal(size=(2 * n, n)) * np.logspace(0, 1, n), rng.normal(size=2 * n)


def ridge(w, penalty, design, target):
    return jnp.sum((design @ w - target) ** 2) + penalty * jnp.sum(w**2)


def ridge_closed_form(penalty, design, target):
    return jnp.linalg.solve(design.T @ design + penalty * jnp.eye(design.shape[1]), design.T @ target)


@pytest.mark.slow(unless="jacrev|hessian-5")
@pytest.mark.parametrize("n", [5, 110])  # a dense solve, and conjugate gradients
@pytest.mark.parametrize("transform", [jax.jacrev, jax.jacfwd, jax.hessian])
def test_solution_value_and_aux_match_closed_forms(n, transform):
    data = ridge_data(n)

    def solved(penalty):
        res = minimize(
            lambda w, p: (ridge(w, p, *data), p * w[0]), jnp.zeros(n), (penalty,), has_aux=True, gtol=1e-10
        )
        return jnp.array([jnp.sum(res.x**3), res.fun, res.aux])

    def exact(penalty):
        w = ridge_closed_form(penalty, *data)
        return jnp.array([jnp.sum(w**3), ridge(w, penalty, *data), penalty * w[0]])

    np.testing.assert_allclose(jax.jit(transform(solved))(2.0), jax.jit(transform(exact))(2.0), rtol=1e-7)


@pytest.mark.slow(unless="^bfgs")
@pytest.mark.parametrize("method", METHODS)
@jax.enable_x64(False)
def test_closed_over_values_in_float32(method):
    def solution(t):
        return minimize(
            lambda z: (6 - t * z) ** 2 / 2, 0.0, method=method, gtol=unless_default(method, 1e-5)
        ).x

    close(jax.value_and_grad(solution)(2.0), (3, -1.5), 1e-5)


@pytest.mark.slow
def test_check_grads_on_a_non_quadratic_problem():
    @jax.jit
    def solution(theta):
        return minimize(
            lambda x, t: jnp.sum(jnp.exp(x) - t * x) + t[0] * jnp.sum(x) ** 4,
            jnp.ones(3),
            (theta,),
            gtol=1e-12,
        ).x

    check_grads(solution, (jnp.array([0.7, 2, 3]),), order=2, eps=1e-5)


@pytest.mark.slow(unless="^4")
@pytest.mark.parametrize("n", [4, 110])
def test_masked_entries_and_integer_args(n):
    def solution(x0, weight):
        def fun(x, weight, power):
            return jnp.sum((x[1:] - weight**power * x[0]) ** 2)

        return minimize(fun, x0, (weight, 2), mask=jnp.arange(n) > 0, gtol=1e-10).x

    by_start, by_weight = jax.jacrev(solution, (0, 1))(jnp.full(n, 5.0), 3.0)
    close(by_start, np.outer([1] + [9] * (n - 1), np.arange(n) == 0), 1e-9)
    close(by_weight, [0] + [30] * (n - 1), 1e-9)


def test_complex_and_user_gradients():
    def solution(t):
        def fun(z, t):
            return jnp.sum((z.real - t) ** 2 + (z.imag - 2 * t**2) ** 2)

        return minimize(fun, jnp.zeros(1, complex), (t,), jac=jax.grad(fun), gtol=1e-11).x[0].imag

    close(jax.grad(solution)(3.0), 12, 1e-9)


@pytest.mark.slow
def test_through_batches_and_vmap():
    ts = jnp.array([1.0, 2, 3])

    def fun(z, t, scale):
        return (scale - t * z) ** 2

    def batched(ts, scale):
        return minimize_batch(fun, 0.0, (ts, scale), in_axes=(None, 0, None), lanes=2, gtol=1e-11).x.sum()

    by_t, by_scale = jax.grad(batched, (0, 1))(ts, 6.0)
    close(by_t, -6 / ts**2, 1e-9)
    close(by_scale, jnp.sum(1 / ts), 1e-9)
    close(jax.hessian(batched)(ts, 6.0), np.diag(12 / ts**3), 1e-9)
    close(jax.vmap(jax.grad(lambda t: minimize(fun, 0.0, (t, 6.0)).x))(ts), by_t, 1e-9)


@pytest.mark.slow(unless="options1")
@pytest.mark.parametrize("options", [{"x0": 1.0}, {"bracket": (-3, 3)}, {"x0": 1.0, "method": "newton"}])
def test_through_minimize_scalar(options):
    def solution(t):
        return minimize_scalar(lambda x: jnp.exp(x) - t * x, **options).x

    close((jax.grad(solution)(2.0), jax.hessian(solution)(2.0)), (1 / 2, -1 / 4), 1e-9)


def test_a_failed_solve_gives_nan_and_spoils_only_what_uses_it():
    def batch(scale):
        return minimize_batch(
            lambda x: rosenbrock(x * scale), jnp.zeros((2, 2)), gtol=1e-10, maxiter=jnp.array([2, 200])
        )

    def outputs(scale):
        res = batch(scale)
        return jnp.stack([res.x[:, 0], res.fun])

    for transform in (jax.jacfwd, jax.jacrev):
        derivative = transform(outputs)(2.0)
        assert np.isnan(derivative[:, 0]).all()
        close(derivative[:, 1], [-1 / 4, 0], 1e-8)


def test_multistart_differentiates_past_a_failed_start():
    def best(t):
        return multistart(
            lambda x, t: bowl(x * t), jnp.array([[9.0], [1.0]]), (t,), gtol=1e-10, maxiter=jnp.array([1, 99])
        ).x[0]

    close(jax.grad(best)(2.0), -1 / 4, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 110])
def test_a_singular_hessian_gives_nan_for_x_but_not_for_f(n):
    def solve(t):
        return minimize(lambda x: (jnp.sum(x) - t) ** 2 + t**2, jnp.zeros(n), gtol=1e-10)

    assert solve(2.0).success
    for transform in (jax.jacfwd, jax.jacrev):
        assert np.isnan(transform(lambda t: solve(t).x[0])(2.0))
        close(transform(lambda t: solve(t).fun)(2.0), 4, 1e-9)


def test_a_solve_that_is_not_differentiated_has_no_linear_solve_and_a_gradient_stores_no_iterates():
    def solution(t, maxiter=10):
        return minimize(bowl, jnp.zeros(300), (t,), gtol=1e-9, maxiter=maxiter).x.sum()

    assert jax.jit(solution).lower(1.0).as_text().count("stablehlo.while") == 2  # outer and inner
    gradient = jax.jit(jax.grad(lambda t: solution(t, 10**6))).lower(1.0).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 100 * 300 * 8
