"""An evaluator of a small constrained problem that takes NumPy arrays. Only its derivatives are programs."""

import functools
from typing import Any

import jax
import numpy as np

from .._jax.background import Executable, types_on
from .._linalg import Array
from .constrained_model import ConstrainedEvaluator, Linearisation
from .constraint_functions import ConstraintFunctions
from .on_host import to_host
from .problem import ProblemData


class ConstrainedPrograms:
    """The programs behind that evaluator. It is made in a trace, which must return its `arrays`."""

    def __init__(
        self, functions: ConstraintFunctions, problem: ProblemData, device: Any, is_brief: bool
    ) -> None:
        self._functions, x, data = functions, functions.objective.start(problem), functions.both_data(problem)
        types = types_on(device, (data, x, x[0], data[1].operands[-1]))

        def program(function: Any, inputs: int) -> Executable:
            return Executable(
                jax.jit(functools.partial(function)), types[:inputs], is_brief
            ).compile_in_background()

        self._evaluate = program(functions.linearisation, 2)
        self._hessian = program(functions.hessian, 4) if functions.has_hessian else None

    def arrays(self, problem: ProblemData) -> Any:
        return self._functions.objective.data(problem)[2:], self._functions.regions(problem)

    def evaluator(self, problem: ProblemData, arrays: Any) -> ConstrainedEvaluator:
        data = self._functions.both_data(problem, arrays[0])

        def evaluate(x: Array) -> Linearisation:
            model: Linearisation = to_host(self._evaluate(data, x))
            return model

        def hessian(*inputs: Array) -> Array:
            return np.asarray(self._hessian(data, *inputs))  # type: ignore[misc]

        (box, limits), exact = to_host(arrays[1]), hessian if self._functions.has_hessian else None
        return ConstrainedEvaluator(evaluate, exact, box, limits, self._functions.eps)
