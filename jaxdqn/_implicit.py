"""Derivatives of a solution, by the implicit function theorem: H·dx = −∂g/∂θ·dθ."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ._door.objective import Data, Objective, Outputs
from ._hessian_solve import solve_hessian
from ._status import Status
from ._vector import Vector


class Hints(NamedTuple):
    status: Array
    inverse_diagonal: Vector


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def attach(
    objective: Objective, eps: float, x: Vector, outputs: Outputs, data: Data, hints: Hints
) -> tuple[Vector, Outputs]:
    """Return x and the outputs unchanged, but differentiable with respect to the data."""
    return x, outputs


@functools.partial(attach.defjvp, symbolic_zeros=True)
def _tangents(objective: Objective, eps: float, primals: Any, tangents: Any) -> tuple[Any, Any]:
    x, outputs = attach(objective, eps, *primals)  # so that this rule can be differentiated in turn
    data, hints = primals[2:]
    leaves, structure = jax.tree.flatten(data)
    changes = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[2]))
        if not isinstance(tangent, SymbolicZero)
    }
    moving = {index: leaves[index] for index in changes}

    def evaluate(x: Vector, moving: dict[int, Array]) -> tuple[Outputs, Vector]:
        return objective(
            jax.tree.unflatten(structure, [moving.get(index, leaf) for index, leaf in enumerate(leaves)]), x
        )

    succeeded = hints.status <= int(Status.FTOL)
    _, (direct, grad_change) = jax.jvp(lambda moving: evaluate(x, moving), (moving,), (changes,))
    _, hessian = jax.linearize(lambda x: objective(data, x)[1], x)
    dx = -solve_hessian(hessian, grad_change, data.mask, hints.inverse_diagonal, succeeded, eps)

    # The gradient vanishes at a solution, so f's own derivative needs no dx, even where H is singular.
    d_value = lax.custom_linear_solve(
        lambda v: v, direct.value, lambda _, v: jnp.where(succeeded | (v == 0), v, jnp.nan), symmetric=True
    )
    d_aux = outputs.aux
    if jax.tree.leaves(outputs.aux):
        _, d_aux = jax.jvp(lambda x, moving: evaluate(x, moving)[0].aux, (x, moving), (dx, changes))
    return (x, outputs), (dx, Outputs(d_value, d_aux))
