"""What the two methods for constraints share: the traced constraints, and their part in the result."""

import dataclasses
from collections.abc import Callable
from typing import Any

from .._jax.jaxprs import LOOP_TRIPS, work
from .._linalg import Array, constant
from .._problem.constrained_model import most_violated
from .._problem.constraint_functions import ConstraintFunctions
from .._problem.limits import Limits
from .._problem.problem import Plan, ProblemData
from .result import Result
from .task import Solved, Task


class ConstrainedTask(Task):
    def __init__(self, plan: Plan, example: ProblemData) -> None:
        super().__init__(plan, example)
        self.constraints = ConstraintFunctions(plan, self.objective, example)
        self.eps = self.constraints.eps
        self.has_effects |= self.constraints.weighted.has_effects
        self.has_short_check = False

    @staticmethod
    def ends_by_check(limits: Limits) -> bool:
        """Say that it always does, since a tolerance alone cannot show that x is feasible."""
        return True

    def work_per_trip(self, loop_trips: float = LOOP_TRIPS) -> float:
        return super().work_per_trip(loop_trips) + work(self.constraints.weighted.equations, loop_trips)

    def _is_valid(self, problem: ProblemData) -> Any:
        return self.constraints.are_valid(problem)

    def _with_constraints(
        self, problem: ProblemData, result: Result, values: Array, multipliers: Array
    ) -> Result:
        violation, worst = most_violated(values, constant(self.constraints.limits(problem)[0]))
        return dataclasses.replace(result, multipliers=multipliers, violation=violation, _most_violated=worst)

    def _in_leaves(self, result: Result, x: Any) -> Result:
        multipliers = self.constraints.layout.unpack(result.multipliers)
        return dataclasses.replace(super()._in_leaves(result, x), multipliers=multipliers)

    def present(
        self, problem: ProblemData, solved: Solved, attach: Callable[..., Any] | None = None
    ) -> Result:
        result, diagonal = solved
        if attach is None:
            return super().present(problem, solved)
        x, outputs, multipliers = attach(self.constraints, problem, result, diagonal)
        solved = dataclasses.replace(result, multipliers=multipliers), diagonal
        return super().present(problem, solved, lambda *_: (x, outputs))
