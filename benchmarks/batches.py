"""Batch throughput against optax and Optimistix, each under `vmap` and `lax.map`."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdqn

from . import peers, report

GTOL, BUDGET = 1e-6, 3000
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


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "4096 decay fits": lambda: decay_fits(4096),
    "4096 peak fits": peak_fits,
    "2048 logistic regressions, n = 8": logistic_regressions,
    "4096 Rosenbrock starts, n = 10": random_starts,
    "256 smoothings, n = 1000": smoothing,
    "4096 valleys, 1% steep": stragglers,
}


def queued(fun: Callable[..., Array], **options: Any) -> Callable[..., peers.Answer]:
    def solve(x0: Array, *args: Array) -> peers.Answer:
        res = jaxdqn.minimize_batch(fun, x0, args, gtol=GTOL, maxfev=BUDGET, **options)
        return peers.Answer(res.x, res.nfev, res.nit, res.success)

    return solve


def setups(work: Workload) -> Iterator[tuple[str, Callable[..., peers.Answer]]]:
    yield "minimize_batch", queued(work.fun)
    for name, make in {"minimize": peers.ours, **peers.JAX_PEERS}.items():
        if name == "Optimistix BFGS" and work.x0.shape[1] > peers.LARGEST_DENSE:
            continue

        def one(x0: Array, *args: Array, solve: peers.Solve = make(work.fun, BUDGET)) -> peers.Answer:  # noqa: B008
            return solve(x0, GTOL, *args)

        yield f"vmap of {name}", jax.vmap(one)
        if name != "minimize":
            yield f"lax.map of {name}", lambda *inputs, one=one: jax.lax.map(lambda each: one(*each), inputs)


def compare(title: str, work: Workload) -> float:
    """Print the workload's table, and return plain `vmap`'s speed-up over that of optax."""
    seconds = {}

    def rows() -> Iterator[list[Any]]:
        for name, solve in setups(work):
            run = report.timed(solve, work.x0, *work.args, seconds=1.5)
            seconds[name], nfev = run.seconds, np.asarray(run.output.nfev)
            solved = (abs(jax.vmap(jax.grad(work.fun))(run.output.x, *work.args)).max(axis=1) <= GTOL).sum()
            yield [
                name,
                report.milliseconds(run.seconds),
                solved,
                f"{np.median(nfev):.0f}, {nfev.max()}",
                f"{run.cores:.1f}",
            ]

    report.table(title, ["Set-up", "ms", "Solved", "Evaluations: median, most", "Cores busy"], rows())
    fastest = min(time for name, time in seconds.items() if "minimize" not in name)
    print(f"minimize_batch against the fastest peer: {fastest / seconds['minimize_batch']:.2f}x\n")
    return seconds["vmap of optax.lbfgs"] / seconds["vmap of minimize"]


def scaling() -> Iterator[list[Any]]:
    for count in (100_000, 1_000_000):
        work = decay_fits(count)
        solve = jax.jit(lambda x0, observed: jaxdqn.minimize_batch(decay_misfit, x0, (observed,), gtol=GTOL))
        compiled = solve.lower(work.x0, *work.args).compile()
        run = report.timed(compiled, work.x0, *work.args, jit=False, seconds=5)
        extra = compiled.memory_analysis().temp_size_in_bytes
        yield [count, f"{run.seconds:.2f}", run.output.success.sum(), f"{extra / 1e6:.0f}"]


def main() -> None:
    report.start()
    ratios = [compare(title, make()) for title, make in WORKLOADS.items()]
    each, mean = ", ".join(f"{ratio:.1f}x" for ratio in ratios), report.geometric_mean(ratios)
    print(f"vmap of minimize against vmap of optax.lbfgs: {each}; geometric mean {mean:.1f}x\n")
    report.table("Many decay fits", ["Fits", "Seconds", "Solved", "MB beyond inputs and outputs"], scaling())


if __name__ == "__main__":
    main()
