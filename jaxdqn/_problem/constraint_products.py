"""A large constrained problem as the numerics call it: values, and products with the derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._jax.background import Executable, types_on
from .._jax.sharding import vary
from .._linalg import Array, Box, Vector, constant, xp
from .constraint_functions import ConstraintFunctions
from .evaluator import Evaluator
from .objective import Data
from .on_host import HostPrograms, to_host
from .problem import ProblemData


@dataclass(frozen=True)
class ConstraintProducts:
    """Serves one problem. It takes NumPy arrays if the host drives it, and else JAX's."""

    objective: Evaluator  # of f, which holds the bounds and the mask
    limits: Box
    shapes: tuple[tuple[int, ...], ...]  # of the arrays that c joins
    eps: float  # the relative precision of x, f and c
    values: Callable[[Vector], Array]
    pull: Callable[[Vector, Array], Vector]  # Jᵀλ, from x and λ
    push: Callable[[Vector], Callable[[Vector], Array]]  # the product with J at x
    # The derivative of `pull` at x and λ, as a function of the changes in both.
    pull_change: Callable[[Vector, Array], Callable[[Vector, Array], Vector]] | None
    products_at_once: int
    is_autodiff: bool

    @property
    def has_hessian(self) -> bool:
        return self.pull_change is not None

    def curvature(self, x: Vector, multipliers: Array) -> Callable[[Vector, Array], Vector]:
        """Return the derivative of the Lagrangian's gradient, as a function of the changes in x and λ."""
        assert self.objective.linearize is not None and self.pull_change is not None
        of_f, of_c = self.objective.linearize(x), self.pull_change(x, multipliers)
        return lambda step, change: of_f(step) - of_c(step, change)

    def movable(self, vector: Vector) -> Vector:
        """Return the vector with 0 for each variable that is masked, or that its bounds fix."""
        box = self.objective.box
        return xp.restrict(xp.restrict(vector, self.objective.mask), None if box is None else ~box.fixed)

    @classmethod
    def of(
        cls, functions: ConstraintFunctions, objective: Evaluator, limits: Box, data: Data
    ) -> "ConstraintProducts":
        """Return them for compiled code, given the constraints' data."""
        pull, weighted = functools.partial(functions.pull, data), functions.weighted
        return cls(
            objective,
            limits,
            functions.layout.shapes,
            functions.eps,
            functools.partial(functions.values, data),
            pull,
            functools.partial(functions.push, data),
            (lambda *at: jax.linearize(pull, *at)[1]) if functions.has_hessian else None,
            min(objective.products_at_once, weighted.products_at_once),
            objective.is_autodiff and weighted.is_autodiff,
        )


def compiled_products(functions: ConstraintFunctions, problem: ProblemData) -> ConstraintProducts:
    objective, data = functions.objective, constant(functions.both_data(problem))
    box, limits = vary(
        constant((objective.box(problem)[0], functions.limits(problem)[0])), objective.source.axes
    )
    return ConstraintProducts.of(functions, objective.evaluator(data[0], box), limits, data[1])


class ProductPrograms:
    """The programs behind the host's products. It is made in a trace, which must return its `arrays`."""

    def __init__(
        self, functions: ConstraintFunctions, problem: ProblemData, device: Any, is_brief: bool
    ) -> None:
        self._functions = functions
        self._objective = HostPrograms(functions.objective, problem, device, is_brief)
        data, x = functions.both_data(problem)[1], functions.objective.start(problem)
        weights = data.operands[-1]

        def program(function: Callable[..., Any], *inputs: Any) -> Executable:
            jitted = jax.jit(functools.partial(function))
            return Executable(jitted, types_on(device, (data, x, *inputs)), is_brief).compile_in_background()

        def pull_change(data: Data, x: Array, weights: Array, *changes: Array) -> Array:
            return jax.jvp(functools.partial(functions.pull, data), (x, weights), changes)[1]

        self._objective.evaluate.compile_in_background()
        self._values, self._pull = program(functions.values), program(functions.pull, weights)
        self._push = program(lambda data, x, direction: functions.push(data, x)(direction), x)
        if functions.objective.twice_differentiable:
            self._objective.images[1].compile_in_background()
        self._pull_change = program(pull_change, weights, x, weights) if functions.has_hessian else None

    def arrays(self, problem: ProblemData) -> Any:
        return HostPrograms.arrays(self._functions.objective, problem), self._functions.limits(problem)[0]

    def products(self, problem: ProblemData, arrays: Any) -> ConstraintProducts:
        data = self._functions.both_data(problem, arrays[0][:2])[1]

        def call(program: Any, *inputs: Array) -> Array:
            return np.asarray(program(data, *inputs))

        objective = self._objective.evaluator(problem, arrays[0])
        return dataclasses.replace(
            ConstraintProducts.of(self._functions, objective, to_host(arrays[1]), data),
            values=functools.partial(call, self._values),
            pull=functools.partial(call, self._pull),
            push=functools.partial(functools.partial, call, self._push),
            pull_change=self._pull_change and functools.partial(functools.partial, call, self._pull_change),
        )
