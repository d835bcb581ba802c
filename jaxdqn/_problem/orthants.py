"""The region of an objective with an L1 penalty, F = f + Σ wᵢ|xᵢ|. It is a box that moves.

F is smooth within one *orthant*, where each penalised variable keeps a sign σᵢ and |xᵢ| is σᵢxᵢ. An orthant
is a box with a side at 0, so each iteration is one for bounds (Andrew and Gao 2007). A variable that a step
would take across 0 stops exactly there. From 0 it may go to the side on which f falls, and it is held unless
f falls faster than the penalty rises. So the projected gradient of that box is F's least subgradient.

A point's own gradient is ∇f + w·sign(x), which has no penalty where x is 0. An `Orthant` adds that of its
side.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, TypeAlias

from .._linalg import Array, Box, Vector, vec, xp
from .centring import Centring
from .evaluator import Evaluator, Point
from .l1 import without_kinks
from .regions import BoxRegion, Region

_LEAST_SHARE = 0.3  # of the steepest slope, for a variable to leave 0


@dataclass(frozen=True)
class Orthant:
    weights: Vector
    signs: Vector  # σ
    region: BoxRegion  # its part of the bounds

    def _added_slopes(self, x: Vector) -> Vector:
        return xp.restrict(self.weights * self.signs, xp.equal(x, 0))

    def entered(self, point: Point) -> Point:
        """Return the point with the gradient that F has within this orthant."""
        return point._replace(grad=point.grad + self._added_slopes(point.x))

    def left(self, point: Point) -> Point:
        """Give an `entered` point its own gradient again."""
        return point._replace(grad=point.grad - self._added_slopes(point.x))

    def evaluator(self, whole: Evaluator) -> Evaluator:
        return dataclasses.replace(
            whole, evaluate=lambda x: self.entered(whole.evaluate(x)), box=self.region.box, samples=None
        )


@dataclass(frozen=True)
class Orthants:
    """All the orthants within some bounds. Its methods are those of any region."""

    bounds: BoxRegion
    weights: Vector
    current: Any = None  # the `Orthant` in which the next step lies
    centring: Centring | None = None  # of the variables in which a method takes that step

    @property
    def box(self) -> Box:
        return self.bounds.box

    def at(self, clearance: Vector | None) -> "Orthants":
        return Orthants(self.bounds.at(clearance), self.weights)

    def leaving(self, point: Point, centring: Vector | None) -> "Orthants":
        """Return the region for a step from this point."""
        region = self
        if centring is not None:
            region = dataclasses.replace(self, centring=Centring.of(centring, self.weights, self.box))
        return dataclasses.replace(region, current=self.around(region._centred(point)))

    def _centred(self, point: Point) -> Point:
        return point if self.centring is None else point._replace(grad=self.centring.gradient(point.grad))

    def _in_step(self, point: Point) -> Point:
        """Return a point of the next step, with the gradient that the method works with."""
        entered: Point = self.current.entered(self._centred(point))
        return entered

    def around(self, point: Point) -> Orthant:
        """Return the orthant that holds this point, and in which F falls most steeply from there."""
        return self.with_signs(point.x, xp.where(xp.equal(point.x, 0), -point.grad, point.x))

    def with_signs(self, x: Vector, wanted: Vector) -> Orthant:
        """Return the orthant with the signs of `wanted`, as far as the bounds allow."""
        (lower, upper), has_kink = self.box, self.weights > 0
        is_negative = (lower < 0) & ((wanted < 0) | (upper <= 0))
        # A clearance applies to both sides of a box, and would keep x off 0.
        if (clearance := self.bounds.clearance) is not None:
            clearance = xp.restrict(clearance, ~has_kink | (self.box.distance(x) <= abs(x)))
        region = BoxRegion(without_kinks(self.box, self.weights, is_negative), self.bounds.eps, clearance)
        return Orthant(self.weights, xp.where(is_negative, -1, xp.full_like(x, 1)), region)

    def smooth_part(self, evaluator: Evaluator, point: Point) -> tuple[Evaluator, Point, BoxRegion]:
        orthant = self.around(point)
        return orthant.evaluator(evaluator), orthant.entered(point), orthant.region

    @property
    def reachable(self) -> Box:
        return self.bounds.reachable

    def project(self, x: Vector) -> Vector:
        return self.bounds.project(x)

    def projected_gradient(self, point: Point) -> Vector:
        orthant = self.around(point)
        return orthant.region.projected_gradient(orthant.entered(point))

    def observed(self, point: Point) -> Point:
        orthant = self.around(point)
        return point._replace(grad_max=orthant.region.observed(orthant.entered(point)).grad_max)

    def steering_gradient(self, point: Point, units: Vector | None, first_value: Array) -> Vector:
        """Keep a variable at 0 while its slope is slight beside the steepest.

        Most such slopes vanish once the steep variables have moved, and each change of the nonzero set
        spoils some of the learned curvature.
        """
        grad = self.current.region.steering_gradient(self._in_step(point), units, first_value)
        slopes = abs(grad if units is None else grad * units)
        waits = xp.equal(point.x, 0) & (self.weights > 0) & (slopes < _LEAST_SHARE * vec.max_abs(slopes))
        return xp.restrict(grad, ~waits)

    def seen(self, point: Point, grad: Vector, units: Vector | None) -> Point:
        return self.current.region.seen(self._in_step(point), grad, units)

    def bent(self, direction: Vector, x: Vector, seen: Point, units: Vector | None) -> Vector:
        return self.current.region.bent(direction, x, seen, units)

    def trial(self, x: Vector, proposal: Vector, units: Vector | None) -> Vector:
        end = self.current.region.trial(x, proposal, units)
        return end if self.centring is None else end + self.centring.following(end - x)

    def slopes(self, point: Point, trial: Point, *vectors: Vector) -> list[Array]:
        return self.current.region.slopes(point, self._in_step(trial), *vectors)

    def pair(self, point: Point, trial: Point, units: Vector | None) -> tuple[Point, Point]:
        if self.centring is not None:
            trial = trial._replace(x=trial.x - self.centring.following(trial.x - point.x))
        return self.current.region.pair(self._in_step(point), self._in_step(trial), units)


AnyRegion: TypeAlias = Region | Orthants
