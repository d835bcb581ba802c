"""What bounds cost: in a batch of fits, and in one large non-negative least-squares problem."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdqn

from . import batches, report

# The last box excludes so many true curves that some fits end with no amplitude, and so with any rate.
FITS = {
    "Decays": (lambda: batches.decay_fits(4096), ([0, 0, -0.5], [4.5, 2.5, 0.5])),
    "Peaks": (batches.peak_fits, ([0, 0, 0.05, 0], [None, 4, 0.5, None])),
    "Decays, some flat": (lambda: batches.decay_fits(4096), ([0, 0, 0], [4, 10, None])),
}
KERNEL = np.exp(-0.5 * np.arange(-3, 4) ** 2)
ROUNDS = 41


def fits(dtype: str) -> Iterator[list[Any]]:
    """The machine's speed drifts, so the two solves take turns, and a ratio is the median over the turns."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    for title, (make, bounds) in FITS.items():
        work, cells = make(), []
        for gtol in (batches.GTOLS[dtype], None):
            solve = functools.partial(jaxdqn.minimize_batch, work.fun, gtol=gtol)
            pair = [jax.jit(functools.partial(solve, bounds=each)) for each in (None, bounds)]
            res = [each(work.x0, work.args) for each in pair][1]
            seconds = [
                [report.timed(each, work.x0, work.args, jit=False, seconds=1e-9).seconds for each in pair]
                for _ in range(ROUNDS)
            ]
            free, bounded = np.transpose(seconds)
            cells.append(f"{report.milliseconds(bounded.min())} ({np.median(bounded / free):.2f}x)")
        counts = res.active.any(axis=1).sum(), res.success.sum(), res.isolated.sum()
        yield [f"{title}, {dtype}", *counts, *cells]


def blurred(x: Array) -> Array:
    padded = jnp.pad(x, KERNEL.size // 2)
    return sum(weight * padded[shift : shift + x.size] for shift, weight in enumerate(KERNEL))


def deconvolution(n: int) -> list[Any]:
    def solve(observed: Array) -> Any:
        def misfit(x: Array) -> Array:
            return jnp.sum((blurred(x) - observed) ** 2) + 0.01 * jnp.sum(x**2)

        res = jaxdqn.minimize(misfit, jnp.ones(n), bounds=(0, None), gtol=1e-6)
        return res.x, res.nfev, res.success

    rng = np.random.default_rng(0)
    observed = blurred(jnp.maximum(rng.normal(-1, size=n), 0)) + 0.01 * rng.normal(size=n)
    compiled = jax.jit(solve).lower(observed).compile()
    run = report.timed(compiled, observed, jit=False, seconds=2)
    x, nfev, success = run.output
    each, vectors = 1e9 * run.seconds / nfev / n, compiled.memory_analysis().temp_size_in_bytes / x.nbytes
    return [n, success, f"{np.mean(x == 0):.0%}", nfev, f"{run.seconds:.2f}", f"{each:.0f}", f"{vectors:.1f}"]


def main() -> None:
    report.start()
    header = ["4096 fits", "At a bound", "Solved", "Isolated", "With gtol, ms", "Default test, ms"]
    rows = (row for dtype in batches.GTOLS for row in fits(dtype))
    report.table("Under jit, and as a multiple of the same fits without bounds", header, rows)
    jax.config.update("jax_enable_x64", True)
    header = [
        "n",
        "Solved",
        "At 0",
        "Evaluations",
        "Seconds",
        "ns for each variable and evaluation",
        "Peak vectors",
    ]
    report.table("Non-negative deconvolution", header, map(deconvolution, (10**4, 10**5, 10**6, 2 * 10**6)))


if __name__ == "__main__":
    main()
