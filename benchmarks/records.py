"""Measurements over a set of problems: kept in a file so that a run can resume, and summarised in tables."""

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxdqn

from . import improvement, peers, report

BUDGET = 3000
OURS, BASELINE, DEFAULT_TEST = "jaxdqn", "SciPy L-BFGS-B", "jaxdqn, default test"

Record = dict[str, Any]
Records = dict[str, dict[str, Record]]  # by solver, then by problem
Measure = Callable[[Any, list[str]], Iterator[Record]]  # solves one problem with each of some solvers


def of_run(solver: str, run: report.Timed, stationary: Any, value: Any) -> Record:
    return {
        "solver": solver,
        "n": run.output.x.size,
        "stationary": bool(stationary),
        "claimed": bool(run.output.claimed),
        "f": float(value),
        "nfev": int(run.output.nfev),
        "seconds": run.seconds,
        "compile": run.first_call,
    }


def with_default_test(fun: peers.Objective, x0: jax.Array, bounds: Any = None) -> dict[str, Any]:
    """Solve with no settings at all, and try to improve on a success."""
    res = jaxdqn.minimize(fun, x0, bounds=bounds)
    ends = {None: "Success, not measured", True: "Success, isolated", False: "Success, not isolated"}
    isolated = None if res.isolated is None else bool(res.isolated)
    return {
        "end": ends[isolated] if res.success else jaxdqn.Status(int(res.status)).name,
        "improvable": bool(
            res.success and improvement.can_improve(fun, np.asarray(res.x), float(fun(x0)), bounds)
        ),
        "f": float(res.fun),
        "nfev": int(res.nfev),
        "nhev": int(res.nhev),
    }


def path_for(name: str) -> Path:
    return report.RESULTS / f"{name}-{jax.default_backend()}-jax{jax.__version__}.jsonl"


def read(name: str, solvers: list[str]) -> Records:
    records: Records = {solver: {} for solver in solvers}
    path = path_for(name)
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            record = json.loads(line)
        except json.JSONDecodeError:  # cut short by an interruption
            continue
        records.setdefault(record["solver"], {})[record["problem"]] = record
    return records


def run_missing(
    name: str, problems: dict[str, Any], solvers: list[str], measure: Measure, workers: int = 1
) -> None:
    """Add to the file of this name whatever it lacks of these solvers on these problems."""
    path = path_for(name)
    path.parent.mkdir(exist_ok=True)
    done = read(name, solvers)

    def complete(problem: str) -> None:
        if missing := [solver for solver in solvers if problem not in done[solver]]:
            for record in measure(problems[problem], missing):
                with path.open("a") as file:
                    file.write("\n" + json.dumps({**record, "problem": problem}))
            jax.clear_caches()

    with ThreadPoolExecutor(workers) as pool:
        list((map if workers == 1 else pool.map)(complete, problems))


def gathered(
    description: str,
    name: str,
    solvers: list[str],
    load_problems: Callable[[], dict[str, Any]],
    measure: Measure,
    workers: int = 1,
) -> Records:
    """Measure what the file lacks for the solvers that `--solvers` names, and return all its records."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--solvers", nargs="*", choices=solvers, default=solvers, help="none: only report")
    chosen = parser.parse_args().solvers
    report.start()
    if chosen:
        run_missing(name, load_problems(), chosen, measure, workers)
    return read(name, solvers)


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


def speed_up(records: Records, solver: str, rivals: list[str], names: list[str]) -> list[Any]:
    ratios = [
        min(times) / records[solver][name]["seconds"]
        for name in names
        if solved(records, solver, name)
        and (times := [records[peer][name]["seconds"] for peer in rivals if solved(records, peer, name)])
    ]
    return [len(ratios), f"{report.geometric_mean(ratios):.2f}x", sum(each < 1 for each in ratios)]


def summarise_default_test(found: dict[str, dict[str, Any]]) -> None:
    def row(end: str) -> list[Any]:
        names = [name for name, record in found.items() if record["end"] == end]
        improvable = [name for name in names if found[name]["improvable"]]
        return [end, len(names), len(improvable), ", ".join(improvable if "Success" in end else names)]

    ends = sorted({record["end"] for record in found.values()}, reverse=True)
    report.table("With the default test", ["End", "Problems", "Can be improved", "Which"], map(row, ends))


def summarise(records: Records, rivals: list[str], timed: Sequence[str] = (OURS,)) -> None:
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
        ["Solver", "Size", "Problems", "Speed-up", "Slower on"],
        (
            [solver, size, *speed_up(records, solver, rivals, group)]
            for solver in timed
            for size, group in (("n ≤ 200", small), ("n > 200", large))
        ),
    )
    print(
        "Unsolved by the default:", ", ".join(name for name in names if not solved(records, OURS, name)), "\n"
    )
