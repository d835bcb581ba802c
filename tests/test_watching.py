"""History, callbacks, the progress bar and plots."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import bowl, close, rosenbrock

from jaxdqn import Status, minimize, minimize_batch, plot

X0 = np.array([-1.2, 1])
STARTS = np.random.default_rng(0).normal(size=(5, 2))


@pytest.mark.slow(unless="^bfgs")
@pytest.mark.parametrize("method", ["bfgs", "aadqn"])
def test_history_records_what_the_callback_sees(method):
    seen = []
    res = jax.jit(
        lambda x0: minimize(rosenbrock, x0, method=method, maxiter=12, history=True, callback=seen.append)
    )(X0)
    jax.block_until_ready(res)
    assert [it.nit for it in seen] == list(range(1, 13))
    xs = np.array([X0] + [it.x for it in seen])
    close(res.history.fun, [rosenbrock(x) for x in xs], 1e-12)
    close(res.history.grad_norm[1:], [abs(it.jac).max() for it in seen], 1e-12)
    close(res.history.step[1:], abs(np.diff(xs, axis=0)).max(axis=1), 1e-12)
    assert res.history.nfev.tolist() == [1] + [it.nfev for it in seen]


def stop_by_raising(res):
    if res.nit == 3:
        raise StopIteration


@pytest.mark.parametrize("callback", [lambda res: res.nit == 3, stop_by_raising])
def test_a_callback_can_stop_the_solve(callback):
    res = minimize(rosenbrock, X0, gtol=0, callback=callback)
    assert (res.status, res.nit, res.success) == (Status.CALLBACK, 3, False)


@pytest.mark.slow
def test_a_callback_stops_each_problem_of_a_batch_on_its_own():
    def enough(res):
        return res.fun < 1e-2

    mapped = jax.vmap(lambda x0: minimize(rosenbrock, x0, gtol=0, callback=enough))(STARTS)
    queued = minimize_batch(rosenbrock, STARTS, gtol=0, callback=enough, lanes=2)
    assert (
        (mapped.status == Status.CALLBACK).all()
        and (mapped.fun < 1e-2).all()
        and len(set(mapped.nit.tolist())) > 1
    )
    np.testing.assert_array_equal(mapped.nit, queued.nit)


@pytest.mark.slow(unless="7it0|5_1")
@pytest.mark.parametrize(
    ("solve", "shown"),
    [
        (lambda: minimize(rosenbrock, X0, maxiter=7, progress=True), "7it"),
        (jax.jit(lambda: minimize(rosenbrock, X0, gtol=0, maxiter=7, progress=True)), "7it"),
        (lambda: jax.vmap(lambda x0: minimize(rosenbrock, x0, progress=True))(STARTS), "5/5"),
        (lambda: minimize_batch(rosenbrock, STARTS, gtol=1e-6, progress=True, lanes=2), "5/5"),
        (lambda: jax.grad(lambda c: minimize(bowl, X0, (c,), gtol=1e-6, progress=True).fun)(1.0), "it"),
    ],
)
def test_one_bar_for_each_call(solve, shown, capsys):
    for _ in range(2):
        jax.block_until_ready(solve())
        jax.effects_barrier()
        printed = capsys.readouterr().err
        assert printed.count("\n") == 1
        assert all(text in printed.split("\r")[-1] for text in (shown, "f=", "‖g‖="))


def test_convergence_plot():
    one = minimize(rosenbrock, X0, gtol=1e-6, history=True, maxiter=100)
    many = minimize_batch(rosenbrock, STARTS, gtol=1e-6, history=True, maxiter=100)
    ax = plot.convergence({"one": one, "many": many}, x="nfev", y="fun")
    assert len(ax.lines) == 6 and [text.get_text() for text in ax.get_legend().texts] == ["one", "many"]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), one.history.fun[: one.nit + 1])
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(minimize_batch(rosenbrock, STARTS, gtol=0, maxiter=1))
    plt.close("all")


def test_path_plot():
    ax = plot.path(rosenbrock, STARTS)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), STARTS)
    assert ax.collections
    with pytest.raises(ValueError, match="iterates"):
        plot.path(rosenbrock, jnp.zeros((4, 3)))
    plt.close("all")


def test_a_missing_extra_names_the_install_command(monkeypatch):
    for module in ("matplotlib.pyplot", "tqdm.auto"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"pip install.*\[plot\]"):
        plot.path(rosenbrock, STARTS)
    with pytest.raises(ImportError, match=r"pip install.*\[progress\]"):
        minimize(bowl, jnp.zeros(7), progress=True)
