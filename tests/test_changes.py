"""Each call solves the problem as it is now, and compiles only if its structure is new."""

import functools
import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
from jax import lax
from support import close, compilations

from jaxdqn import minimize, minimize_batch, minimize_scalar, multistart, scipy_method, transforms

pytestmark = pytest.mark.usefixtures("float32")
SETTINGS = {}


def with_optax(fun, args):
    def loss(x, args):
        return fun(x, *args)

    optimiser, x = transforms.diagonal_lbfgs(), jnp.zeros(())
    state = optimiser.init(x)
    for _ in range(4):
        value, grad = jax.value_and_grad(loss)(x, args)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss, args=args)
        x = optax.apply_updates(x, updates)
    return x


def by_derivative(fun, args):
    """The minimum of fun(x/t) is t times that of fun."""
    return jax.grad(lambda t: minimize(lambda x, *args: fun(x / t, *args), 0.0, args, gtol=1e-4).x)(1.0)


FRONT_ENDS = {
    "minimize": lambda fun, args: minimize(fun, 0.0, args, gtol=1e-4).x,
    "batch": lambda fun, args: minimize_batch(
        fun, np.zeros(2), args, in_axes=(0, *[None] * len(args)), gtol=1e-4
    ).x[1],
    "multistart": lambda fun, args: multistart(fun, np.zeros(2), args, gtol=1e-4).x,
    "vmap": lambda fun, args: jax.vmap(lambda x: minimize(fun, x, args, gtol=1e-4).x)(jnp.zeros(2))[1],
    "scalar": lambda fun, args: minimize_scalar(fun, 0.0, args, gtol=1e-4).x,
    "grad": by_derivative,
    "optax": with_optax,
    "scipy": lambda fun, args: (
        scipy.optimize.minimize(lambda x: fun(x[0], *args), 0, method=scipy_method, tol=1e-3).x
    ),
}


class Model:
    """Each source adds to the centre, so that none can go unseen."""

    def __init__(self):
        self.centre, self.array, self.table = 0.5, np.zeros(2), pd.DataFrame({"c": [0.0, 0.0]})

    def loss(self, x, box, given, extra=0.0):
        plain = self.centre + SETTINGS["centre"] + box.whole + box.single + extra
        return (x - plain - jnp.sum(self.array) - jnp.sum(self.table["c"].to_numpy()) - given[0]) ** 2


@pytest.mark.slow(unless="minimize|optax")
@pytest.mark.parametrize("front", FRONT_ENDS)
def test_whatever_changed_between_two_calls_is_seen(front):
    model, box, given = Model(), types.SimpleNamespace(whole=0, single=np.float32(0)), np.zeros(1, "float32")
    SETTINGS["centre"] = 0
    fun = functools.partial(model.loss, extra=0.0)
    changes = [
        lambda: None,
        lambda: setattr(model, "centre", 1.5),
        lambda: SETTINGS.update(centre=1),
        lambda: setattr(box, "whole", 1),
        lambda: setattr(box, "single", np.float32(1)),
        lambda: model.array.put(0, 1),
        lambda: model.table.__setitem__("c", [1.0, 0]),
        lambda: given.put(0, 1),
        lambda: fun.keywords.update(extra=1.0),
    ]
    for count, change in enumerate(changes):
        change()
        close(FRONT_ENDS[front](fun, (box, given)), 0.5 + count, 2e-3)


@pytest.mark.slow
def test_a_change_in_jac_hess_or_the_operations_is_seen():
    state = {"centre": 1.0, "curvature": 2.0, "transform": jnp.cosh}
    for centre, curvature in [(1.0, 2.0), (3.0, 2.0), (3.0, 2.5)]:
        state.update(centre=centre, curvature=curvature)
        options = {"jac": lambda x: 2 * (x - state["centre"]), "hess": lambda x: state["curvature"]}
        res = minimize_scalar(
            lambda x: (x - state["centre"]) ** 2, method="newton", gtol=0, maxiter=1, **options
        )
        close(res.x, 2 * centre / curvature, 1e-6)
    for state["transform"], lowest in [(jnp.cosh, 1), (jnp.square, 0)]:
        close(minimize(lambda x: state["transform"](x), 1.0, gtol=1e-4).fun, lowest, 1e-6)


def test_data_that_change_while_a_solve_runs_do_not_reach_it():
    buffer, results = np.zeros(100_000, "float32"), []
    for centre in range(1, 9):
        buffer[:] = centre
        results.append(
            minimize(lambda x, y: jnp.mean((x - y) ** 2 + (x - buffer) ** 2), 0.0, (buffer,), gtol=1e-3)
        )
    close([res.x for res in results], range(1, 9), 1e-3)


@pytest.mark.slow
def test_a_sweep_of_fresh_functions_compiles_once_and_keeps_nothing_alive():
    rows = jnp.arange(300.0).reshape(100, 3) / 100

    def solve(index):
        penalty, data, log = index / 4, jnp.full(3, 1.0 + index), []

        def fun(x):
            looped = lax.scan(lambda total, entry: (total + penalty * entry**2, None), 0.0, x)[0]
            branched = lax.cond(x[0] > -99, lambda: penalty * x @ x, lambda: 0.0)
            called = jax.jit(jax.checkpoint(lambda x: jnp.sum((x - data) ** 2) + penalty * x @ x))(x)
            offset = lax.while_loop(lambda value: value < index, lambda value: value + 1, 0)
            return (
                called + looped + branched + jnp.sum((x - rows[index] + offset) ** 2) + 0 * jax.nn.relu(x[0])
            )

        res = minimize(fun, jnp.zeros(3), gtol=1e-3, callback=lambda it: log.append(data))
        close(res.x, (1 + np.asarray(rows)[index]) / (2 + 3 * penalty), 1e-3)
        assert len(log) == res.nit
        return weakref.ref(data)

    kept = [solve(0)]
    with compilations() as compiled:
        kept += map(solve, range(1, 30))
    gc.collect()
    assert not compiled and not any(ref() is not None for ref in kept)


def test_a_python_integer_that_indexes_compiles_once():
    def solve(index):
        res = minimize(
            lambda x, i, data: (x[i] - data[i]) ** 2, np.zeros(5), (index, np.arange(5.0)), gtol=1e-4
        )
        close(res.x, np.eye(5)[index] * index, 1e-4)

    solve(0)
    with compilations() as compiled:
        for index in range(1, 5):
            solve(index)
    assert not compiled


@pytest.mark.slow(unless="jvp|vjp")
@pytest.mark.parametrize("kind", ["jvp", "vjp", "equinox", "on relu"])
def test_a_change_in_a_custom_rule_is_seen(kind):
    shift = {"of the gradient": 0.0}

    def square(x):
        return x**2

    if kind == "jvp":
        square = jax.custom_jvp(square)
        square.defjvps(lambda tangent, _, x: (2 * x + shift["of the gradient"]) * tangent)
    elif kind == "on relu":
        square = jax.custom_jvp(jax.nn.relu)
        square.defjvps(lambda tangent, _, x: (2 * x + shift["of the gradient"]) * tangent)
    elif kind == "equinox":
        square = eqx.filter_custom_jvp(square)
        square.def_jvp(lambda x, tangent: (x[0] ** 2, (2 * x[0] + shift["of the gradient"]) * tangent[0]))
    else:
        square = jax.custom_vjp(square)
        square.defvjp(lambda x: (x**2, x), lambda x, weight: ((2 * x + shift["of the gradient"]) * weight,))
    for value, compiles in [(0.0, True), (0.0, False), (1.0, True)]:
        shift["of the gradient"] = value
        with compilations() as compiled:
            close(minimize(square, 3.0, gtol=0, maxiter=0).jac, 6 + value, 1e-6)
        assert bool(compiled) == compiles


@pytest.fixture
def no_automatic_collection():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.slow(unless="minimize|grad")
@pytest.mark.usefixtures("no_automatic_collection")
@pytest.mark.parametrize("front", ["minimize", "grad", "vmap", "batch"])
def test_no_kept_program_or_failed_trace_hides_a_change_in_place(front):
    """JAX reuses its float32 copy of a NumPy array for as long as anything holds it, garbage included."""
    centre = np.zeros(1)
    distance = jax.custom_vjp(lambda x: jnp.sum((np.ones((1, 1)) @ x[None] - centre) ** 2))
    distance.defvjp(lambda x: (distance(x), x), lambda x, weight: (jnp.sum(2 * (x - centre)) * weight,))

    def fun(x, weight):
        return distance(x) * (weight if weight > 0 else 1)  # fails on a traced weight

    for centre[0] in (1, 2):
        with compilations() as compiled:
            close(FRONT_ENDS[front](fun, (2.0,)), centre[0], 1e-3)
    assert not compiled or front in ("grad", "vmap")


def test_callbacks_in_the_objective_are_told_apart():
    def logging_to(log):
        def fun(x):
            jax.debug.callback(lambda x: log.append(x), x)
            return (x - 1) ** 2

        return fun

    first, second = [], []
    counts = [minimize(logging_to(log), 0.0, gtol=1e-4).nfev.item() for log in (first, second)]
    with compilations() as compiled:
        counts.append(minimize(logging_to(first), 0.0, gtol=1e-4).nfev.item())
    assert not compiled and (len(first), len(second)) == (counts[0] + counts[2], counts[1])


def test_a_mapped_while_loop_in_the_objective():
    def doubled_beyond_ten(start):
        return jax.lax.while_loop(lambda value: value < 10, lambda value: 2 * value, start)

    def fun(x, starts):
        return jnp.sum((x - jax.vmap(doubled_beyond_ten)(starts)) ** 2)

    close(minimize(fun, np.zeros(2), (np.array([1.0, 3]),), gtol=1e-4).x, [16, 12], 1e-4)
