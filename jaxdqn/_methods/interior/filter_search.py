"""Judge a trial by its infeasibility θ and by φ, which is f plus the barrier.

A trial is accepted if it lowers either, and is not worse in both than a pair that the *filter* has kept. Near
feasibility it must lower φ as Armijo's rule asks, and so it must in restoration. A first trial that raises θ
gets one second-order correction.
"""

from typing import NamedTuple

import numpy as np

from ..._linalg import Array, dense, vec, xp
from ..._problem.constrained_model import Linearisation
from .barrier import Barrier, InteriorState

PAIRS = 12  # in the filter
_MARGIN, _ARMIJO = 1e-5, 1e-8  # the least gains, as shares of θ and of the slope
_NEAR, _FARTHEST = 1e-4, 1e4  # times the first θ
_SLOPE_POWER, _INFEASIBILITY_POWER = 2.3, 1.1
_MOST_TRIALS, _HALVINGS = 16, 3  # later trials are a quarter as long as the one before
_SHORT_STEP, _MOST_SHORT_STEPS, _HOPELESS_STEP = 0.01, 10, 1e-5  # as shares of the Newton step


class Judgement(NamedTuple):
    accepts: Array
    corrects: Array  # the next trial is a second-order correction
    fails: Array  # the iterations can get no further
    before: tuple[Array, Array]  # θ and φ
    after: tuple[Array, Array]


def _merits(barrier: Barrier, state: InteriorState, at: Linearisation, v: Array) -> tuple[Array, Array]:
    misfit = state.row_scale * abs(at.values - v[at.x.size :])
    value = xp.where(state.is_restoring, 0.5 * state.stiffness * vec.dot(misfit, misfit), at.value)
    return misfit.sum(), value + barrier.value(state, barrier.gaps(v))


def judge(barrier: Barrier, state: InteriorState, at: Linearisation, trial: Linearisation) -> Judgement:
    v, eps, restores = barrier.moved(state, at.x), barrier.eps, state.is_restoring
    theta, phi = before = _merits(barrier, state, at, v)
    new_theta, new_phi = after = _merits(barrier, state, trial, barrier.at_trial(state, at.x, trial))
    grad = xp.where(restores, -dense.matmul(state.multipliers, barrier.jacobian(at)), at.grad)
    grad = vec.join(grad, xp.restrict(state.multipliers, restores)) + barrier.gradient(state, barrier.gaps(v))
    slope, terms = vec.dot(xp.restrict(grad, ~barrier.fixed), state.step), at.value_terms()
    phi_noise = 10 * eps * (abs(phi) + vec.dot(abs(state.multipliers), terms) + eps * state.level)
    theta_noise = 2 * eps * vec.dot(state.row_scale, terms)

    excess = xp.maximum(theta - theta_noise, 0)
    is_near = excess <= _NEAR * xp.maximum(state.first_infeasibility, 1)
    gain = state.length * xp.maximum(-slope / state.level, 0) ** _SLOPE_POWER
    by_armijo = new_phi <= phi + _ARMIJO * state.length * slope + phi_noise
    by_either = new_theta <= (1 - _MARGIN) * theta + theta_noise
    by_either |= new_phi <= phi - _ARMIJO * state.level * theta
    passes = ((new_theta < state.filter[0] + theta_noise) | (new_phi < state.filter[1] + phi_noise)).all()
    passes &= new_theta <= state.ceiling + theta_noise
    passes &= xp.where(is_near & (gain > excess**_INFEASIBILITY_POWER), by_armijo, by_either)
    is_finite = trial.is_finite(~barrier.fixed[: at.x.size]) & xp.isfinite(new_phi)
    accepts = is_finite & xp.where(restores, by_armijo, passes)

    corrects = ~accepts & (state.trials == 0) & is_finite & (new_theta >= theta) & ~restores
    is_lost = (abs(state.proposal) <= 4 * eps * (abs(v) + eps * state.lengths)).all() | ~xp.isfinite(slope)
    is_hopeless = ~is_near & ~restores & (state.trials >= _HALVINGS) & (state.length < _HOPELESS_STEP)
    gives_up = is_hopeless | (state.trials >= _MOST_TRIALS)
    fails = is_lost | xp.where(accepts, state.short_steps >= _MOST_SHORT_STEPS, gives_up)
    return Judgement(accepts, corrects, fails, before, after)


def shortened(state: InteriorState, corrects: Array) -> InteriorState:
    """Return the state after a refusal. A correction keeps its length, and gets its proposal from a solve."""
    length = xp.where(state.trials < _HALVINGS, 0.5 * state.length, 0.25 * state.length)
    length = xp.where(corrects, state.length, length)
    return state._replace(length=length, proposal=length * state.step, trials=state.trials + 1)


def after_acceptance(state: InteriorState, judged: Judgement) -> InteriorState:
    """Keep the old point's pair unless φ fell. A full filter turns its largest θ into the ceiling."""
    (theta, phi), (new_theta, new_phi) = judged.before, judged.after
    thetas = xp.where((state.filter[0] >= theta) & (state.filter[1] >= phi), np.inf, state.filter[0])
    is_kept = (new_phi >= phi) & ~state.is_restoring
    is_replaced = is_kept & (vec.indices(thetas) == thetas.argmax())
    has_gained = (new_theta < 0.9 * theta) | (state.length > _SHORT_STEP)
    return state._replace(
        filter=xp.where(is_replaced[None], vec.join(theta[None], phi[None])[:, None], state.filter),
        ceiling=xp.where(is_kept, xp.minimum(state.ceiling, thetas.max()), state.ceiling),
        short_steps=xp.where(has_gained, 0, state.short_steps + 1),
    )


def emptied(state: InteriorState) -> InteriorState:
    """Begin a new filter, as any change in θ's or φ's definition must."""
    ceiling = _FARTHEST * xp.maximum(state.first_infeasibility, 1)
    return state._replace(filter=xp.full_like(state.filter, np.inf), ceiling=ceiling)
