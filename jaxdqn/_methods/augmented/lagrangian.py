"""φ and its derivatives, for given multipliers and weights."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._linalg import Array, Box, Product, Vector, map_rows, vec, when, xp
from ..._linalg.fourier import Fourier
from ..._problem.constraint_products import ConstraintProducts
from ..._problem.evaluator import Evaluator, Point
from ..._problem.tracing import Outputs


class Penalty(NamedTuple):
    """All that defines φ, and how its minima have gone."""

    multipliers: Array
    weights: Array  # ρ
    gains: Array | None  # what W adds for each wave in the equalities' misfit. Small arrays have no waves
    stiffness: Array  # W is about this times (J·D²·Jᵀ)⁻¹. It is 0 until W has been measured
    scale: Vector  # D
    anchor: Vector  # where the minimisation of this φ began
    gap: Array  # at the end of the last one
    ceiling: Array  # a gap beyond this shows that φ has no lower limit
    idle: Array  # minimisations in a row that have not lessened the gap
    refusals: Array  # of minima of φ at which the Lagrangian was not stationary
    newton_due: Array  # the iteration from which Newton's method may be tried


class AugmentedOutputs(NamedTuple):
    """The `extra.aux` of a point of φ."""

    aux: Array  # the user's
    values: Array  # c
    gap: Array


def values_at(point: Point) -> Array:
    """Return c at a point of φ."""
    values = point.extra.aux.values
    return np.asarray(values) if xp.is_on_host(point.value) else values


@dataclass(frozen=True)
class AugmentedLagrangian:
    """One problem's φ, for any `Penalty`."""

    problem: ConstraintProducts

    @property
    def box(self) -> Box | None:
        return self.problem.objective.box

    @property
    def limits(self) -> Box:
        return self.problem.limits

    @property
    def eps(self) -> float:
        return self.problem.eps

    def weighted(self, penalty: Penalty, misfit: Array) -> Array:
        """Return W times the misfit."""
        diagonal, gains, rows = penalty.weights * misfit, penalty.gains, self.limits.fixed
        if gains is None:
            return diagonal

        def with_waves(diagonal: Array) -> Array:
            filtered = Fourier(self.problem.shapes).filtered(xp.restrict(misfit, rows), gains)
            return diagonal + xp.restrict(filtered, rows)

        return when(vec.any_true(gains > 0), with_waves, diagonal)

    def misfit(self, penalty: Penalty, values: Array) -> tuple[Array, Array]:
        """Return c − s, and which rows have s at a limit."""
        offset, (lower, upper) = penalty.multipliers / penalty.weights, self.limits
        is_low, is_high = values - offset <= lower, values - offset >= upper
        misfit = xp.where(
            is_low | is_high, values - xp.where(is_low, lower, xp.where(is_high, upper, 0)), offset
        )
        return xp.where(xp.equal(values, values), misfit, values), is_low | is_high

    def forces(self, penalty: Penalty, values: Array) -> Array:
        """Return z."""
        misfit, is_active = self.misfit(penalty, values)
        return xp.restrict(penalty.multipliers - self.weighted(penalty, misfit), is_active)

    def cost(self, penalty: Penalty, misfit: Array) -> Array:
        """Return ½·misfitᵀW·misfit."""
        return 0.5 * vec.dot(self.weighted(penalty, misfit), misfit)

    def gap(self, penalty: Penalty, values: Array) -> Array:
        return self.cost(penalty, self.misfit(penalty, values)[0])

    def evaluate(self, penalty: Penalty, x: Vector) -> Point:
        plain, values = self.problem.objective.evaluate(x), self.problem.values(x)
        misfit, is_active = self.misfit(penalty, values)
        weighted = self.weighted(penalty, misfit)
        value = plain.value + vec.dot(misfit, 0.5 * weighted - penalty.multipliers)
        grad = plain.grad - self.problem.pull(x, xp.restrict(penalty.multipliers - weighted, is_active))
        outputs = AugmentedOutputs(plain.extra.aux, values, 0.5 * vec.dot(weighted, misfit))
        return Point.at(x, value, grad, Outputs(plain.extra.value, outputs))

    def _linearize(self, penalty: Penalty, x: Vector) -> Product:
        problem, values = self.problem, self.problem.values(x)
        of_lagrangian, push = problem.curvature(x, self.forces(penalty, values)), problem.push(x)
        is_active = self.misfit(penalty, values)[1]

        def product(direction: Vector) -> Vector:
            if xp.is_on_host(direction) and direction.ndim == 2:  # there a product takes a whole stack
                return map_rows(product, direction)
            return of_lagrangian(direction, -xp.restrict(self.weighted(penalty, push(direction)), is_active))

        return product

    def evaluator(self, penalty: Penalty) -> Evaluator:
        """Return the evaluator of φ."""
        problem = self.problem
        return dataclasses.replace(
            problem.objective,
            evaluate=functools.partial(self.evaluate, penalty),
            eps=self.eps,
            linearize=functools.partial(self._linearize, penalty) if problem.has_hessian else None,
            products_at_once=problem.products_at_once,
            is_autodiff=problem.is_autodiff,
        )

    def steepness(self, x: Vector, penalty: Penalty, grad: Vector) -> Array:
        """Return ‖D·g‖, over the variables that no bound holds."""
        return vec.norm(penalty.scale * (grad if self.box is None else self.box.projected_gradient(x, grad)))

    def promised_fall(self, x: Vector, scale: Vector, grad: Vector) -> Array:
        """Return the fall that a step of −D²g promises, as far as the bounds allow it."""
        step = -grad * scale**2
        return -0.5 * vec.dot(grad, step if self.box is None else self.box.steps_from(x).project(step))

    def is_least_violation(self, point: Point, penalty: Penalty) -> Array:
        """Return whether the weighted violation is stationary at this point."""
        values = values_at(point)
        misfit = values - self.limits.project(values)
        weighted = self.weighted(penalty, misfit)
        size = xp.sqrt(penalty.stiffness * vec.dot(weighted, misfit))
        return self.steepness(point.x, penalty, self.problem.pull(point.x, weighted)) < self.eps**0.4 * size
