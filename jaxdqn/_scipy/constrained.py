"""A solve with constraints that the host evaluates. The interior-point method runs in NumPy alone."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base.status import Cause, Status
from .._check.schedule import Pause
from .._drivers import interior_outer
from .._drivers.interior_solver import InteriorSolver
from .._drivers.run import Run
from .._linalg import Box
from .._methods.curvature.model import DENSE_BYTES
from .._problem.constrained_model import ConstrainedEvaluator, Linearisation, most_violated
from .._problem.constraints import NamedConstraint
from .._problem.joined_constraints import ConstraintLayout, Constraints
from .._problem.limits import Limits
from .differences import jacobian_by_differences
from .loop import Report
from .objective import HostObjective

_MATRICES = 10  # of n + m rows and n columns, at the peak of a check


class HostConstraints:
    """Evaluates the constraints and their Jacobian, with differences for any that has no `jac`."""

    def __init__(self, constraints: Constraints, x0: np.ndarray, args: tuple[Any, ...], box: Box) -> None:
        leaves, structure = jax.tree.flatten(constraints.values(x0.copy(), *args))
        self.layout = ConstraintLayout.of(structure, leaves)
        self.limits = self.layout.limits(*constraints.limits(self.layout, False), float)[0]
        self._each, self._args, self._box, self._start = constraints.each, args, box, x0
        self.has_differences = any(each.jac is None and each.matrix is None for each in self._each)
        if _MATRICES * 8 * x0.size * (x0.size + self.layout.size) > DENSE_BYTES:
            raise ValueError(
                f"scipy_method keeps matrices for constraints, and those of {x0.size} variables would not "
                "fit. Write the functions in JAX and call jaxdqn.minimize, which needs none"
            )

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, rows = zip(*(self._of_one(each, x) for each in self._each), strict=True)
        return np.concatenate(values), np.concatenate(rows)

    def _of_one(self, given: NamedConstraint, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def values_at(x: np.ndarray) -> np.ndarray:
            return np.hstack(
                [np.ravel(leaf) for leaf in jax.tree.leaves(given.fun(x.copy(), *self._args))], dtype=float
            )

        values = values_at(x)
        if given.jac is None and given.matrix is None:
            return values, jacobian_by_differences(
                values_at, x, values, self._start, self._box, self.layout.eps
            )
        matrix = given.matrix if given.jac is None else given.jac(x.copy())
        matrix = np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float, ndmin=2)
        if matrix.shape != (values.size, x.size):
            raise ValueError(
                f"the jac of {given.name} must have the shape {(values.size, x.size)}; got {matrix.shape}"
            )
        return values, matrix


def solve(
    objective: HostObjective,
    constraints: Constraints,
    x0: np.ndarray,
    args: tuple[Any, ...],
    norm: float,
    limits: Limits,
    wants_to_stop: Callable[[Report], bool],
) -> tuple[Report, dict[str, Any]]:
    """Return the best point, and its multipliers, its violation and the place of that."""
    box = objective.box or Box(np.full_like(x0, -np.inf), np.full_like(x0, np.inf))
    functions, users_errors = HostConstraints(constraints, x0, args, box), np.geterr()
    if objective.cost(x0.size) > limits.maxfev:
        raise ValueError(
            f"maxfev must allow the {objective.cost(x0.size)} calls of one finite-difference gradient"
        )

    def evaluate(x: np.ndarray) -> Linearisation:
        value, grad = objective(x, limits.maxfev)
        with np.errstate(**users_errors):
            return Linearisation(x, np.float64(value), grad, *functions(x))

    def solver_after(nfev: int) -> InteriorSolver:
        """Return the solver for the precision and the budget as they now stand."""
        eps = max(objective.eps, functions.layout.eps)
        of_f = 0 if objective.differences is None else objective.differences.gradient_eps(eps)
        evaluator = ConstrainedEvaluator(
            evaluate, None, box, functions.limits, eps, max(of_f, eps ** (2 / 3) * functions.has_differences)
        )
        affordable = (limits.maxfev - objective.calls) // objective.cost(x0.size)
        return InteriorSolver(
            evaluator, limits._replace(maxfev=min(nfev + max(affordable, 0), 2**31 - 1)), False, norm
        )

    with np.errstate(all="ignore"):
        run = solver_after(0).begin(x0)
    while run.running:
        if run.paused and objective.differences is not None:  # the check takes differences of the gradient
            objective.differences.central = True
        with np.errstate(all="ignore"):
            nit, solver = run.nit, solver_after(int(run.nfev))
            run = solver.trip(run) if run.iterating else interior_outer.checked(solver, run)
        point = run.state.point
        if (
            run.nit > nit
            and wants_to_stop(_report(run, box)._replace(x=point.x, value=float(point.value)))
            and run.running
        ):
            run = run._replace(status=np.int32(Status.CALLBACK))
    answer = run.state.answer
    with np.errstate(all="ignore"):
        violation, place = most_violated(answer.values, functions.limits)
    found = {
        "multipliers": functions.layout.unpack(answer.multipliers),
        "violation": float(violation),
        "place": int(place),
    }
    return _report(run, box.inset(answer.is_singular, objective.eps)), found


def _report(run: Run, box: Box) -> Report:
    answer, status = run.state.answer, Status(int(run.status))
    point = answer.point
    active = np.select([point.x <= box.lower, point.x >= box.upper], [-1, 1], 0)
    cause = Cause(int(answer.cause(run.status, True)))
    pause = Pause.STRICT if answer.is_strict else Pause.FLAT
    return Report(status, pause, cause, int(run.nit), float(point.value), point.x, point.grad, active)
