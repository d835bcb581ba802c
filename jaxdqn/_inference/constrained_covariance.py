"""The covariance at a constrained minimum: scale·Z(ZᵀHZ)⁻¹Zᵀ.

Z spans the null space of the active constraints, and H is the Hessian of the Lagrangian L. With Π the
projector onto that space, the function

    ψ(y) = L(x + Π(y − x)) + ½‖the rest of y − x‖²

has a minimum at x just if the constrained problem has. So the usual inversion serves, with its tests of a
minimum and of undetermined variables, and Π then takes the added part out of its factor.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._jax.codegen.one_operation import as_one_operation
from .._linalg import Array, Product, dense, repeat, vec, xp
from .._linalg.row_space import RowSpace, row_space
from .._problem.constrained_model import ConstrainedEvaluator, Linearisation, violations
from .._problem.constraint_functions import ConstraintFunctions
from .._problem.evaluator import Evaluator, Point
from .._problem.lengths import MARGIN, relative_noise
from .._problem.problem import ProblemData
from . import dense_inverse
from .candidate import MOST_DISTANCE, Candidate, Inverse
from .covariance import covariance_at

_NEAR = 0.1 * MOST_DISTANCE  # standard errors, within which a constraint is at its limit


def constrained_covariance(
    evaluator: ConstrainedEvaluator, x: Array, inside: Array, scale: Array, picked: tuple[int, ...] | None
) -> Any:
    """Return what `covariance_at` does. `inside` says whether x lay within valid bounds and limits."""
    box, eps = evaluator.box, evaluator.eps
    at, free = evaluator.evaluate(box.inset(box.touches(x), eps).project(x)), ~box.touches(x)
    size = xp.where(x == 0, 1, abs(x))
    lengths = xp.restrict(_lengths(at, evaluator.hessian(at, xp.full_like(at.values, 0), size), size), free)
    rows = xp.finite_part(at.jacobian) * lengths[None]
    slack = MARGIN * eps * at.value_terms() + _NEAR * xp.sqrt(scale) * dense.row_norms(rows)
    space, multipliers = _active(evaluator, at, rows, lengths, slack)

    normals = space.basis * xp.where(free, 1 / lengths, 0)[None]
    projector = dense.identity(x) - dense.matmul(lengths[:, None] * space.basis.T, normals)

    def on_tangents(y: Array) -> Array:
        return box.project(xp.where(free, x + dense.matmul(projector, y - x), y))

    def evaluate(y: Array) -> Point:
        model, rest = evaluator.evaluate(on_tangents(y)), dense.matmul(normals, y - x)
        value = model.value - vec.dot(multipliers, model.values - at.values) + 0.5 * vec.dot(rest, rest)
        grad = model.lagrangian_gradient(multipliers)
        projected = dense.matmul(xp.restrict(grad, free), projector) + dense.matmul(rest, normals)
        return Point.at(y, value, xp.where(free, projected, grad))

    def linearize(y: Array) -> Product:
        hessian = xp.restrict(
            evaluator.hessian(at._replace(x=on_tangents(y)), multipliers, size), free[:, None] & free[None]
        )
        matrix = dense.matmul(projector.T, dense.matmul(hessian, projector)) + dense.gram(normals)
        return lambda directions: dense.matmul(directions, matrix)

    def invert(candidate: Candidate) -> Inverse:
        found = dense_inverse.invert(candidate)
        factor = dense.matmul(xp.restrict(found.factor, free[None]), projector.T)
        # A variable that the constraints fix has no error, though rounding would leave it one.
        factor = xp.restrict(factor, (abs(dense.diagonal(projector)) > MARGIN * eps)[None])
        return found._replace(matrix=dense.gram(factor), factor=factor)

    is_exact = evaluator.exact_hessian is not None
    projected = Evaluator(
        evaluate,
        eps,
        linearize=linearize if is_exact else None,
        mask=~box.fixed,
        products_at_once=x.size,
        box=box,
    )
    is_feasible = (violations(at.values, evaluator.limits) <= slack).all()
    return covariance_at(projected, x, inside & is_feasible, scale, picked, invert)


def compiled_constrained_covariance(
    functions: ConstraintFunctions, problem: ProblemData, picked: tuple[int, ...] | None
) -> Any:
    """Return `constrained_covariance` at x0, as one program."""
    objective = functions.objective

    def alone(problem: ProblemData) -> Any:
        inside = objective.admits_start(problem) & functions.are_valid(problem)
        scale = jnp.asarray(problem.scale, objective.layout.dtype)
        return constrained_covariance(
            functions.evaluator(problem), objective.start(problem), inside, scale, picked
        )

    return as_one_operation(alone, objective.traced)(problem)


def _lengths(at: Linearisation, hessian: Array, size: Array) -> Array:
    """Return a scale D in which f's curvature is about 1, or else its slope over the size."""
    curvatures = xp.finite_part(abs(dense.diagonal(hessian)))
    levels = (curvatures * size + xp.finite_part(abs(at.grad))) * size
    floor = xp.where(levels > 0, levels, xp.where(levels.max() > 0, levels.max(), 1)) / (size * size)
    return xp.rsqrt(xp.where(curvatures > 0, curvatures, floor))


def _active(
    evaluator: ConstrainedEvaluator, at: Linearisation, rows: Array, lengths: Array, slack: Array
) -> tuple[RowSpace, Array]:
    """Return the rows at a limit and their multipliers, less any inequality that f does not push against."""
    limits, grad = evaluator.limits, lengths * xp.finite_part(at.grad)
    sides = xp.where(at.values - limits.lower < limits.upper - at.values, 1, xp.full_like(at.values, -1))
    priority = xp.where(limits.fixed, 1, xp.full_like(at.values, 0.1))
    factorise = functools.partial(
        row_space, least_share=relative_noise(evaluator.slope_eps), priority=priority
    )
    least = MARGIN * evaluator.eps * (vec.norm(grad) + vec.norm(xp.finite_part(at.x / lengths)))

    def release_one(old: Any) -> Any:
        active = old[1]
        space = factorise(xp.restrict(rows, active[:, None]))
        multipliers = space.weights(grad)
        is_used = active & ~limits.fixed & space.is_independent
        pushes = xp.where(is_used, sides * multipliers * dense.row_norms(rows), np.inf)
        is_weakest = (vec.indices(pushes) == pushes.argmin()) & (pushes <= least)
        return is_weakest.any(), active & ~is_weakest, space, multipliers

    rank = min(rows.shape)
    blank = RowSpace(vec.zero_rows(at.x, rank), vec.zero_rows(at.values, rank))
    start = ~(least < 0), limits.fixed | (limits.distance(at.values) <= slack), blank, xp.full_like(slack, 0)
    return repeat(release_one, start)[2:]
