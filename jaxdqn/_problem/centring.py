"""Centre and scale the variables of a large problem with an L1 penalty, by products with H.

A method learns a variable's scale only as it moves, and the penalty keeps most variables still. So their
units are measured at the start.

Features with large means also make a narrow valley, along which the intercept must follow each coefficient.
A step that stops a coefficient at 0 leaves that valley, so the zeros could be found only one at a time. The
usual cure is to centre the features. For any f, let e be a direction in the variables that have neither a
penalty nor a bound, and let m be He/eᵀHe in the others. A method's step d then moves x by d − e·mᵀd. That
keeps the penalty and the bounds as they are, and H no longer couples e with the others. For a linear model,
e is the intercept and m holds the features' means.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._linalg import Array, Box, Product, Vector, krylov, vec, xp
from .evaluator import Evaluator, Point
from .lengths import beside, least_length

_PROBE_ERROR = 0.4  # in the logarithm of a scale that random products give


def unrestricted(weights: Vector, box: Box) -> Vector:
    return ~(weights > 0) & (box.lower <= -np.inf) & (box.upper >= np.inf)


class Centring(NamedTuple):
    intercept: Vector  # e
    means: Vector  # m

    @classmethod
    def of(cls, joined: Vector, weights: Vector, box: Box) -> "Centring":
        """Split e + m, as a state holds it."""
        is_free = unrestricted(weights, box)
        return cls(xp.restrict(joined, is_free), xp.restrict(joined, ~is_free))

    def gradient(self, grad: Vector) -> Vector:
        """Return the gradient by the centred variables."""
        return grad - self.means * vec.dot(self.intercept, grad)

    def following(self, step: Vector) -> Vector:
        """Return what the intercept adds to a step in the centred variables."""
        return self.intercept * -vec.dot(self.means, step)

    def product(self, product: Product) -> Product:
        """Return the product with H in the centred variables."""
        return lambda direction: self.gradient(product(direction + self.following(direction)))

    def evaluator(self, whole: Evaluator, origin: Vector) -> Evaluator:
        """Return the evaluator of centred variables that equal x at this origin."""

        def evaluate(centred: Vector) -> Point:
            point = whole.evaluate(centred + self.following(centred - origin))
            return point._replace(x=centred, grad=self.gradient(point.grad))

        def linearize(centred: Vector) -> Product:
            assert whole.linearize is not None
            return self.product(whole.linearize(centred + self.following(centred - origin)))

        return dataclasses.replace(whole, evaluate=evaluate, linearize=whole.linearize and linearize)

    def uncentred(self, point: Point, origin: Vector) -> Point:
        """Return a point of that evaluator in the user's variables."""
        grad = point.grad + self.means * vec.dot(self.intercept, point.grad)
        return Point.at(point.x + self.following(point.x - origin), point.value, grad, point.extra)


def measure(evaluator: Evaluator, start: Point, wanted: Array) -> tuple[Vector, Vector, Array]:
    """Return e + m, the units of the centred variables, and the products spent."""
    assert evaluator.linearize is not None and evaluator.box is not None
    ones, is_free = xp.full_like(start.x, 1), unrestricted(evaluator.l1, evaluator.box)
    product = evaluator.linearize(beside(start, ones, evaluator.eps, evaluator.box))
    centring, spent = _centring(product, is_free, evaluator.mask, ones, wanted & vec.any_true(is_free))
    centred = centring.product(product)
    found = krylov.equilibrate(lambda direction, _: centred(direction), ones, evaluator.mask, wanted)[0]
    known = found.curved & xp.is_positive(found.scale)
    logs = xp.restrict(xp.log(found.scale) - mean_over(known, xp.log(found.scale)), known)
    trust = xp.maximum(1 - _PROBE_ERROR**2 / mean_over(known, logs * logs), 0)  # James and Stein's rule
    units = xp.maximum(xp.exp(trust * logs), least_length(start.x, evaluator.eps))
    return centring.intercept + centring.means, units, spent + found.probes


def _centring(
    product: Product, is_free: Vector, mask: Vector | None, ones: Vector, wanted: Array
) -> tuple[Centring, Array]:
    """Take for e the free variables' answer to a random step, since a narrow valley dominates that."""
    block = krylov.restrict_product(product, is_free)
    found = krylov.equilibrate(lambda direction, _: block(direction), ones, is_free, wanted)[0]
    pull = product(xp.restrict(vec.pseudo_random(ones, 0), mask))
    intercept = xp.restrict(xp.finite_part(found.scale**2 * pull), is_free)
    intercept = xp.finite_part(intercept / vec.max_abs(intercept))
    image = product(intercept)
    curvature = vec.dot(intercept, image)
    means = xp.restrict(xp.finite_part(image / curvature), ~is_free & (curvature > 0))
    return Centring(intercept, means), found.probes + 2


def mean_over(chosen: Vector, values: Vector) -> Array:
    """Return the mean of the chosen values, or 0 if there are none."""
    total, count = vec.totals(xp.restrict(values, chosen), xp.restrict(xp.full_like(values, 1), chosen))
    return total / xp.maximum(count, 1)
