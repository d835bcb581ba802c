"""The unconstrained CUTEst problems with n ≤ 10000, through sif2jax.

Solved means ‖g‖∞ ≤ max(1e-6, 1e-12‖g₀‖∞), recomputed at the answer, within 3000 evaluations. Each
measurement is appended to a file in benchmarks/results, so an interrupted run goes on where it stopped.
"""

import argparse
import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxdqn

from . import improvement, peers, report

BUDGET = 3000
TOO_SLOW = ("DMN15102LS", "DMN15103LS", "PENALTY3")
OURS, BASELINE = "jaxdqn", "SciPy L-BFGS-B"
SCIPY = {BASELINE: "L-BFGS-B", "SciPy BFGS": "BFGS"}
COMPILED = {
    OURS: peers.ours,
    "jaxdqn SuperMemory": functools.partial(peers.ours, method="supermemory"),
    **peers.JAX_PEERS,
}
DEFAULT_TEST = "jaxdqn, default test"
SOLVERS = [*COMPILED, *SCIPY, DEFAULT_TEST]
PEERS = [solver for solver in SOLVERS if not solver.startswith(OURS)]

Records = dict[str, dict[str, dict[str, Any]]]  # by solver, then by problem


def load_problems() -> dict[str, Any]:
    import sif2jax  # takes about a minute

    named = {problem.name: problem for problem in sif2jax.unconstrained_minimisation_problems}
    return {
        name: named[name] for name in sorted(named) if name not in TOO_SLOW and named[name].y0.size <= 10_000
    }


def with_default_test(fun: peers.Objective, x0: jax.Array) -> dict[str, Any]:
    """Solve with no settings at all, and try to improve on a success."""
    res = jaxdqn.minimize(fun, x0)
    ends = {None: "Success, not measured", True: "Success, isolated", False: "Success, not isolated"}
    isolated = None if res.isolated is None else bool(res.isolated)
    return {
        "end": ends[isolated] if res.success else jaxdqn.Status(int(res.status)).name,
        "improvable": bool(res.success and improvement.can_improve(fun, np.asarray(res.x), float(fun(x0)))),
        "f": float(res.fun),
        "nfev": int(res.nfev),
        "nhev": int(res.nhev),
    }


def measure(problem: Any, solvers: list[str]) -> Iterator[dict[str, Any]]:
    def fun(x: jax.Array) -> jax.Array:
        return problem.objective(x, problem.args)

    x0 = problem.y0.astype(float)
    both = jax.jit(jax.value_and_grad(fun))
    objective_compile = report.timed(both, x0, jit=False, seconds=1e-9).seconds
    gtol = max(1e-6, 1e-12 * float(abs(both(x0)[1]).max()))
    for solver in solvers:
        if solver == DEFAULT_TEST:
            yield {"solver": solver, "problem": problem.name, **with_default_test(fun, x0)}
            continue
        if solver in SCIPY:
            with np.errstate(all="ignore"):
                run = report.timed(
                    peers.scipy_solver(SCIPY[solver], both, BUDGET), x0, gtol, jit=False, seconds=0.05
                )
            run = run._replace(first_call=objective_compile)
        else:
            run = report.timed(COMPILED[solver](fun, BUDGET), x0, gtol, seconds=0.05)
        value, grad = both(jax.numpy.asarray(run.output.x))
        yield {
            "solver": solver,
            "problem": problem.name,
            "n": x0.size,
            "stationary": bool(abs(grad).max() <= gtol),
            "claimed": bool(run.output.claimed),
            "f": float(value),
            "nfev": int(run.output.nfev),
            "seconds": run.seconds,
            "compile": run.first_call,
        }


def read(path: Path) -> Records:
    records: Records = {solver: {} for solver in SOLVERS}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            record = json.loads(line)
        except json.JSONDecodeError:  # cut short by an interruption
            continue
        records[record["solver"]][record["problem"]] = record
    return records


def run_missing(path: Path, solvers: list[str]) -> None:
    done = read(path)
    path.parent.mkdir(exist_ok=True)
    for name, problem in load_problems().items():
        dense = ("Optimistix BFGS", "SciPy BFGS") if problem.y0.size > peers.LARGEST_DENSE else ()
        if missing := [solver for solver in solvers if name not in done[solver] and solver not in dense]:
            for record in measure(problem, missing):
                with path.open("a") as file:
                    file.write("\n" + json.dumps(record))
            jax.clear_caches()


def solved(records: Records, solver: str, name: str) -> bool:
    record = records[solver].get(name)
    return record is not None and record["stationary"] and record["nfev"] <= BUDGET


def ratio(records: Records, key: str, solver: str, other: str, names: list[str]) -> str:
    both = [name for name in names if solved(records, solver, name) and solved(records, other, name)]
    ratios = [records[solver][name][key] / records[other][name][key] for name in both]
    return f"{report.geometric_mean(ratios):.3g}" if both else ""


def ends_higher(records: Records, solver: str, name: str) -> bool:
    best = np.nanmin([found[name]["f"] for found in records.values() if name in found])
    return not records[solver][name]["f"] <= float(best) + 1e-4 * max(1, abs(float(best)))


def speed_up(records: Records, names: list[str]) -> list[Any]:
    ratios = [
        min(times) / records[OURS][name]["seconds"]
        for name in names
        if solved(records, OURS, name)
        and (times := [records[peer][name]["seconds"] for peer in PEERS if solved(records, peer, name)])
    ]
    return [len(ratios), f"{report.geometric_mean(ratios):.2f}x", sum(each < 1 for each in ratios)]


def draw_profiles(records: Records, names: list[str]) -> None:
    """Dolan and Moré's profiles: the share of problems solved within a factor of the best solver."""
    (figure, axes), compared = report.panels(2, width=5), [OURS, *PEERS]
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


def summarise_default_test(found: dict[str, dict[str, Any]]) -> None:
    def row(end: str) -> list[Any]:
        names = [name for name, record in found.items() if record["end"] == end]
        improvable = [name for name in names if found[name]["improvable"]]
        return [end, len(names), len(improvable), ", ".join(improvable if "Success" in end else names)]

    ends = sorted({record["end"] for record in found.values()}, reverse=True)
    report.table("With the default test", ["End", "Problems", "Can be improved", "Which"], map(row, ends))


def summarise(records: Records) -> None:
    summarise_default_test(records.pop(DEFAULT_TEST))
    if not records[OURS]:
        return
    names = sorted(records[OURS])
    small = [name for name in names if records[OURS][name]["n"] <= 200]
    large = [name for name in names if name not in small]

    def row(solver: str) -> list[Any]:
        found = records[solver]
        return [
            solver,
            f"{sum(solved(records, solver, name) for name in names)} of {len(found)}",
            sum(record["claimed"] and not record["stationary"] for record in found.values()),
            sum(ends_higher(records, solver, name) for name in found),
            *(ratio(records, "nfev", solver, BASELINE, group) for group in (names, large)),
            ratio(records, "seconds", solver, BASELINE, names),
            f"{np.median([record['compile'] for record in found.values()]):.2f}",
        ]

    header = [
        "Solver",
        "Solved",
        "False successes",
        "Higher f",
        "Evaluations",
        "n > 200",
        "Run time",
        "Compile, s",
    ]
    report.table(f"Ratios are to {BASELINE}", header, (row(solver) for solver in records if records[solver]))
    halves = {"Tuning half": names[::2], "Other half": names[1::2]}
    report.table(
        "The default, by half of the sorted names",
        ["Problems", "Solved", f"{BASELINE} solved", "Evaluations"],
        (
            [
                f"{title} ({len(group)})",
                *(sum(solved(records, solver, name) for name in group) for solver in (OURS, BASELINE)),
                ratio(records, "nfev", OURS, BASELINE, group),
            ]
            for title, group in halves.items()
        ),
    )
    report.table(
        "The default against each problem's fastest peer",
        ["Size", "Problems", "Speed-up", "Slower on"],
        [["n ≤ 200", *speed_up(records, small)], ["n > 200", *speed_up(records, large)]],
    )
    print(
        "Unsolved by the default:", ", ".join(name for name in names if not solved(records, OURS, name)), "\n"
    )
    draw_profiles(records, names)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=SOLVERS, help="none: only report")
    solvers = parser.parse_args().solvers
    report.start()
    path = report.RESULTS / f"cutest-{jax.default_backend()}-jax{jax.__version__}.jsonl"
    if solvers:
        run_missing(path, solvers)
    summarise(read(path))


if __name__ == "__main__":
    main()
