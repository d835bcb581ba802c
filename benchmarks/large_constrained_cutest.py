"""The larger constrained problems of sif2jax, with up to about 10000 variables, in a limited time.

Each solve has one core and 30 seconds. For jaxdqn and slsqp-jax that includes compiling, and an unfinished
solve has no answer. The other peers' derivatives are prepared beforehand, and at the limit they return their
current point. Answers get the test in `constrained_problems.py`. IPOPT runs if cyipopt is installed.

The method was developed on every other problem in the order of their names. The run resumes if it is
interrupted.
"""

import contextlib
import importlib
import importlib.util
import multiprocessing
import os
import queue
import sys
import time
import types
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from . import records, report
from .constrained_problems import MOST_ERROR, MOST_VARIABLES, MOST_VIOLATION, Problem, all_problems
from .constrained_solvers import PEERS, Budget, by_jaxdqn, by_peer, installed
from .records import OURS

SECONDS, GRACE = 30, 3  # a peer may finish the iteration that it has begun
ITERATIONS = 10**5  # for every solver, so that it is the time that ends a solve
LONGEST_PREPARATION = 120  # seconds, for a peer's derivatives
LARGEST = 10_010  # variables. Some problems of the nominal size 10000 have a few more
SOLVERS = [OURS, "IPOPT", "trust-constr", "SLSQP", "slsqp-jax"]  # the likeliest to be killed come last

IDLE_CORES: queue.Queue[int] = queue.Queue()


def load_problems() -> dict[str, tuple[str, str]]:
    """Return the module and the name of each problem's class."""
    return {
        name: (type(each).__module__, type(each).__name__)
        for name, each in all_problems().items()
        if (size := each.y0.size) <= LARGEST and (size > MOST_VARIABLES or not Problem(each).is_small)
    }


def imported_alone(module: str, name: str) -> Problem:
    """Import one problem without its packages' `__init__` files, which take a minute to import all."""
    folder, parts = os.path.dirname(importlib.util.find_spec("sif2jax").origin), module.split(".")
    for depth in range(1, len(parts)):
        package = sys.modules[".".join(parts[:depth])] = types.ModuleType(parts[depth - 1])
        package.__path__ = [os.path.join(folder, *parts[1:depth])]
    return Problem(getattr(importlib.import_module(module), name)())


def is_too_large(problem: Problem, solver: str) -> bool:
    """Return whether a peer's dense matrices rule out even a few iterations in the time."""
    n, m = problem.x0.size, problem.limits.size
    return (solver == "SLSQP" and n > 3000) or (solver == "slsqp-jax" and n * m > 2**23)


def work(place: tuple[str, str], solvers: list[str], core: int, pipe: Any) -> None:
    """In a process of its own, tell the pipe when each solve begins and ends, and then its record."""
    os.sched_setaffinity(0, {core})
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    problem = imported_alone(*place)
    for solver in solvers:
        sizes = {"n": problem.x0.size, "m": problem.limits.size}
        if solver in ("IPOPT", "trust-constr", "SLSQP"):
            _ = problem.part(0)(problem.x0), problem.jacobian, solver == "SLSQP" or problem.hessian
        pipe.send(sizes)
        if is_too_large(problem, solver):
            pipe.send({})
            pipe.send({})
            continue
        began = time.monotonic()
        budget = Budget(ITERATIONS, began + SECONDS)
        outcome = (
            by_peer(problem, solver, budget) if solver in PEERS else by_jaxdqn(problem, maxiter=ITERATIONS)
        )
        pipe.send({"claimed": bool(outcome.claimed), "seconds": time.monotonic() - began})
        violation, error = problem.residuals(outcome.x, outcome.multipliers)
        passes, value = violation <= MOST_VIOLATION and error <= MOST_ERROR, problem.part(0)(outcome.x)
        pipe.send({"passes": bool(passes), "f": float(value), "violation": violation, "error": error})


def received(pipe: Any, seconds: float) -> records.Record | None:
    """Return the worker's next message, or None if that is late or the worker has died."""
    with contextlib.suppress(EOFError):
        return pipe.recv() if pipe.poll(seconds) else None
    return None


def measure(place: tuple[str, str], solvers: list[str]) -> Iterator[records.Record]:
    """Run the solvers in turn. After one that had to be killed, a new process takes the rest."""
    context, core, waiting = multiprocessing.get_context("spawn"), IDLE_CORES.get(), list(solvers)
    while waiting:
        pipe, far_end = context.Pipe()
        process = context.Process(target=work, args=(place, waiting, core, far_end), daemon=True)
        process.start()
        far_end.close()
        is_in_time = True
        while waiting and is_in_time:
            record = {"solver": waiting.pop(0), "claimed": False, "passes": False}
            allowed = SECONDS + GRACE * (record["solver"] in PEERS)
            for seconds in (LONGEST_PREPARATION, allowed, LONGEST_PREPARATION):
                news = received(pipe, seconds) if is_in_time else None
                record, is_in_time = record | (news or {}), news is not None
            yield record
        process.kill()
        process.join()
    IDLE_CORES.put(core)


def summarise(found: records.Records) -> None:
    names, found = sorted(found[OURS]), {solver: each for solver, each in found.items() if each}

    def totals(solver: str) -> list[Any]:
        ends = found[solver]
        passed = {name for name, end in ends.items() if end["passes"]}
        solved = {name for name in passed if ends[name]["claimed"]}
        false = sorted(name for name, end in ends.items() if end["claimed"] and not end["passes"])
        halves = (len(solved & set(names[first::2])) for first in range(2))
        seconds = np.median([ends[name]["seconds"] for name in solved] or [np.nan])
        listed = ", ".join(false) if len(false) < 9 else len(false)
        return [solver, len(solved), *halves, len(passed - solved), listed, f"{seconds:.1f}"]

    def cell(end: records.Record | None) -> str:
        if end is None or not (end["passes"] or end["claimed"]):
            return ""
        return "false" if not end["passes"] else f"{end['seconds']:.1f}" if end["claimed"] else "passes"

    header = ["Solver", "Solved", "Tuning half", "Other half", "Passes, unreported", "False successes"]
    report.table(f"{len(names)} problems", [*header, "Median s"], map(totals, found))
    rows = (
        [
            name,
            *(found[OURS][name].get(key) for key in "nm"),
            *(cell(each.get(name)) for each in found.values()),
        ]
        for name in names
    )
    report.table("Seconds to solve each", ["Problem", "n", "m", *found], rows)


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    for each in os.sched_getaffinity(0):
        IDLE_CORES.put(each)
    solvers, workers = installed(SOLVERS), IDLE_CORES.qsize()
    summarise(records.gathered(__doc__, "large-constrained", solvers, load_problems, measure, workers))
