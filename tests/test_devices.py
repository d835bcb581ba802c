"""Several devices and several processes need their own interpreters; accelerators are only lowered for."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, ROOT, bowl, close, environment, run_python

import jaxdqn


def with_devices(count):
    return f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={count}"


@pytest.mark.slow
def test_on_four_devices():
    printed = run_python(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/on_four_devices.py", XLA_FLAGS=with_devices(4)
    )
    assert " passed" in printed


@pytest.mark.slow
def test_in_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    settings = {
        key: value
        for key, value in environment(XLA_FLAGS=with_devices(2)).items()
        if "proxy" not in key.lower()
    }
    workers = [
        subprocess.Popen(
            [sys.executable, ROOT / "tests/in_two_processes.py", address, str(rank)],
            env=settings,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        for worker in workers:
            printed = worker.communicate()[0]
            assert worker.returncode == 0 and "solved both" in printed, printed[-3000:]
    finally:
        for worker in workers:
            worker.kill()


SOLVES = {
    **{method: lambda x, method=method: jaxdqn.minimize(bowl, x, method=method) for method in METHODS},
    "dense supermemory": lambda x: jaxdqn.minimize(bowl, x, method=jaxdqn.SuperMemory(curvature="dfp")),
    "exact search": lambda x: jaxdqn.minimize(
        bowl, x, method=jaxdqn.DQN(linesearch=jaxdqn.linesearch.Exact())
    ),
    "bounds": lambda x: jaxdqn.minimize(bowl, x, bounds=(0, 0.5)),
    "batch": lambda x: jaxdqn.minimize_batch(bowl, x.reshape(100, 3)),
    "errors": lambda x: jaxdqn.uncertainty(bowl, x, bounds=(0, 1)),
    "errors of a few": lambda x: jaxdqn.uncertainty(bowl, jnp.tile(x, 2), of=np.arange(600) < 2),
    "errors of a batch": lambda x: jax.vmap(lambda x: jaxdqn.uncertainty(bowl, x))(x.reshape(100, 3)),
    "hybrid": lambda x: jaxdqn.minimize_scalar(bowl, x[0]),
    "fibonacci": lambda x: jaxdqn.minimize_scalar(bowl, x[0], method="fibonacci"),
}


@pytest.mark.slow(unless="^bfgs|batch|bounds")
@pytest.mark.parametrize("name", SOLVES)
def test_lowers_for_accelerators_with_no_callback_and_no_float64(name):
    def solve(x):
        return jax.tree.leaves(SOLVES[name](x))

    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(jnp.zeros(300)).mlir_module()
    assert (
        "stablehlo.while" in text
        and "callback" not in text.split("#loc")[0]
        and "f64" not in text.replace("f64 ", "")
    )
    assert all(
        "HIGHEST" in line for line in text.splitlines() if "dot_general " in line and "stablehlo" in line
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "aadqn"])
def test_a_float32_solve_has_no_float64_under_x64(method):
    assert "f64[" not in jax.jit(SOLVES[method]).lower(jnp.zeros(30, "float32")).compile().as_text()


def test_a_mesh_of_one_device():
    mesh = jax.make_mesh((1,), ("devices",), axis_types=(jax.sharding.AxisType.Explicit,))
    starts = jax.device_put(jnp.zeros((2, 3)), jax.NamedSharding(mesh, jax.P("devices")))
    with jax.set_mesh(mesh):
        close(jax.vmap(lambda x: jaxdqn.minimize(bowl, x, gtol=1e-9).x)(starts), np.ones((2, 3)), 1e-8)
