"""The objective as a check sees it on one face of the box."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from .._linalg import Box, Product, Vector, vec, xp
from .._linalg.krylov import restrict_product
from .._problem.evaluator import Evaluator, Point


@dataclass(frozen=True)
class Face:
    """A held variable shows as its offset from its target. Once there it is 0, as if masked."""

    free: Vector
    target: Vector
    start: Vector  # the point being checked
    box: Box
    retreat: Vector = 0  # a step back from any singular bounds that hold variables

    @functools.cached_property
    def offsets(self) -> Box:
        """The box of the offsets. A held variable may only go from the start to its target, or step back."""
        way = self.start - self.target + self.retreat
        return Box(
            xp.where(self.free, self.box.lower, xp.minimum(way, 0)),
            xp.where(self.free, self.box.upper, xp.maximum(way, 0)),
        )

    def seen(self, point: Point) -> Point:
        """Return the point in offsets. Its `extra` keeps the point as it is."""
        x = xp.where(self.free, point.x, point.x - self.target)
        projected, shown = self.box.projected_gradient(point.x, point.grad), self.free | (abs(x) > 0)
        x_max, grad_max, whole_max = vec.max_abs_each(x, xp.restrict(projected, shown), projected)
        grad_max = xp.where(xp.isfinite(whole_max), grad_max, np.inf)
        return Point(x, point.value, xp.restrict(xp.finite_part(point.grad), shown), x_max, grad_max, point)

    def evaluator(self, whole: Evaluator) -> Evaluator:
        """Return the evaluator of the offsets."""
        offsets = self.offsets

        def completed(offset: Vector) -> Vector:
            inside = offsets.project(offset)
            x = self.box.project(xp.where(self.free, inside, self.target + inside))
            return xp.where(xp.equal(x, x), x, self.start)

        def linearize(offset: Vector) -> Product:
            assert whole.linearize is not None
            return restrict_product(whole.linearize(completed(offset)), self.free)

        return dataclasses.replace(
            whole,
            evaluate=lambda offset: self.seen(whole.evaluate(completed(offset))),
            linearize=whole.linearize and linearize,
            mask=self.free | (abs(self.start - self.target) > 0),
            box=offsets,
        )
