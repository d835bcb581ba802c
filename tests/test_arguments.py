"""Integers, tables and models mean what they do in plain Python, or get an error that shows the way out."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from support import bowl, close, import_nnx

import jaxdqn
from jaxdqn import minimize, minimize_batch, minimize_scalar, multistart, transforms

pytestmark = pytest.mark.usefixtures("float32")


def update(loss, **keywords):
    optimiser, x = transforms.diagonal_lbfgs(), jnp.zeros(())
    return optimiser.update(x, optimiser.init(x), x, value_fn=loss, **keywords)[0]


def value_seen(of, *args):
    """Return `of(*args)` as the objective sees it."""
    return minimize(lambda x, *args: x**2 + of(*args), 0.0, args, gtol=1).fun


def test_python_integers_are_python_integers():
    close(value_seen(lambda n: 10**-n, 3), 1e-3, 1e-9)
    close(value_seen(lambda n: n * n, 100_000), 1e10, 1e-6)
    close(value_seen(lambda n: 10**-n, np.int64(3)), 1e-3, 1e-9)
    with pytest.raises(OverflowError, match=r"float\(n \* n\)"):
        value_seen(lambda n: jnp.ones(()) * n**3 + len(range(n)), 100_000)
    close(value_seen(lambda a, b: a - b, 1_700_000_000_005, 1_700_000_000_000), 5, 0)
    close(
        value_seen(lambda options: len(range(options["n"])) + isinstance(options["n"], int), {"n": 3}), 4, 0
    )
    close(value_seen(lambda n: len(range(n)), np.int64(3)), 3, 0)
    res = minimize_batch(
        lambda x, n: bowl(x.reshape(n, -1)[1], 10**-n), np.zeros((2, 4)), 2, in_axes=(0, None), gtol=1e-5
    )
    close(res.x, [[0, 0, 0.01, 0.01]] * 2, 1e-5)
    close(update(lambda x, n: (x - len(range(n)) * 10**-n) ** 2, n=1), 0.1, 1e-6)


def test_numbers_serve_both_as_arrays_and_as_plain_numbers():
    close(value_seen(lambda n, a: n.astype(float) + a[None].sum(), 3, 0.5), 3.5, 0)
    close(value_seen(lambda n, a: len(range(n)) + (math.sqrt(a) if a > 0 else 0), 3, np.float32(4)), 5, 0)
    close(value_seen(lambda y: y.at[0].set(2).sum(), np.ones(2)), 3, 0)


STAMPS = 1_700_000_000_000 + np.arange(3)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: minimize(bowl, 0.0, (STAMPS,)), r"args\[0\].*1700000000002.*t - t\[0\]"),
        (lambda: minimize(bowl, 0.0, ({"t": -STAMPS},)), r"args\[0\]\['t'\].*int32"),
        (lambda: minimize(bowl, 0.0, (STAMPS[0],)), r"args\[0\]"),
        (lambda: minimize(bowl, 0.0, (pd.Series(STAMPS),)), r"args\[0\].*int32"),
        (
            lambda: minimize(lambda x, t: bowl(x, jnp.asarray(t)), 0.0, (pd.Series(STAMPS),)),
            r"args\[0\].*int32",
        ),
        (lambda: minimize(bowl, 0.0, (STAMPS.astype("datetime64[ms]"),)), r"args\[0\].*timedelta64"),
        (lambda: minimize_batch(bowl, np.zeros(3), (STAMPS.astype("uint64"),)), r"args\[0\].*uint32"),
        (lambda: minimize_scalar(bowl, args=(STAMPS,)), r"args\[0\]"),
        (lambda: update(bowl, centre=STAMPS), "centre"),
        (lambda: jaxdqn.pad([STAMPS, STAMPS[:2]]), r"items\[0\]"),
    ],
)
def test_large_integers_are_never_wrapped(call, named):
    with pytest.raises(ValueError, match=named):
        call()


@pytest.mark.slow
def test_large_integers_in_x0_budgets_and_a_table_that_keeps_them_from_jax():
    close(value_seen(lambda t: jnp.sum((t - t[0]).to_numpy()), pd.Series(STAMPS)), 3, 0)
    for x0 in (STAMPS, STAMPS.tolist()):
        close(minimize(lambda x: jnp.sum(x), x0, gtol=1).x, STAMPS, 1e-6)
    assert minimize_batch(bowl, np.zeros(2), gtol=1e-3, maxiter=np.array([2**32, 2**33])).success.all()


def test_pandas():
    table = pd.DataFrame({"one": True, "t": [0.0, 1, 2, 3]})
    target = pd.Series([1.0, 3, 5, 7], index=list("abcd"))

    def misfit(w, design, y):
        return jnp.sum((design @ w - y) ** 2)

    def by_column(w, table, y):
        return jnp.sum((w[0] + w[1] * table["t"].to_numpy() - y.values) ** 2)

    close(minimize(misfit, pd.Series([0, 0]), (table, target), gtol=1e-4).x, [1, 2], 1e-4)
    close(minimize(by_column, [0, 0], (table, target), gtol=1e-4).x, [1, 2], 1e-4)
    rows = pd.DataFrame([target, 2 * target])
    res = minimize_batch(
        lambda w, a, y: misfit(w, a, jnp.asarray(y)),
        np.zeros(2),
        (table, rows),
        in_axes=(None, None, 0),
        gtol=1e-4,
    )
    close(res.x, [[1, 2], [2, 4]], 1e-4)


SPARSE = scipy.sparse.eye_array(2, format="csr")


def halved(x):
    return jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, jnp.sum(x**2))


@pytest.mark.parametrize(
    ("fun", "args", "way_out"),
    [
        (lambda x: np.sum(np.exp(x)), (), "jax.numpy.*scipy_method"),
        (lambda x: scipy.special.gammaln(x).sum(), (), "jax.scipy"),
        (lambda x: x[0] if x[0] > 0 else -x[0], (), "jnp.where.*scipy_method"),
        (lambda x: math.exp(x[0]), (), "jnp.exp"),
        (lambda x: x[x > 0].sum(), (), "jnp.where"),
        (halved, (), r"jac=jax.jacfwd\(fun\)"),
        (lambda x, a: jnp.sum(a @ x), (SPARSE,), "jax.experimental.sparse"),
        (lambda x: jnp.sum(x @ SPARSE), (), "jax.experimental.sparse"),
        (lambda x: jnp.sum(jnp.dot(SPARSE, x)), (), "jax.experimental.sparse"),
        (lambda x, table: jnp.sum(table["t"] * x), (pd.DataFrame({"t": [1.0, 2]}),), "to_numpy"),
        (lambda x: jax.pure_callback(np.sum, x[0], x), (), "jac="),
    ],
)
def test_what_jax_cannot_trace_gets_our_error(fun, args, way_out):
    for solve in (minimize, multistart):
        with pytest.raises(
            (TypeError, ValueError, IndexError), match=f"jaxdqn cannot use fun.*{way_out}"
        ) as caught:
            solve(fun, jnp.ones(2) if solve is minimize else jnp.ones((3, 2)), args)
        assert caught.value.__cause__ is not None


@pytest.mark.slow
def test_the_ways_out_work_and_other_errors_pass_through():
    from jax.experimental.sparse import BCOO

    def looped(x):
        return jax.lax.while_loop(lambda y: y[0] < 3, lambda y: (y[0] + 1, y[1] + bowl(x)), (0, 0.0))[1]

    close(minimize(looped, jnp.zeros(2), jac=jax.jacfwd(looped), gtol=1e-4).x, [1, 1], 1e-4)
    close(
        minimize(lambda x, a: bowl(a @ x), jnp.zeros(2), BCOO.from_scipy_sparse(SPARSE), gtol=1e-4).x,
        [1, 1],
        1e-4,
    )
    with pytest.raises(TypeError, match=r"cannot use value_fn.*jax\.numpy"):
        update(np.exp)
    with pytest.raises(TypeError, match=r"cannot use fun.*jax\.numpy"):
        minimize_scalar(np.exp)
    with pytest.raises(KeyError, match="missing"):
        minimize(lambda x, n: {}["missing"], 0.0, (1,))


@pytest.mark.parametrize(
    ("options", "line"),
    [
        ({"tol": 1e-8}, "no tol.*gtol="),
        ({"options": {"maxiter": 3}}, "no options.*maxiter="),
        ({"hessp": np.dot}, "no hessp"),
        ({"jac": "3-point"}, "jac.*Leave it out"),
        ({"method": "Nelder-Mead"}, "method"),
        ({"gtoll": 1}, "gtoll"),
    ],
)
def test_scipys_habits_get_the_line_to_write(options, line):
    for solve in (minimize, minimize_batch, multistart, minimize_scalar):
        with pytest.raises((TypeError, ValueError), match=line):
            solve(bowl, 0.0 if solve is minimize_scalar else jnp.zeros(2), **options)
    with pytest.raises(TypeError, match=r"no bounds.*minimize\(fun, x0, bounds="):
        minimize_scalar(bowl, bounds=(0, 1))
    with pytest.raises(TypeError, match="method='bfgs'"):
        minimize(bowl, 0.0, (), "BFGS")


def test_an_objective_may_name_a_vmap_axis():
    def solve(x0):
        return minimize_scalar(lambda x: (x - jax.lax.axis_index("row")) ** 2, x0, gtol=1e-5).x

    close(jax.vmap(solve, axis_name="row")(jnp.ones(3)), [0, 1, 2], 1e-5)


def test_only_an_nnx_models_parameters_move():
    nnx, inputs = import_nnx(), jnp.linspace(1, 2, 6)[:, None]
    model = nnx.BatchNorm(1, use_running_average=True, rngs=nnx.Rngs(0))

    def misfit(model):
        return jnp.sum((model(inputs) - 3 * inputs - 1) ** 2)

    graph, state = nnx.split(model)
    for fitted in (
        minimize(misfit, model, gtol=1e-4).x,
        nnx.merge(graph, minimize(lambda state: misfit(nnx.merge(graph, state)), state, gtol=1e-4).x),
    ):
        assert (fitted.mean[...], fitted.var[...]) == (0, 1)
        close([fitted.scale[...], fitted.bias[...]], [[3], [1]], 1e-3)


def test_the_state_of_a_linen_or_an_equinox_model_stays_fixed():
    def total(tree):
        return optax.tree.norm(tree, squared=True)

    linen = minimize(total, {"batch_stats": {"mean": 1.0}, "params": {"w": 1.0}}, gtol=1e-4).x
    assert linen["batch_stats"]["mean"] == 1 and abs(linen["params"]["w"]) < 1e-4
    index, weight = minimize(total, (eqx.nn.StateIndex(jnp.ones(())), 1.0), gtol=1e-4).x
    assert index.init == 1 and abs(weight) < 1e-4
