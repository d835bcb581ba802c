"""Objectives and helpers that several test files share."""

import contextlib
import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

ROOT = Path(__file__).parent.parent
STORED = ROOT / "tests/stored"
METHODS = ["bfgs", "broyden", "diagonal-lbfgs", "aadqn", "dqn", "supermemory"]


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(x, centre=1.0):
    """Smooth, convex, coupled and not quadratic, with its minimum of 0 at `centre`."""
    z = x - centre
    return jnp.sum(jnp.arange(1, z.size + 1, dtype=z.dtype) * z**2 + z**4) + jnp.sum(z) ** 2


def unless_default(method, gtol):
    """Return `gtol`, or None for a default method. The check is the same for all, and is slow to compile."""
    return None if method in ("auto", "bfgs") else gtol


@contextlib.contextmanager
def compilations():
    """Yield a list that gains an entry for each program that XLA compiles."""
    seen = []

    def note(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def watched(x, see):
    """Return x, and show it to the host in a way that still lets JAX differentiate twice."""
    return jax.pure_callback(lambda x: (see(np.array(x)), x)[1], x, x, vmap_method="sequential")


watched.defjvp(lambda see, primals, tangents: (watched(*primals, see), *tangents))


def close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def train(optimiser, params, state, steps, loss=rosenbrock):
    for _ in range(steps):
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        params = optax.apply_updates(params, updates)
    return params, state


def load(name):
    """Return the point, the state there, and where five more iterations led."""
    stored = dict(np.load(STORED / f"{name}.npz"))
    return stored.pop("x"), stored, stored.pop("x_after_5_more")


def filled(blank, stored):
    keys = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(blank)]
    assert stored.keys() == set(keys)
    return jax.tree.structure(blank).unflatten([stored[key] for key in keys])


def environment(**settings):
    return {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]), **settings}


def run_python(*arguments, cwd=ROOT, **settings):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, env=environment(**settings), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout


def import_nnx():
    """Return Flax's NNX, or skip the test if no program could import it on this release of JAX.

    NNX imports private names of JAX, so a new JAX can break it until Flax follows. Any other failure to
    import is an error, and the older JAX of Python 3.11 runs these tests in the meantime.
    """
    try:
        from flax import nnx
    except ImportError as error:
        if not (error.name or "").startswith("jax._src"):
            raise
        pytest.skip(f"Flax's NNX does not import on jax {jax.__version__}: {error}")
    return nnx
