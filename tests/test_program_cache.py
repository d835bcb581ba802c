"""A compiled solve is reused only for an objective that is the same in all that the solve can reach."""

import functools
import gc
import importlib.util

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, compilations

from jaxdqn import minimize, minimize_batch, uncertainty
from jaxdqn._jax import compiled as kept_solves
from jaxdqn._problem.objective import Objective

pytestmark = pytest.mark.usefixtures("float32", "either_path")
LOOK = {"gtol": 0, "maxiter": 0}  # evaluate x0, and stop


def with_slope_of(soft):
    """Return the identity, with the derivative of `soft`. JAX takes this rule for a function of its own."""
    hard = jax.custom_jvp(lambda x: x)
    hard.defjvp(functools.partial(jax.jvp, soft))
    return hard


def with_static_slope_of(soft):
    hard = jax.custom_jvp(lambda _, x: x, nondiff_argnums=(0,))
    hard.defjvp(jax.jvp)
    return functools.partial(hard, soft)


@pytest.mark.parametrize("make", [with_slope_of, with_static_slope_of])
def test_a_rule_that_only_looks_like_one_of_jaxs(make):
    for soft in (jnp.tanh, jnp.sin):
        close(minimize(make(soft), 1.0, **LOOK).jac, jax.grad(soft)(1.0), 1e-6)


def with_derivatives(*numbers, make=jax.custom_jvp):
    """Return a function whose value and derivatives are these numbers, each given by a rule."""
    function = make(lambda x: jnp.float32(numbers[0]) + 0 * x)
    if numbers[1:]:
        slope = with_derivatives(*numbers[1:], make=make)
        define = function.defjvp if make is jax.custom_jvp else function.def_jvp
        define(lambda primals, tangents: (function(*primals), slope(*primals) * tangents[0]))
    return function


@pytest.mark.slow(unless="jax")
@pytest.mark.parametrize("make", [jax.custom_jvp, eqx.filter_custom_jvp], ids=["jax", "equinox"])
def test_a_rule_that_only_the_hessian_meets(make):
    for curvature, compiles in [(4.0, True), (4.0, False), (16.0, True)]:
        with compilations() as compiled:
            errors = uncertainty(with_derivatives(0, 0, curvature, 0, make=make), 0.0).stderr
        assert bool(compiled) == compiles
        close(errors, curvature**-0.5, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit], ids=["eager", "jit"])
def test_a_rule_that_only_a_second_derivative_of_the_solve_meets(wrap):
    """If g(x) = θ at the minimum, then d²x/dθ² = −g″/g′³."""
    for third in (1.0, 3.0):
        fun = with_derivatives(0, 0, 2, third, 0)
        solve = wrap(lambda theta, fun=fun: minimize(lambda x: fun(x) - theta * x, 0.0, gtol=1e-3).x)
        close(jax.grad(jax.grad(solve))(0.0), -third / 8, 1e-6)


def test_tracing_again_for_new_types_uses_the_present_objective():
    def with_slope(settings):
        fun = jax.custom_vjp(lambda x: 0 * x)
        fun.defvjp(lambda x: (0 * x, None), lambda _, weight: (settings["slope"] * weight,))
        return fun

    first = {"slope": 2.0}
    assert minimize(with_slope(first), 1.0, **LOOK).jac == 2
    first["slope"] = 3.0
    assert minimize(with_slope({"slope": 2.0}), 1.0, xtol=0.0, **LOOK).jac == 2


@pytest.mark.slow
@pytest.mark.parametrize("solve", [minimize, minimize_batch])
def test_a_solve_that_is_no_longer_kept_is_freed(solve):
    def objectives():
        kept_solves._kept.cache_clear()
        gc.collect()
        return sum(type(each) is Objective for each in gc.get_objects())

    before = objectives()
    solve(lambda x: jnp.sum(x**4), np.ones((2, 2)), **LOOK)
    assert objectives() <= before


@pytest.mark.slow
def test_a_rule_for_vmap():
    settings = {}
    centre = jax.custom_batching.custom_vmap(lambda data: data)
    centre.def_vmap(lambda size, batched, data: (data + settings["shift"], True))
    for settings["shift"] in (0.0, 1.0):
        res = minimize_batch(
            lambda x, data: (x - centre(data)) ** 2, np.zeros(2), (np.ones(2),), gtol=1e-4, lanes=2
        )
        close(res.x, [1 + settings["shift"]] * 2, 1e-4)


LIBRARY = """
import jax

def logged(fun, log):
    def wrapped(x):
        jax.debug.callback(lambda x: log.append(x), x)
        return fun(x)
    return wrapped
"""


def test_an_installed_librarys_callback_logs_to_its_own_list(tmp_path):
    (path := tmp_path / "site-packages" / "logging_library.py").parent.mkdir()
    path.write_text(LIBRARY)
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(library := importlib.util.module_from_spec(spec))
    for _ in range(2):
        minimize(library.logged(jnp.square, log := []), 1.0, **LOOK)
        assert log == [1]
        log.clear()


def test_a_callback_counts_in_its_own_variable():
    def counted():
        calls = 0

        def count():
            nonlocal calls
            calls += 1

        def fun(x):
            jax.debug.callback(count)
            return x**2

        minimize(fun, 1.0, **LOOK)
        found, calls = calls, 0
        return found

    assert [counted(), counted()] == [1, 1]


def test_callbacks_that_share_a_counter_differ_by_their_defaults():
    calls = 0
    for shift in (1.0, 2.0):

        def shifted(x, shift=shift):
            nonlocal calls
            calls += 1
            return np.asarray(x) + np.float32(shift)

        res = minimize(lambda x, f=shifted: jax.pure_callback(f, x, x), 0.0, jac=jnp.ones_like, **LOOK)
        assert res.fun == shift
    assert calls >= 2


@pytest.mark.parametrize("activation", [jax.nn.relu, jax.nn.softplus, lambda x: jnp.logaddexp(x, 0)])
def test_jaxs_own_rules_compile_once(activation):
    def solve(data):
        return minimize(lambda x: jnp.sum(activation(x * data)), 1.0, **LOOK).jac

    solve(np.ones(3))
    with compilations() as compiled:
        slope = solve(np.full(3, 50.0))
    assert not compiled
    close(slope, 150, 1e-6)


@pytest.mark.parametrize(
    "start",
    [
        lambda: {"a": 1.0, "k": 1},
        lambda: [1.0, 2],
        lambda: jnp.full(2, 1.0),
        lambda: jnp.arange(2),
        lambda: 3,
    ],
    ids=["numbers", "list", "weak", "integers", "number"],
)
def test_starting_again_from_the_solution_compiles_nothing(start):
    def fun(p):
        return sum(jnp.sum((leaf - 2) ** 2) for leaf in jax.tree.leaves(p))

    first = minimize(fun, start(), gtol=1e-4)
    with compilations() as compiled:
        again = minimize(fun, first.x, gtol=1e-4)
    assert not compiled and again.success
