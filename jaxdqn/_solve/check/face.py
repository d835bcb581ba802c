"""The objective as a check sees it on one face of the box."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._arrays import vector as vec
from ..._arrays.box import Box
from ..._arrays.vector import Vector
from ..._base.protocol import Point
from ..._curvature.hessian.oracle import Oracle, Product, restrict, restrict_product


class Face(NamedTuple):
    """A held variable shows as its offset from its target. Once there it is 0, as if masked."""

    free: Vector
    target: Vector
    start: Vector  # the point being checked
    box: Box
    retreat: Vector = 0  # a step back from singular bounds

    def offset(self, x: Vector) -> Vector:
        return vec.where(self.free, x, x - self.target)

    @property
    def offsets(self) -> Box:
        """A held variable may only go from the start to its target, or take the step back."""
        way = self.start - self.target + self.retreat
        return Box(
            vec.where(self.free, self.box.lower, vec.minimum(way, 0)),
            vec.where(self.free, self.box.upper, vec.maximum(way, 0)),
        )

    def oracle(self, whole: Oracle) -> Oracle:
        def evaluate(offset: Vector) -> Point:
            return seen_on(self, whole.evaluate(_completed(self, offset)))

        def linearize(offset: Vector) -> Product:
            assert whole.linearize is not None
            return restrict_product(whole.linearize(_completed(self, offset)), self.free)

        mask, box = _mask_and_box(self)
        exact = whole.linearize and linearize
        return dataclasses.replace(whole, evaluate=evaluate, linearize=exact, mask=mask, box=box)


@jax.jit
def _mask_and_box(face: Face) -> tuple[Vector, Box]:
    return face.free | (abs(face.start - face.target) > 0), face.offsets


@jax.jit
def _completed(face: Face, offset: Vector) -> Vector:
    inside = face.offsets.project(offset)
    x = face.box.project(vec.where(face.free, inside, face.target + inside))
    return vec.where(vec.equal(x, x), x, face.start)


@jax.jit
def seen_on(face: Face, point: Point) -> Point:
    """`extra` keeps the point as it is."""
    x, projected = face.offset(point.x), face.box.projected_gradient(point.x, point.grad)
    shown = face.free | (abs(x) > 0)
    x_max, grad_max, whole_max = vec.max_abs_each(x, restrict(projected, shown), projected)
    grad_max = jnp.where(jnp.isfinite(whole_max), grad_max, jnp.inf)
    return Point(x, point.value, restrict(vec.finite_part(point.grad), shown), x_max, grad_max, point)
