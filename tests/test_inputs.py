"""What `minimize` accepts, what it refuses, and what it hands back."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, bowl, close, compilations, rosenbrock, unless_default

import jaxdqn
from jaxdqn import Status, linesearch, minimize


def total(tree, centre=2):
    return sum(jnp.sum(abs(leaf - centre) ** 2) for leaf in jax.tree.leaves(tree))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_odd_and_mixed_leaves(method):
    target = jnp.array([1 + 2j, -3j])

    def fun(x):
        assert x["act"] is jnp.tanh and x["name"] == "layer"
        value = total([x["f32"], x["f64"], x["int"], x["empty"]]) + total(x["z"], target)
        return value, x["f64"]

    x0 = {
        "f32": jnp.zeros(2, "float32"),
        "f64": jnp.zeros((2, 2)),
        "int": np.arange(3),
        "z": jnp.zeros(2, "complex64"),
        "empty": jnp.zeros(0),
        "none": None,
        "act": jnp.tanh,
        "name": "layer",
    }
    res = minimize(fun, x0, method=method, has_aux=True, gtol=unless_default(method, 5e-6))
    assert res.success and res.x["none"] is None and res.x["act"] is jnp.tanh and res.jac["act"] is None
    assert [res.x[key].dtype for key in ("f32", "f64", "int", "z")] == [
        "float32",
        "float64",
        "float64",
        "complex64",
    ]
    assert res.x["empty"].shape == (0,)
    close(res.x["z"], target, 1e-5)
    close(res.x["int"], [2, 2, 2], 1e-5)
    np.testing.assert_array_equal(res.aux, res.x["f64"])


@pytest.mark.slow(unless="^bfgs")
@pytest.mark.parametrize(
    ("method", "short"), [*((method, "bfloat16") for method in METHODS), ("auto", "float16")]
)
def test_short_types(method, short):
    res = minimize(lambda x: bowl(x.astype("float32"), 0.7), jnp.zeros(3, short), method=method)
    assert res.success and res.x.dtype == res.jac.dtype == short
    close(res.x.astype(float), np.full(3, 0.7), 4 * float(jnp.finfo(short).eps))
    assert {leaf.dtype.name for leaf in res.state.values()} == {"float32", "int32", "bool"}


@pytest.mark.slow
def test_float32_start_under_x64():
    res = minimize(lambda x: bowl(x, np.full(3, 0.3)), jnp.zeros(3, "float32"))
    assert res.success and res.x.dtype == "float32" and res.fun.dtype == "float64"


@pytest.mark.parametrize(
    ("x0", "shape"),
    [(100, ()), (1.5, ()), ([1, 2], (2,)), ([[1, 2], [3, 4.0]], (2, 2)), (np.array([1, 5]), (2,))],
)
def test_numbers_and_lists(x0, shape, dtype):
    res = minimize(lambda x: jnp.sum((x - 2.5) ** 2), x0, gtol=1e-6)
    assert res.success and (res.x.shape, res.x.dtype) == (shape, dtype)
    close(res.x, np.full(shape, 2.5), 1e-6)


def test_a_list_of_numbers_is_a_vector_under_jit_but_a_list_of_arrays_is_a_pytree():
    close(jax.jit(lambda x0: minimize(bowl, x0, gtol=1e-11).x)([3.0, 4.0]), [1, 1], 1e-10)
    assert isinstance(minimize(total, [jnp.zeros(2), jnp.zeros(2)], gtol=1).x, list)


@pytest.mark.slow
def test_equinox_module():
    model = eqx.nn.MLP(1, 1, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    inputs = jnp.linspace(-1, 1, 8)[:, None]
    res = minimize(lambda m: jnp.mean((jax.vmap(m)(inputs) - inputs**2) ** 2), model, maxiter=100)
    assert res.x.activation is jnp.tanh and res.fun < 1e-5
    close(res.x(inputs[0]), [1], 0.02)


def test_complex_gradients_follow_jax():
    def fun(z):
        return jnp.sum(abs(z - (1 + 2j)) ** 4)

    for jac in (None, jax.grad(fun)):
        res = minimize(fun, jnp.zeros(2, complex), jac=jac, gtol=0, maxiter=2)
        close(res.jac, jax.grad(fun)(res.x), 1e-12)
        assert res.fun < 1


def test_the_ways_to_give_a_gradient_agree():
    def with_aux(x, c):
        return bowl(x, c), {"x": x}

    x0 = jnp.zeros(3)
    expected = minimize(with_aux, x0, (2.0,), has_aux=True, gtol=0, maxiter=4)
    for fun, jac in [(with_aux, jax.grad(bowl)), (jax.value_and_grad(with_aux, has_aux=True), True)]:
        res = minimize(fun, x0, (2.0,), jac=jac, has_aux=True, gtol=0, maxiter=4)
        close(res.x, expected.x, 1e-12)
        np.testing.assert_array_equal(res.aux["x"], res.x)


def test_args_may_be_one_value_or_hold_settings():
    close(minimize(bowl, jnp.zeros(2), jnp.array([3.0, 4.0]), gtol=1e-11).x, [3, 4], 1e-10)
    res = minimize(
        lambda x, kind, flag: bowl(x, 2 if kind == "two" and flag else 0),
        jnp.ones(2),
        ("two", True),
        gtol=1e-11,
    )
    close(res.x, [2, 2], 1e-10)


def test_shape_one_value_is_accepted():
    assert minimize(lambda x: (x - 1) ** 2, jnp.zeros(1), gtol=1).fun.shape == ()


@pytest.mark.slow(unless="^bfgs")
@pytest.mark.parametrize("method", METHODS)
def test_new_values_do_not_compile_again(method):
    def solve(k):
        res = minimize(bowl, float(k), (k / 7,), method=method, gtol=1e-8 / (k + 1), maxiter=500 + k)
        close(res.x, k / 7, 1e-6)

    solve(0)
    with compilations() as compiled:
        for k in range(100):
            solve(k)
    assert not compiled


@pytest.mark.slow
def test_a_closed_over_tracer_is_not_kept():
    with jax.checking_leaks():
        close(jax.jit(lambda c: minimize(lambda x: bowl(x, c), 0.0).x)(3.0), 3, 1e-10)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"method": "adqn"}, "method.*'aadqn'"),
        ({"method": jaxdqn.AADQN}, "method"),
        ({"gtol": -1}, "gtol.*at least 0"),
        ({"xtol": float("nan")}, "xtol"),
        ({"ftol": "small"}, "ftol"),
        ({"gtol": jnp.ones(2)}, "gtol.*shape"),
        ({"maxiter": 2.5}, "maxiter"),
        ({"maxfev": 0}, "maxfev"),
        ({"norm": 0.5}, "norm"),
        ({"jac": "2-point"}, "jac"),
        ({"jac": lambda x: x[:2]}, r"jac.*\(3,\)"),
        ({"jac": True}, "jac=True"),
        ({"has_aux": True}, "has_aux"),
        ({"mask": jnp.ones(2, bool)}, r"mask.*\(3,\)"),
        ({"mask": jnp.ones(3)}, "mask.*booleans"),
        ({"mask": {"a": True}}, "mask.*structure"),
        ({"state": 3}, "state"),
        ({"callback": 3}, "callback"),
        ({"history": True, "maxiter": None}, "history.*maxiter"),
        ({"fun": 3}, "fun"),
        ({"fun": lambda x: x}, r"fun.*\(3,\)"),
        ({"fun": lambda x: (x[0], x)}, "fun.*has_aux"),
        ({"fun": lambda x: x[0] * 1j}, "fun.*real"),
        ({"x0": jnp.zeros(0)}, "x0"),
        ({"x0": "start"}, "x0"),
        ({"x0": jnp.zeros(100_000), "method": "bfgs"}, "BFGS.*GiB.*diagonal-lbfgs"),
        ({"x0": jnp.zeros(100_000), "method": jaxdqn.SuperMemory(curvature="dfp")}, "GiB"),
    ],
)
def test_errors_name_the_argument(options, named):
    with pytest.raises((TypeError, ValueError), match=named):
        minimize(**{"fun": bowl, "x0": jnp.zeros(3), **options})


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (jaxdqn.AADQN, {"linesearch": "wolfe"}),
        (jaxdqn.DQN, {"linesearch": linesearch.GuMo()}),
        (jaxdqn.BFGS, {"linesearch": linesearch.Wolfe}),
        (jaxdqn.DiagonalLBFGS, {"memory": 0}),
        (jaxdqn.SuperMemory, {"linesearch": linesearch.Wolfe()}),
        (jaxdqn.SuperMemory, {"curvature": "sr1"}),
        (jaxdqn.SuperMemory, {"secant": 1, "curvature": "identity"}),
        (linesearch.Wolfe, {"curvature": 1e-5}),
        (linesearch.Armijo, {"shrink": 1}),
        (linesearch.Goldstein, {"reference": linesearch.Armijo()}),
        (linesearch.Exact, {"reference": linesearch.ZhangHager()}),
        (linesearch.GuMo, {"decay": 1}),
    ],
)
def test_invalid_options_are_refused(make, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        make(**options)


@pytest.mark.slow(unless="bfgs-None-frtol|aadqn")
@pytest.mark.parametrize("rule", ["xtol", "xrtol", "ftol", "frtol"])
@pytest.mark.parametrize(("method", "gtol"), [("bfgs", None), ("aadqn", 0)])
def test_a_rule_on_change_stops_at_the_first_iteration_that_meets_it(rule, method, gtol):
    points = [np.zeros(4)]

    def fun(x):
        return bowl(x, 3.0) - 0.1

    res = minimize(
        fun,
        points[0],
        method=method,
        gtol=gtol,
        norm=2,
        callback=lambda it: points.append(it.x),
        **{rule: 1e-3},
    )
    xs, values = np.array(points), np.array([fun(x) for x in points])
    steps, falls = np.linalg.norm(np.diff(xs, axis=0), axis=1), abs(np.diff(values))
    units = {"xrtol": np.linalg.norm(xs[:-1], axis=1), "frtol": abs(values[:-1])}.get(rule, 1)
    met = (steps if rule[0] == "x" else falls) <= 1e-3 * units
    assert res.status == (Status.XTOL if rule[0] == "x" else Status.FTOL)
    assert met[-1] and not met[:-1].any()
    assert res.isolated is None and res.nhev == 0


@pytest.mark.slow
def test_a_negative_minimum_stops_as_a_positive_one_does():
    low, high = (minimize(lambda x, c: bowl(x) + c, jnp.zeros(3), (c,), frtol=1e-8) for c in (-0.1, 0.1))
    assert low.success and low.nit == high.nit


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_gtol_is_literal_in_each_norm(norm):
    res = minimize(bowl, jnp.zeros(50), gtol=1e-3, norm=norm, history=True, maxiter=100)
    close(res.history.grad_norm[res.nit], np.linalg.norm(jax.grad(bowl)(res.x), norm), 1e-10)
    assert res.history.grad_norm[res.nit] <= 1e-3 < res.history.grad_norm[: res.nit].min()


@pytest.mark.slow
def test_nfev_counts_every_call():
    calls = []

    def fun(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x)

    whole = minimize(fun, jnp.array([-1.2, 1]))
    assert whole.isolated and whole.nfev == len(calls)
    for budget in range(int(whole.nfev) - 12, whole.nfev):  # these run out during the check
        calls.clear()
        res = minimize(fun, jnp.array([-1.2, 1]), maxfev=budget)
        assert res.status == Status.MAXFEV and not res.isolated and res.nfev == len(calls) <= budget


def test_mask_freezes_entries_and_leaves():
    def fun(p):
        return bowl(p["w"], p["b"]) + (p["c"] - 4) ** 2

    x0 = {"w": jnp.array([0.0, 2, 0]), "b": 2.0, "c": 0.0}
    res = minimize(fun, x0, mask={"w": jnp.array([True, False, True]), "b": False, "c": True})
    assert res.success and res.x["b"] == 2 and res.x["w"][1] == 2 and res.jac["b"] == 0
    close(res.x["w"], [2, 2, 2], 1e-10)
    close(res.x["c"], 4, 1e-10)
    assert minimize(bowl, jnp.zeros(2), mask=False).nit == 0


def test_printing():
    one = minimize(rosenbrock, jnp.zeros(2), gtol=0, maxiter=3)
    assert "False (MAXITER)" in repr(one) and "Raise maxiter" in str(one)
    many = jax.vmap(lambda x: minimize(bowl, x))(jnp.array([[0.0], [jnp.nan], [2]]))
    assert "2 of 3, 2 isolated" in repr(many) and "1 of 3: x0 is not finite" in many.message
    assert len(repr(many).splitlines()) < 10
    assert "Result(" in repr(jax.eval_shape(lambda: one))
    small = dataclasses.replace(one, x={"peak": (np.float32(2.5), np.arange(2.0)), "w": np.eye(2)})
    lines = [line.strip() for line in repr(small).splitlines()[-3:]]
    assert lines == ["x: peak[0] = 2.5", "peak[1] = [0. 1.]", "w = float64 array of shape (2, 2)"]
    assert "list of 9 arrays, 18 entries" in repr(dataclasses.replace(one, x=[one.x] * 9))
