"""The augmented Lagrangian of Hestenes, Powell and Rockafellar, for problems too large for matrices.

With multipliers λ and penalties ρ, and with s the nearest point to c − λ/ρ within the limits,

    φ(x) = f − λᵀ(c − s) + ½Σρ(c − s)²,    ∇φ = ∇f − Jᵀz,    z = λ − ρ(c − s).

Any method for bounds minimises φ, and then z becomes the new λ. The *gap* Σ(z − λ)²/2ρ is what that change is
worth in f. Where it falls slowly, ρ grows.

A feasible point has f ≥ φ. So one at which f equals a minimum of φ, to rounding, is a constrained minimum.
That is the test: the usual check confirms the minimum of φ, and a projection finds the feasible point.
There the Lagrangian itself must be stationary too.

Each penalty is a *stiffness* over the squared norm of its row of J·D, where D scales f's curvature to about
1. So it does not depend on the units of f or of its constraint. Random probes estimate these norms.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._linalg import Array, Box, Vector, repeat, select, vec, xp
from .._linalg.krylov import conjugate_gradients, probed_row_norms
from .._problem.constrained_model import violations
from .._problem.constraint_functions import ConstraintFunctions
from .._problem.evaluator import Evaluator, Point
from .._problem.lengths import MARGIN
from .._problem.objective import Data, Objective
from .._problem.tracing import Outputs

FIRST_STIFFNESS = 10
_MOST_PROJECTIONS, _MOST_PRODUCTS = 8, 500
_ACCURACY = 1e-4  # of each solve with J·D²·Jᵀ


class Penalty(NamedTuple):
    """All that defines φ, and how its minima have gone."""

    multipliers: Array
    weights: Array  # ρ
    stiffness: Array
    scale: Vector  # D
    anchor: Vector  # where the minimisation of this φ began
    gap: Array  # at the end of the last one
    ceiling: Array  # a gap beyond this shows that φ has no lower limit
    idle: Array  # minimisations in a row that have not lessened the gap
    refusals: Array  # of minima of φ at which the Lagrangian was not stationary


@dataclass(frozen=True)
class AugmentedLagrangian:
    """One problem's functions. A point's `extra.aux` holds the user's, and then c."""

    constraints: ConstraintFunctions
    data: tuple[Data, Data]
    box: Box | None
    limits: Box

    @property
    def objective(self) -> Objective:
        return self.constraints.objective

    @property
    def eps(self) -> float:
        return self.constraints.eps

    def _misfit(self, penalty: Penalty, values: Array) -> tuple[Array, Array]:
        """Return c − s, and which rows have s at a limit."""
        offset, (lower, upper) = penalty.multipliers / penalty.weights, self.limits
        is_low, is_high = values - offset <= lower, values - offset >= upper
        misfit = jnp.where(
            is_low | is_high, values - jnp.where(is_low, lower, jnp.where(is_high, upper, 0)), offset
        )
        return jnp.where(jnp.isnan(values), values, misfit), is_low | is_high

    def forces(self, penalty: Penalty, values: Array) -> Array:
        """Return z."""
        misfit, is_active = self._misfit(penalty, values)
        return jnp.where(is_active, penalty.multipliers - penalty.weights * misfit, 0)

    def gap(self, penalty: Penalty, values: Array) -> Array:
        misfit = self._misfit(penalty, values)[0]
        return 0.5 * vec.dot(penalty.weights * misfit, misfit)

    def evaluator(self, penalty: Penalty) -> Evaluator:
        """Return the evaluator of φ."""
        plain, weighted = self.objective.evaluator(self.data[0], self.box), self.constraints.weighted

        def evaluate(x: Vector) -> Point:
            (outputs, grad), values = (
                self.objective.as_call(self.data[0], x),
                self.constraints.values(self.data[1], x),
            )
            misfit = self._misfit(penalty, values)[0]
            value = outputs.value + vec.dot(misfit, 0.5 * penalty.weights * misfit - penalty.multipliers)
            grad = grad - self.constraints.pull(self.data[1], x, self.forces(penalty, values))
            return Point.at(x, value, grad, Outputs(outputs.value, (outputs.aux, values)))

        def linearize(x: Vector) -> Any:
            return jax.linearize(lambda x: evaluate(x).grad, x)[1]

        return dataclasses.replace(
            plain,
            evaluate=evaluate,
            eps=self.eps,
            linearize=linearize if self.constraints.has_hessian else None,
            products_at_once=min(plain.products_at_once, weighted.products_at_once),
            is_autodiff=plain.is_autodiff and weighted.is_autodiff,
        )

    def _row_norms(self, x: Vector, scale: Vector) -> Array:
        return probed_row_norms(
            self.constraints.push(self.data[1], x), self.data[0].restrict(scale), self.limits.lower
        )

    def scales(self, x: Vector) -> tuple[Vector, Array, Array]:
        """Return D, each penalty for a stiffness of 1, and how much f changes over the variables' lengths."""
        plain, size = self.objective.evaluator(self.data[0]), vec.size(x) ** 0.5
        point, ones = plain.evaluate(x), xp.full_like(x, 1)
        length = vec.norm(x) / size
        length = jnp.where(length > 0, length, 1)
        floor = vec.norm(xp.finite_part(point.grad)) / size / length
        curvatures = 0 * ones if plain.linearize is None else probed_row_norms(plain.linearize(x), ones, x)
        floor = jnp.where(
            vec.max_abs(curvatures) > 0, 0.01 * (floor + vec.total(curvatures) / size**2), floor
        )
        scale = xp.rsqrt(curvatures + jnp.where(floor > 0, floor, 1))
        level = vec.norm(scale * xp.finite_part(point.grad)) ** 2 + vec.norm(length / scale) ** 2
        missed = xp.finite_part(violations(self.constraints.values(self.data[1], x), self.limits))
        norms = self._row_norms(x, scale)
        norms = jnp.where(norms > 0, norms, missed * lax.rsqrt(level))
        norms = jnp.where(norms > 0, norms, jnp.where(norms.max() > 0, norms.max(), 1))
        return scale, vec.reciprocal(norms * norms), level

    def first_penalty(self, x: Vector) -> Penalty:
        scale, weights, level = self.scales(x)
        stiffness = jnp.full_like(level, FIRST_STIFFNESS)
        penalty = Penalty(
            0 * weights,
            stiffness * weights,
            stiffness,
            scale,
            x,
            level + np.inf,
            level,
            jnp.int32(0),
            jnp.int32(0),
        )
        gap = self.gap(penalty, self.constraints.values(self.data[1], x))
        return penalty._replace(ceiling=1e4 * (level + xp.finite_part(gap)))

    def rounding(self, x: Vector, values: Array, penalty: Penalty) -> Array:
        """Estimate how much rounding changes each constraint."""
        least = self.eps * lax.sqrt(
            penalty.ceiling * 1e-4 * penalty.stiffness / penalty.weights / vec.size(x)
        )
        return self.eps * (abs(values) + self._row_norms(x, abs(x)) + least)

    def steepness(self, point: Point, penalty: Penalty, grad: Vector) -> Array:
        """Return ‖D·g‖, over the variables that no bound holds."""
        return vec.norm(
            penalty.scale * (grad if self.box is None else self.box.projected_gradient(point.x, grad))
        )

    def is_least_violation(self, point: Point, penalty: Penalty) -> Array:
        """Whether the weighted violation is stationary at this point."""
        values = point.extra.aux[1]
        misfit = values - self.limits.project(values)
        slopes = self.constraints.pull(self.data[1], point.x, penalty.weights * misfit)
        size = vec.norm(lax.sqrt(penalty.weights * penalty.stiffness) * misfit)
        return self.steepness(point, penalty, slopes) < self.eps**0.4 * size

    def _metric(self, x: Vector, penalty: Penalty) -> Vector:
        """Return D² for the variables that are off their bounds, and 0 for the others."""
        return xp.restrict(penalty.scale**2, None if self.box is None else ~self.box.touches(x))

    def _weights_for(self, x: Vector, penalty: Penalty, rows: Array, change: Array, wanted: Array) -> Array:
        """Return the u for which the step D²Jᵀu changes these rows of c by so much."""
        push, metric = self.constraints.push(self.data[1], x), self._metric(x, penalty)
        roots = xp.restrict(lax.sqrt(penalty.weights), rows)
        unit = vec.max_abs(roots * change)
        side = roots * change * vec.reciprocal(unit)
        goal, limit = _ACCURACY**2 * vec.dot(side, side), min(_MOST_PRODUCTS, 2 * side.size)

        def product(weights: Array) -> Array:
            return roots * push(
                xp.finite_part(metric * self.constraints.pull(self.data[1], x, roots * weights))
            )

        found = conjugate_gradients(
            product, side, wanted & (unit > 0), limit, lambda at: at.misfit <= goal, self.eps
        )
        return unit * roots * found.solution

    def projected(self, point: Point, penalty: Penalty, wanted: Array) -> tuple[Vector, Array, Array]:
        """Move x onto its active constraints by Gauss-Newton steps.

        Return x, whether it is then feasible to rounding, and the evaluations spent.
        """
        values = point.extra.aux[1]
        forces, rounding = self.forces(penalty, values), self.rounding(point.x, values, penalty)

        def misfit_of(values: Array) -> Array:
            sides = jnp.where(forces > 0, self.limits.lower, self.limits.upper)
            return values - jnp.where(forces != 0, sides, self.limits.project(values))

        def excess_of(values: Array) -> Array:
            return vec.max_abs(misfit_of(values) / (rounding + np.finfo(values.dtype).tiny))

        def one_step(old: Any) -> Any:
            running, steps, x, values = old
            misfit = misfit_of(values)
            weights = self._weights_for(
                x, penalty, (misfit != 0) | (forces != 0) | self.limits.fixed, -misfit, running
            )
            moved = x + xp.finite_part(
                self._metric(x, penalty) * self.constraints.pull(self.data[1], x, weights)
            )
            moved = moved if self.box is None else self.box.project(moved)
            new_values = self.constraints.values(self.data[1], moved)
            is_better = excess_of(new_values) < excess_of(values)
            running = is_better & (excess_of(new_values) > 1) & (steps + 1 < _MOST_PROJECTIONS)
            return running, steps + 1, *select(is_better, (moved, new_values), (x, values))

        _, steps, x, values = repeat(one_step, (wanted, np.int32(0), point.x, values))
        return x, wanted & (excess_of(values) <= 4 * MARGIN), steps

    def best_multipliers(self, x: Vector, penalty: Penalty, wanted: Array) -> tuple[Array, Array]:
        """Return the λ that best cancel ∇f at a feasible x, and the fall that a step down ∇L still promises.

        Large penalties can hide that fall from a check of φ, and they make z noisy.
        """
        grad, known = self.objective.as_call(self.data[0], x)[1], penalty.multipliers

        def slopes(multipliers: Array) -> Vector:
            return grad - self.constraints.pull(self.data[1], x, multipliers)

        change = self.constraints.push(self.data[1], x)(
            xp.finite_part(self._metric(x, penalty) * slopes(known))
        )
        best = known + self._weights_for(x, penalty, (known != 0) | self.limits.fixed, change, wanted)
        best = xp.restrict(best, self.limits.fixed | (best * known > 0))
        step = -xp.finite_part(slopes(best)) * penalty.scale**2
        step = step if self.box is None else self.box.steps_from(x).project(step)
        return best, -0.5 * vec.dot(xp.finite_part(slopes(best)), step)
