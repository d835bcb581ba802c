"""JAX's debugging modes find faults in the user's code, and none in the solver."""

import contextlib
import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.experimental import checkify
from support import close

from jaxdqn import (
    minimize,
    minimize_batch,
    minimize_scalar,
    multistart,
    scipy_method,
    transforms,
    uncertainty,
)

pytestmark = pytest.mark.usefixtures("float32")


def quartic(x):
    return jnp.sum((x - 1) ** 2 + (x - 1) ** 4)


def train(optimiser, fun, x, steps=20):
    both, apply = jax.jit(jax.value_and_grad(fun)), jax.jit(optax.apply_updates)
    state = optimiser.init(x)
    for _ in range(steps):
        value, grad = both(x)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        x = apply(x, updates)
    return x


def jitted(optimiser):
    """Run eagerly, optax's own scaling by a learning rate trips the transfer guard."""
    update = jax.jit(optimiser.update)
    return optimiser._replace(update=lambda *inputs, **_: update(*inputs))


@contextlib.contextmanager
def every_mode():
    gc.freeze()  # the search for leaks collects garbage after every trace
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
        jax.transfer_guard("disallow"),
        jax.checking_leaks(),
    ):
        yield
    gc.unfreeze()


SOLVES = {
    "minimize": lambda x: minimize(quartic, x, history=True, maxiter=50).x,
    "vmap": lambda x: jax.vmap(lambda x: minimize(quartic, x, method="aadqn", gtol=1e-5).x)(x),
    "multistart": lambda x: multistart(quartic, x, gtol=1e-5).x,
    "bounds": lambda x: minimize(quartic, x, bounds=(np.ones(2), None), gtol=1e-5).x,
    "errors": jax.jit(lambda x: uncertainty(quartic, x + 1, scale=2.0).stderr),
    "errors, eagerly": lambda x: uncertainty(lambda x: quartic(x + 1), x, scale=2.0, bounds=(-1, 1)).stderr,
    "scalar": lambda x: minimize_scalar(quartic, bracket=(-1, 2), gtol=1e-5).x,
    "grad": jax.jit(jax.grad(lambda t: minimize(lambda x: quartic(x - t), t, gtol=1e-5).x.sum())),
    "optax": lambda x: train(transforms.diagonal_lbfgs(), quartic, x),
    "broyden": lambda x: minimize(quartic, x, method="broyden").x,
    "optax, broyden": lambda x: train(transforms.broyden(), quartic, x),
    "optax, bounds": lambda x: train(transforms.aadqn(bounds=(None, 1)), quartic, x),
    "optax, no search": lambda x: train(
        jitted(transforms.diagonal_lbfgs(0.5, linesearch=None)), quartic, x, 40
    ),
    "dqn": lambda x: train(jitted(transforms.dqn(0.05, b1=0.5)), quartic, x, 200),
    "scipy": lambda x: scipy.optimize.minimize(scipy.optimize.rosen, [0, 0], method=scipy_method).x,
}


@pytest.mark.slow(unless="minimize|^optax$|scipy|scalar")
@pytest.mark.parametrize("name", SOLVES)
def test_the_solver_trips_no_mode(name):
    x0 = jnp.zeros(2)
    with every_mode():
        x = SOLVES[name](x0)
    close(x, np.ones(np.shape(x)), 1e-3)


def test_the_modes_still_apply_to_the_objective():
    with every_mode():
        with pytest.raises(jax.dtypes.TypePromotionError):
            minimize(lambda x: quartic(x) + jnp.int32(1), 0.0)
        with pytest.raises(FloatingPointError):
            minimize(lambda x: jnp.log(x - 1), 0.0, gtol=1)


CHECKED = {
    "minimize": lambda fun, x: minimize(fun, x, gtol=1e-5).x,
    "batch": lambda fun, x: minimize_batch(fun, x, gtol=1e-5).x,
    "scalar": lambda fun, x: minimize_scalar(fun, x[0], gtol=1e-5).x,
}


@pytest.mark.parametrize("name", CHECKED)
def test_checkify(name):
    def fun(x, limit, shift):
        checkify.check(jnp.all(x < limit), "x is too large")
        return quartic(x) + jnp.sqrt(shift)

    def solve(x0, *args):
        return CHECKED[name](lambda x: fun(x, *args), x0)

    checked = jax.jit(checkify.checkify(solve, checkify.all_checks))
    error, x = checked(jnp.zeros(2), 9.0, 0.0)
    assert error.get() is None
    close(x, np.ones(x.shape), 1e-4)
    assert "too large" in checked(jnp.zeros(2), 0.5, 0.0)[0].get()
    assert "sqrt" in checked(jnp.zeros(2), 9.0, -1.0)[0].get()


@pytest.mark.slow
def test_with_jit_disabled_the_objective_sees_values():
    seen = []

    def fun(x):
        seen.append(float(jax.lax.stop_gradient(x)))
        return (x - 1) ** 2 if x > 0 else 1 - 2 * x

    with jax.disable_jit(), jax.debug_nans(True):
        res = minimize(fun, -0.5)
        assert res.isolated and len(seen) >= res.nfev and res.x in seen
        solved = [
            res.x,
            minimize_scalar(fun, -0.5, gtol=1e-5).x,
            minimize_batch(fun, jnp.array([-0.5, 2]), gtol=1e-5).x[1],
        ]
        seen.clear()
        assert minimize(fun, -0.5, bounds=(2, 3), gtol=0).x == 2 and set(seen) == {2}
        solved.append(train(transforms.diagonal_lbfgs(), fun, jnp.array(0.5), steps=3))
    close(solved, [1] * 4, 1e-5)
