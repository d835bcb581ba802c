"""Physics-informed networks: the loss after equal evaluations, and after equal time.

Each measurement is appended to a file in benchmarks/results, so an interrupted run goes on where it stopped.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from threadpoolctl import threadpool_limits

from . import equations, peers, report
from .records import OURS, Record, Records, read, run_missing

BUDGET, SEEDS, TYPES = 2000, 3, ("float64", "float32")
MEMORY = 50  # as is usual for such networks. It serves the peers better than their default of 10
MARGIN = 1.1  # on a peer's budget for equal time, so that it seldom gets less than we did

LIMITED_MEMORY = {
    "optax.lbfgs": functools.partial(peers.optax_lbfgs, make=lambda: optax.lbfgs(memory_size=MEMORY)),
    "Optimistix LBFGS": functools.partial(peers.optimistix_lbfgs, history_length=MEMORY),
    "SciPy L-BFGS-B": lambda fun, budget: peers.scipy_solver(
        "L-BFGS-B", jax.jit(jax.value_and_grad(fun)), budget, maxcor=MEMORY
    ),
}
SOLVERS = {OURS: peers.ours, **LIMITED_MEMORY, "Optimistix BFGS": peers.optimistix_bfgs}


def run(equation: equations.Equation, seed: int, solver: str, budget: int) -> Record:
    loss, (x0, unravel) = equations.loss(equation), ravel_pytree(equations.start(equation, seed))
    solve, in_jax = SOLVERS[solver](lambda x: loss(unravel(x)), budget), not solver.startswith("SciPy")
    if not in_jax:
        solve(x0, np.inf)  # compiles the objective
    # We get the default test. No gradient test stops a peer.
    timed = report.timed(solve, x0, None if solver == OURS else 0.0, jit=in_jax, seconds=1e-9)
    layers = unravel(jax.numpy.asarray(timed.output.x, x0.dtype))
    return {
        "loss": float(loss(layers)),
        "error": equations.error(equation, layers),
        "nfev": int(timed.output.nfev),
        "seconds": timed.seconds,
        "n": x0.size,
    }


def measure(case: tuple[str, str, int], solvers: list[str]) -> Iterator[Record]:
    """All solvers are measured again if one is missing, since equal time needs them in one run."""
    (dtype, name, seed), found = case, []
    with jax.enable_x64(dtype == "float64"):
        for solver in SOLVERS:
            first = later = run(equations.EQUATIONS[name], seed, solver, BUDGET)
            more = MARGIN * found[0]["seconds"] / first["seconds"] if solver in LIMITED_MEMORY else 0
            if more > MARGIN and first["nfev"] >= BUDGET:  # else it had its time, or gave up
                later = run(equations.EQUATIONS[name], seed, solver, math.ceil(more * BUDGET))
            found.append({"solver": solver, **first, "timed": later})
    yield from found


def mean(values: Any) -> float:
    return report.geometric_mean(list(values))


def summarise(records: Records, dtype: str) -> None:
    def cases(names: Any) -> list[str]:
        return [f"{dtype} {name} {seed}" for name in names for seed in range(SEEDS)]

    def row(name: str, solver: str) -> list[Any]:
        found = [records[solver][case] for case in cases([name])]
        timed = [each["timed"] for each in found]
        return [
            f"{name}, n = {found[0]['n']}",
            solver,
            *(f"{mean(each[key] for each in found):.1e}" for key in ("loss", "error")),
            f"{mean(each['nfev'] for each in found):.0f}",
            *(f"{mean(each['seconds'] for each in runs):.1f}" for runs in (found, timed)),
            f"{mean(each['timed']['loss'] for each in found):.1e}",
        ]

    def gains(title: str, names: Any) -> list[str]:
        def gain(key: str, timed: bool, rivals: Any = LIMITED_MEMORY) -> str:
            def of(solver: str, case: str) -> float:
                return (records[solver][case]["timed"] if timed else records[solver][case])[key]

            ratios = (
                np.nanmin([of(peer, case) for peer in rivals]) / of(OURS, case) for case in cases(names)
            )
            return f"{float(f'{mean(ratios):.2g}'):g}x"

        both = [gain(key, timed) for key in ("loss", "error") for timed in (False, True)]
        return [title, *both, gain("loss", False, ["Optimistix BFGS"])]

    header = ["Equation", "Solver", "Loss", "Error", "Evaluations", "Seconds", "Given our time", "Loss then"]
    report.table(f"{dtype}", header, itertools.starmap(row, itertools.product(equations.EQUATIONS, SOLVERS)))
    report.table(
        f"{dtype}: how much lower we end than each run's best limited-memory peer",
        ["Equation", "Loss", "At equal time", "Error", "At equal time", "Loss, against Optimistix BFGS"],
        [
            *(gains(name, [name]) for name in equations.EQUATIONS),
            gains("Geometric mean", equations.EQUATIONS),
        ],
    )


def main() -> None:
    report.start()
    threadpool_limits(1, "blas")  # SciPy's idle threads would spin on the cores that its objective needs
    cases = itertools.product(TYPES, equations.EQUATIONS, range(SEEDS))
    run_missing("pinn", {" ".join(map(str, case)): case for case in cases}, list(SOLVERS), measure)
    for dtype in TYPES:
        summarise(read("pinn", list(SOLVERS)), dtype)


if __name__ == "__main__":
    main()
