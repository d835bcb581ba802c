"""The derivative of a constrained solution, from its KKT conditions.

With the active constraints held at their limits t, and the active variables at their bounds,

    H·dx − Jᵀdλ = −∂(∇L)/∂θ·dθ,    J·dx = dt − ∂c/∂θ·dθ,

where H is the Hessian of the Lagrangian. The least f changes as the Lagrangian does with x and λ fixed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..._base.status import Status
from ..._drivers.result import Result
from ..._jax import modes
from ..._linalg import Vector, constant, vec, xp
from ..._problem.constraint_functions import ConstraintFunctions
from ..._problem.objective import Data, Objective
from ..._problem.problem import ProblemData
from ..._problem.tracing import Outputs
from . import partials
from .kkt_solve import KKTSystem
from .linear_solve import nan_unless
from .minimum import Minimum, Theta
from .rule import holding_active

Solution = tuple[Vector, Outputs, Array]  # x, the objective's outputs and the multipliers


class _Outcome(NamedTuple):
    succeeded: Array
    active: Array  # the constraints
    scale: Vector  # of the variables, roughly


def with_kkt_derivatives(
    constraints: ConstraintFunctions, problem: ProblemData, result: Result, diagonal: Vector
) -> Solution:
    """Return the solution, differentiable by the problem's data, its bounds and its limits."""
    objective = constraints.objective
    data = holding_active(objective, objective.data(problem), objective.box(problem)[0], result)
    own = constraints.both_data(problem, data[2:])[1]
    limits, multipliers = constraints.limits(problem)[0], result.multipliers
    active = (multipliers != 0) | limits.fixed
    targets = jnp.where(active, jnp.where(multipliers < 0, limits.upper, limits.lower), 0)
    outcome = _Outcome(result.status <= int(Status.FTOL), active, xp.sqrt(constant(diagonal)))
    solution = data.restrict(result.x), Outputs(result.fun, result.aux), multipliers
    return _attach(constraints, solution, (data, own, targets), outcome)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(constraints: ConstraintFunctions, solution: Solution, *_: Any) -> Solution:
    return solution


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _rule(constraints: ConstraintFunctions, primals: Any, tangents: Any) -> Any:
    objective = constraints.objective
    if not constraints.has_hessian:
        raise TypeError(
            "a solve with constraints has a derivative only if JAX can differentiate fun and the constraints "
            "twice. Write them without callbacks or stop_gradient, or take differences of the solve"
        )
    x, outputs, multipliers = solution = _attach(constraints, *primals)  # for higher derivatives
    (data, own, _), outcome = primals[1:]
    own = own._replace(operands=[*own.operands[:-1], multipliers])
    with modes.relaxed():
        of_f = _Change.of(objective, data, x, tangents[1][0])
        of_c = _Change.of(constraints.weighted, own, x, tangents[1][1])
        d_targets = (
            jnp.zeros_like(multipliers) if isinstance(tangents[1][2], SymbolicZero) else tangents[1][2]
        )
        d_values = d_targets - of_c.of_aux(xp.full_like(x, 0))

        def gradient(x: Vector) -> Vector:
            return objective(data, x)[1] - constraints.pull(own, x, multipliers)

        system = KKTSystem(
            jax.linearize(gradient, x)[1],
            constraints.push(own, x),
            functools.partial(constraints.pull, own, x),
            *constant((data.mask, outcome.active, outcome.scale, objective(data, x)[1])),
            constraints.eps,
        )
        dx, d_multipliers = system.solve(of_c.grad - of_f.grad, d_values, outcome.succeeded)
        d_value = (of_f.value - of_c.value + vec.dot(multipliers, d_targets)).astype(outputs.value.dtype)
        d_aux = of_f.of_aux(dx) if jax.tree.leaves(outputs.aux) else outputs.aux
    return solution, (dx, Outputs(nan_unless(outcome.succeeded, d_value), d_aux), d_multipliers)


class _Change(NamedTuple):
    """A function at the solution, a change in its data, and what that does to its value and its gradient."""

    at: Minimum
    data: Theta
    value: Array
    grad: Vector

    @classmethod
    def of(cls, objective: Objective, data: Data, x: Vector, tangents: Data) -> "_Change":
        leaves = enumerate(jax.tree.leaves(tangents))
        change = {index: tangent for index, tangent in leaves if not isinstance(tangent, SymbolicZero)}
        theta = {index: jax.tree.leaves(data)[index] for index in change}
        at = Minimum(objective, data, x, xp.full_like(x, 1), theta, None)
        if not change:
            return cls(at, change, jnp.zeros((), x.dtype), xp.full_like(x, 0))
        return cls(at, change, *partials.by_best_way(at, change, smooth=True))

    def of_aux(self, dx: Vector) -> Any:
        """Return the change in the function's other output, if x changes too."""
        at = self.at
        return jax.jvp(lambda x, theta: at.outputs(x, theta).aux, (at.x, at.theta), (dx, self.data))[1]
