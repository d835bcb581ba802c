"""Our solver and its peers, on a problem with constraints.

jaxdqn has no settings. The peers get JAX's derivatives, as sparse matrices where that suits them, and
tolerances that are tight enough for the test in `constrained_problems.py`.
"""

import importlib.util
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxdqn

from .constrained_problems import Problem


class Outcome(NamedTuple):
    x: Any
    claimed: Any  # the solver reports success
    nfev: int | None
    multipliers: Any  # positive at a lower limit


class Budget(NamedTuple):
    """A peer's limits. At the deadline it returns its current point."""

    iterations: int
    deadline: float = np.inf

    def stop_if_late(self, *_: Any) -> None:
        if time.monotonic() > self.deadline:
            raise StopIteration


def by_jaxdqn(problem: Problem, units: Any = 1.0, **settings: Any) -> Outcome:
    """Solve with each constraint multiplied by its entry of `units`."""
    rows = jaxdqn.Constraint(problem.values, lower=0, upper=problem.limits)
    bounds = problem.source.bounds and (problem.lower, problem.upper)
    res = jaxdqn.minimize(problem.fun, problem.x0, (units,), bounds=bounds, constraints=rows, **settings)
    x = np.clip(np.asarray(res.x), problem.lower, problem.upper)  # float32 rounds the bounds
    return Outcome(x, bool(res.success), int(res.nfev), units * np.asarray(res.multipliers))


def _by_kind(problem: Problem, functions: Callable[[np.ndarray], dict[str, Any]]) -> list[dict[str, Any]]:
    """Return SciPy's dicts for the equalities and the inequalities, with the functions for their rows."""
    kinds = {"eq": problem.is_equality, "ineq": ~problem.is_equality}
    return [{"type": kind, **functions(np.flatnonzero(rows))} for kind, rows in kinds.items() if rows.any()]


def _by_scipy(problem: Problem, **keywords: Any) -> Any:
    bounds = problem.source.bounds and scipy.optimize.Bounds(problem.lower, problem.upper)
    return scipy.optimize.minimize(
        problem.part(0), problem.x0, jac=problem.part(1), bounds=bounds, **keywords
    )


def by_slsqp(problem: Problem, budget: Budget) -> Outcome:
    constraints = _by_kind(
        problem,
        lambda rows: {"fun": problem.part(2, rows), "jac": lambda x: problem.jacobian(x)[rows].toarray()},
    )
    options = {"maxiter": budget.iterations, "ftol": 1e-10}
    res = _by_scipy(
        problem, method="SLSQP", constraints=constraints, callback=budget.stop_if_late, options=options
    )
    return Outcome(res.x, res.success, problem.nfev, res.multipliers)


def by_trust_constr(problem: Problem, budget: Budget) -> Outcome:
    def matrix(sparse: Any) -> Any:
        """A dense Jacobian gets a QR factor, which copes better with dependent rows."""
        return sparse.toarray() if problem.is_small else sparse

    def is_solved(res: Any) -> bool:
        """Its own `gtol` would stop it at the minimum of a barrier that is still large."""
        return max(res.optimality, res.constr_violation, res.get("barrier_parameter", 0)) < 1e-8

    def stop(intermediate_result: Any) -> bool:
        return is_solved(intermediate_result) or time.monotonic() > budget.deadline

    rows = scipy.optimize.NonlinearConstraint(
        problem.part(2),
        0,
        problem.limits,
        lambda x: matrix(problem.jacobian(x)),
        lambda x, by: matrix(problem.hessian(x, 0.0, by)),
    )
    res = _by_scipy(
        problem,
        method="trust-constr",
        callback=stop,
        options={"maxiter": budget.iterations, "gtol": 0, "xtol": 1e-10, "barrier_tol": 1e-10},
        constraints=rows,
        hess=lambda x: matrix(problem.hessian(x, 1.0, np.zeros_like(problem.limits))),
    )
    return Outcome(res.x, res.success or is_solved(res), problem.nfev, -res.v[0])


def by_slsqp_jax(problem: Problem, budget: Budget) -> Outcome:
    import optimistix
    import slsqp_jax

    solution = slsqp_jax.minimize_like_scipy(
        problem.fun,
        problem.x0,
        bounds=problem.source.bounds and scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=_by_kind(problem, lambda rows: {"fun": lambda x: problem.values(x)[rows]}),
        options={"maxiter": budget.iterations, "rtol": 1e-7, "atol": 1e-7},
    )
    multipliers = np.concatenate(
        [solution.stats.get(f"multipliers_{kind}_user", []) for kind in ("eq", "ineq")]
    )
    claimed = bool(solution.result == optimistix.RESULTS.successful)
    return Outcome(jax.device_get(solution.value), claimed, None, multipliers[: problem.limits.size])


def by_ipopt(problem: Problem, budget: Budget) -> Outcome:
    import cyipopt

    jacobian, hessian = problem.jacobian, problem.hessian
    is_lower = hessian.rows >= hessian.columns

    class Functions:
        objective, gradient, constraints = (staticmethod(problem.part(index)) for index in range(3))

        def jacobianstructure(self) -> Any:
            return jacobian.rows, jacobian.columns

        def jacobian(self, x: np.ndarray) -> np.ndarray:
            return jacobian.entries(x)

        def hessianstructure(self) -> Any:
            return hessian.rows[is_lower], hessian.columns[is_lower]

        def hessian(self, x: np.ndarray, by: np.ndarray, weight: float) -> np.ndarray:
            return hessian.entries(x, weight, by)[is_lower]

        def intermediate(self, *_: Any) -> bool:
            return time.monotonic() < budget.deadline

    sides = problem.lower, problem.upper, np.zeros_like(problem.limits), problem.limits
    solver = cyipopt.Problem(problem.x0.size, problem.limits.size, Functions(), *sides)
    for option in {
        "print_level": 0,
        "sb": "yes",
        "max_iter": budget.iterations,
        "bound_relax_factor": 0.0,
    }.items():
        solver.add_option(*option)
    x, outcome = solver.solve(problem.x0)
    return Outcome(x, outcome["status"] in (0, 1), problem.nfev, -outcome["mult_g"])


PEERS = {"SLSQP": by_slsqp, "trust-constr": by_trust_constr, "slsqp-jax": by_slsqp_jax, "IPOPT": by_ipopt}


def installed(solvers: list[str]) -> list[str]:
    """Leave out IPOPT if cyipopt, which comes from conda-forge, is missing."""
    return [solver for solver in solvers if solver != "IPOPT" or importlib.util.find_spec("cyipopt")]


def by_peer(problem: Problem, name: str, budget: Budget) -> Outcome:
    """Solve with a peer. If it breaks down, its answer is the start."""
    problem.nfev = 0
    try:
        return PEERS[name](problem, budget)
    except (ValueError, RuntimeError, np.linalg.LinAlgError) as error:
        print(f"{name} raised {error!r:.100} on {problem.source.name}", flush=True)
        return Outcome(problem.x0, False, problem.nfev, np.zeros_like(problem.limits))
