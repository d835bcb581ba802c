"""The unconstrained CUTEst problems with n ≤ 10000, through sif2jax.

Solved means ‖g‖∞ ≤ max(1e-6, 1e-12‖g₀‖∞), recomputed at the answer, within 3000 evaluations. Each
measurement is appended to a file in benchmarks/results, so an interrupted run goes on where it stopped.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from . import peers, report
from .records import (
    BASELINE,
    BUDGET,
    DEFAULT_TEST,
    OURS,
    Records,
    gathered,
    of_run,
    solved,
    summarise,
    summarise_default_test,
    with_default_test,
)

TOO_SLOW = ("DMN15102LS", "DMN15103LS", "PENALTY3")
SCIPY = {BASELINE: "L-BFGS-B", "SciPy BFGS": "BFGS"}
NO_ATTRIBUTES = "jaxdqn, no attributes"
COMPILED = {
    OURS: peers.ours,
    NO_ATTRIBUTES: peers.ours,
    "jaxdqn SuperMemory": functools.partial(peers.ours, method="supermemory"),
    **peers.JAX_PEERS,
}
SOLVERS = [*COMPILED, *SCIPY, DEFAULT_TEST]
PEERS = [solver for solver in SOLVERS if not solver.startswith(OURS)]


def load_problems() -> dict[str, Any]:
    import sif2jax  # takes about a minute

    named = {problem.name: problem for problem in sif2jax.unconstrained_minimisation_problems}
    return {
        name: named[name] for name in sorted(named) if name not in TOO_SLOW and named[name].y0.size <= 10_000
    }


def measure(problem: Any, solvers: list[str]) -> Iterator[dict[str, Any]]:
    def fun(x: jax.Array) -> jax.Array:
        return problem.objective(x, problem.args)

    x0 = problem.y0.astype(float)
    both = jax.jit(jax.value_and_grad(fun))
    objective_compile = report.timed(both, x0, jit=False, seconds=1e-9).seconds
    gtol = max(1e-6, 1e-12 * float(abs(both(x0)[1]).max()))
    dense = ("Optimistix BFGS", "SciPy BFGS") if x0.size > peers.LARGEST_DENSE else ()
    for solver in (each for each in solvers if each not in dense):
        if solver == DEFAULT_TEST:
            yield {"solver": solver, **with_default_test(fun, x0)}
            continue
        if solver in SCIPY:
            with np.errstate(all="ignore"):
                run = report.timed(
                    peers.scipy_solver(SCIPY[solver], both, BUDGET), x0, gtol, jit=False, seconds=0.05
                )
            run = run._replace(first_call=objective_compile)
        else:
            with peers.without_xla_attributes() if solver == NO_ATTRIBUTES else contextlib.nullcontext():
                run = report.timed(COMPILED[solver](fun, BUDGET), x0, gtol, seconds=0.05)
        value, grad = both(jax.numpy.asarray(run.output.x))
        yield of_run(solver, run, abs(grad).max() <= gtol, value)


def draw_profiles(records: Records, names: list[str]) -> None:
    """Dolan and Moré's profiles: the share of problems solved within a factor of the best solver."""
    (figure, axes), compared = report.panels(2, width=5), [OURS, *filter(records.get, PEERS)]
    for ax, (key, label) in zip(axes, {"nfev": "evaluations", "seconds": "run time"}.items(), strict=True):
        costs = np.array(
            [
                [records[s][name][key] if solved(records, s, name) else np.inf for name in names]
                for s in compared
            ]
        )
        with np.errstate(invalid="ignore"):
            factors = costs / costs.min(axis=0)
        grid = np.geomspace(1, 100, 300)
        for solver, row in zip(compared, factors, strict=True):
            ax.semilogx(
                grid,
                (row <= grid[:, None]).mean(axis=1),
                label=solver,
                linewidth=2.5 if solver == OURS else 1.2,
            )
        ax.set(xlabel=f"{label}, as a factor of the best", ylabel="share of problems solved", ylim=(0, 1))
        ax.grid(alpha=0.3)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", fontsize=8)
    report.save(figure, "cutest_profiles")


def main() -> None:
    records = gathered(__doc__, "cutest", SOLVERS, load_problems, measure)
    summarise_default_test(records.pop(DEFAULT_TEST))
    if records[OURS]:
        summarise(records, PEERS, [OURS, NO_ATTRIBUTES])
        draw_profiles(records, sorted(records[OURS]))


if __name__ == "__main__":
    main()
