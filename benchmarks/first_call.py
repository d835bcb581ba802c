"""The wait for a first answer. Each figure is the wall time of one call in a new process, in float32."""

import argparse
import functools
import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

import jaxdqn

from . import peers, report
from .batches import GTOLS, TIMES, decay_fits, decay_misfit

BUDGET = 200
START = np.array([1, 1, 0], np.float32)
CURVE = 3 * np.exp(-0.7 * TIMES) + 0.2 + 0.05 * np.random.default_rng(0).normal(size=TIMES.size)
BEST = np.array([2.971638, 0.7143146, 0.2292138], np.float32)  # the fit, from SciPy's curve_fit
COUNTS = np.random.default_rng(0).negative_binomial(5, 0.4, 500).astype(np.float32)

Calls = dict[str, Callable[[], Any]]  # timed in turn, in one process


def hyperbola_misfit(p: Array, observed: Array) -> Array:
    return jnp.mean((p[0] / (1 + p[1] * TIMES) + p[2] - observed) ** 2)


def negative_binomial(logs: Array) -> Array:
    shape, mean = jnp.exp(logs)
    terms = gammaln(COUNTS + shape) - gammaln(shape) - gammaln(COUNTS + 1)
    return -jnp.sum(terms + shape * jnp.log(shape / (shape + mean)) + COUNTS * jnp.log(mean / (shape + mean)))


def ode_problem() -> tuple[Callable[[Array], Array], np.ndarray]:
    import diffrax

    term, saved = diffrax.ODETerm(lambda _, y, rate: -rate * y), diffrax.SaveAt(ts=TIMES)
    options = {"saveat": saved, "stepsize_controller": diffrax.PIDController(1e-5, 1e-5)}

    def misfit(p: Array) -> Array:
        solved = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 4, 0.1, p[0], p[1], **options)
        return jnp.mean((solved.ys + p[2] - CURVE) ** 2)

    return misfit, START


def many_scalars(p: dict[str, Array]) -> Array:
    return sum((1 + index % 7) * (value - index / 300) ** 2 for index, value in enumerate(p.values()))


LONG = {
    "A likelihood with gammaln": lambda: (negative_binomial, np.ones(2)),
    "A fit through Diffrax": ode_problem,
    "A dict of 300 scalars": lambda: (many_scalars, {f"p{index}": 0.0 for index in range(300)}),
}


def solved(res: jaxdqn.Result) -> jaxdqn.Result:
    assert np.all(res.success), res.message
    return res


def fit(misfit: Callable[..., Array] = decay_misfit, **options: Any) -> jaxdqn.Result:
    return solved(jaxdqn.minimize(misfit, START, (CURVE,), **options))


def constrained_fit() -> jaxdqn.Result:
    """Fit with bounds, a given value at t = 0 and a least half-life."""
    rows = [
        jaxdqn.Constraint(lambda p, _: p[0] + p[2], equals=3.2),
        jaxdqn.Constraint(lambda p, _: jnp.log(2) / p[1], lower=1),
    ]
    res = jaxdqn.minimize(decay_misfit, START, (CURVE,), bounds=(0, None), constraints=rows)
    return res if isinstance(res.status, jax.core.Tracer) else solved(res)


def errors() -> Array:
    stderr = jaxdqn.uncertainty(decay_misfit, BEST, (CURVE,)).stderr
    assert np.isfinite(stderr).all()
    return stderr


def batch_calls() -> Calls:
    work = decay_fits(4096)
    return {
        "minimize_batch": lambda: solved(jaxdqn.minimize_batch(work.fun, work.x0, work.args)),
        "then with a progress bar": lambda: jaxdqn.minimize_batch(
            work.fun, work.x0, work.args, progress=True
        ),
    }


def peer_batch_calls() -> Calls:
    work = decay_fits(4096)
    solve = jax.vmap(peers.optimistix_bfgs(work.fun, BUDGET), (0, None, 0))
    return {"vmap of Optimistix BFGS": lambda: jax.jit(solve)(work.x0, GTOLS["float32"], *work.args)}


def long_calls(name: str, alone: bool) -> Calls:
    fun, x0 = LONG[name]()
    if alone:
        evaluate = jax.jit(jax.value_and_grad(fun))
        return {f"{name}, alone": lambda: evaluate(x0)}
    return {name: lambda: solved(jaxdqn.minimize(fun, x0))}


def optax_calls() -> Calls:
    solve = jax.jit(peers.optax_lbfgs(decay_misfit, BUDGET))
    return {"optax.lbfgs": lambda: solve(START, GTOLS["float32"], CURVE)}


def decay(t: Array, amplitude: Array, rate: Array, floor: Array) -> Array:
    return amplitude * jnp.exp(-rate * t) + floor


def curve_calls(count: int, is_ours: bool) -> Calls:
    """Fit one curve or so many, with their errors."""
    import optimistix as optx

    data = np.asarray(decay_fits(count).args[0]) if count > 1 else CURVE

    def residuals(p: Array, y: Array) -> Array:
        return decay(TIMES, *p) - y

    def by_peer(y: Array) -> tuple[Array, Array]:
        p = optx.least_squares(residuals, optx.LevenbergMarquardt(1e-4, 1e-4), START, y, throw=False).value
        matrix = jax.jacfwd(residuals)(p, y)
        return p, jnp.linalg.inv(matrix.T @ matrix) * jnp.sum(residuals(p, y) ** 2) / (y.size - p.size)

    if is_ours:
        return {"curve_fit": lambda: solved(jaxdqn.curve_fit(decay, TIMES, data, START))}
    solve = jax.jit(jax.vmap(by_peer) if count > 1 else by_peer)
    return {"Optimistix LevenbergMarquardt": lambda: solve(data)}


def interval_calls(kind: str) -> Calls:
    """Solve, and then find every end."""
    found, work, scale = {}, decay_fits(4096), 2 * 0.05**2 / TIMES.size

    def of_objective(x: Array, y: Array) -> Any:
        return jaxdqn.intervals(decay_misfit, x, (y,), scale=scale)

    def of_fit() -> Any:
        return found["solve"].intervals()

    solve, ends = {
        "minimize": (fit, lambda: of_objective(found["solve"].x, CURVE)),
        "minimize under jit": (
            jax.jit(lambda: jaxdqn.minimize(decay_misfit, START, (CURVE,))),
            lambda: jax.jit(of_objective)(found["solve"].x, CURVE),
        ),
        "minimize_batch": (
            batch_calls()["minimize_batch"],
            lambda: jax.vmap(of_objective)(found["solve"].x, *work.args),
        ),
        "vmap of minimize": (
            lambda: jax.vmap(lambda y: jaxdqn.minimize(decay_misfit, START, (y,)))(*work.args),
            lambda: jax.vmap(of_objective)(found["solve"].x, *work.args),
        ),
        "curve_fit": (curve_calls(1, True)["curve_fit"], of_fit),
        "curve_fit of 4096 curves": (curve_calls(4096, True)["curve_fit"], of_fit),
    }[kind]

    def first() -> Any:
        found["solve"] = solve()
        return found["solve"]

    def then() -> Any:
        intervals = ends()
        assert np.mean(np.asarray(intervals.ok)) > 0.99
        return intervals

    return {kind: first, "then intervals": then}


WITH_INTERVALS = (
    "minimize",
    "minimize under jit",
    "minimize_batch",
    "vmap of minimize",
    "curve_fit",
    "curve_fit of 4096 curves",
)
PROCESSES: dict[str, Callable[[], Calls]] = {
    "optax": optax_calls,
    "minimize": lambda: {
        "minimize": fit,
        "then with a progress bar": lambda: fit(progress=True),
        "then uncertainty": errors,
        "then another model": lambda: fit(hyperbola_misfit),
    },
    "bounds": lambda: {"minimize with bounds": lambda: fit(bounds=(0, None))},
    "constraints": lambda: {"minimize with bounds and constraints": constrained_fit},
    "bounds, jit": lambda: {
        "minimize with bounds, under jit": jax.jit(
            lambda: jaxdqn.minimize(decay_misfit, START, (CURVE,), bounds=(0, None))
        )
    },
    "constraints, jit": lambda: {"the same with constraints": jax.jit(constrained_fit)},
    "uncertainty": lambda: {"uncertainty": errors},
    "jit": lambda: {"minimize under jit": jax.jit(lambda: jaxdqn.minimize(decay_misfit, START, (CURVE,)))},
    "optimistix": peer_batch_calls,
    "batch": batch_calls,
    **{f"{count} curves": functools.partial(curve_calls, count, True) for count in (1, 4096)},
    **{f"{count} curves, peer": functools.partial(curve_calls, count, False) for count in (1, 4096)},
    **{f"{kind}, intervals": functools.partial(interval_calls, kind) for kind in WITH_INTERVALS},
    **{name: lambda name=name: long_calls(name, False) for name in LONG},
    **{f"{name}, alone": lambda name=name: long_calls(name, True) for name in LONG},
}


def seconds_of(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def time_here(process: str) -> None:
    """Print the time of each call, and the median time of the first when it is repeated for half a second."""
    calls = PROCESSES[process]()
    jnp.ones(2).block_until_ready()  # the back end has started
    first, warm = {name: seconds_of(call) for name, call in calls.items()}, list[float]()
    while sum(warm) < 0.5:
        warm.append(seconds_of(next(iter(calls.values()))))
    print(json.dumps([first, float(np.median(warm))]))


def measure(processes: list[str], repeats: int) -> dict[str, tuple[dict[str, float], float]]:
    """Return each process's medians. They take turns, so that a slow spell does not fall on one of them."""

    def run(process: str) -> Any:
        command = [sys.executable, "-m", __spec__.name, "--process", process]
        return json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)

    rounds = [{process: run(process) for process in processes} for _ in range(repeats)]
    return {
        process: (
            {name: float(np.median([each[process][0][name] for each in rounds])) for name in first},
            float(np.median([each[process][1] for each in rounds])),
        )
        for process, (first, _) in rounds[0].items()
    }


def compare(title: str, processes: list[str], repeats: int) -> None:
    """Print a table, with ratios to the first call."""
    found = measure(processes, repeats)
    peer, *_ = found[processes[0]][0].values()
    rows = (
        [name, f"{seconds:.2f}", f"{seconds / peer:.2f}x", "" if later else report.milliseconds(warm)]
        for first, warm in found.values()
        for later, (name, seconds) in enumerate(first.items())
    )
    report.table(title, ["Call", "First, s", "Ratio", "Warm, ms"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["fit", "constraints", "batch", "curves", "intervals", "long"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--process", choices=PROCESSES, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.process:
        return time_here(given.process)
    report.start(x64=False)
    if "fit" in given.parts:
        compare("One fit", ["optax", "minimize", "bounds", "uncertainty", "jit"], given.repeats)
    for suffix in ("", ", jit") if "constraints" in given.parts else ():
        compare(f"Constraints{suffix}", [f"bounds{suffix}", f"constraints{suffix}"], given.repeats)
    if "batch" in given.parts:
        compare("4096 fits", ["optimistix", "batch"], given.repeats)
    for count in (1, 4096) if "curves" in given.parts else ():
        compare(f"Curves: {count}", [f"{count} curves, peer", f"{count} curves"], given.repeats)
    for kind in WITH_INTERVALS if "intervals" in given.parts else ():
        compare(f"Intervals after {kind}", [f"{kind}, intervals"], given.repeats)
    for name in LONG if "long" in given.parts else ():
        compare(name, [f"{name}, alone", name], given.repeats)


if __name__ == "__main__":
    main()
