"""A few rows and columns of a large Hessian's inverse, from products alone, in O(n) memory."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import vector as vec
from ..._arrays.control import first_of
from ..._base.protocol import Point
from . import krylov
from .candidate import LEAST_PART, MOST_CHANGE, MOST_NOISE, Candidate, Finding, Inverse
from .linear_solve import conjugate_gradients
from .oracle import Product, restrict, restrict_product

_PRODUCTS = 2000  # to look for a way down
_MOST_STEPS = 20_000  # for one column


def invert(candidate: Candidate, picked: Array) -> Inverse:
    """`picked` holds the variables' indices."""
    solver, finding, scale = _solver(candidate)

    def column(index: Array) -> tuple[Array, Array, Array]:
        axis = (jnp.arange(candidate.free.size) == index).astype(candidate.point.x.dtype)
        solution, holds, converged = solver(axis)
        return solution[picked], ~holds, holds & ~converged

    matrix, undetermined, unconverged = lax.map(column, picked)
    finding = jnp.where(
        jnp.any(unconverged) & (finding == Finding.MINIMUM), int(Finding.UNCONVERGED), finding
    )
    return Inverse(0.5 * matrix + 0.5 * matrix.T, undetermined, finding, scale[picked])


def solve(candidate: Candidate, vector: Array) -> Array:
    """Return H⁻¹·vector, or NaN."""
    solution, holds, converged = _solver(candidate)[0](vector)
    return jnp.where(holds & converged, solution, jnp.nan)


def _solver(candidate: Candidate) -> tuple[Callable[[Array], tuple[Array, Array, Array]], Array, Array]:
    """Return a function of b, a finding, and D.

    The function gives v = H⁻¹b, whether f curves along v, and whether v converged.
    """
    point, moving = candidate.point, candidate.free | candidate.loose
    point = point._replace(grad=restrict(point.grad, moving))
    hessian = _measure(candidate._replace(point=point), moving)
    scale = hessian.scale

    # In a flat direction the Newton step is all noise, so a step of steepest descent stands in for it.
    slope = vec.dot(scale * point.grad, scale * point.grad)
    steepest = -jnp.where(slope > 0, 2 * hessian.steepest_gain / slope, 0) * scale * (scale * point.grad)
    step = jnp.where(hessian.definite, hessian.step, steepest)
    decrement = jnp.nan_to_num(-0.5 * vec.dot(step, point.grad), nan=jnp.inf)
    # Just off a curve of minima, f curves down along it. A Newton step undoes that.
    size, softest = candidate.sizes(scale), vec.finite_part(hessian.softest)
    bend = vec.dot(
        softest, candidate._replace(free=moving).product(candidate.moved(hessian.step, scale), size)(softest)
    )
    curves_down = hessian.indefinite & ~(abs(bend + 1) > MOST_CHANGE)
    rules = [
        (~jnp.isfinite(point.value + vec.max_abs(point.grad)), Finding.NONFINITE),
        (~hessian.finite, Finding.NO_HESSIAN),
        (curves_down, Finding.NEGATIVE_CURVATURE),
        (candidate.is_off(decrement, step, scale), Finding.SLOPE),
    ]
    finding = first_of(rules, jnp.int32(Finding.MINIMUM))
    product, ahead = candidate.product(point.x, size), candidate.product(candidate.moved(step, scale), size)

    def solver(side: Array) -> tuple[Array, Array, Array]:
        side = restrict(side, candidate.free)
        factor = vec.reciprocal(vec.max_abs(scale * side))
        side, wanted = factor * side, finding == Finding.MINIMUM
        end = conjugate_gradients(product, side, scale * scale, wanted, candidate.eps**0.75, _MOST_STEPS)
        expected = vec.dot(side, end.solution)  # of vᵀHv
        here, there = (abs(vec.dot(end.solution, each(end.solution)) - expected) for each in (product, ahead))
        untouched = end.definite | (end.gain <= LEAST_PART**2 * expected)  # by any flat direction
        holds = untouched & (here <= MOST_NOISE * expected) & (there <= MOST_CHANGE * expected)
        return end.solution / factor, holds, end.converged | ~end.definite

    return solver, finding, scale


def _measure(candidate: Candidate, moving: Array) -> krylov.KrylovHessian:
    whole = candidate.oracle

    def evaluate(x: Array) -> Point:
        point = whole.evaluate(x)
        return point._replace(grad=restrict(point.grad, moving))

    def linearize(_: Array) -> Product:
        assert whole.linearize is not None
        return restrict_product(whole.linearize(candidate.point.x), moving)

    oracle = dataclasses.replace(
        whole, evaluate=evaluate, linearize=whole.linearize and linearize, mask=moving
    )
    size = vec.minimum(candidate.sizes(), candidate.ranges)
    return krylov.measure(oracle, candidate.point, size, jnp.bool_(True), jnp.int32(_PRODUCTS))
