"""The constrained problems of sif2jax with n ≤ 50 and at most 100 constraints, beside four peers.

A problem is solved if the solver reports success, and its answer passes the test in
`constrained_problems.py`. In float32 that test is 100 times as loose. IPOPT runs if cyipopt is installed.

The method's constants were chosen on every other problem in the order of their names. The run resumes if it
is interrupted.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from . import records, report
from .constrained_problems import MOST_ERROR, MOST_VARIABLES, MOST_VIOLATION, Problem, all_problems
from .constrained_solvers import PEERS, Budget, Outcome, by_jaxdqn, by_peer, installed
from .records import OURS

LONGEST = 1500  # operations. Beyond that a Hessian takes minutes to compile
ITERATIONS = 500  # for a peer
RESCALED, SINGLE = "jaxdqn, constraints rescaled", "jaxdqn, float32"
SOLVERS = [OURS, RESCALED, SINGLE, *PEERS]


def load_problems() -> dict[str, Problem]:
    few = {name: Problem(each) for name, each in all_problems().items() if each.y0.size <= MOST_VARIABLES}
    lengths = {
        name: sum(len(jax.make_jaxpr(part)(each.x0).eqns) for part in (each.fun, each.values))
        for name, each in few.items()
        if each.is_small
    }
    print("Left out for their length:", ", ".join(name for name in lengths if lengths[name] > LONGEST))
    return {name: few[name] for name in lengths if lengths[name] <= LONGEST}


def solve(problem: Problem, solver: str) -> Outcome:
    if solver in PEERS:
        return by_peer(problem, solver, Budget(ITERATIONS))
    count = problem.limits.size
    powers = np.random.default_rng(count + problem.x0.size).uniform(-1, 1, count)
    units = 100 ** (powers * (solver == RESCALED))
    if solver != SINGLE:
        return by_jaxdqn(problem, units)
    jax.clear_caches()  # JAX keeps the type in which it first met one of the problem's arrays
    with jax.enable_x64(False):
        outcome = by_jaxdqn(problem, units)
    jax.clear_caches()
    return outcome


def measure(problem: Problem, solvers: list[str]) -> Iterator[records.Record]:
    for solver in sorted(solvers, key=lambda solver: solver != SINGLE):  # it would clear the others' programs
        with warnings.catch_warnings(action="ignore"):
            outcome = solve(problem, solver)
            violation, error = problem.residuals(np.asarray(outcome.x, float))
        slack = 100 if solver == SINGLE else 1
        yield {
            "solver": solver,
            "claimed": bool(outcome.claimed),
            "passes": bool(violation <= slack * MOST_VIOLATION and error <= slack * MOST_ERROR),
            "nfev": outcome.nfev,
            "violation": float(violation),
            "error": float(error),
        }


def summarise(found: records.Records) -> None:
    names, found = sorted(found[OURS]), {solver: each for solver, each in found.items() if each}
    solved = {
        solver: {name for name, end in each.items() if end["claimed"] and end["passes"]}
        for solver, each in found.items()
    }
    solvable = set().union(*(each for solver, each in solved.items() if solver != SINGLE))
    halves = [solvable & set(names[first::2]) for first in range(2)]
    print("No solver solves:", ", ".join(name for name in names if name not in solvable), end="\n\n")

    def row(solver: str) -> list[Any]:
        ends, own = found[solver], solved[solver] & solvable
        ratios = (
            ends[name]["nfev"] / found["SLSQP"][name]["nfev"]
            for name in own & solved.get("SLSQP", set())
            if ends[name]["nfev"]
        )
        false = [name for name, end in ends.items() if end["claimed"] and not end["passes"]]
        counts = (f"{len(own & half)} of {len(half)}" for half in halves)
        listed = [
            ", ".join(sorted(each)) if len(each) < 13 else len(each) for each in (false, solvable - own)
        ]
        return [
            solver,
            *counts,
            f"{len(own) / len(solvable):.1%}",
            f"{report.geometric_mean(ratios):.2f}".replace("nan", ""),
            *listed,
        ]

    header = [
        "Solver",
        "Tuning half",
        "Other half",
        "Solved",
        "Evaluations over SLSQP's",
        "False successes",
        "Missed",
    ]
    report.table(f"{len(names)} problems", header, map(row, found))


if __name__ == "__main__":
    summarise(records.gathered(__doc__, "constrained", installed(SOLVERS), load_problems, measure))
