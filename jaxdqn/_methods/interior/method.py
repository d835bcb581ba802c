"""The steps of the method: a start, a move to an accepted trial, a fall in μ, and the Newton step."""

from typing import Any

import numpy as np

from ..._linalg import Array, Box, dense, saddle_point, select, select_lazily, vec, xp
from ..._problem.constrained_lengths import first_lengths, probed_lengths, row_curvatures
from ..._problem.constrained_model import Linearisation, violations
from ..._problem.lengths import MARGIN
from . import filter_search, learned_hessian
from .barrier import NEW, PROBING, RESTARTING, Barrier, InteriorState, inward
from .filter_search import Judgement

FIRST_WEIGHT = 0.01  # of the barrier, as a share of the level
_PUSH = 0.01  # of a length: how far inside the box a start lies
_CENTRED = 30  # times μ: the error at which μ falls
_MOST_KEPT, _LEAST_KEPT = 0.2, 0.01  # of μ, when it falls
_DUAL_RANGE = 1e10  # within which z is kept of μ/gap
_LONGEST_STEP, _UNIT_OF_STEP = 10, 0.3  # in units; and the share of a step to which a unit grows
_DAMPING_DECAY, _DAMPING_GROWTH, _LEAST_DAMPING = 0.1, 4, 1e-4
_LARGEST_FIRST_MULTIPLIER = 100  # in the scale of the level and the rows
_STABILISER = 0.01  # times the largest misfit: a compliance that bounds λ's step where rows conflict
# A constraint's scale is at least this share of its distance from its limit, and of what its curvature adds.
_ROW_FLOOR = 0.1

Pair = tuple[Linearisation, Linearisation]  # the models at the two ends of the last trial step


class InteriorPoint:
    """The method for one problem's bounds and limits."""

    def __init__(self, box: Box, limits: Box, eps: float) -> None:
        self.box, self.limits, self.eps, self.barrier = box, limits, eps, Barrier(box, limits, eps)

    def init(self, x: Array, learns: Any) -> InteriorState:
        """Return a state whose first trial is x, moved inside the box."""
        zero, none, rows = xp.full_like(x[0], 0), np.int32(0), xp.full_like(self.limits.lower, 0)
        whole = xp.full_like(vec.join(x, rows), 0)
        blank = InteriorState(
            *(rows, rows, vec.zero_rows(whole, 2), zero, zero + 1, xp.full_like(x, 0), rows + 1),
            *(vec.zero_rows(x, x.size), learns, none, whole, rows, whole, zero, none, zero, zero),
            *(vec.zero_rows(zero[None].repeat(filter_search.PAIRS), 2), zero, zero, none, zero),
        )
        return self.restarted(blank, x, x, zero + FIRST_WEIGHT, np.False_)._replace(age=np.int32(NEW))

    def restarted(
        self, state: InteriorState, x: Array, start: Array, share: Array, restores: Any
    ) -> InteriorState:
        """Return a state at x whose next trial is a new start, with μ at this share of the level."""
        lengths = xp.where(state.units > 0, state.units, xp.where(start == 0, 1, xp.minimum(abs(start), 1)))
        start = _pushed(self.box, start, lengths * xp.minimum(_PUSH, share), self.eps)
        return state._replace(
            multipliers=xp.full_like(state.slack, 0),
            weight=share,
            age=np.int32(RESTARTING),
            proposal=vec.join(start - x, xp.full_like(state.slack, 0)),
            stiffness=xp.where(restores, 1, xp.full_like(share, 0)),
        )

    def holds(self, state: InteriorState, x: Array) -> Array:
        """Return whether v lies inside the box, as it may not in a state from another problem."""
        return (self.barrier.moved(state, x) == vec.join(x, state.slack)).all()

    def propose(self, state: InteriorState, x: Array) -> Array:
        return self.barrier.moved(state, x, xp.finite_part(state.proposal))[: x.size]

    def probing(self, state: InteriorState, at: Linearisation) -> InteriorState:
        """Guess the lengths at x₀, and propose a probe over a small share of them."""
        units = first_lengths(at, self.box, self.limits, self.eps)
        probe = self.eps**0.5 * units * vec.pseudo_random(units, 0)
        probe = xp.where(self.box.touches(at.x + 2 * probe), -probe, probe)
        proposal = xp.restrict(vec.join(probe, xp.full_like(state.slack, 0)), ~self.barrier.fixed)
        return state._replace(units=units, proposal=proposal, age=np.int32(PROBING))

    def probed(self, state: InteriorState, at: Linearisation, probe: Linearisation) -> InteriorState:
        units, curvatures = probed_lengths(state.units, at, probe, self.box, self.limits, self.eps)
        hessian = xp.where(state.learns, dense.identity(units) * curvatures[None], state.hessian)
        return state._replace(units=units, hessian=hessian)

    def start(self, state: InteriorState, at: Linearisation, nearby: Pair, keeps_rows: Any) -> InteriorState:
        """Choose the scales, the slacks and the duals at a start."""
        share, units, scaled = state.weight, state.units, self._rescaled(state, at, nearby)
        row_scale = xp.where(keeps_rows, state.row_scale, scaled.row_scale)
        missed = row_scale * violations(at.values, self.limits)
        share = share * xp.where(state.is_restoring, xp.minimum(missed.max(), 1), 1)
        slack = _pushed(self.limits, at.values, xp.minimum(_PUSH, share) / row_scale, self.eps)
        misfit, level = row_scale * abs(at.values - slack), xp.where(state.is_restoring, 1, scaled.level)
        state = state._replace(
            slack=slack,
            weight=share * level,
            level=level,
            row_scale=row_scale,
            hessian=xp.where(
                state.learns, dense.identity(units) * (level / units / units)[None], state.hessian
            ),
            age=np.int32(0),
            damping=xp.where(state.learns, 0, xp.full_like(level, 1)),
            first_infeasibility=xp.where(state.is_restoring, missed, misfit).sum(),
            short_steps=np.int32(0),
            stiffness=state.stiffness * vec.reciprocal(missed.max()),
        )
        gaps = self.barrier.gaps(self.barrier.moved(state, at.x))
        duals = xp.restrict(state.weight / gaps, self.barrier.has_side)
        state = state._replace(duals=duals, multipliers=(duals[0] - duals[1])[at.x.size :])
        return _with_restoring_multipliers(filter_search.emptied(state), at)

    def _rescaled(self, state: InteriorState, at: Linearisation, nearby: Pair) -> InteriorState:
        """Measure the level and the rows' scale. One that would be 0 stays as it is.

        The gradient of a row such as x·y may vanish, though its curvature does not. That row keeps its scale,
        since one that followed the gradient would let its multiplier grow without limit.
        """
        units = xp.restrict(state.units, ~self.barrier.fixed[: at.x.size])
        changes = (abs(self.barrier.jacobian(at)) * units[None]).max(axis=1)
        changes = xp.maximum(changes, _ROW_FLOOR * abs(xp.finite_part(self.limits.distance(at.values))))
        bends = xp.restrict(_ROW_FLOOR * row_curvatures(*nearby, units, self.eps), state.age != PROBING)
        changes = xp.maximum(changes, xp.minimum(bends, 1 / state.row_scale))
        slopes = at.gradient_terms(state.multipliers) + units * abs(dense.diagonal(state.hessian))
        level = (units * slopes).max()
        return state._replace(
            row_scale=xp.where(xp.is_positive(changes), vec.reciprocal(changes), state.row_scale),
            level=xp.where(xp.is_positive(level), level, state.level),
        )

    def advanced(
        self, old: InteriorState, at: Linearisation, trial: Linearisation, judged: Judgement
    ) -> InteriorState:
        """Move the slacks, the duals and the multipliers along with an accepted trial."""
        barrier, moved, step = self.barrier, self.barrier.at_trial(old, at.x, trial), trial.x - at.x
        changes = barrier.dual_changes(old, barrier.gaps(barrier.moved(old, at.x)))
        duals, centred = (
            old.duals + barrier.reach(old, old.duals, changes) * changes,
            old.weight / barrier.gaps(moved),
        )
        # The first step is also the first estimate of λ.
        is_modest = vec.max_abs(old.dual_step / old.row_scale) < _LARGEST_FIRST_MULTIPLIER * old.level
        units = xp.maximum(old.units, _UNIT_OF_STEP * abs(step))
        has_grown = (units > old.units).any()
        damping = xp.where(has_grown & (old.length < 1), old.damping, _DAMPING_DECAY * old.damping)
        new = filter_search.after_acceptance(old, judged)._replace(
            slack=moved[step.size :],
            multipliers=old.multipliers + xp.where((old.age == 0) & is_modest, 1, old.length) * old.dual_step,
            duals=xp.restrict(xp.clip(duals, centred / _DUAL_RANGE, centred * _DUAL_RANGE), barrier.has_side),
            units=units,
            age=old.age + 1,
            damping=xp.where(
                old.trials > 2, xp.maximum(_DAMPING_GROWTH * old.damping, _LEAST_DAMPING), damping
            ),
        )
        new = select(has_grown, filter_search.emptied(new)._replace(short_steps=np.int32(0)), new)
        new = _with_restoring_multipliers(new, trial)

        def learned() -> Array:
            after, before = (
                each.lagrangian_gradient(new.multipliers, new.objective_weight) for each in (trial, at)
            )
            change = xp.restrict(after - before, ~barrier.fixed[: step.size])
            return learned_hessian.updated(old.hessian, step, change, old.age == 0)

        return new._replace(hessian=select_lazily(old.learns, learned, old.hessian))

    def dual_error(self, state: InteriorState, at: Linearisation) -> Array:
        """Return how far the first two conditions are from holding, beyond rounding, in the units of f."""
        multipliers = state.multipliers
        slopes = vec.join(at.lagrangian_gradient(multipliers, state.objective_weight), multipliers)
        terms = vec.join(
            at.gradient_terms(multipliers) + dense.matmul(abs(state.hessian), abs(at.x)), abs(multipliers)
        )
        errors = abs(slopes - state.duals[0] + state.duals[1]) - 4 * self.eps * terms
        return xp.restrict(errors * state.lengths, ~self.barrier.fixed).max()

    def is_centred(self, state: InteriorState, at: Linearisation) -> Array:
        """Return whether all four conditions hold well enough for μ to fall."""
        misfit = state.misfit(at.values) - 4 * self.eps * state.row_scale * at.value_terms()
        products = self.barrier.gaps(self.barrier.moved(state, at.x)) * state.duals
        error = xp.maximum(self.dual_error(state, at), state.objective_weight * state.level * misfit.max())
        return xp.maximum(error, products.max()) <= _CENTRED * state.weight

    def lowered(self, state: InteriorState, at: Linearisation, nearby: Pair) -> InteriorState:
        """Measure the scales again, and lower μ by the root of its share of the level."""
        state = select(state.is_restoring, state, self._rescaled(state, at, nearby))
        level = xp.maximum(state.level, state.weight / FIRST_WEIGHT)
        kept = xp.clip(xp.sqrt(state.weight / level), _LEAST_KEPT, _MOST_KEPT)
        return filter_search.emptied(state._replace(weight=kept * state.weight, level=level))

    def aimed(
        self, state: InteriorState, at: Linearisation, trial: Linearisation, corrects: Array
    ) -> InteriorState:
        """Solve for the Newton step, or for one that `corrects` the misfit of a refused trial.

        A slack's equation gives its step from that of λ, and so leaves a compliance in its row.
        """
        barrier, size, free, multipliers = self.barrier, at.x.size, ~self.barrier.fixed, state.multipliers
        gaps, jacobian = barrier.gaps(barrier.moved(state, at.x)), barrier.jacobian(at)
        misfit, missed = (
            at.values - state.slack,
            trial.values - barrier.moved(state, at.x, state.proposal)[size:],
        )
        misfit = xp.where(corrects, state.length * misfit + missed, misfit)
        metric = state.level / state.lengths / state.lengths
        curvatures = (state.duals / gaps).sum(axis=0) + (state.damping + self.eps**2) * metric
        grad = vec.join(at.lagrangian_gradient(multipliers, state.objective_weight), multipliers)
        grad = xp.restrict(grad + barrier.gradient(state, gaps), free)

        compliance = xp.restrict(1 / curvatures, free)[size:]
        force = xp.maximum(
            state.level, vec.max_abs(multipliers / state.row_scale) / _LARGEST_FIRST_MULTIPLIER
        )
        softness = xp.where(
            state.is_restoring, 1 / state.stiffness, _STABILISER * state.misfit(at.values).max() / force
        )
        softness = softness / state.row_scale / state.row_scale
        hessian = dense.free_block(
            state.hessian + dense.identity(at.x) * curvatures[None, :size], free[:size]
        )
        sides = -grad[:size], -state.objective_weight * misfit - compliance * grad[size:]
        found = saddle_point.solve(
            hessian, metric[:size], jacobian, compliance + softness, sides, state.shift, self.eps
        )

        # Each form of a slack's step is the accurate one for some rows.
        by_dual = -compliance * (grad[size:] + found.dual)
        by_primal = dense.matmul(jacobian, found.primal) + misfit + softness * found.dual
        step = vec.join(found.primal, xp.where(found.is_stiff | state.is_restoring, by_dual, by_primal))
        step = xp.restrict(step, free)
        longest = _LONGEST_STEP / vec.max_abs(step[:size] / state.units)
        length = xp.minimum(barrier.reach(state, gaps, inward(step[None])), longest)
        shift = xp.where(found.shift > 0, found.shift, state.shift)
        aimed = state._replace(
            step=step, dual_step=found.dual, length=length, trials=np.int32(0), shift=shift
        )
        return select(corrects, state, aimed)._replace(proposal=length * step)


def _with_restoring_multipliers(state: InteriorState, at: Linearisation) -> InteriorState:
    """In restoration, set λ so that the Lagrangian's gradient is that of the squared misfit."""
    forces = state.stiffness * state.row_scale * (state.row_scale * (state.slack - at.values))
    return state._replace(multipliers=xp.where(state.is_restoring, forces, state.multipliers))


def _pushed(box: Box, x: Array, length: Array, eps: float) -> Array:
    """Return the nearest point that lies this far inside the box, or by a share of a narrow box."""
    lower, upper = (xp.maximum(length, MARGIN**2 * eps * abs(xp.finite_part(side))) for side in box)
    most = xp.where(box.fixed, 0, _PUSH * box.width)
    return xp.clip(x, box.lower + xp.minimum(lower, most), box.upper - xp.minimum(upper, most))
