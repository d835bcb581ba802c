"""Ctrl-C, and errors in the Python code that a running solve calls."""

import faulthandler
import os
import signal
import sys
import threading
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, compilations, rosenbrock

from jaxdqn import minimize, minimize_batch, minimize_scalar, multistart
from jaxdqn._drivers import pacing

pytestmark = pytest.mark.usefixtures("float32")


def interrupt(solve):
    """Press Ctrl-C during `solve(maxiter)`, which would run for hours. Fail if any work is left behind."""
    solve(1)
    earlier, threads = signal.signal(signal.SIGINT, signal.default_int_handler), threading.active_count()
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    try:
        faulthandler.dump_traceback_later(300, exit=True, file=sys.__stderr__)  # rather than hang
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            solve(2**30)
    finally:
        faulthandler.cancel_dump_traceback_later()
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, earlier)
    assert threading.active_count() <= threads
    jax.effects_barrier()
    assert np.all(solve(1).nit == 1)  # JAX would queue this behind any program that still ran


def slow_valley(x):
    """`"dqn"` crawls along it, and each evaluation takes a while."""
    return rosenbrock(x) + 1e-9 * jnp.sum(jnp.sin(x[0] * jnp.arange(2e4)))


ENDLESS = {"method": "dqn", "gtol": 0}
LONG = {
    "threads": lambda maxiter: minimize_batch(slow_valley, np.zeros((8, 1000)), maxiter=maxiter, **ENDLESS),
    "lanes": lambda maxiter: minimize_batch(
        slow_valley, np.zeros((8, 200)), lanes=4, maxiter=maxiter, **ENDLESS
    ),
    "progress": lambda maxiter: multistart(
        slow_valley, np.zeros((8, 1000)), progress=True, maxiter=maxiter, **ENDLESS
    ),
    "one": lambda maxiter: minimize(slow_valley, np.zeros(1000), maxiter=maxiter, **ENDLESS),
    "callback": lambda maxiter: minimize(
        slow_valley, np.zeros(1000), callback=lambda _: None, maxiter=maxiter, **ENDLESS
    ),
    "sleeping callback": lambda maxiter: minimize(
        slow_valley, np.zeros(1000), callback=lambda _: time.sleep(0.2), maxiter=maxiter, **ENDLESS
    ),
    "batch with a callback": lambda maxiter: minimize_batch(
        slow_valley, np.zeros((8, 1000)), callback=lambda _: None, maxiter=maxiter, **ENDLESS
    ),
    "one with progress": lambda maxiter: minimize(
        slow_valley, np.zeros(1000), progress=True, maxiter=maxiter, **ENDLESS
    ),
}


@pytest.mark.skipif(sys.platform == "win32", reason="there the signal ends the process")
@pytest.mark.slow(unless="^(threads|one$)")
@pytest.mark.parametrize("name", LONG)
def test_ctrl_c(name):
    interrupt(LONG[name])


@pytest.mark.slow(unless="1-")
@pytest.mark.parametrize("lanes", [1, 3])
@pytest.mark.parametrize("gtol", [None, 1e-3])
def test_the_length_of_the_slices_changes_nothing(lanes, gtol, monkeypatch):
    starts = np.random.default_rng(0).normal(size=(7, 3))
    whole = minimize_batch(rosenbrock, starts, lanes=lanes, gtol=gtol, keep_state=True)
    monkeypatch.setattr(pacing, "_MOST_TRIPS", 1)
    with compilations() as compiled:
        sliced = minimize_batch(rosenbrock, starts, lanes=lanes, gtol=gtol, keep_state=True, progress=True)
    assert whole.success.all() and not compiled
    for res in (sliced, whole):  # every trip finds it anew, even one that an ended lane makes beside others
        del res.state["method__direction"]
    jax.tree.map(np.testing.assert_array_equal, sliced, whole)


RAISING = {
    "minimize": lambda callback: minimize(rosenbrock, np.zeros(2), gtol=0, callback=callback),
    "scalar": lambda callback: minimize_scalar(jnp.cosh, 3.0, gtol=0, callback=callback),
    "batch": lambda callback: minimize_batch(rosenbrock, np.zeros((5000, 2)), gtol=0, callback=callback),
}


@pytest.mark.slow(unless="minimize")
@pytest.mark.parametrize("name", RAISING)
@pytest.mark.parametrize("error", [ValueError("mine"), KeyboardInterrupt(), SystemExit(3)], ids=repr)
def test_a_callbacks_error_reaches_the_caller(name, error):
    seen = []

    def callback(res):
        seen.append(res)
        raise error

    with pytest.raises(type(error)) as raised:
        RAISING[name](callback)
    assert raised.value is error and len(seen) == 1


@pytest.mark.slow
def test_a_library_that_raises_at_a_trial_point():
    def fun(rate, throw):
        term, control = diffrax.ODETerm(lambda _, y, k: k * y**2), diffrax.PIDController(1e-5, 1e-5)
        solved = diffrax.diffeqsolve(
            term,
            diffrax.Heun(),
            0,
            1,
            0.1,
            1.0,
            rate,
            stepsize_controller=control,
            max_steps=999,
            throw=throw,
        )
        return jnp.where(solved.result == diffrax.RESULTS.successful, (solved.ys[0] - 4) ** 2, jnp.inf)

    with pytest.raises(Exception, match=r"(?s)^fun raised.*throw=False.*maximum number of solver steps"):
        minimize(fun, 0.0, (True,), gtol=1e-2)
    close(minimize(fun, 0.0, (False,), gtol=1e-2).x, 0.75, 1e-3)  # y(1) = 1/(1 − k)
    with compilations() as compiled:
        minimize(fun, 0.1, (False,), gtol=1e-2)
    assert not compiled
