"""Measure a large Hessian by its products alone, in O(n) memory."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vector as vec
from ..._arrays.control import select
from ..._arrays.vector import Vector
from ..._base.protocol import Point
from . import difference_step
from .oracle import Oracle, beside, difference_extent, is_positive, resolution, restrict, usable_scale

_PROBES = 3  # for each estimate of the rows' norms
_ROUNDS = 6  # each halves the exponents of what is left of the units
_BALANCED = 4.0  # rows whose norms are within this factor of 1 need no further round
_UNSEEN = 1e-4  # a random vector has a smaller part along a given direction about once in 1e4
_SOLVED = 1e-6  # the squared relative residual of a Newton step
_FEWEST_STEPS = 20  # of conjugate gradients
# Shares of the least curvature that rounding can show. H is shifted by little for the Newton step, to go far
# along a valley, and by more for the random side, to converge whatever is flat.
_STEP_SHIFT, _RANDOM_SHIFT, _FLAT = 0.01, 2, 0.1
LEAST_PRODUCTS = _PROBES * _ROUNDS + difference_step.MOST_TRIALS + _FEWEST_STEPS


class KrylovHessian(NamedTuple):
    scale: Vector  # D, for which the rows of DHD have a norm near 1
    definite: Array  # no direction of zero or negative curvature showed
    indefinite: Array
    softest: Vector  # a direction of curvature −1 if indefinite, else a mix of the flattest
    probe: Vector
    response: Vector  # H·probe
    step: Vector  # towards −H⁻¹g
    steepest_gain: Array  # what the model gains along −D²g
    products: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(vec.max_abs(self.response))

    def whiten(self, grad: Vector) -> Vector:
        return self.scale * grad

    def newton_step(self, grad: Vector) -> Vector:
        """It holds only for the gradient with which H was measured."""
        return self.step

    def resolved_gain(self, grad: Vector, eps: float) -> Array:
        return self.steepest_gain


def blank(x: Vector, no: Array) -> KrylovHessian:
    return KrylovHessian(x, no, no, x, x, x, x, jnp.zeros((), x.dtype), jnp.int32(0))


def measure(oracle: Oracle, point: Point, size: Vector, wanted: Array, budget: Array) -> KrylovHessian:
    """Spend at most `budget` products, which must be at least `LEAST_PRODUCTS`."""
    product, share = _product(oracle, point, size), jnp.asarray(oracle.difference_eps**0.5, point.value.dtype)

    def next_probe(old: _Balancing) -> _Balancing:
        return _after_probe(old, product(_probe(old, oracle.mask), old.scale, share))

    balanced = oracle.repeat(next_probe, _begin_balancing(size, wanted))
    scale, probe, solve = _begin_solves(balanced, point, size, oracle.mask, wanted, budget, oracle.eps)
    response, spent = balanced.last_image, balanced.probes
    if oracle.linearize is None:
        share, response, tried = difference_step.lengthen(
            oracle, lambda share: product(probe, balanced.last_scale, share), share, response, scale, wanted
        )
        solve, spent = solve._replace(left=solve.left - tried), spent + tried

    def next_step(old: _Solve) -> _Solve:
        return _after_step(old, product(scale * old.direction, scale, share), scale, oracle.mask, oracle.eps)

    return _conclude(oracle.repeat(next_step, solve), scale, probe, response, spent)


def _product(oracle: Oracle, point: Point, size: Vector) -> Callable[[Vector, Vector, Array], Vector]:
    """Return H·direction from the direction, the scale, and the share of x that a difference steps by."""
    if oracle.linearize is not None:
        exact = oracle.linearize(beside(point, size, oracle.eps))
        return lambda direction, scale, share: exact(direction)
    return lambda direction, scale, share: oracle.difference(
        point, direction, _length(direction, point.x, scale, size, share)
    )


@jax.jit
def _length(direction: Vector, x: Vector, scale: Vector, size: Vector, share: Array) -> Array:
    return share * vec.reciprocal(vec.max_abs(direction / difference_extent(x, scale, size)))


class _Balancing(NamedTuple):
    """Ruiz's equilibration, with the rows' norms estimated from products with random vectors."""

    running: Array
    probes: Array
    scale: Vector
    norms: Vector
    curved: Vector  # whether a row has been anything but 0
    last_scale: Vector
    last_image: Vector


@jax.jit
def _begin_balancing(size: Vector, wanted: Array) -> _Balancing:
    zero, scale = vec.full_like(size, 0), size
    return _Balancing(wanted, jnp.int32(0), scale, zero, zero > 0, scale, zero)


@jax.jit
def _probe(state: _Balancing, mask: Vector | None) -> Vector:
    return restrict(state.scale * vec.pseudo_random(state.scale, state.probes), mask)


@jax.jit
def _after_probe(old: _Balancing, image: Vector) -> _Balancing:
    count = old.probes + 1
    norms = old.norms + abs(old.scale * image / vec.pseudo_random(image, old.probes)) / _PROBES
    usable, round_over = is_positive(norms), count % _PROBES == 0
    factor = vec.where(usable, vec.rsqrt(norms), 1)
    balanced = vec.max_abs(vec.maximum(factor, 1 / factor)) ** 2 <= _BALANCED
    # One round settles a diagonal Hessian, which a single further probe then confirms.
    confirmed = (count == _PROBES + 1) & (vec.max_abs(vec.where(usable, _PROBES * norms - 1, 0)) < 0.5)
    done = confirmed | (round_over & (balanced | (count >= _PROBES * _ROUNDS)))
    scale = vec.where(round_over, old.scale * factor, old.scale)
    return _Balancing(~done, count, scale, vec.where(round_over, 0, norms), usable, old.scale, image)


class _Solve(NamedTuple):
    """Conjugate gradients on DHD: first for the Newton step, then for a random right side.

    The gradient can hide negative curvature, as it does at a saddle. A random vector's residual cannot
    vanish before that curvature shows.
    """

    running: Array
    random: Array  # whether the second solve has begun
    left: Array  # products
    spent: Array
    solution: Vector
    residual: Vector
    direction: Vector
    misfit: Array  # ‖residual‖²
    stiffest: Array
    magnitude: Array  # of the scaled gradient, by which the first right side was divided
    gain: Array
    enough: Array  # a gain too small to matter
    steepest_gain: Array
    step: Vector
    curvature: Array  # along the last direction
    softest: Array  # the least curvature seen


@functools.partial(jax.jit, static_argnames="eps")
def _begin_solves(
    balanced: _Balancing,
    point: Point,
    size: Vector,
    mask: Vector | None,
    wanted: Array,
    budget: Array,
    eps: float,
) -> tuple[Vector, Vector, _Solve]:
    scale = usable_scale(vec.where(balanced.curved, balanced.scale, 0), point, size)
    probe = _probe(balanced._replace(scale=balanced.last_scale, probes=balanced.probes - 1), mask)
    magnitude = vec.norm(scale * point.grad)
    random = ~(magnitude > 0)
    side = vec.where(random, _random_side(scale, mask), -scale * point.grad * vec.reciprocal(magnitude))
    zero, one, origin = jnp.zeros_like(magnitude), jnp.ones_like(magnitude), vec.full_like(scale, 0)
    solve = _Solve(
        running=wanted,
        random=random,
        left=budget - balanced.probes,
        spent=jnp.int32(0),
        solution=origin,
        residual=side,
        direction=side,
        misfit=vec.dot(side, side),
        stiffest=one,
        magnitude=magnitude,
        gain=zero,
        enough=eps * abs(point.value) * vec.reciprocal(magnitude) ** 2,
        steepest_gain=zero,
        step=origin,
        curvature=one,
        softest=one,
    )
    return scale, probe, solve


def _random_side(like: Vector, mask: Vector | None) -> Vector:
    return restrict(vec.pseudo_random(like, _PROBES * _ROUNDS), mask)


@functools.partial(jax.jit, static_argnames="eps")
def _after_step(old: _Solve, image: Vector, scale: Vector, mask: Vector | None, eps: float) -> _Solve:
    image = scale * image
    bend, length = vec.totals(old.direction * image, old.direction * old.direction)
    curvature = bend / length
    stiffest = jnp.fmax(old.stiffest, curvature)
    floor = resolution(eps) * stiffest
    shift = jnp.where(old.random, _RANDOM_SHIFT * floor, _STEP_SHIFT * floor)
    convex, negative = curvature > -0.5 * shift, curvature <= -floor  # NaN is neither
    rate = jnp.where(convex, old.misfit / (bend + shift * length), 0)
    solution = old.solution + rate * old.direction
    residual = old.residual - rate * (image + shift * old.direction)
    misfit, gain = vec.dot(residual, residual), old.gain + 0.5 * rate * old.misfit
    spent, left = old.spent + 1, old.left - 1

    # What is left to gain is at most ‖residual‖²/shift.
    solved = (misfit <= shift * jnp.fmax(old.enough, gain)) & (misfit <= _SOLVED)
    switch = ~old.random & ~negative & (solved | ~convex | (spent >= left))
    ended = negative | (left <= 0) | (old.random & (~convex | (misfit <= _UNSEEN**2)))
    side = _random_side(scale, mask)
    return old._replace(
        running=~ended,
        random=old.random | switch,
        left=left,
        spent=spent,
        solution=vec.where(switch, 0, solution),
        residual=vec.where(switch, side, residual),
        direction=select(
            switch, side, select(ended, old.direction, residual + misfit / old.misfit * old.direction)
        ),
        misfit=jnp.where(switch, vec.dot(side, side), misfit),
        stiffest=stiffest,
        gain=gain,
        steepest_gain=jnp.where(
            (old.spent == 0) & ~old.random, jnp.where(convex, gain, jnp.inf), old.steepest_gain
        ),
        step=vec.where(old.random, old.step, solution),
        curvature=jnp.where(negative, curvature * length, jnp.inf),
        softest=jnp.minimum(old.softest, curvature / (_FLAT * floor)),
    )


@jax.jit
def _conclude(solve: _Solve, scale: Vector, probe: Vector, response: Vector, spent: Array) -> KrylovHessian:
    indefinite = solve.curvature < 0
    softest = vec.where(indefinite, solve.direction * abs(solve.curvature) ** -0.5, solve.solution)
    return KrylovHessian(
        scale=scale,
        definite=solve.softest >= 1,
        indefinite=indefinite,
        softest=scale * softest,
        probe=probe,
        response=response,
        step=scale * solve.step * solve.magnitude,
        steepest_gain=solve.steepest_gain * solve.magnitude * solve.magnitude,
        products=spent + solve.spent,
    )
