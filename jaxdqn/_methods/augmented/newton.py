"""Newton steps on the KKT conditions, with products alone.

With the active rows and bounds held, a step d of x and u of λ solves

    H·d − Jᵀu = −∇L,    J·d + δ·W⁻¹u = s − c.

MINRES does that in one Krylov space, with D² and W as its preconditioner. Renewing λ would take many
minimisations of φ to gain as much. The small compliance δ lets rows be redundant, or conflict. With D⁻² in
the place of H, the same system projects x onto the constraints, or finds the multipliers that best cancel ∇f.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._linalg import Array, Vector, minres, repeat, select, vec, xp
from ..._linalg.minres import Minres, Parts
from ..._problem.evaluator import Point
from ..._problem.lengths import MARGIN
from .lagrangian import AugmentedLagrangian, Penalty, values_at

MOST_EVALUATIONS = 33  # in one run of Newton steps, with the three that begin and judge it
MOST_PROJECTIONS, _MOST_IDLE_STEPS = 8, 3
_FIRST_ACCURACY, _BEST_ACCURACY, _PROJECTION_ACCURACY = 1e-2, 1e-6, 1e-4  # the share of a residual left
_FIRST_COMPLIANCE = 1e-3  # δ, which then falls with the residual
_USEFUL = 0.1  # the most of the residual that the steps may leave


class System(NamedTuple):
    x: Vector
    penalty: Penalty  # with the multipliers at which H is taken
    free: Vector
    active: Array
    is_exact: Array  # it holds H, and not D⁻²
    compliance: Array  # δ over the stiffness


class Iterate(NamedTuple):
    x: Vector
    multipliers: Array
    slopes: Vector  # ∇L
    misfit: Array
    active: Array
    residual: Array  # of the KKT conditions, in the norm of the preconditioner


class Attempt(NamedTuple):
    """A run of Newton steps."""

    running: Any
    nfev: Array
    products: Array
    idle: Array  # steps in a row that have not halved the residual
    accuracy: Array  # of the next solve
    last: Iterate
    best: Iterate


def _precondition(lagrangian: AugmentedLagrangian, system: System, parts: Parts) -> Parts:
    penalty = system.penalty
    dual = lagrangian.weighted(penalty, parts[1]) / penalty.stiffness
    return xp.restrict(penalty.scale**2 * parts[0], system.free), xp.restrict(dual, system.active)


def krylov_steps(lagrangian: AugmentedLagrangian, system: System, state: Minres, limit: Array) -> Minres:
    """Go on with a solve until it ends, or has taken `limit` steps in all."""
    problem, (x, penalty, free, active, is_exact, compliance) = lagrangian.problem, system
    push, curvature = problem.push(x), problem.has_hessian and problem.curvature(x, penalty.multipliers)
    damping = xp.where(is_exact, lagrangian.eps**0.75, xp.full_like(compliance, 1)) / penalty.scale**2

    def product(parts: Parts, unweighted: Parts) -> Parts:
        step, change = parts
        slopes = -problem.pull(x, change)
        if curvature:
            slopes = xp.where(is_exact, curvature(step, change), slopes)
        return (
            xp.restrict(xp.finite_part(slopes) + damping * step, free),
            xp.restrict(-push(step) - compliance * unweighted[1], active),
        )

    precondition = functools.partial(_precondition, lagrangian, system)
    end: Minres = repeat(lambda old: minres.advance(old, product, precondition, limit), state)
    return end


@dataclass(frozen=True)
class Newton:
    lagrangian: AugmentedLagrangian
    krylov_steps: Callable[[System, Minres, Array], Minres]  # the host gives a compiled program

    @classmethod
    def of(cls, lagrangian: AugmentedLagrangian) -> "Newton":
        return cls(lagrangian, functools.partial(krylov_steps, lagrangian))

    def begun(self, system: System, slopes: Vector, misfit: Array, accuracy: Any, wanted: Array) -> Minres:
        """Begin to solve for the d and u that cancel these slopes and this misfit."""
        side = xp.restrict(-xp.finite_part(slopes), system.free), xp.restrict(misfit, system.active)
        return minres.start(side, functools.partial(_precondition, self.lagrangian, system), accuracy, wanted)

    def moved(self, x: Vector, step: Vector) -> Vector:
        """Return x + step, within the bounds."""
        x, box = x + xp.finite_part(step), self.lagrangian.box
        return x if box is None else box.project(x)

    def free(self, x: Vector, slopes: Vector | None = None) -> Vector:
        """Return the variables that are off their bounds, or that these slopes pull off them."""
        box, free = self.lagrangian.box, self.lagrangian.problem.movable(xp.full_like(x, 1)) > 0
        return free if box is None else free & ~(box.touches(x) if slopes is None else box.holds(x, slopes))

    def _iterate(self, penalty: Penalty, x: Vector, multipliers: Array) -> Iterate:
        lagrangian, problem = self.lagrangian, self.lagrangian.problem
        misfit, active = lagrangian.misfit(penalty._replace(multipliers=multipliers), problem.values(x))
        point, multipliers = problem.objective.evaluate(x), xp.restrict(multipliers, active)
        is_finite = xp.isfinite(point.value + vec.max_abs(misfit))
        slopes, misfit = point.grad - problem.pull(x, multipliers), xp.restrict(misfit, active)
        infeasibility = xp.sqrt(2 * lagrangian.cost(penalty, misfit) / penalty.stiffness)
        residual = xp.hypot(lagrangian.steepness(x, penalty, slopes), infeasibility)
        return Iterate(x, multipliers, slopes, misfit, active, xp.where(is_finite, residual, np.inf))

    def attempt(self, penalty: Penalty, enough: Array, budget: Array, wanted: Array) -> tuple[Attempt, Array]:
        """Take steps from the penalty's anchor and multipliers, until the residual is `enough`.

        They spend at most a `budget` of products. Also return whether their best point is of use.
        """
        lagrangian, first = self.lagrangian, self._iterate(penalty, penalty.anchor, penalty.multipliers)

        def one_step(old: Attempt) -> Attempt:
            at, is_first = old.last, old.nfev == 1
            compliance = _FIRST_COMPLIANCE * xp.minimum(at.residual / first.residual, 1) / penalty.stiffness
            here, free = penalty._replace(multipliers=at.multipliers), self.free(at.x, at.slopes)
            system = System(at.x, here, free, at.active, np.True_, compliance + lagrangian.eps)
            accuracy = xp.maximum(old.accuracy, 0.5 * enough / at.residual)
            # Until a step has gained, the guess at the active set may be hopeless.
            limit = xp.where(old.best.residual < first.residual, budget, budget // 2) - old.products
            end = self.krylov_steps(
                system, self.begun(system, at.slopes, at.misfit, accuracy, old.running), limit
            )
            new = self._iterate(penalty, self.moved(at.x, end.solution[0]), at.multipliers + end.solution[1])

            # The first step may well raise the residual, as it crosses bounds and curved constraints.
            to_beat = xp.where(old.idle > 0, old.best.residual, at.residual)
            idle = xp.where(is_first | (new.residual < 0.5 * to_beat), 0, old.idle + 1)
            running = (idle < _MOST_IDLE_STEPS) & (new.residual > enough) & xp.isfinite(new.residual)
            running &= (old.nfev + 3 < MOST_EVALUATIONS) & (end.steps < limit)
            accuracy = xp.clip((new.residual / at.residual) ** 2, _BEST_ACCURACY, _FIRST_ACCURACY)
            best = select(new.residual < old.best.residual, new, old.best)
            return Attempt(running, old.nfev + 1, old.products + end.steps, idle, accuracy, new, best)

        none, accuracy = np.int32(0), xp.full_like(enough, _FIRST_ACCURACY)
        end: Attempt = repeat(one_step, Attempt(wanted, np.int32(1), none, none, accuracy, first, first))
        # Newton's method is drawn to saddles too. At a minimum, the φ of its own multipliers is least.
        own = penalty._replace(multipliers=end.best.multipliers)
        before, after = (lagrangian.evaluate(own, each.x).value for each in (first, end.best))
        is_lower = after <= before + MARGIN * lagrangian.eps * abs(before)
        return end._replace(nfev=end.nfev + 2), is_lower & (end.best.residual < _USEFUL * first.residual)

    def projection(self, x: Vector, penalty: Penalty, rows: Array) -> System:
        """Return the system with D⁻² for H, in which these rows are active beside the equalities."""
        compliance = xp.full_like(penalty.gap, self.lagrangian.eps**0.75)
        return System(x, penalty, self.free(x), rows | self.lagrangian.limits.fixed, np.False_, compliance)

    def projected(
        self, point: Point, penalty: Penalty, rounding: Array, limit: Array, wanted: Array
    ) -> tuple[Vector, Array, Array]:
        """Move x onto the constraints that it violates, or that have a multiplier, by Gauss-Newton steps.

        Each takes at most `limit` products. Return x, whether it is then feasible to `rounding`, and the
        evaluations spent.
        """
        lagrangian, values, forces = self.lagrangian, values_at(point), penalty.multipliers
        limits = lagrangian.limits

        def misfit_of(values: Array) -> Array:
            sides = xp.where(forces > 0, limits.lower, limits.upper)
            return values - xp.where(forces != 0, sides, limits.project(values))

        def excess_of(values: Array) -> Array:
            return vec.max_abs(misfit_of(values) / (rounding + np.finfo(values.dtype).tiny))

        def one_step(old: Any) -> Any:
            running, steps, x, values = old
            misfit = misfit_of(values)
            system = self.projection(x, penalty, (misfit != 0) | (forces != 0))
            unit = vec.max_abs(xp.sqrt(penalty.weights) * misfit)  # so that its square cannot underflow
            start = self.begun(
                system, xp.full_like(x, 0), misfit * vec.reciprocal(unit), _PROJECTION_ACCURACY, running
            )
            moved = self.moved(x, unit * self.krylov_steps(system, start, limit).solution[0])
            new_values = lagrangian.problem.values(moved)
            is_better = excess_of(new_values) < excess_of(values)
            running = is_better & (excess_of(new_values) > 1) & (steps + 1 < MOST_PROJECTIONS)
            return running, steps + 1, *select(is_better, (moved, new_values), (x, values))

        _, steps, x, values = repeat(one_step, (wanted, np.int32(0), point.x, values))
        return x, wanted & (excess_of(values) <= 4 * MARGIN), steps

    def best_multipliers(
        self, penalty: Penalty, grad: Vector, limit: Array, wanted: Array
    ) -> tuple[Array, Vector]:
        """Return the λ that best cancel this ∇f at a feasible anchor, and the ∇L that they leave.

        Large weights can hide that slope from a check of φ, and they make z noisy.
        """
        problem, x, known = self.lagrangian.problem, penalty.anchor, penalty.multipliers
        system = self.projection(x, penalty, known != 0)
        start = self.begun(system, grad - problem.pull(x, known), 0 * known, _PROJECTION_ACCURACY, wanted)
        best = known + xp.finite_part(self.krylov_steps(system, start, limit).solution[1])
        best = xp.restrict(best, problem.limits.fixed | (best * known > 0))
        return best, xp.finite_part(grad - problem.pull(x, best))
