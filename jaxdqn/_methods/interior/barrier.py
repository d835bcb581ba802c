"""The method's state, and the barrier that keeps v = (x, s) inside its box."""

from typing import NamedTuple

import numpy as np

from ..._linalg import Array, Box, first_of, vec, xp
from ..._linalg.box import inset_at
from ..._problem.constrained_model import Linearisation
from ..._problem.lengths import MARGIN

# Before the first iteration, the next trial is x₀, a probe beside it for the lengths, or a later start.
NEW, PROBING, RESTARTING = -3, -2, -1
_LEAST_FRACTION = 0.99  # of the way to a side that a step may go
# Times μ/u, a pull towards a lone side. It holds a flat variable at 2u from there, too near for u to grow.
_DRIFT = 0.5
_LEAST_SHRINKING = 0.25  # of a gap, for its side to count as active


class InteriorState(NamedTuple):
    slack: Array
    multipliers: Array
    duals: Array  # z₋ and z₊, as two rows
    weight: Array  # μ. Before a start, its share of the level
    level: Array
    units: Array  # u. They are 0 until x₀ has been evaluated
    row_scale: Array  # the reciprocal of each constraint's change over the units
    hessian: Array  # of the Lagrangian
    learns: Array  # that Hessian, and does not measure it
    age: Array  # iterations since the start. Before that, what the next trial is for
    step: Array  # of v
    dual_step: Array  # of λ
    proposal: Array  # the step to the next trial
    length: Array  # the share of the step that is on trial
    trials: Array  # that this iteration has refused
    damping: Array  # added to the Hessian, in multiples of level/u²
    shift: Array  # the last further multiple that made it definite
    filter: Array  # θ and φ, as two rows
    ceiling: Array  # on θ
    first_infeasibility: Array
    short_steps: Array  # in a row
    stiffness: Array  # restoration minimises ½·this·Σ(scaled misfit)². It is 0 at other times

    @property
    def is_restoring(self) -> Array:
        return self.stiffness > 0

    @property
    def objective_weight(self) -> Array:
        return xp.where(self.is_restoring, 0, xp.full_like(self.level, 1))

    @property
    def lengths(self) -> Array:
        """The length of each entry of v."""
        return vec.join(self.units, 1 / self.row_scale)

    def misfit(self, values: Array) -> Array:
        """Return each |c − s|, in the rows' scale. Their sum is the *infeasibility* θ."""
        return self.row_scale * abs(values - self.slack)


class Barrier:
    """The box of v. Arrays over its sides have a row for the lower ones, and one for the upper ones.

    Attributes:
        fixed: the entries that have no room for a barrier.
    """

    def __init__(self, box: Box, limits: Box, eps: float) -> None:
        whole, self.eps = Box(*map(vec.join, box, limits)), eps
        self._sides = xp.namespace(whole.lower).stack(whole)
        self.fixed = whole.upper - whole.lower <= 2 * MARGIN * inset_at(xp.finite_part(whole.lower), eps)
        self.has_side = xp.isfinite(self._sides) & ~self.fixed[None]
        self._is_lone = self.has_side & ~xp.namespace(whole.lower).stack([self.has_side[1], self.has_side[0]])
        self._centre = 0.5 * whole.lower + 0.5 * whole.upper
        self._inside = whole.inset(~self.fixed, eps)  # so that rounding cannot put v on a side

    def moved(self, state: InteriorState, x: Array, step: Array = 0) -> Array:
        """Return v + step."""
        return self._inside.project(vec.join(x, state.slack) + step)

    def at_trial(self, state: InteriorState, x: Array, trial: Linearisation) -> Array:
        """Return v at a trial. A slack follows its constraint away from a side, which lowers both merits."""
        slack, centre = self.moved(state, x, state.proposal)[x.size :], self._centre[x.size :]
        slack = xp.clip(trial.values, xp.fmin(slack, centre), xp.fmax(slack, centre))
        return vec.join(trial.x, xp.where(self.fixed[x.size :], state.slack, slack))

    def gaps(self, v: Array) -> Array:
        """Return the distances from the sides, or 1 where there is no barrier."""
        return xp.where(self.has_side, inward(v[None] - self._sides), 1)

    def jacobian(self, at: Linearisation) -> Array:
        return xp.restrict(at.jacobian, ~self.fixed[None, : at.x.size])

    def value(self, state: InteriorState, gaps: Array) -> Array:
        shares = gaps / state.lengths[None]
        logs = xp.restrict(xp.namespace(gaps).log(shares), self.has_side)
        return state.weight * (xp.restrict(_DRIFT * shares, self._is_lone) - logs).sum()

    def gradient(self, state: InteriorState, gaps: Array) -> Array:
        pulls = xp.restrict(_DRIFT / state.lengths[None], self._is_lone) - xp.restrict(
            1 / gaps, self.has_side
        )
        return state.weight * (pulls[0] - pulls[1])

    def dual_changes(self, state: InteriorState, gaps: Array) -> Array:
        """Return the Newton step of the duals."""
        changes = (state.weight - state.duals * inward(state.step[None])) / gaps - state.duals
        return xp.restrict(changes, self.has_side)

    def reach(self, state: InteriorState, room: Array, changes: Array) -> Array:
        """Return the largest share of these changes, up to 1, that leaves a fraction of each room."""
        fraction = xp.clip(1 - state.weight / state.level, _LEAST_FRACTION, 1 - self.eps**0.5)
        return 1 / xp.maximum(xp.restrict(-changes / room, self.has_side).max() / fraction, 1)

    def active_sides(self, state: InteriorState, x: Array) -> Array:
        """Guess which side each entry of v ends on: −1, +1, or 0 for neither.

        After a fall in μ, the step shrinks the gap of an active side, and the dual of any other (Tapia 1980).
        """
        gaps = self.gaps(self.moved(state, x))
        shrinking = -inward(state.step[None]) / gaps
        lead = shrinking + self.dual_changes(state, gaps) / state.duals
        lower, upper = xp.restrict(lead, self.has_side & (shrinking > _LEAST_SHRINKING))
        rules = [(self.fixed | ((lower > 0) & (lower >= upper)), -1), (upper > 0, 1)]
        return first_of(rules, xp.full_like(lower, 0))


def inward(rows: Array) -> Array:
    """Turn changes of v into those of its gaps."""
    return rows * np.array([[1], [-1]], rows.dtype)
