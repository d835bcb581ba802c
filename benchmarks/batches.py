"""Batch throughput against optax and Optimistix, each under `vmap` and `lax.map`."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdqn

from . import peers, report

GTOLS, BUDGET = {"float64": 1e-6, "float32": 1e-3}, 3000
TIMES = np.linspace(0, 4, 64)


class Workload(NamedTuple):
    fun: Callable[..., Array]
    x0: Array
    args: tuple[Array, ...]


def decay_misfit(p: Array, observed: Array) -> Array:
    return jnp.mean((p[0] * jnp.exp(-p[1] * TIMES) + p[2] - observed) ** 2)


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def decay_fits(count: int) -> Workload:
    rng = np.random.default_rng(0)
    a, k, c = rng.uniform([1, 0.3, -1], [5, 3, 1], (count, 3)).T[..., None]
    observed = a * np.exp(-k * TIMES) + c + 0.05 * rng.normal(size=(count, TIMES.size))
    return Workload(decay_misfit, jnp.tile(jnp.array([1.0, 1, 0]), (count, 1)), (jnp.asarray(observed),))


def peak_misfit(p: Array, observed: Array) -> Array:
    return jnp.mean((p[0] * jnp.exp(-0.5 * ((TIMES - p[1]) / p[2]) ** 2) + p[3] - observed) ** 2)


def peak_fits() -> Workload:
    """Each start takes its peak's height and place from the highest sample."""
    rng = np.random.default_rng(0)
    height, centre, width, floor = rng.uniform([1, 1.2, 0.2, -0.5], [5, 2.8, 0.6, 0.5], (4096, 4)).T[
        ..., None
    ]
    observed = height * np.exp(-0.5 * ((TIMES - centre) / width) ** 2) + floor
    observed += 0.05 * rng.normal(size=observed.shape)
    x0 = np.stack(np.broadcast_arrays(observed.max(axis=1), TIMES[observed.argmax(axis=1)], 0.5, 0), axis=1)
    return Workload(peak_misfit, jnp.asarray(x0), (jnp.asarray(observed),))


def logistic_regressions() -> Workload:
    """Each has 100 rows of its own, with features whose scales span a factor of ten."""

    def fun(w: Array, features: Array, labels: Array) -> Array:
        return jnp.mean(jnp.logaddexp(0, -labels * (features @ w))) + 1e-3 * w @ w

    rng, scales = np.random.default_rng(0), np.logspace(0, 1, 8)
    features = rng.normal(size=(2048, 100, 8))
    scores = np.einsum("prf,pf->pr", features, 0.5 * rng.normal(size=(2048, 8)))
    labels = np.sign(scores + rng.logistic(size=scores.shape))
    return Workload(fun, jnp.zeros((2048, 8)), (jnp.asarray(features * scales), jnp.asarray(labels)))


def random_starts() -> Workload:
    return Workload(rosenbrock, jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (4096, 10))), ())


def smoothing() -> Workload:
    """Robust smoothing of a signal whose samples have unequal weights."""

    def fun(x: Array, signal: Array, weights: Array) -> Array:
        return jnp.sum(weights * jnp.sqrt(1 + (x - signal) ** 2)) + 2 * jnp.sum(jnp.diff(x) ** 2)

    rng, shape = np.random.default_rng(0), (256, 1000)
    return Workload(
        fun,
        jnp.zeros(shape),
        (jnp.asarray(rng.normal(size=shape)), jnp.asarray(10 ** rng.uniform(-1, 1, shape))),
    )


def stragglers() -> Workload:
    """Valleys that are gentle, but for one in a hundred."""

    def fun(x: Array, steepness: Array) -> Array:
        return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    rng = np.random.default_rng(0)
    steepness = np.where(rng.permutation(4096) < 41, 1e6, 1)
    return Workload(fun, jnp.asarray(rng.uniform(-1.5, 0, (4096, 4))), (jnp.asarray(steepness),))


def wood_starts() -> Workload:
    """Wood's function is so cheap that the solver's own work decides."""

    def fun(x: Array) -> Array:
        valleys = (
            100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 90 * (x[3] - x[2] ** 2) ** 2 + (1 - x[2]) ** 2
        )
        return valleys + 10 * (x[1] + x[3] - 2) ** 2 + 0.1 * (x[1] - x[3]) ** 2

    return Workload(fun, jnp.asarray(np.random.default_rng(0).uniform(-3, 3, (4096, 4))), ())


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "4096 decay fits": lambda: decay_fits(4096),
    "4096 peak fits": peak_fits,
    "2048 logistic regressions, n = 8": logistic_regressions,
    "4096 Rosenbrock starts, n = 10": random_starts,
    "256 smoothings, n = 1000": smoothing,
    "4096 valleys, 1% steep": stragglers,
    "4096 starts on Wood's function": wood_starts,
}


def in_a_batch(work: Workload, gtol: float | None) -> Callable[..., peers.Answer]:
    def solve(x0: Array, *args: Array) -> peers.Answer:
        res = jaxdqn.minimize_batch(work.fun, x0, args, gtol=gtol, maxfev=BUDGET)
        return peers.Answer(res.x, res.nfev, res.nit, res.success)

    return solve


def mapped(work: Workload, gtol: float) -> Iterator[tuple[str, Callable[..., peers.Answer]]]:
    for name, make in {"minimize": peers.ours, **peers.JAX_PEERS}.items():
        if name == "Optimistix BFGS" and work.x0.shape[1] > peers.LARGEST_DENSE:
            continue

        def one(x0: Array, *args: Array, solve: peers.Solve = make(work.fun, BUDGET)) -> peers.Answer:  # noqa: B008
            return solve(x0, gtol, *args)

        yield f"vmap of {name}", jax.vmap(one)
        if name != "minimize":
            yield f"lax.map of {name}", lambda *inputs, one=one: jax.lax.map(lambda each: one(*each), inputs)


def floor_seconds(work: Workload, evaluations: int) -> float:
    """Time so many evaluations alone, of all problems at once or of 64 at a time, whichever is faster."""
    both = jax.value_and_grad(work.fun)

    def in_groups(*inputs: Array) -> Any:
        return jax.lax.map(lambda each: both(*each), inputs, batch_size=64)

    seconds = min(report.timed(each, work.x0, *work.args).seconds for each in (jax.vmap(both), in_groups))
    return seconds * evaluations / len(work.x0)


class Comparison(NamedTuple):
    cells: list[str]
    speed_ups: list[float]  # eager, jitted, jitted without XLA's attributes, and vmap over that of optax


def compare(title: str, work: Workload, gtol: float) -> Comparison:
    """Print every set-up's figures, and return the workload's row of the summary."""
    runs: dict[str, report.Timed] = {}

    def row(name: str, solve: Callable[..., peers.Answer], jit: bool = True) -> list[Any]:
        jax.clear_caches()
        if not jit:
            jax.block_until_ready(solve(work.x0, *work.args))
        run = runs[name] = report.timed(solve, work.x0, *work.args, jit=jit, seconds=1)
        nfev, slopes = np.asarray(run.output.nfev), jax.vmap(jax.grad(work.fun))(run.output.x, *work.args)
        solved = run.output.claimed.sum() if "default" in name else (abs(slopes).max(axis=1) <= gtol).sum()
        figures = solved, f"{np.median(nfev):.0f}, {nfev.max()}", f"{run.cores:.1f}"
        return [name, report.milliseconds(run.seconds), *figures, f"{run.first_call:.2f}" if jit else ""]

    def rows() -> Iterator[list[Any]]:
        yield row("minimize_batch", in_a_batch(work, gtol), jit=False)
        yield row("minimize_batch, jitted", in_a_batch(work, gtol))
        with peers.without_xla_attributes():
            yield row("minimize_batch, no attributes", in_a_batch(work, gtol))
        yield row("minimize_batch, default test", in_a_batch(work, None), jit=False)
        yield from (row(*setup) for setup in mapped(work, gtol))

    header = ["Set-up", "ms", "Solved", "Evaluations: median, most", "Cores busy", "First call, s"]
    report.table(title, header, rows())
    kinds = "", ", jitted", ", no attributes", ", default test"
    eager, jitted, plain, default = (runs["minimize_batch" + kind] for kind in kinds)
    peer = min((name for name in runs if "minimize" not in name), key=lambda name: runs[name].seconds)
    speed_ups = [runs[peer].seconds / run.seconds for run in (eager, jitted, plain)]
    speed_ups.append(runs["vmap of optax.lbfgs"].seconds / runs["vmap of minimize"].seconds)
    floor = floor_seconds(work, int(eager.output.nfev.sum()))
    cells = [
        title,
        report.milliseconds(eager.seconds),
        f"{eager.cores:.1f}",
        f"{eager.seconds / floor:.1f}",
        f"{default.seconds / eager.seconds:.1f}x",
        f"{report.milliseconds(runs[peer].seconds)} ({peer})",
        *(f"{ratio:.2f}x" for ratio in speed_ups),
    ]
    return Comparison(cells, speed_ups)


def summarise(dtype: str) -> None:
    jax.config.update("jax_enable_x64", dtype == "float64")
    found = [compare(title, make(), GTOLS[dtype]) for title, make in WORKLOADS.items()]
    means = [
        f"{report.geometric_mean(each):.2f}x" for each in zip(*(row.speed_ups for row in found), strict=True)
    ]
    header = ["Workload", "ms", "Cores busy", "Times the floor", "Default test", "Fastest peer, ms"]
    header += ["Eager", "Jitted", "No attributes", "Plain vmap"]
    report.table(
        f"In {dtype}", header, [*(row.cells for row in found), ["Geometric mean", *[""] * 5, *means]]
    )


def scaling() -> None:
    def row(count: int) -> list[Any]:
        work = decay_fits(count)
        solve = in_a_batch(work, GTOLS["float64"])
        compiled = jax.jit(solve).lower(work.x0, *work.args).compile()
        jax.block_until_ready(solve(work.x0, *work.args))
        eager, jitted = (
            report.timed(each, work.x0, *work.args, jit=False, seconds=3) for each in (solve, compiled)
        )
        extra = compiled.memory_analysis().temp_size_in_bytes
        return [
            count,
            f"{eager.seconds:.2f}",
            f"{jitted.seconds:.2f}",
            eager.output.claimed.sum(),
            f"{extra / 1e6:.1f}",
        ]

    jax.config.update("jax_enable_x64", True)
    header = ["Fits", "Seconds", "Jitted", "Solved", "Jitted: MB beyond inputs and outputs"]
    report.table("Many decay fits", header, map(row, (100_000, 1_000_000)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = [*GTOLS, "scaling"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    report.start()
    for part in parser.parse_args().parts:
        scaling() if part == "scaling" else summarise(part)


if __name__ == "__main__":
    main()
