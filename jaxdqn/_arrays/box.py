"""The box l ≤ x ≤ u. A side may be infinite, and equal sides fix a variable."""

from typing import NamedTuple

import jax.numpy as jnp

from . import vector as vec
from .vector import Vector


class Box(NamedTuple):
    lower: Vector
    upper: Vector

    @property
    def fixed(self) -> Vector:
        return self.lower >= self.upper

    def project(self, x: Vector) -> Vector:
        return vec.minimum(vec.maximum(x, self.lower), self.upper)

    def touches(self, x: Vector) -> Vector:
        return (x <= self.lower) | (x >= self.upper)

    def distance(self, x: Vector) -> Vector:
        """Return how far each entry is from its nearer bound."""
        return vec.minimum(x - self.lower, self.upper - x)

    def holds(self, x: Vector, grad: Vector) -> Vector:
        """Return which variables are fixed, or lie at a bound with the gradient pushing them outward."""
        return ((x <= self.lower) & (grad > 0)) | ((x >= self.upper) & (grad < 0)) | self.fixed

    def projected_gradient(self, x: Vector, grad: Vector) -> Vector:
        return vec.where(self.holds(x, grad), 0, grad)

    def steps_from(self, x: Vector) -> "Box":
        """Return the box of the steps that stay inside."""
        return Box(vec.minimum(self.lower - x, 0), vec.maximum(self.upper - x, 0))

    def scaled(self, factor: Vector) -> "Box":
        return Box(self.lower * factor, self.upper * factor)

    def move(self, x: Vector, step: Vector) -> Vector:
        """Return x + step, projected. A step that reaches a bound but for rounding ends exactly on it."""
        step = vec.where(vec.equal(step, step), step, 0)  # NaN lies in no box
        reach = self.steps_from(x).scaled(almost_one(x))
        moved = vec.where((step >= reach.upper) & (step > 0), self.upper, self.project(x + step))
        return vec.where((step <= reach.lower) & (step < 0), self.lower, moved)

    def inset(self, where: Vector, eps: float) -> "Box":
        """Move these variables' bounds inward by a rounding error, or from 0 by one that can be squared."""
        lower, upper = (vec.where(vec.isfinite(side), inset_at(side, eps), 0) for side in self)
        where &= self.lower + lower < self.upper - upper
        return Box(self.lower + vec.where(where, lower, 0), self.upper - vec.where(where, upper, 0))


def inset_at(bound: Vector, eps: float) -> Vector:
    return eps * abs(bound) + 4 * vec.smallest_normal(eps) ** 0.5


def almost_one(like: Vector) -> float:
    return 1 - 4 * float(jnp.finfo(like.dtype).eps)
