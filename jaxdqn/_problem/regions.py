"""The region that x may lie in: the whole space, or a box. `orthants.py` makes a third from boxes.

A method knows nothing of it. The region shows the method a point in the variables' units, turns the method's
step into a trial that is allowed, and says what that step has shown.

In a box this is the two-metric projection of Bertsekas (1982). A variable is *held* if it lies on a bound
with the gradient pushing it outward. The method sees a gradient of 0 there, and learns from secant pairs that
leave it out, so its curvature is that of the free variables. A trial is the projection of x + αd into the
box, and the line search gets the slopes along the straight line to that trial.
"""

import functools
from dataclasses import dataclass
from typing import Any, TypeAlias

from .._linalg import Array, Box, Vector, select, vec, xp
from .._linalg.box import almost_one
from .evaluator import Evaluator, Point

_LEAST_SLOPE = 0.5  # the share of its slope that a direction must keep when it is projected


class WholeSpace:
    """No bounds. Each method's docstring holds for every region. `units` is None where they are all 1."""

    box: Any = None
    reachable: Any = None
    clearance: Any = None

    def at(self, clearance: Vector | None) -> "WholeSpace":
        """Return the region for a solve that keeps this clearance from singular bounds."""
        return self

    def smooth_part(self, evaluator: Evaluator, point: Point) -> tuple[Evaluator, Point, "WholeSpace"]:
        """Return the part of the region round this point in which f has no kink, and f as it is there."""
        return evaluator, point, self

    def project(self, x: Vector) -> Vector:
        """Return the nearest point in the region."""
        return x

    def projected_gradient(self, point: Point) -> Vector:
        """Return the gradient that stopping tests see."""
        return point.grad

    def observed(self, point: Point) -> Point:
        """Return the point with the `grad_max` of the projected gradient."""
        return point

    def active(self, point: Point) -> Vector:
        """Return −1 where x is at a lower bound, +1 at an upper one, and otherwise 0."""
        return xp.full_like(point.x, 0)

    def steering_gradient(self, point: Point, units: Vector | None, first_value: Array) -> Vector:
        """Return the gradient from which a method takes its direction."""
        return point.grad

    def seen(self, point: Point, grad: Vector, units: Vector | None) -> Point:
        """Return the point as a method sees it, with this steering gradient."""
        return point if units is None else _in_units(point, xp.full_like(grad, 0), grad, point.x, units)

    def bent(self, direction: Vector, x: Vector, seen: Point, units: Vector | None) -> Vector:
        """Return the direction of a method that couples the variables, changed to stay in the region."""
        return direction

    def trial(self, x: Vector, proposal: Vector, units: Vector | None) -> Vector:
        """Return the point to evaluate, for the one that the method proposes."""
        return proposal if units is None else x + proposal * units

    def slopes(
        self, point: Point, trial: Point, grad: Vector, step: Vector, direction: Vector, *terms: Vector
    ) -> list[Array]:
        """Return gᵀd at the point and at the trial, and then the sum of each of the further `terms`."""
        return vec.totals(grad * direction, trial.grad * direction, *terms)

    def pair(self, point: Point, trial: Point, units: Vector | None) -> tuple[Point, Point]:
        """Return the two ends of a step as the method should learn from them."""
        if units is None:
            return point, trial
        end = _in_units(trial, (trial.x - point.x) / units, trial.grad, trial.x, units)
        return self.seen(point, point.grad, units), end


@dataclass(frozen=True)
class BoxRegion:
    """Bounds. A point keeps its whole gradient, but its `grad_max` is that of the projected one."""

    box: Box
    eps: float
    clearance: Vector = None  # see `singular.py`

    def at(self, clearance: Vector | None) -> "BoxRegion":
        return BoxRegion(self.box, self.eps, clearance)

    def smooth_part(self, evaluator: Evaluator, point: Point) -> tuple[Evaluator, Point, "BoxRegion"]:
        return evaluator, point, self

    @functools.cached_property
    def reachable(self) -> Box:
        """The box, less a rounding error at each singular bound."""
        return self.box if self.clearance is None else self.box.inset(self.clearance > 0, self.eps)

    def steps_from(self, x: Vector) -> Box:
        """Return the box of the steps that keep the clearance."""
        return self.reachable.steps_from(x).scaled(1 - self.clearance)

    def project(self, x: Vector) -> Vector:
        return self.reachable.project(x)

    def projected_gradient(self, point: Point) -> Vector:
        return self.reachable.projected_gradient(point.x, point.grad)

    def observed(self, point: Point) -> Point:
        return point._replace(grad_max=vec.max_abs(self.projected_gradient(point)))

    def active(self, point: Point) -> Vector:
        box, x = self.reachable, point.x
        lower = (x <= box.lower) & ~((x >= box.upper) & (point.grad < 0))
        return xp.where(lower, -1, xp.where(x >= box.upper, xp.full_like(x, 1), 0))

    def _is_steep(self, x: Vector) -> Vector:
        """Return which variables lie just inside a singular bound, where only the gradient's sign helps."""
        return (self.clearance > 0) & self.reachable.touches(x)

    def steering_gradient(self, point: Point, units: Vector | None, first_value: Array) -> Vector:
        grad, typical = self.projected_gradient(point), abs(point.value) + abs(first_value - point.value)
        most = xp.where(typical > 0, typical, 1) / _or_one(units)
        return xp.where(self._is_steep(point.x), xp.clip(grad, -most, most), grad)

    def seen(self, point: Point, grad: Vector, units: Vector | None) -> Point:
        moving = xp.where(self.reachable.holds(point.x, point.grad), 0, point.x)
        return _in_units(point, xp.full_like(grad, 0), grad, moving, _or_one(units))

    def bent(self, direction: Vector, x: Vector, seen: Point, units: Vector | None) -> Vector:
        return bent_into(self.steps_from(x).scaled(1 / _or_one(units)), direction, seen.grad)

    def trial(self, x: Vector, proposal: Vector, units: Vector | None) -> Vector:
        return self.reachable.move(x, self.steps_from(x).project(proposal * _or_one(units)))

    def slopes(
        self, point: Point, trial: Point, grad: Vector, step: Vector, direction: Vector, *terms: Vector
    ) -> list[Array]:
        steps = self.steps_from(point.x)
        stopped = steps.scaled(almost_one(step)).touches(step) & (abs(step) > 0)
        line = xp.where(stopped, direction * (steps.project(step) / step), direction)
        ahead = xp.where(self._is_steep(trial.x), 0, xp.finite_part(trial.grad)) * line
        before, after, onward, unprojected, *sums = vec.totals(
            grad * line, ahead, xp.where(stopped, 0, ahead), grad * direction, *terms
        )
        # A longer step gains nothing from the variables that a bound has stopped.
        after = xp.where(trial.value <= point.value, xp.maximum(after, xp.minimum(onward, 0)), after)
        return [*select(before < 0, (before, after), (unprojected, xp.maximum(after, -unprojected))), *sums]

    def pair(self, point: Point, trial: Point, units: Vector | None) -> tuple[Point, Point]:
        left_out = self.reachable.touches(point.x) & xp.equal(point.x, trial.x)
        left_out |= self._is_steep(point.x) | self._is_steep(trial.x) | ~xp.isfinite(trial.grad - point.grad)
        onward, units = self.projected_gradient(trial), _or_one(units)

        def end(at: Point, x: Vector) -> Point:
            return _in_units(at, x, xp.where(left_out, onward, at.grad), xp.where(left_out, 0, at.x), units)

        step = xp.where(left_out, 0, (trial.x - point.x) / units)
        return end(point, xp.full_like(step, 0)), end(trial, step)


Region: TypeAlias = WholeSpace | BoxRegion


def region_of(box: Box | None, eps: float) -> Region:
    return WholeSpace() if box is None else BoxRegion(box, eps)


def bent_into(steps: Box, direction: Vector, grad: Vector, overshoots: bool = False) -> Vector:
    """Return a direction whose whole length lies in this box of steps. `grad` is the projected gradient.

    If bounds stop the variables that lead downhill, it goes only as far as to the first stop. A projected
    step would leave the floor of a narrow valley, and the same variables would come and go for ever. If it
    `overshoots`, those variables keep their whole entries, so that a shortened step can still reach the
    bound.
    """
    held = steps.touches(xp.full_like(direction, 0)) & xp.equal(grad, 0)
    direction = xp.where(held, 0, direction)
    projected = steps.project(direction)
    falls = -grad * projected
    kept, at_most, whole = vec.totals(falls, xp.maximum(falls, 0), -grad * direction)
    excess = xp.where((falls > 0) & ~xp.equal(projected, direction), direction / projected, 0)
    most = xp.where(kept > _LEAST_SLOPE * xp.minimum(whole, at_most), 1, xp.maximum(1, vec.max_abs(excess)))
    return xp.where(excess >= most, direction if overshoots else projected, steps.project(direction / most))


def _or_one(units: Vector | None) -> Vector:
    return 1 if units is None else units


def _in_units(point: Point, offset: Vector, grad: Vector, x: Vector, units: Vector) -> Point:
    """Return the point at this offset from the current one, so that a method's differences stay exact."""
    x_max, grad_max = vec.max_abs_each(x / units, grad * units)
    return Point(offset, point.value, grad * units, x_max, grad_max, None)
