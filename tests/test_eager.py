"""An eager call runs parts of a solve on the host. It must end as the one program under `jit` does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import digamma, gammaln
from support import close, compilations, rosenbrock

from jaxdqn import Status, minimize, minimize_batch, uncertainty

T = np.linspace(0, 4, 30, dtype="float32")
CURVE = 3 * np.exp(-0.7 * T) + 0.2 + 0.05 * np.sin(9 * T)


def decay(p, y=CURVE):
    return jnp.sum((p[0] * jnp.exp(-p[1] * T) + p[2] - y) ** 2)


# name: (objective, start, status, isolated)
CASES = {
    "a fit": (decay, (1, 1, 0), Status.CONVERGED, True),
    "a valley": (rosenbrock, (-1.2, 1, 0.5), Status.CONVERGED, True),
    "the origin": (lambda x: jnp.sum(jnp.cosh(x)) + x[0] * x[1] / 2, (1, 2, 3), Status.CONVERGED, True),
    "a saddle": (lambda x: jnp.sum((x**2 - 1) ** 2), (0, 0.5, 2), Status.CONVERGED, True),
    "redundant": (lambda x: (x[0] + x[1] - 1) ** 2 + (x[2] - 1) ** 2 + 1, (2, 1, 0), Status.CONVERGED, False),
    "a quartic": (lambda x: jnp.sum((x - 1) ** 4), (0.3, 0, 2), Status.CONVERGED, False),
    "a kink": (lambda x: jnp.sum(abs(x - 0.3 * np.pi) + 0.1 * x), (2, 1, 0), Status.PRECISION, False),
    "no start": (lambda x: jnp.sum(jnp.log(x - 9)), (1, 1, 1), Status.NONFINITE_START_VALUE, False),
}


def any_case(x, index):
    return lax.switch(index, [case[0] for case in CASES.values()], x)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (np.array([-5, 0.8, -5]), 5)], ids=["None", "box"])
def test_eager_and_jitted_calls_end_alike(dtype, bounds):
    def solve(x0, index):
        return minimize(any_case, x0, (index,), bounds=bounds)

    jitted = jax.jit(solve)
    for index, (name, (_, start, status, isolated)) in enumerate(CASES.items()):
        inputs = np.array(start, dtype), np.array(index, "int32")
        eager, pure = solve(*inputs), jitted(*inputs)
        assert (eager.status, eager.isolated) == (pure.status, pure.isolated) == (status, isolated), name
        assert jax.tree.map(jax.typeof, eager.state) == jax.tree.map(jax.typeof, pure.state)
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(eager))
        close(eager.fun, pure.fun, 1e-4)
        if isolated:
            close(abs(eager.x), abs(pure.x), 300 * np.finfo(dtype).eps)


@pytest.mark.usefixtures("float32")
def test_a_bar_and_a_callback_change_nothing_and_compile_no_solve():
    plain, seen = minimize(decay, np.ones(3)), []
    with compilations() as compiled:
        watched = minimize(decay, np.ones(3), progress=True, callback=seen.append)
    assert len(compiled) <= 1  # the program that gives an iterate the structure of x0
    jax.tree.map(np.testing.assert_array_equal, watched, plain)
    assert [int(each.nit) for each in seen] == list(range(1, plain.nit + 1))
    np.testing.assert_array_equal(seen[-1].x, plain.x)


@pytest.mark.usefixtures("float32")
def test_the_whole_check_of_one_solve_compiles_only_the_hessian():
    def fun(x, tied):
        return (x[0] + x[1] - 1) ** 2 + (1 - tied) * (x[0] - 2) ** 2 + 1

    assert minimize(fun, np.zeros(2), (0.0,)).isolated
    with compilations() as compiled:
        res = minimize(fun, np.zeros(2), (1.0,))
    assert res.success and not res.isolated and len(compiled) == 2  # and the result


@pytest.mark.slow
def test_a_batch_compiles_the_whole_check_when_a_problem_needs_it():
    def solve(tied):
        return minimize_batch(
            lambda x, t: (x[0] + x[1] - 1) ** 2 + (1 - t) * (x[0] - 2) ** 2 + 1, x0, (tied,)
        )

    x0, tied = np.zeros((200, 2)), 1.0 * (np.arange(200) % 50 == 7)
    assert solve(0 * tied).isolated.all()
    with compilations() as compiled:
        res = solve(tied)
    assert len(compiled) == 1 and res.success.all() and (res.isolated == (tied == 0)).all()


@pytest.mark.slow(unless="eager")
@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit], ids=["eager", "jit"])
def test_problems_pass_through_several_tables(wrap, monkeypatch):
    """The last table has spare rows, and the last group of each round spare lanes."""
    monkeypatch.setattr("jaxdqn._drivers.batch._TABLE_ROWS", 9)
    centres = np.random.default_rng(0).normal(size=(23, 2)) * np.logspace(-1, 1, 23)[:, None]
    res = wrap(lambda c: minimize_batch(lambda x, c: rosenbrock(x - c), 0 * c, (c,), lanes=3, gtol=1e-9))(
        centres
    )
    assert res.success.all() and res.nfev.max() > 2 * res.nfev.min()
    close(res.x, centres + 1, 1e-7)


def test_special_functions_make_an_objective_long():
    """XLA expands each into hundreds of operations, so the probes and the check get no copy of them."""
    with compilations() as seen:
        res = minimize(lambda x: jnp.sum(gammaln(x) + gammaln(x + 1) - gammaln(x + 0.5)), np.ones(2))
    assert res.isolated and len(seen) <= 4
    close(digamma(res.x) + digamma(res.x + 1), digamma(res.x + 0.5), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (None, 0.9)])
def test_a_long_objective_has_its_krylov_check_on_the_host(bounds):
    def fun(x):
        for _ in range(130):
            x = 1 + 0.999 * (x - 1) * 1.001
        return jnp.sum(np.arange(1, 151) * (x - 1) ** 2 + (x**2 - 1) ** 2)

    res = minimize(fun, np.full(150, 0.5), bounds=bounds)
    assert res.success
    close(res.x, np.full(150, 1 if bounds is None else 0.9), 1e-9)


@pytest.mark.slow(unless="float32")
def test_errors_on_the_host_are_those_under_jit(dtype):
    x = minimize(decay, np.ones(3)).x
    eager, pure = uncertainty(decay, x), jax.jit(lambda x: uncertainty(decay, x))(x)
    assert eager.covariance.dtype == dtype
    close(
        eager.covariance, np.linalg.inv(np.asarray(jax.hessian(decay)(x), float)), 1e3 * np.finfo(dtype).eps
    )
    close(eager.covariance, pure.covariance, 1e3 * np.finfo(dtype).eps)
