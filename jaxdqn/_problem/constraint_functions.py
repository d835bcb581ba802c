"""The traced constraints as the numerics call them: their values, their Jacobian, and products with it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jax.second_derivatives import uses
from .._jax.sharding import vary
from .._linalg import Array, Box, Vector, constant, dense, xp
from .constrained_model import ConstrainedEvaluator, Linearisation
from .objective import Data, Objective
from .problem import Plan, ProblemData

_ROWS_PER_COLUMN = 2  # beyond this, the Jacobian is taken column by column


class ConstraintFunctions:
    """Serves every problem shaped like `example`.

    Attributes:
        weighted: the `Objective` λᵀc, whose data have λ as their last operand.
        has_hessian: JAX has second derivatives of both the objective and the constraints.
    """

    def __init__(self, plan: Plan, objective: Objective, example: ProblemData) -> None:
        assert plan.constraints is not None and example.constraints is not None
        source, self.layout = plan.constraints
        self.objective, self._dtype = objective, plan.layout.dtype
        operands, constants = self.both_data(example)[1][:2]
        self.weighted = Objective(
            source, plan.layout, example._replace(operands=operands, constants=constants), True, "constraints"
        )
        self.eps = max(objective.eps, self.layout.eps)
        self.has_hessian = objective.twice_differentiable and self.weighted.twice_differentiable

    def both_data(self, problem: ProblemData, masking: Any = None) -> tuple[Data, Data]:
        """Return the objective's data and the constraints'. The host gives the `masking` that it has kept."""
        assert problem.constraints is not None
        masking = masking or self.objective.data(problem)[2:]
        weights: Any = vary(np.zeros(self.layout.size, self._dtype), self.objective.source.axes)
        own = Data([*problem.operands, weights], problem.constraints.constants, *masking)
        return Data(problem.operands, problem.constants, *masking), own

    def limits(self, problem: ProblemData) -> tuple[Box, Array]:
        """Return the limits, and whether they are valid."""
        assert problem.constraints is not None
        lower, upper = jax.tree.map(jnp.asarray, problem.constraints[:2])
        return self.layout.limits(lower, upper, self._dtype)

    def values(self, data: Data, x: Vector) -> Array:
        return self.weighted.as_call(data, x)[0].aux

    def pull(self, data: Data, x: Vector, weights: Array) -> Vector:
        """Return Jᵀ times the weights."""
        return self.weighted.as_call(data._replace(operands=[*data.operands[:-1], weights]), x)[1]

    def push(self, data: Data, x: Vector) -> Callable[[Vector], Array]:
        """Return the product with J. As the transpose of `pull`, it obeys any rule for reverse mode."""
        transposed = jax.vjp(functools.partial(self.pull, data, x), data.operands[-1])[1]
        return lambda direction: transposed(direction)[0]

    def jacobian(self, data: Data, x: Array) -> Array:
        weighted, pull = self.weighted, functools.partial(self.pull, data, x)
        rows = dense.identity(jnp.asarray(data.operands[-1]))
        if weighted.has_effects or uses(weighted.traced.jaxpr, "callback"):  # which may refuse `vmap`
            return lax.map(pull, rows)
        if weighted.twice_differentiable and self.layout.size > _ROWS_PER_COLUMN * x.size:
            return jax.vmap(self.push(data, x))(dense.identity(x)).T
        return jax.vmap(pull)(rows)

    def linearisation(self, data: tuple[Data, Data], x: Array) -> Linearisation:
        """Return the local model at x. `data` holds the objective's, and then the constraints'."""
        outputs, grad = self.objective.as_call(data[0], x)
        value = outputs.value.astype(x.dtype)
        return Linearisation(x, value, grad, self.values(data[1], x), self.jacobian(data[1], x), outputs)

    def hessian(self, data: tuple[Data, Data], x: Array, weight: Array, multipliers: Array) -> Array:
        """Return the Hessian of weight·f − λᵀc."""

        def gradient(x: Array) -> Array:
            return xp.restrict(self.objective.as_call(data[0], x)[1], weight != 0) - self.pull(
                data[1], x, multipliers
            )

        at_once = min(self.objective.products_at_once, self.weighted.products_at_once)
        product, axes = jax.linearize(gradient, x)[1], dense.identity(x)
        rows = jax.vmap(product)(axes) if x.size <= at_once else lax.map(product, axes, batch_size=at_once)
        return 0.5 * (rows + rows.T)

    def regions(self, problem: ProblemData) -> tuple[Box, Box]:
        """Return the bounds and the limits. The bounds may be infinite, and fix each masked variable at 0."""
        objective = self.objective
        if (box := objective.box(problem)[0]) is None:
            ends = (xp.full_like(objective.start(problem), end) for end in (-jnp.inf, jnp.inf))
            box = Box(*map(objective.data(problem).restrict, ends))
        return vary(constant((box, self.limits(problem)[0])), objective.source.axes)

    def are_valid(self, problem: ProblemData) -> Any:
        """Return whether the bounds and the limits leave room."""
        return self.objective.box(problem)[1] & self.limits(problem)[1]

    def evaluator(self, problem: ProblemData) -> ConstrainedEvaluator:
        """Return the evaluator of one small problem, for compiled code."""
        data = constant(self.both_data(problem))
        hessian = functools.partial(self.hessian, data) if self.has_hessian else None
        return ConstrainedEvaluator(
            functools.partial(self.linearisation, data), hessian, *self.regions(problem), self.eps
        )
