"""Test a measured Hessian against the objective, and take any better point that turns up.

The stages run in order, each only if it applies. They share one loop, so that the objective is compiled
once for them all.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vector as vec
from ..._arrays.box import Box
from ..._arrays.control import first_of, select
from ..._arrays.vector import Vector
from ..._base.protocol import Point
from ..._curvature.hessian.dense import DenseHessian
from ..._curvature.hessian.oracle import MARGIN, Oracle, magnitude, restrict
from .stages import (
    DESCEND,
    DONE,
    EXPLORE,
    FIRST_EXPLORED,
    JUDGES,
    NEWTON,
    ORIGIN,
    PROBE,
    RETREAT,
    Hessian,
    Reading,
    Setting,
    Trials,
    most_bias,
)

_MOST_TRIALS = 30  # in one stage, or on each side while exploring
_PROBE_LENGTH = 8  # Newton steps. Towards an asymptote or a flat minimum, H changes within so many
_SHORT_PROBE = 0.05  # of a variable's size
_TOWARDS_ORIGIN = 0.9  # a Newton step that leaves less of x than this may be heading for 0
_AWAY_FROM_ZERO = 0.01  # of a variable's size


def run_trials(oracle: Oracle, setting: Setting, wanted: Array) -> Trials:
    def next_trial(old: Trials) -> Trials:
        return _tell(old, setting, oracle.evaluate(_ask(old, setting, oracle.mask)), oracle.eps)

    return oracle.repeat(next_trial, _begin(setting, wanted, oracle.eps))


def _newton(setting: Setting, point: Point, eps: float) -> tuple[Vector, Array, Array]:
    """Return the step, its decrement and its remaining length."""
    hessian, face = setting.hessian, setting.face
    if face is None or not isinstance(hessian, DenseHessian):
        step = hessian.newton_step(point.grad)
    else:
        left, whole = vec.max_abs_each(
            *(vec.where(face.free, 0, each.x) for each in (point, setting.request.point))
        )
        step = (
            hessian.newton_step(restrict(point.grad, face.free))
            + left * vec.reciprocal(whole) * face.following
        )
        step = vec.where(face.free, step, -point.x)
    beyond_rounding = vec.maximum(abs(step) - 0.5 * eps * abs(point.x), 0)
    return step, 0.5 * abs(vec.dot(step, point.grad)), vec.max_abs(beyond_rounding / hessian.scale)


@functools.partial(jax.jit, static_argnames="eps")
def _begin(setting: Setting, wanted: Array, eps: float) -> Trials:
    point, scale = setting.request.point, setting.hessian.scale
    centred, sizes = vec.totals((magnitude(point.x, setting.size) / scale) ** 2, (setting.size / scale) ** 2)
    newton, decrement, remaining = _newton(setting, point, eps)
    zero, none, no = jnp.zeros_like(decrement), jnp.int32(0), jnp.zeros_like(wanted)
    trials = Trials(
        running=wanted,
        stage=none - 1,
        length=zero,
        tried=none,
        last=zero,
        nfev=none,
        point=point,
        extent=vec.norm(point.x / scale),
        magnitude=jnp.sqrt(centred),
        most_bias=most_bias(centred, sizes, setting.request),
        newton=newton,
        decrement=decrement,
        remaining=remaining,
        noise=zero,
        slope_gain=zero,
        moved=no,
        gained=no,
        jumped=no,
        verified=no,
        rough=no,
        at_pole=no,
    )
    return _next_stage(trials, setting, wanted, eps)


def _next_stage(trials: Trials, setting: Setting, ended: Array, eps: float) -> Trials:
    """If the stage has ended, begin the next that applies."""
    request, hessian, point = setting.request, setting.hessian, trials.point
    here, landing, grad, soft_reach, probe_reach = vec.max_abs_each(
        point.x / hessian.scale,
        (point.x + trials.newton) / hessian.scale,
        setting.whiten(point.grad),
        hessian.softest / setting.size,
        hessian.probe / setting.size,
    )
    close = trials.decrement <= trials.tolerance(eps)
    flat = request.may_end_flat(vec.size(point.x)) & trials.is_stationary(hessian, eps)
    applies = {
        ORIGIN: landing < _TOWARDS_ORIGIN * here,
        NEWTON: (trials.remaining > 0) & (request.polishes | ~close),
        PROBE: hessian.definite & close,
        DESCEND: hessian.indefinite,
        EXPLORE: flat & ~trials.verified & ~trials.jumped & (soft_reach > 0),
    }
    if setting.face is not None:
        applies[RETREAT] = vec.max_abs(setting.face.retreat) > 0
    stage = first_of([((trials.stage < each) & due, each) for each, due in applies.items()], jnp.int32(DONE))

    # Beside a large offset, the usual margin over the rounding of x would reach to where H has changed.
    rounding = jnp.clip(_SHORT_PROBE / probe_reach, eps * trials.extent, MARGIN * eps * trials.extent)
    uncertain = jnp.maximum(_PROBE_LENGTH * grad, rounding)
    lengths = [
        (stage == PROBE, jnp.where(uncertain > 0, uncertain, eps / probe_reach)),
        (stage == DESCEND, jnp.maximum((2 * abs(point.value)) ** 0.5, 1 / soft_reach)),
        (stage == EXPLORE, FIRST_EXPLORED / soft_reach),
    ]
    begun = trials._replace(
        stage=stage,
        length=first_of(lengths, jnp.ones_like(grad)),
        tried=jnp.zeros_like(trials.tried),
        last=jnp.zeros_like(trials.last),
    )
    trials = select(ended, begun, trials)
    affordable = trials.nfev < request.budget - setting.spent
    return trials._replace(running=trials.running & (trials.stage != DONE) & affordable)


@jax.jit
def _ask(trials: Trials, setting: Setting, mask: Vector | None) -> Vector:
    stage, x, hessian = trials.stage, trials.point.x, setting.hessian
    direction = vec.where(
        stage == PROBE, hessian.probe, vec.where(stage > PROBE, hessian.softest, trials.newton)
    )
    uphill = (stage == DESCEND) & (vec.dot(hessian.softest, trials.point.grad) > 0)
    step = jnp.where(uphill, -trials.length, trials.length) * restrict(direction, mask)
    if setting.face is not None:
        step = _turned_inward(step, setting.face.box.steps_from(x), stage, hessian)
        step = vec.where(stage == RETREAT, setting.face.retreat, step)
    # A parameter on a plateau, such as a rate that is far too high, leaves it at a fraction of its size.
    share = -step / x
    inward = (stage == EXPLORE) & (share > 0) & (abs(x) >= _AWAY_FROM_ZERO * setting.size)
    return vec.where(stage == ORIGIN, 0, vec.where(inward, x / (1 + share), x + step))


def _turned_inward(step: Vector, steps: Box, stage: Array, hessian: Hessian) -> Vector:
    """A probe or a direction of negative curvature serves either way, so take the one that fits better."""
    outside = [abs(each - steps.project(each)) for each in (step, -step)]
    blocked = [vec.where(each >= abs(step), each / hessian.scale, 0) ** 2 for each in outside]
    out_ahead, out_behind, lost_ahead, lost_behind = vec.totals(*outside, *blocked)
    turns = jnp.where(stage == PROBE, (out_ahead > 0) & (out_behind == 0), lost_behind < lost_ahead)
    # A probe that fits neither way turns only the entries that would leave.
    entry_turns = (stage == PROBE) & (outside[0] > 0)
    return vec.where((turns & ((stage == PROBE) | (stage == DESCEND))) | entry_turns, -step, step)


def _response(trials: Trials, setting: Setting, step: Vector) -> Vector:
    """Return the change in the gradient that H predicts for a probe, per unit of its length."""
    hessian = setting.hessian
    if isinstance(hessian, DenseHessian):
        return vec.project(hessian.matrix, step) / trials.length
    if setting.face is None:
        return hessian.response
    along = vec.dot(step / hessian.scale, hessian.probe / hessian.scale)
    return jnp.sign(along) * jnp.sign(trials.length) * hessian.response


def _read(
    trials: Trials, setting: Setting, trial: Point, newton: Vector, remaining: Array, decrement: Array
) -> Reading:
    point, hessian = trials.point, setting.hessian
    step = trial.x - point.x
    expected = setting.whiten(_response(trials, setting, step))
    reach, share, error, response = vec.max_abs_each(
        step / setting.size,
        step / vec.maximum(setting.size, abs(point.x)),
        setting.whiten(trial.grad - point.grad) / trials.length - expected,
        expected,
    )
    last, following = trials.newton / hessian.scale, newton / hessian.scale
    before, after, overlap, *squares = vec.totals(
        point.grad * step, trial.grad * step, last * following, last * last, following * following
    )
    heading = overlap / (squares[0] ** 0.5 * squares[1] ** 0.5)
    misfit = error / response
    if (face := setting.face) is not None:  # a probe that the box cuts short says nothing of that direction
        too_long = face.free & (abs(trials.length * hessian.probe) > face.box.upper - face.box.lower)
        misfit = jnp.where(vec.any_true(too_long), jnp.inf, misfit)
    return Reading(
        trial.bare,
        trial.value - point.value,
        before,
        after,
        reach,
        share,
        remaining,
        decrement,
        heading,
        misfit,
    )


@functools.partial(jax.jit, static_argnames="eps")
def _tell(trials: Trials, setting: Setting, trial: Point, eps: float) -> Trials:
    newton, decrement, remaining = _newton(setting, trial, eps)
    reading = _read(trials, setting, trial, newton, remaining, decrement)
    judges = JUDGES[:RETREAT] if setting.face is None else JUDGES
    judged, *others = (judge(trials, setting, reading, eps) for judge in judges)
    for stage, other in enumerate(others, 1):
        judged = select(trials.stage == stage, other, judged)

    # A Krylov step is now spent, and only a new solve finds the next.
    if not isinstance(setting.hessian, DenseHessian):
        newton, remaining = vec.full_like(newton, 0), jnp.zeros_like(remaining)
        decrement = jnp.where(trial.grad_max == 0, 0, trials.decrement)
    trials = judged.trials._replace(tried=trials.tried + 1, nfev=trials.nfev + 1)
    taken = trials._replace(
        point=trial,
        extent=vec.norm(trial.x / setting.hessian.scale),
        newton=newton,
        decrement=decrement,
        remaining=remaining,
        moved=jnp.ones_like(trials.moved),
    )
    ended = judged.ended | (trials.tried >= jnp.where(trials.stage == EXPLORE, 2, 1) * _MOST_TRIALS)
    return _next_stage(select(judged.take, taken, trials), setting, ended, eps)
