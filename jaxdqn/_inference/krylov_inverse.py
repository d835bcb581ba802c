"""A few rows and columns of a large Hessian's inverse, from products alone, in O(n) memory."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._check import krylov_hessian
from .._check.krylov_hessian import KrylovHessian
from .._linalg import Array, Product, first_of, map_rows, vec, xp
from .._linalg.krylov import restrict_product, solve_definite
from .._problem.evaluator import Point
from .candidate import LEAST_PART, MOST_CHANGE, MOST_NOISE, Candidate, Finding, Inverse

_PRODUCTS = 2000  # to look for a way down
_MOST_STEPS = 20_000  # for one column


def invert(candidate: Candidate, picked: Array) -> Inverse:
    """Return the block of H⁻¹ for the variables with the `picked` indices, by one solve for each."""
    solver, finding, scale = _solver(candidate)

    def column(index: Array) -> tuple[Array, Array, Array]:
        axis = (vec.indices(candidate.free) == index).astype(candidate.point.x.dtype)
        solution, holds, converged = solver(axis)
        return solution[picked], ~holds, holds & ~converged

    matrix, undetermined, unconverged = map_rows(column, xp.namespace(scale).asarray(picked))
    finding = xp.where(unconverged.any() & (finding == Finding.MINIMUM), int(Finding.UNCONVERGED), finding)
    return Inverse(0.5 * matrix + 0.5 * matrix.T, undetermined, finding, scale[picked])


def solve(candidate: Candidate, vector: Array) -> Array:
    """Return H⁻¹·vector, or NaN."""
    solution, holds, converged = _solver(candidate)[0](vector)
    return xp.where(holds & converged, solution, np.nan)


def _solver(candidate: Candidate) -> tuple[Callable[[Array], tuple[Array, Array, Array]], Array, Array]:
    """Return a function of b, a finding, and D.

    The function gives v = H⁻¹b, whether f curves along v, and whether v converged.
    """
    point, moving = candidate.point, candidate.free | candidate.loose
    point = point._replace(grad=xp.restrict(point.grad, moving))
    hessian = _measure(candidate._replace(point=point), moving)
    scale = hessian.scale

    # In a flat direction the Newton step is all noise, so a step of steepest descent stands in for it.
    slope = vec.dot(scale * point.grad, scale * point.grad)
    steepest = -xp.where(slope > 0, 2 * hessian.steepest_gain / slope, 0) * scale * (scale * point.grad)
    step = xp.where(hessian.definite, hessian.step, steepest)
    decrement = xp.fmin(-0.5 * vec.dot(step, point.grad), np.inf)
    # Just off a curve of minima, f curves down along it. A Newton step undoes that.
    size, softest = candidate.sizes(scale), xp.finite_part(hessian.softest)
    bend = vec.dot(
        softest, candidate._replace(free=moving).product(candidate.moved(hessian.step, scale), size)(softest)
    )
    curves_down = hessian.indefinite & ~(abs(bend + 1) > MOST_CHANGE)
    rules = [
        (~xp.isfinite(point.value + vec.max_abs(point.grad)), Finding.NONFINITE),
        (~hessian.finite, Finding.NO_HESSIAN),
        (curves_down, Finding.NEGATIVE_CURVATURE),
        (candidate.is_off(decrement, step, scale), Finding.SLOPE),
    ]
    finding = first_of(rules, np.int32(Finding.MINIMUM))
    product, ahead = candidate.product(point.x, size), candidate.product(candidate.moved(step, scale), size)

    def solver(side: Array) -> tuple[Array, Array, Array]:
        side = xp.restrict(side, candidate.free)
        factor = vec.reciprocal(vec.max_abs(scale * side))
        side, wanted = factor * side, finding == Finding.MINIMUM
        tolerance = candidate.eps**0.75
        solution, definite, converged, gain = solve_definite(
            product, side, scale, wanted, tolerance, _MOST_STEPS
        )
        expected = vec.dot(side, solution)  # of vᵀHv
        here, there = (abs(vec.dot(solution, each(solution)) - expected) for each in (product, ahead))
        untouched = definite | (gain <= LEAST_PART**2 * expected)  # by any flat direction
        holds = untouched & (here <= MOST_NOISE * expected) & (there <= MOST_CHANGE * expected)
        return solution / factor, holds, converged | ~definite

    return solver, finding, scale


def _measure(candidate: Candidate, moving: Array) -> KrylovHessian:
    whole = candidate.evaluator

    def evaluate(x: Array) -> Point:
        point = whole.evaluate(x)
        return point._replace(grad=xp.restrict(point.grad, moving))

    def linearize(_: Array) -> Product:
        assert whole.linearize is not None
        return restrict_product(whole.linearize(candidate.point.x), moving)

    evaluator = dataclasses.replace(
        whole, evaluate=evaluate, linearize=whole.linearize and linearize, mask=moving
    )
    size = xp.minimum(candidate.sizes(), candidate.ranges)
    return krylov_hessian.measure(evaluator, candidate.point, size, np.True_, np.int32(_PRODUCTS))
