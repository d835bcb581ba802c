"""The constrained problems of sif2jax with n ≤ 50 and at most 100 constraints, beside SciPy and IPOPT.

Every answer is judged here, in float64 and in the problem's own units. It must be feasible to 1e-6 of each
constraint's terms, and multipliers of the right signs must leave 1e-5 of the gradient. In float32 those are
1e-4 and 1e-3. A problem is solved if the solver also reports success. jaxdqn has no settings. The peers get
JAX's derivatives, and tolerances tight enough for that test. IPOPT runs if cyipopt is installed.

The method's constants were chosen on every other problem in the order of their names. The run resumes if it
is interrupted.
"""

import argparse
import importlib.util
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxdqn

from . import records, report
from .records import OURS

MOST_VARIABLES, MOST_CONSTRAINTS = 50, 100
LONGEST = 1500  # operations. Beyond that a Hessian takes minutes to compile
ITERATIONS = 500  # for a peer
RESCALED, SINGLE = "jaxdqn, constraints rescaled", "jaxdqn, float32"
SOLVERS = [OURS, RESCALED, SINGLE, "SLSQP", "trust-constr", "IPOPT"]


class Problem:
    """Minimise f(x) in a box, with the first constraints equal to 0 and the others at least 0."""

    def __init__(self, source: Any) -> None:
        self._source = source
        self.lower, self.upper = (
            np.broadcast_to(np.asarray(side, float), source.y0.shape)
            for side in source.bounds or (-np.inf, np.inf)
        )
        self.x0 = np.clip(np.asarray(source.y0, float), self.lower, self.upper)
        parts = jax.eval_shape(source.constraint, self.x0)
        equalities, others = (sum(leaf.size for leaf in jax.tree.leaves(part)) for part in parts)
        self.is_equality = np.arange(equalities + others) < equalities
        self.limits = np.where(self.is_equality, 0, np.inf)
        self._first = jax.jit(
            lambda x: (*jax.value_and_grad(self.fun)(x), self.values(x), jax.jacfwd(self.values)(x))
        )
        self.hessian = jax.jit(jax.hessian(lambda x, weight, by: weight * self.fun(x) + by @ self.values(x)))
        self.nfev, self._known = 0, (b"", [])

    def fun(self, x: jax.Array, *_: Any) -> jax.Array:
        return jnp.asarray(self._source.objective(x, self._source.args), x.dtype)

    def values(self, x: jax.Array, units: Any = 1) -> jax.Array:
        return units * ravel_pytree(self._source.constraint(x))[0].astype(x.dtype)

    def part(self, index: int, rows: Any = ...) -> Any:
        """Return f, its gradient, the constraints or their Jacobian, as a function for NumPy."""

        def at(x: np.ndarray) -> np.ndarray:
            if x.tobytes() != self._known[0]:
                self.nfev, self._known = self.nfev + 1, (x.tobytes(), list(map(np.asarray, self._first(x))))
            return self._known[1][index][rows].copy()

        return at

    def residuals(self, x: np.ndarray) -> tuple[float, float]:
        """Return the relative violation, and the least relative error in the other KKT conditions."""
        grad, values, jacobian = (self.part(index)(x) for index in (1, 2, 3))
        if not np.isfinite(np.r_[grad, values, jacobian.ravel()]).all():
            return np.inf, np.inf
        missed = np.where(self.is_equality, abs(values), -values) / np.maximum(1, abs(jacobian) @ abs(x))
        normals = np.r_[jacobian, -jacobian[self.is_equality], np.eye(x.size), -np.eye(x.size)]
        gaps = np.r_[
            np.where(self.is_equality, 0, values),
            0 * values[self.is_equality],
            x - self.lower,
            self.upper - x,
        ]
        used = np.isfinite(gaps)
        matrix = np.r_[normals[used].T, np.diag(np.maximum(gaps[used], 0)) / max(1, abs(x).max())]
        error = scipy.optimize.nnls(matrix, np.r_[grad, np.zeros(used.sum())], maxiter=10**5)[1]
        return max(missed.max(), -gaps[-2 * x.size :].min(), 0), error / max(1, abs(grad).max())


def load_problems() -> dict[str, Problem]:
    import sif2jax  # takes about a minute

    named = {each.name: each for each in sif2jax.constrained_minimisation_problems}
    few = {name: Problem(named[name]) for name in sorted(named) if named[name].y0.size <= MOST_VARIABLES}
    small = {name: each for name, each in few.items() if each.limits.size <= MOST_CONSTRAINTS}
    lengths = {
        name: sum(len(jax.make_jaxpr(part)(each.x0).eqns) for part in (each.fun, each.values))
        for name, each in small.items()
    }
    print(
        "Left out for their length:", ", ".join(name for name in small if lengths[name] > LONGEST), flush=True
    )
    return {name: each for name, each in small.items() if lengths[name] <= LONGEST}


def by_jaxdqn(problem: Problem, solver: str) -> tuple[Any, Any, int]:
    count = problem.limits.size
    powers = np.random.default_rng(count + problem.x0.size).uniform(-1, 1, count)
    units = 100 ** (powers * (solver == RESCALED))
    if solver == SINGLE:  # JAX keeps the type in which it first met one of the problem's arrays
        jax.clear_caches()
    with jax.enable_x64(solver != SINGLE):
        rows = jaxdqn.Constraint(problem.values, lower=0, upper=problem.limits)
        res = jaxdqn.minimize(
            problem.fun, problem.x0, (units,), bounds=(problem.lower, problem.upper), constraints=rows
        )
        found = np.asarray(res.x), bool(res.success), int(res.nfev)
    if solver == SINGLE:
        jax.clear_caches()
    return np.clip(found[0], problem.lower, problem.upper), *found[1:]


def by_scipy(problem: Problem, method: str) -> tuple[Any, Any, int]:
    options: dict[str, Any] = {"bounds": scipy.optimize.Bounds(problem.lower, problem.upper), "tol": 1e-10}
    kinds = [rows for rows in (problem.is_equality, ~problem.is_equality) if rows.any()]
    if method == "SLSQP":
        constraints = [
            scipy.optimize.NonlinearConstraint(
                problem.part(2, rows), 0, problem.limits[rows], problem.part(3, rows)
            )
            for rows in kinds
        ]
    else:
        options["hess"] = lambda x: np.asarray(problem.hessian(x, 1.0, np.zeros_like(problem.limits)))
        constraints = scipy.optimize.NonlinearConstraint(
            problem.part(2),
            0,
            problem.limits,
            problem.part(3),
            lambda x, by: np.asarray(problem.hessian(x, 0.0, by)),
        )
    res = scipy.optimize.minimize(
        problem.part(0),
        problem.x0,
        jac=problem.part(1),
        method=method,
        constraints=constraints,
        options={"maxiter": ITERATIONS},
        **options,
    )
    return res.x, res.success, problem.nfev


def by_ipopt(problem: Problem, _: str) -> tuple[Any, Any, int]:
    import cyipopt

    lower = np.tril_indices(problem.x0.size)

    class Functions:
        objective, gradient, constraints, jacobian = (staticmethod(problem.part(index)) for index in range(4))

        def hessianstructure(self) -> Any:
            return lower

        def hessian(self, x: np.ndarray, by: np.ndarray, weight: float) -> np.ndarray:
            return np.asarray(problem.hessian(x, weight, by))[lower]

    sides = problem.lower, problem.upper, np.zeros_like(problem.limits), problem.limits
    solver = cyipopt.Problem(problem.x0.size, problem.limits.size, Functions(), *sides)
    for option in {"print_level": 0, "sb": "yes", "max_iter": ITERATIONS, "bound_relax_factor": 0.0}.items():
        solver.add_option(*option)
    x, outcome = solver.solve(problem.x0)
    return x, outcome["status"] in (0, 1), problem.nfev


def measure(problem: Problem, solvers: list[str]) -> Iterator[records.Record]:
    for solver in solvers:
        solve = by_jaxdqn if solver.startswith(OURS) else by_ipopt if solver == "IPOPT" else by_scipy
        problem.nfev = 0
        with warnings.catch_warnings(action="ignore"):
            try:
                x, claimed, nfev = solve(problem, solver)
            except (ValueError, np.linalg.LinAlgError):
                if solve is by_jaxdqn:
                    raise
                x, claimed, nfev = problem.x0, False, problem.nfev
            violation, error = problem.residuals(np.asarray(x, float))
        passes = (
            (violation <= 1e-4 and error <= 1e-3)
            if solver == SINGLE
            else (violation <= 1e-6 and error <= 1e-5)
        )
        yield {
            "solver": solver,
            "claimed": bool(claimed),
            "passes": bool(passes),
            "nfev": nfev,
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
            ends[name]["nfev"] / found["SLSQP"][name]["nfev"] for name in own & solved.get("SLSQP", set())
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
            f"{report.geometric_mean(ratios):.2f}",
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


def main() -> None:
    installed = SOLVERS if importlib.util.find_spec("cyipopt") else SOLVERS[:-1]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=installed, help="none: only report")
    solvers = parser.parse_args().solvers
    report.start()
    path = records.path_for("constrained")
    if solvers:
        records.run_missing(path, load_problems(), lambda _: solvers, measure)
    summarise(records.read(path, SOLVERS))


if __name__ == "__main__":
    main()
