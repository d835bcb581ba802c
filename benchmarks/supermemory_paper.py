"""Tables 1 and 2 of Gong, Chen, Sun and Chen (2013), with the printed figures beside ours."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

import jaxdqn
from jaxdqn import linesearch, problems

from . import report

SIZES = (100, 1000, 10_000, 20_000)
VARIANTS: dict[str, dict[str, Any]] = {
    "SM(1)": {"secant": 1},
    "SM(2)": {"secant": 2},
    "SM(0)": {},
    "SGM": {"curvature": "identity"},
    "DSM": {"curvature": "dfp"},
    "BSM": {"curvature": "bfgs"},
}

# For each size: iterations, then f, as non-monotone/monotone. A dash is a run that the paper gave up.
TABLE_1 = {
    "SM(1)": ["23/20 7.7e-6/8.1e-6", "8/8 4.3e-6/4.9e-6", "2/2 1.4e-6/1.5e-6", "3/2 7.1e-7/7.4e-7"],
    "SM(2)": ["21/18 7.8e-6/7.0e-6", "8/8 4.4e-6/4.8e-6", "2/2 1.4e-6/1.5e-6", "2/2 7.2e-7/7.4e-7"],
    "SM(0)": ["24/21 4.6e-6/3.9e-6", "12/11 3.2e-6/3.3e-6", "3/3 1.2e-6/1.3e-6", "2/2 7.7e-7/7.9e-7"],
    "SGM": [
        "2136/2114 4.6e-6/4.6e-6",
        "2374/2343 1.2e-6/1.2e-6",
        "687/684 7.6e-7/7.6e-7",
        "314/314 6.1e-7/6.1e-7",
    ],
    "DSM": ["1379/- 2.2e-6/-", "-/- -/-"],
    "BSM": ["107/105 4.4e-6/4.3e-6", "36/40 4.0e-6/3.5e-6"],
}
TABLE_2 = {
    "SM(1)": ["39/48 1.5e-8/4.7e-9", "35/37 1.6e-8/2.5e-8", "36/38 7.9e-9/1.5e-8", "32/40 5.2e-9/1.9e-8"],
    "SM(2)": ["37/44 2.9e-9/8.0e-9", "39/52 1.8e-9/2.8e-8", "32/50 1.2e-8/9.3e-9", "35/55 1.6e-8/3.5e-11"],
    "SM(0)": ["46/43 1.7e-9/1.6e-8", "35/41 2.0e-8/2.0e-8", "36/45 1.5e-8/2.6e-8", "33/41 2.4e-8/2.2e-8"],
    "SGM": ["154/140 3.2e-8/3.1e-8", "1368/143 0.40/3.2e-8", "1291/788 0.40/0.71", "986/146 2.3/3.2e-8"],
    "DSM": ["91/79 4.8e-9/7.8e-9", "-/- -/-"],
    "BSM": ["43/33 6.2e-9/1.6e-8", "55/39 0.40/8.7e-9"],
}


def rows(make: Callable[[int], problems.Problem], printed: dict[str, list[str]]) -> Iterator[list[Any]]:
    for name, options in VARIANTS.items():
        for n, figures in zip(SIZES, printed[name], strict=False):
            problem, runs = make(n), []
            for reference in (linesearch.GuMo(), linesearch.Monotone()):
                method = jaxdqn.SuperMemory(reference=reference, **options)

                def solve(
                    x0: jax.Array, method: Any = method, fun: Any = problem.fun
                ) -> tuple[jax.Array, jax.Array]:
                    res = jaxdqn.minimize(fun, x0, method=method, gtol=1e-3, norm=2, maxiter=3000)
                    return jnp.where(res.success, res.nit, -1), res.fun

                runs.append(report.timed(solve, problem.x0, seconds=0.02))
            printed_iterations, printed_values = figures.split()
            yield [
                name,
                n,
                "/".join(str(run.output[0]) if run.output[0] >= 0 else "-" for run in runs),
                printed_iterations,
                "/".join(f"{run.output[1]:.1e}" for run in runs),
                printed_values,
                "/".join(report.milliseconds(run.seconds) for run in runs),
            ]


def main() -> None:
    report.start()
    header = ["Variant", "n", "Iterations", "Printed", "f", "Printed", "ms"]
    report.table("Table 1 (non-monotone/monotone)", header, rows(problems.trigonometric, TABLE_1))
    report.table("Table 2 (non-monotone/monotone)", header, rows(problems.broyden_tridiagonal, TABLE_2))


if __name__ == "__main__":
    main()
