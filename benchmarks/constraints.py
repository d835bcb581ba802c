"""The speed of solves with constraints: batches of small problems beside SLSQP, and one that grows large."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxdqn

from . import report
from .constrained_batches import Family, portfolios, trajectories

COUNT, COUNT_FOR_SLSQP = 1024, 256


def by_slsqp(family: Family) -> tuple[float, list[Any]]:
    """Return the seconds for one problem, and the results. One jitted call gives all that a point needs."""

    @jax.jit
    def model(x: jax.Array, data: jax.Array) -> list[jax.Array]:
        functions = family.fun, family.equalities, family.inequalities
        return [part(x, data) for each in functions for part in (each, jax.jacobian(each))]

    def solve(data: np.ndarray) -> Any:
        known: dict[bytes, list[np.ndarray]] = {}

        def part(index: int) -> Any:
            def at(x: np.ndarray) -> np.ndarray:
                if (key := x.tobytes()) not in known:
                    known[key] = list(map(np.array, model(x, data)))
                return known[key][index]

            return at

        rows = [
            {"type": kind, "fun": part(first), "jac": part(first + 1)}
            for kind, first in (("eq", 2), ("ineq", 4))
        ]
        options = {"bounds": scipy.optimize.Bounds(*family.bounds), "constraints": rows, "tol": 1e-8}
        return scipy.optimize.minimize(part(0), family.x0, jac=part(1), method="SLSQP", **options)

    solve(family.data[0])
    began = time.perf_counter()
    results = list(map(solve, family.data[:COUNT_FOR_SLSQP]))
    return (time.perf_counter() - began) / COUNT_FOR_SLSQP, results


def batches() -> None:
    def rows() -> Iterator[list[Any]]:
        families = {
            "Portfolios of 10 assets": portfolios(COUNT),
            "Portfolios of 30 assets": portfolios(COUNT, 30),
            "Trajectories, 16 variables": trajectories(COUNT),
        }
        for name, family in families.items():
            seconds, peer = by_slsqp(family)
            solved, values = (np.array([each[key] for each in peer]) for key in ("success", "fun"))
            yield [name, "SLSQP, float64", f"{1e6 * seconds:.0f}", "", f"{solved.mean():.1%}", "", ""]
            for dtype in ("float64", "float32"):
                with jax.enable_x64(dtype == "float64"):
                    options = {
                        "in_axes": (None, 0),
                        "bounds": family.bounds,
                        "constraints": family.constraints,
                    }
                    inputs = family.fun, family.x0, (family.data,)

                    def solve(inputs: Any = inputs, options: Any = options) -> jaxdqn.Result:
                        return jaxdqn.minimize_batch(*inputs, **options)

                    first = report.timed(solve, jit=False, seconds=1e-9).seconds
                    run = report.timed(solve, jit=False, seconds=2)
                is_higher = np.asarray(run.output.fun)[:COUNT_FOR_SLSQP] > values * (1 + 1e-4)
                figures = f"{1e6 * run.seconds / COUNT:.0f}", f"{seconds * COUNT / run.seconds:.0f}x"
                shares = np.mean(np.asarray(run.output.success)), np.mean(is_higher & solved)
                yield [
                    name,
                    f"jaxdqn, {dtype}",
                    *figures,
                    *(f"{each:.1%}" for each in shares),
                    f"{first:.0f}",
                ]

    header = [
        "Problems",
        "Solver",
        "µs each",
        "Speed-up",
        "Success",
        "Higher f than SLSQP's",
        "First call, s",
    ]
    report.table(f"Batches of {COUNT}", header, rows())


def growth() -> None:
    """Smooth a noisy signal that must be positive, keep its total and have a limited energy."""

    def solve(signal: jax.Array) -> jaxdqn.Result:
        rows = [
            jaxdqn.Constraint(lambda x: jnp.mean(x), equals=0.5),
            jaxdqn.Constraint(lambda x: jnp.mean(x**2), upper=0.35),
        ]
        start = jnp.zeros_like(signal)
        return jaxdqn.minimize(
            lambda x: jnp.sum((x - signal) ** 2) + jnp.sum(jnp.diff(x) ** 2),
            start,
            bounds=(0, None),
            constraints=rows,
        )

    def row(size: int) -> list[Any]:
        signal = np.sin(np.arange(size) / 50) + np.random.default_rng(0).normal(size=size)
        memory = jax.jit(solve).lower(signal).compile().memory_analysis()
        run = report.timed(solve, signal)
        assert run.output.success, run.output
        each = 1e6 * run.seconds / size, (memory.temp_size_in_bytes + memory.output_size_in_bytes) / size
        return [size, int(run.output.nfev), f"{run.seconds:.3g}", f"{each[0]:.1f}", f"{each[1]:.0f}"]

    header = ["Variables", "Evaluations", "Seconds", "µs a variable", "Bytes a variable"]
    report.table("Two constraints and bounds", header, map(row, (10**4, 10**5, 10**6)))


if __name__ == "__main__":
    report.run_parts(__doc__, {"batches": batches, "growth": growth})
