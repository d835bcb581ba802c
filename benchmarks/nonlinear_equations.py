"""The nonlinear equations of sif2jax with n ≤ 200, as residuals, beside SciPy's `least_squares`.

Many have no root. So a problem is solved if its cost is within 1e-6 of the least that any solver found, or
below 1e-16 of the cost at the start, in at most 3000 evaluations. jaxdqn has no settings. SciPy gets JAX's
Jacobian, and its tolerances are tight enough for that test. The run resumes if it is interrupted.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxdqn

from . import records, report
from .records import BUDGET, OURS

LARGEST = 200  # variables
LONGEST, MOST_ENTRIES = 1500, 10**5  # operations, and entries of the Jacobian. Beyond those one takes minutes
SCIPY = {"SciPy trf": ("trf", 1.0), "SciPy trf, x_scale='jac'": ("trf", "jac"), "SciPy lm": ("lm", "jac")}
SOLVERS = [OURS, *SCIPY]


def load_problems() -> dict[str, Any]:
    import sif2jax  # takes about a minute

    named = {problem.name: problem for problem in sif2jax.nonlinear_equations_problems}
    small = {name: named[name] for name in sorted(named) if named[name].y0.size <= LARGEST}
    quick = {name: problem for name, problem in small.items() if _is_quick(problem)}
    print("Left out for their cost:", ", ".join(name for name in small if name not in quick), flush=True)
    return quick


def _is_quick(problem: Any) -> bool:
    traced = jax.make_jaxpr(problem.constraint)(problem.y0)
    entries = problem.y0.size * sum(each.size for each in traced.out_avals)
    return len(traced.eqns) <= LONGEST and entries <= MOST_ENTRIES


def measure(problem: Any, solvers: list[str]) -> Iterator[records.Record]:
    def residuals(x: jax.Array) -> jax.Array:
        return ravel_pytree(problem.constraint(x)[0])[0]

    bounds = problem.bounds and tuple(np.asarray(side, float) for side in problem.bounds)
    lower, upper = bounds or (np.full(problem.y0.size, end) for end in (-np.inf, np.inf))
    x0, free = np.clip(np.asarray(problem.y0, float), lower, upper), lower < upper
    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def completed(part: np.ndarray) -> np.ndarray:
        """SciPy refuses equal bounds, so it gets only the free variables."""
        x = x0.copy()
        x[free] = part
        return x

    def by_scipy(method: str, scale: Any) -> Any:
        return scipy.optimize.least_squares(
            lambda part: np.asarray(values(completed(part))),
            x0[free],
            lambda part: np.asarray(jacobian(completed(part)))[:, free],
            bounds=(lower[free], upper[free]),
            method=method,
            x_scale=scale,
            ftol=1e-10,
            xtol=1e-12,
            gtol=1e-14,
            max_nfev=BUDGET,
        )

    for solver in solvers:
        found = {"solver": solver, "first": 0.5 * float(np.sum(values(x0) ** 2))}
        try:
            with np.errstate(all="ignore"):
                is_ours = solver == OURS
                res = (
                    jaxdqn.least_squares(residuals, x0, bounds=bounds, maxfev=BUDGET)
                    if is_ours
                    else by_scipy(*SCIPY[solver])
                )
            yield {**found, "cost": float(res.cost), "nfev": int(res.nfev), "success": bool(res.success)}
        except ValueError:  # "lm" takes no bounds, and no fewer residuals than variables
            if is_ours:
                raise
            yield {**found, "cost": np.inf, "nfev": 0, "success": False}


def summarise(found: records.Records) -> None:
    def is_solved(solver: str, name: str) -> bool:
        least, own = np.nanmin([each[name]["cost"] for each in found.values()]), found[solver][name]
        return bool(own["cost"] <= least * (1 + 1e-6) + 1e-16 * own["first"] < np.inf)

    def row(solver: str) -> list[Any]:
        names = [name for name in found[OURS] if is_solved(solver, name)]
        both = [name for name in names if is_solved(OURS, name)]
        ratio = report.geometric_mean(
            found[OURS][name]["nfev"] / found[solver][name]["nfev"] for name in both
        )
        missed = ", ".join(name for name in found[OURS] if name not in names) if solver == OURS else ""
        return [solver, f"{len(names)} of {len(found[OURS])}", f"{ratio:.2f}", missed]

    report.table(
        "Nonlinear equations", ["Solver", "Solved", "Our evaluations over its", "Missed"], map(row, SOLVERS)
    )


if __name__ == "__main__":
    summarise(records.gathered(__doc__, "equations", SOLVERS, load_problems, measure))
