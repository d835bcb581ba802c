"""The box l ≤ x ≤ u. A side may be infinite, and equal sides fix a variable."""

from typing import NamedTuple

import numpy as np

from . import elementwise as xp
from . import vector as vec
from .elementwise import Vector


class Box(NamedTuple):
    lower: Vector
    upper: Vector

    @property
    def fixed(self) -> Vector:
        return self.lower >= self.upper

    @property
    def width(self) -> Vector:
        """The room between each variable's bounds. A fixed variable is no limit on any length, and gets ∞."""
        return xp.where(self.fixed, np.inf, self.upper - self.lower)

    def project(self, x: Vector) -> Vector:
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def touches(self, x: Vector) -> Vector:
        return (x <= self.lower) | (x >= self.upper)

    def distance(self, x: Vector) -> Vector:
        """Return how far each entry is from its nearer bound."""
        return xp.minimum(x - self.lower, self.upper - x)

    def holds(self, x: Vector, grad: Vector) -> Vector:
        """Return which variables are fixed, or lie at a bound with the gradient pushing them outward."""
        return ((x <= self.lower) & (grad > 0)) | ((x >= self.upper) & (grad < 0)) | self.fixed

    def side(self, active: Vector) -> Vector:
        """Return the lower bound where `active` is −1, the upper one where it is +1, and otherwise 0."""
        return xp.where(active < 0, self.lower, xp.where(active > 0, self.upper, 0))

    def projected_gradient(self, x: Vector, grad: Vector) -> Vector:
        return xp.where(self.holds(x, grad), 0, grad)

    def steps_from(self, x: Vector) -> "Box":
        """Return the box of the steps that stay inside."""
        return Box(xp.minimum(self.lower - x, 0), xp.maximum(self.upper - x, 0))

    def scaled(self, factor: Vector) -> "Box":
        return Box(self.lower * factor, self.upper * factor)

    def move(self, x: Vector, step: Vector) -> Vector:
        """Return x + step, projected. A step that reaches a bound but for rounding ends exactly on it."""
        step = xp.where(xp.equal(step, step), step, 0)  # NaN lies in no box
        reach = self.steps_from(x).scaled(almost_one(x))
        moved = xp.where((step >= reach.upper) & (step > 0), self.upper, self.project(x + step))
        return xp.where((step <= reach.lower) & (step < 0), self.lower, moved)

    def inset(self, where: Vector, eps: float) -> "Box":
        """Move these variables' bounds inward by a rounding error, or from 0 by one that can be squared."""
        lower, upper = (xp.where(xp.isfinite(side), inset_at(side, eps), 0) for side in self)
        where = where & (self.lower + lower < self.upper - upper)
        return Box(self.lower + xp.where(where, lower, 0), self.upper - xp.where(where, upper, 0))


def inset_at(bound: Vector, eps: float) -> Vector:
    return eps * abs(bound) + 4 * vec.smallest_normal(eps) ** 0.5


def almost_one(like: Vector) -> float:
    return 1 - 4 * float(np.finfo(like.dtype).eps)
