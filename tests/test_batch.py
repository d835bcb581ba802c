import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, bowl, close, rosenbrock

import jaxdqn
from jaxdqn import Status, minimize, minimize_batch, multistart, pad, problems

RNG = np.random.default_rng(0)
STARTS, CENTRES = RNG.normal(size=(2, 11, 3))


@pytest.mark.slow(unless="^bfgs")
@pytest.mark.parametrize("method", METHODS)
def test_each_lane_agrees_with_a_single_solve(method):
    gtols = np.logspace(-1, -6, 11)

    def solve(x0, centre, gtol):
        return minimize(bowl, x0, (centre,), method=method, gtol=gtol)

    alone = jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, STARTS, CENTRES, gtols))
    assert len(set(alone.nit.tolist())) > 2
    mapped = jax.vmap(solve)(STARTS, CENTRES, gtols)
    queued = minimize_batch(bowl, STARTS, (CENTRES,), method=method, gtol=gtols, lanes=3, keep_state=True)
    for res in (mapped, queued):
        np.testing.assert_array_equal((res.status, res.nit, res.nfev), (alone.status, alone.nit, alone.nfev))
        close(res.x, alone.x, 1e-9)
        for key, leaf in alone.state.items():  # a lane that has finished must not drift
            if leaf.dtype != float:
                np.testing.assert_array_equal(res.state[key], leaf, err_msg=key)


def test_a_large_vmap_goes_through_the_queue_with_its_closures_state_and_derivatives():
    centres = jnp.linspace(-3, 3, 700)

    def solve(centre):
        res = minimize(lambda x: bowl(x, centre), jnp.zeros(2), gtol=1e-9)
        return res.x[0], res

    slopes, res = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(centres)
    assert res.success.all()
    close(res.x[:, 1], centres, 1e-8)
    close(slopes, np.ones(700), 1e-8)
    np.testing.assert_array_equal(res.state["point__x"], res.x)


@pytest.mark.slow
def test_nested_vmap():
    def solve(x0, centre):
        return minimize(bowl, x0, (centre,))

    res = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))(STARTS[:2], CENTRES[:4])
    assert res.success.shape == (4, 2) and res.success.all()
    close(res.x, np.repeat(CENTRES[:4, None], 2, axis=1), 1e-10)


@pytest.mark.slow(unless="None")
@pytest.mark.parametrize("lanes", [None, 1, 4])
def test_in_axes_aux_and_history_under_jit(lanes):
    def fun(p, data, shift):
        return bowl(p["x"], data["centre"] + shift) * data["weight"], p["x"]

    @jax.jit
    def solve(centres):
        args, axes = ({"centre": centres, "weight": 2.0}, 1), (None, {"centre": 1, "weight": None}, None)
        x0 = {"x": jnp.zeros(3)}
        return minimize_batch(
            fun, x0, args, in_axes=axes, lanes=lanes, has_aux=True, history=True, maxiter=60
        )

    res = solve(CENTRES.T)
    assert res.success.all() and res.state is None
    close(res.x["x"], CENTRES + 1, 1e-10)
    np.testing.assert_array_equal(res.aux, res.x["x"])
    np.testing.assert_array_equal(res.history.fun[np.arange(11), res.nit], res.fun)


@pytest.mark.slow
def test_a_batch_resumes():
    def solve(x0, maxiter, state=None):
        return minimize_batch(rosenbrock, x0, gtol=0, maxiter=maxiter, state=state, keep_state=True, lanes=4)

    first = solve(STARTS, 5)
    close(solve(first.x, 5, first.state).x, solve(STARTS, 10).x, 1e-10)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"args": (CENTRES[:3],)}, "in_axes.*3 in args, 11 in x0"),
        ({"args": (1.0,)}, "in_axes.*None"),
        ({"in_axes": (0, 0, 0)}, "in_axes"),
        ({"in_axes": None}, "no batch axis"),
        ({"gtol": np.ones(2)}, "2 in gtol"),
        ({"lanes": 0}, "lanes"),
    ],
)
def test_errors_name_the_argument(options, named):
    with pytest.raises(ValueError, match=named):
        minimize_batch(bowl, STARTS, **options)


@pytest.mark.parametrize("transform", [lambda solve: solve, jax.jit], ids=["eager", "jit"])
def test_an_empty_batch_gives_empty_results(transform):
    def solve(starts, centres):
        return minimize_batch(bowl, starts, (centres,), gtol=1e-3, bounds=(-9, 9), history=True, maxiter=5)

    res, two = transform(solve)(STARTS[:0], CENTRES[:0]), jax.eval_shape(solve, STARTS[:2], CENTRES[:2])
    assert jax.tree.structure(res) == jax.tree.structure(two) and "0 of 0" in repr(res)
    for leaf, like in zip(jax.tree.leaves(res), jax.tree.leaves(two), strict=True):
        assert (leaf.shape, leaf.dtype) == ((0, *like.shape[1:]), like.dtype)
    with pytest.raises(ValueError, match="starts"):
        multistart(bowl, STARTS[:0], gtol=1e-3)


@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="the memory's size is unknown")
@pytest.mark.parametrize("transform", [lambda solve: solve, jax.jit], ids=["eager", "jit"])
def test_results_that_cannot_fit_are_refused(transform):
    solve = transform(lambda starts: minimize_batch(bowl, starts, gtol=1e-3, history=True, maxiter=10**7))
    with pytest.raises(ValueError, match=r"results of 1000\d\d problems need .* GiB.*set maxiter"):
        solve(np.zeros((100_000, 2)))


@pytest.mark.slow
def test_multistart_takes_the_best_finite_result():
    def wells(x, tilt):
        return jnp.sum((x**2 - 1) ** 2 + tilt * x)

    starts = jnp.array([[jnp.nan], [2.0], [-2.0], [0.5]])
    for res in (multistart(wells, starts, (0.3,)), jax.jit(lambda s: multistart(wells, s, (0.3,)))(starts)):
        assert res.success and res.index == 2 and res.x[0] < -1 and res.fun == np.nanmin(res.all.fun)
        assert res.all.success.tolist() == [False, True, True, True]
    assert multistart(wells, starts * jnp.nan, (0.3,)).status == Status.NONFINITE_START


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_padding_changes_neither_the_answer_nor_the_test(method):
    def fun(x, mask):
        return jnp.sum(
            jnp.where(mask, x * jnp.log(x) + jnp.arange(x.size) * x**2, 0)
        )  # NaN slopes on the padding

    starts = [jnp.full(n, 2.0) for n in (2, 5)]
    x0, mask = pad(starts, fill=jnp.nan)
    res = minimize_batch(fun, x0, (mask,), mask=mask, method=method, gtol=1e-7, norm=2)
    alone = minimize(fun, starts[0], (jnp.ones(2, bool),), method=method, gtol=1e-7, norm=2)
    assert res.success.all() and np.isnan(res.x[0, 2:]).all()
    same_path = method != "broyden"  # its update depends on n
    assert res.nfev[0] == alone.nfev or not same_path
    close(res.x[0, :2], alone.x, 1e-10 if same_path else 1e-7)


@pytest.mark.slow
def test_built_in_problems_of_different_sizes_with_the_default_test(dtype):
    sizes = [5, 120, 300]
    x0, mask = pad([problems.hager(n).x0 for n in sizes])
    res = minimize_batch(problems.hager(5).fun, x0, (jnp.array(sizes),), mask=mask)
    assert res.success.all()
    close(res.x, pad([problems.hager(n).x_min for n in sizes])[0], 1e-5)


def test_pad():
    stacked, mask = pad([{"a": np.ones((1, 2)), "b": 1.0}, {"a": np.ones((2, 1)), "b": 2.0}])
    assert stacked["a"].tolist() == [[[1, 1], [0, 0]], [[1, 0], [1, 0]]] and stacked["b"].tolist() == [1, 2]
    np.testing.assert_array_equal(mask["a"], stacked["a"] == 1)
    for items in ([], [np.ones(2), {"a": 1}], [np.ones(2), np.ones((2, 2))]):
        with pytest.raises(ValueError, match="items"):
            jaxdqn.pad(items)


@pytest.mark.slow
def test_working_memory_grows_only_by_a_few_numbers_a_problem():
    solve = jax.jit(lambda x0: minimize_batch(rosenbrock, x0))
    memory = solve.lower(jnp.zeros((200_000, 10))).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 200_000 * 8 * 40
