"""Find which variables the bounds hold, by the measured curvature and not by the gradient's signs alone.

In a narrow valley, rounding x can give a gradient entry either sign. So the quadratic model is minimised
within the box, by the primal-dual active-set method (Hintermüller, Ito and Kunisch 2002).
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vector as vec
from ..._arrays.box import Box
from ..._arrays.vector import Vector
from ..._base.protocol import Point
from ..._curvature.hessian import dense, krylov
from ..._curvature.hessian.dense import LARGEST_DENSE, DenseHessian
from ..._curvature.hessian.oracle import MARGIN, Oracle, beside, difference_size, extent, restrict
from .check import measure
from .face import Face, seen_on
from .request import CheckRequest
from .stages import Hessian

# These rounds change every variable that asks for it. Then one changes at a time, which cannot cycle.
_JOINT_ROUNDS = 5
_SINGLE_ROUNDS = 30  # for a dense H only
_WEAK = 8  # times what rounding x does to a gradient entry, below which its sign says nothing
_OWN_PRODUCTS = 4  # in a round, beside those that measure H


class ActiveSet(NamedTuple):
    running: Array
    rounds: Array
    free: Vector  # the variables on which `hessian` is measured
    target: Vector  # for each of the others, the bound that holds it
    next_free: Vector
    next_target: Vector
    released: Vector  # in an earlier round
    step: Vector  # to the model's minimum, with those variables at their targets
    hessian: Hessian
    scale: Vector  # of each variable, from the last round in which it was free
    noise: Vector  # in each entry of the gradient
    measured: Array  # else the budget did not allow it
    settled: Array  # the model would release no variable
    products: Array


class HessianProducts(NamedTuple):
    """Products with the whole Hessian at one point."""

    oracle: Oracle
    point: Point
    size: Vector
    fixed_products: int | None  # what H cost, if it is held as a matrix

    @classmethod
    def at(cls, oracle: Oracle, point: Point, size: Vector) -> "HessianProducts":
        if oracle.linearize is None:
            return cls(oracle, point, size, None)
        assert oracle.box is not None
        outward, n = beside(point, size, oracle.eps), vec.size(size)
        x = vec.where(oracle.box.touches(outward), oracle.box.project(2 * point.x - outward), outward)
        product = oracle.linearize(x)
        if n <= LARGEST_DENSE:
            matrix = vec.finite_part(whole := dense.by_products(oracle, product, x))
            broken = ~jnp.isfinite(jnp.diagonal(whole))

            def product(direction: Array) -> Array:
                return jnp.where(broken, jnp.nan, vec.project(matrix, direction))

        exact = dataclasses.replace(oracle, linearize=lambda _: product, products_at_once=n)
        return cls(exact, point, size, n if n <= LARGEST_DENSE else None)

    def times(self, direction: Vector, wanted: Array) -> tuple[Vector, Array]:
        """Return H·direction, and the products spent."""
        wanted, length = _difference_length(
            direction, self.point.x, self.size, wanted, self.oracle.difference_eps
        )
        if self.oracle.linearize is None:
            image = self.oracle.difference(self.point, direction, length, wanted)
        else:
            image = self.oracle.linearize(self.point.x)(direction)
        return _image(image, wanted)


@functools.partial(jax.jit, static_argnames="eps")
def _difference_length(
    direction: Vector, x: Vector, size: Vector, wanted: Array, eps: float
) -> tuple[Array, Array]:
    reach = vec.max_abs(direction / difference_size(size, abs(x)))
    return wanted & (reach > 0) & jnp.isfinite(reach), eps**0.5 * vec.reciprocal(reach)


@jax.jit
def _image(image: Vector, wanted: Array) -> tuple[Vector, Array]:
    return vec.where(wanted, vec.finite_part(image), 0), wanted.astype(jnp.int32)


def find(curvature: HessianProducts, request: CheckRequest, box: Box, firm: Vector) -> ActiveSet:
    """The `firm` variables stay where they are."""
    oracle, point, size, fixed_products = curvature
    wanted, mix = _rounding_of_x(request, firm, oracle.cost)
    rounding, spent = curvature.times(mix, wanted)
    start = _begin(request, box, firm, rounding, spent, wanted, oracle.difference_eps)

    def next_round(old: ActiveSet) -> ActiveSet:
        face, landing, affordable = _before_round(old, request, box, oracle.cost)
        pull, first = curvature.times(landing, old.running)
        model = affordable._replace(point=_pulled(face, point, pull))
        hessian, _, measured = measure(face.oracle(oracle), model, size)
        step = _step(hessian, model.point.grad, landing, face.free)
        response, second = curvature.times(step, measured)
        spent = first + second + jnp.where(measured, hessian.products, 0)
        new = old._replace(step=step, hessian=hessian, measured=measured, products=old.products + spent)
        return _pivot(new, point, response, box, firm, size, oracle.eps)

    found = oracle.repeat(next_round, start)
    return found if fixed_products is None else found._replace(products=jnp.int32(fixed_products))


@functools.partial(jax.jit, static_argnames="cost")
def _rounding_of_x(request: CheckRequest, firm: Vector, cost: int) -> tuple[Array, Vector]:
    x = request.point.x
    wanted = request.wanted & (request.budget > cost)
    return wanted, vec.where(firm, 0, x * vec.pseudo_random(x, 0))


@functools.partial(jax.jit, static_argnames="eps")
def _begin(
    request: CheckRequest, box: Box, firm: Vector, rounding: Vector, spent: Array, wanted: Array, eps: float
) -> ActiveSet:
    """A variable that is only weakly held starts free, so that H is tested in its direction too."""
    x, grad, no = request.point.x, request.point.grad, jnp.zeros_like(wanted)
    noise = _WEAK * eps * abs(rounding)
    free = ~(firm | (box.holds(x, grad) & (abs(grad) > noise)))
    blank = (dense if vec.size(x) <= LARGEST_DENSE else krylov).blank(x, no)
    step, none = vec.full_like(x, 0), jnp.zeros_like(spent)
    return ActiveSet(
        wanted, none, free, x, free, x, step > 0, step, blank, vec.full_like(x, 1), noise, no, no, spent
    )


@functools.partial(jax.jit, static_argnames="cost")
def _before_round(
    old: ActiveSet, request: CheckRequest, box: Box, cost: int
) -> tuple[Face, Vector, CheckRequest]:
    """Return the face through x, the held variables' steps to their targets, and what may be spent."""
    budget = (request.budget - 1) // cost - old.products - _OWN_PRODUCTS if cost else request.budget
    landing = vec.where(old.next_free, 0, old.next_target - request.point.x)
    x = request.point.x
    return Face(old.next_free, x, x, box), landing, request._replace(wanted=old.running, budget=budget)


@jax.jit
def _pulled(face: Face, point: Point, pull: Vector) -> Point:
    """Return the point with the gradient that it would have once the held variables had landed."""
    seen = seen_on(face, point)
    return seen._replace(grad=seen.grad + restrict(pull, face.free))


@jax.jit
def _step(hessian: Hessian, grad: Vector, landing: Vector, free: Vector) -> Vector:
    return vec.where(free, hessian.newton_step(grad), landing)


@functools.partial(jax.jit, static_argnames="eps")
def _pivot(
    old: ActiveSet,
    point: Point,
    response: Vector,
    box: Box,
    firm: Vector,
    size: Vector,
    eps: float,
) -> ActiveSet:
    free, target, x = old.next_free, old.next_target, point.x
    slack = MARGIN * eps * extent(restrict(x, free), old.hessian.scale, abs(x) + eps * size)
    steps = box.steps_from(x)
    below, above = free & (old.step < steps.lower - slack), free & (old.step > steps.upper + slack)
    # A second release needs a clear sign, so that rounding cannot make the rounds cycle.
    multiplier = point.grad + response
    inward = vec.where(target <= box.lower, -multiplier, multiplier)
    release = ~free & ~firm & (inward > restrict(old.noise, old.released))

    rounds, convex = old.rounds + 1, old.measured & old.hessian.definite
    changes, most = below | above | release, _JOINT_ROUNDS
    running, settled = convex & vec.any_true(changes), ~(convex & vec.any_true(release))
    if isinstance(old.hessian, DenseHessian):  # Murty's rule
        index, most = jnp.arange(x.size, dtype=jnp.int32), most + _SINGLE_ROUNDS
        changes &= (rounds < _JOINT_ROUNDS) | (index == jnp.max(jnp.where(changes, index, 0)))
    return old._replace(
        running=running & (rounds < most),
        rounds=rounds,
        free=free,
        target=target,
        next_free=vec.where(changes, release, free),
        next_target=vec.where(changes & below, box.lower, vec.where(changes & above, box.upper, target)),
        released=old.released | (changes & release),
        scale=vec.where(free, old.hessian.scale, old.scale),
        settled=settled,
    )
