"""Single solves against a compiled optax loop: run time, first call, eager overhead, scaling and memory."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax import Array
from jax.experimental.ode import odeint

import jaxdqn
from jaxdqn import problems

from . import peers, report
from .batches import rosenbrock

BUDGET = 3000
# The vectors that an iteration must read or write. Each of AADQN's three evaluations does both to x, g and d,
# and reads B. L-BFGS reads its 12 of history twice, writes 2, and does both to x, g, d and its diagonal's 2.
LEAST_PASSES = {"aadqn": 3 * 7, "diagonal-lbfgs": 24 + 2 + 10}


def rotated_quadratic(n: int) -> tuple[Callable[[Array], Array], Array]:
    """Condition number 1e4, in a random basis, so that no variable has a scale of its own."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    matrix = jnp.asarray(basis * np.logspace(0, 4, n) @ basis.T)
    return lambda x: 0.5 * x @ (matrix @ x), jnp.ones(n)


def run_times() -> Iterator[list[Any]]:
    quadratic, liarwhd = problems.perturbed_quadratic(10_000), problems.liarwhd(10**6)
    for name, fun, x0, gtol, order, methods in [
        ("Perturbed Quadratic, n = 1e4", quadratic.fun, quadratic.x0, 1e-6, 2, ("auto", "aadqn")),
        ("LIARWHD, n = 1e6", liarwhd.fun, liarwhd.x0, 1e-4, np.inf, ("auto",)),
        ("Rotated quadratic, n = 500", *rotated_quadratic(500), 1e-6, np.inf, ("auto",)),
    ]:
        peer = report.timed(peers.optax_lbfgs(fun, BUDGET, order), x0, gtol, seconds=6)
        for method in methods:
            run = report.timed(peers.ours(fun, BUDGET, order, method), x0, gtol, seconds=6)
            assert run.output.claimed and peer.output.claimed
            times = (f"{report.milliseconds(each.seconds)} ({each.output.nfev})" for each in (run, peer))
            yield [name, method, *times, f"{peer.seconds / run.seconds:.1f}x"]


def first_call(make: Callable[..., peers.Solve], fun: Callable[..., Array], x0: Any) -> float:
    jax.clear_caches()
    return report.timed(make(lambda x: fun(x), 20), x0, 1e-6, seconds=1e-9).first_call


def first_calls() -> Iterator[list[Any]]:
    def by_default(fun: Callable[..., Array], budget: int) -> peers.Solve:
        return lambda x0, gtol: jaxdqn.minimize(fun, x0, maxfev=budget).x

    def alone(fun: Callable[..., Array], budget: int) -> peers.Solve:
        return lambda x0, gtol: jax.value_and_grad(fun)(x0)

    def over_leaves(tree: list[Array]) -> Array:
        return sum(jnp.sum((leaf - index) ** 2) for index, leaf in enumerate(tree))

    for name, fun, x0 in [
        ("Rosenbrock, n = 10", rosenbrock, jnp.zeros(10)),
        ("Perturbed Quadratic, n = 1e4", problems.perturbed_quadratic(1).fun, jnp.ones(10_000)),
        ("20 leaves of 20", over_leaves, [jnp.zeros(20)] * 20),
        ("200 leaves of 20", over_leaves, [jnp.zeros(20)] * 200),
    ]:
        makers = (
            peers.ours,
            by_default,
            functools.partial(peers.ours, method="aadqn"),
            peers.optax_lbfgs,
            alone,
        )
        # Taking turns, so that a slow spell of the machine does not fall on one of them.
        repeats = 1 if len(jax.tree.leaves(x0)) > 100 else 3
        *seconds, peer, least = np.min(
            [[first_call(make, fun, x0) for make in makers] for _ in range(repeats)], axis=0
        )
        yield [name, *(f"{each:.2f} ({each / peer:.2f}x)" for each in seconds), f"{peer:.2f}", f"{least:.2f}"]


def median_seconds(function: Callable[[], Any], repeats: int) -> float:
    def once() -> float:
        began = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - began

    once()
    return float(np.median([once() for _ in range(repeats)]))


def eager_calls() -> Iterator[list[Any]]:
    inputs = np.linspace(-1, 1, 200).reshape(50, 4)

    def network(weights: list[Array]) -> Array:
        return jnp.mean(functools.reduce(lambda h, w: jax.nn.relu(h @ w), weights, inputs) ** 2)

    def through_ode(rates: Array) -> Array:
        return jnp.sum(odeint(lambda y, _, k: -k * y, jnp.ones(2), jnp.arange(3.0), rates) ** 2)

    def through_diffrax(rates: Array) -> Array:
        decay = diffrax.ODETerm(lambda _, y, k: -k * y)
        return jnp.sum(diffrax.diffeqsolve(decay, diffrax.Heun(), 0, 2, 0.1, jnp.ones(2), rates).ys ** 2)

    def row(name: str, fun: Callable[..., Array], x0: Any, repeats: int) -> list[Any]:
        def solve(x0: Any) -> jaxdqn.Result:
            return jaxdqn.minimize(fun, x0, maxiter=3)

        jitted = jax.jit(solve)
        extra = median_seconds(lambda: solve(x0), repeats) - median_seconds(lambda: jitted(x0), repeats)
        trace = median_seconds(lambda: jax.make_jaxpr(jax.value_and_grad(lambda x: fun(x)))(x0), repeats)
        return [name, report.milliseconds(extra), report.milliseconds(trace), f"{extra / trace:.2f}x"]

    yield row("Rosenbrock, n = 4", rosenbrock, jnp.zeros(4), 500)
    yield row("The same, jitted", jax.jit(rosenbrock), jnp.zeros(4), 500)
    yield row("Five ReLU layers", network, [jnp.ones((4, 4))] * 5, 200)
    yield row("Through odeint", through_ode, jnp.ones(2), 30)
    yield row("Through Diffrax", through_diffrax, jnp.ones(2), 5)


def sweep() -> Iterator[list[Any]]:
    """Each call gets a new function, with its own penalty and its own 4 MB of data."""
    compiled: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    rng = np.random.default_rng(0)

    def solve(penalty: float) -> float:
        design, began = rng.normal(size=(10_000, 50)), time.perf_counter()
        res = jaxdqn.minimize(lambda w: jnp.mean((design @ w - 1) ** 2) + penalty * w @ w, np.zeros(50))
        assert int(res.status) == jaxdqn.Status.CONVERGED
        return time.perf_counter() - began

    for first, last in ((1, 1), (2, 10), (11, 50), (51, 100)):
        seconds = np.median([solve(0.1 * index) for index in range(first, last + 1)])
        count = sum(event.endswith("backend_compile_duration") for event in compiled)
        yield [last, count, report.milliseconds(seconds), f"{psutil.Process().memory_info().rss / 1e6:.0f}"]


def per_iteration(method: str, n: int) -> tuple[float, float]:
    """Return the seconds for an iteration, less the solve's set-up, and the peak memory in vectors."""
    problem = problems.tridia(n)

    def solve(x0: Array, maxiter: int) -> Array:
        return jaxdqn.minimize(problem.fun, x0, method=method, gtol=0, maxiter=maxiter).x

    compiled = jax.jit(solve).lower(problem.x0, 1).compile()

    def seconds(count: int) -> float:
        return report.timed(compiled, problem.x0, count, jit=False, seconds=1).seconds

    # Taking turns, since a run that meets fresh memory or a slow spell can take twice as long.
    short, long = np.min([[seconds(4), seconds(24)] for _ in range(3)], axis=0)
    memory = compiled.memory_analysis()
    return (long - short) / 20, (memory.temp_size_in_bytes + memory.output_size_in_bytes) / problem.x0.nbytes


def copy_seconds(n: int) -> float:
    source, target = jnp.ones(n), jnp.zeros(n)
    copy = jax.jit(lambda source, target: target.at[:].set(source), donate_argnums=1, keep_unused=True)
    times = []
    for _ in range(30):
        began = time.perf_counter()
        target = copy(source, target).block_until_ready()
        times.append(time.perf_counter() - began)
    return min(times)


def scaling() -> Iterator[list[Any]]:
    one_pass = copy_seconds(10**7) / 2
    for method, passes in LEAST_PASSES.items():
        (small, _), (large, vectors) = per_iteration(method, 10**6), per_iteration(method, 10**7)
        times = map(report.milliseconds, (small, large))
        yield [
            method,
            *times,
            f"{large / small:.1f}x",
            f"{large / (passes * one_pass):.1f}",
            f"{vectors:.1f}",
        ]


def main() -> None:
    report.start()
    # First, since a leak could hide in the memory that other work has freed.
    report.table("A sweep of fresh functions", ["Calls", "Compilations", "ms a call", "Resident MB"], sweep())
    header = ["Problem", "Method", "ms (evaluations)", "optax.lbfgs", "Speed-up"]
    report.table("Run time", header, run_times())
    header = [
        "Problem",
        "auto, with gtol",
        "auto, default test",
        "aadqn, with gtol",
        "optax.lbfgs",
        "f and g alone",
    ]
    report.table("First call, in seconds", header, first_calls())
    header = ["Objective", "Beyond a jitted call, ms", "One trace with its gradient, ms", "Ratio"]
    report.table("A warm eager call", header, eager_calls())
    header = ["Method", "ms at 1e6", "ms at 1e7", "Growth", "Times the floor", "Peak vectors"]
    report.table("One iteration on TRIDIA, with the objective", header, scaling())


if __name__ == "__main__":
    main()
