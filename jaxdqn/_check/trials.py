"""Test a measured Hessian against the objective, and take any better point that turns up.

The stages run in order, each only if it applies. They share one loop, so that the objective is compiled
once for them all.
"""

import functools

import numpy as np

from .._linalg import Array, Box, Vector, first_of, repeat, select, select_lazily, vec, xp
from .._problem.evaluator import Point
from .._problem.lengths import magnitude
from . import criteria, stages
from .dense_hessian import DenseHessian
from .krylov_hessian import Hessian
from .stages import DESCEND, DONE, EXPLORE, NEWTON, ORIGIN, PROBE, RETREAT, Model, Reading, Trials

_MOST_TRIALS = 30  # in one stage, or on each side while exploring
_TOWARDS_ORIGIN = 0.9  # a Newton step that leaves less of x than this may be heading for 0
_AWAY_FROM_ZERO = 0.01  # of a variable's size


def run_trials(model: Model, wanted: Array) -> Trials:
    def next_trial(old: Trials) -> Trials:
        return _tell(old, model, model.evaluator.evaluate(_ask(old, model)))

    trials: Trials = repeat(next_trial, _begin(model, wanted))
    return trials


def _newton(model: Model, point: Point) -> tuple[Vector, Array, Array]:
    """Return the step, its decrement and its remaining length."""
    hessian, face = model.hessian, model.face
    if face is None or not isinstance(hessian, DenseHessian):
        step = hessian.newton_step(point.grad)
    else:
        left, whole = vec.max_abs_each(
            *(xp.where(face.free, 0, each.x) for each in (point, model.request.point))
        )
        step = (
            hessian.newton_step(xp.restrict(point.grad, face.free))
            + left * vec.reciprocal(whole) * model.following
        )
        step = xp.where(face.free, step, -point.x)
    remaining = criteria.remaining_length(step, point.x, hessian.scale, model.eps)
    return step, 0.5 * abs(vec.dot(step, point.grad)), remaining


def _begin(model: Model, wanted: Array) -> Trials:
    point, scale = model.request.point, model.hessian.scale
    centred, sizes = vec.totals((magnitude(point.x, model.size) / scale) ** 2, (model.size / scale) ** 2)
    newton, decrement, remaining = _newton(model, point)
    zero, none, no = xp.full_like(decrement, 0), np.int32(0), xp.full_like(wanted, 0)
    trials = Trials(
        running=wanted,
        stage=none - 1,
        length=zero,
        tried=none,
        last=zero,
        nfev=none,
        point=point,
        scaled_norm=vec.norm(point.x / scale),
        magnitude=xp.sqrt(centred),
        most_bias=stages.most_bias(centred, sizes, model.request),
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
    return _going_on(trials, model, wanted)


def _going_on(trials: Trials, model: Model, ended: Array) -> Trials:
    """Begin the next stage if this one has ended. Stop after the last, or when the budget is spent."""
    trials = select_lazily(ended, lambda: _next_stage(trials, model), trials)
    affordable = trials.nfev < model.request.budget - model.spent
    return trials._replace(running=trials.running & (trials.stage != DONE) & affordable)


def _next_stage(trials: Trials, model: Model) -> Trials:
    """Find the next stage that applies, and the length of its first trial."""
    eps = model.eps
    request, hessian, point = model.request, model.hessian, trials.point
    here, landing, grad, soft_reach, probe_reach = vec.max_abs_each(
        point.x / hessian.scale,
        (point.x + trials.newton) / hessian.scale,
        model.whiten(point.grad),
        hessian.softest / model.size,
        hessian.probe / model.size,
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
    if model.face is not None:
        applies[RETREAT] = vec.max_abs(model.face.retreat) > 0
    stage = first_of([((trials.stage < each) & due, each) for each, due in applies.items()], np.int32(DONE))

    lengths = [
        (stage == PROBE, criteria.first_probe_length(grad, trials.scaled_norm, probe_reach, eps)),
        (stage == DESCEND, xp.maximum((2 * abs(point.value)) ** 0.5, 1 / soft_reach)),
        (stage == EXPLORE, stages.FIRST_EXPLORED / soft_reach),
    ]
    return trials._replace(
        stage=stage,
        length=first_of(lengths, xp.full_like(grad, 1)),
        tried=xp.full_like(trials.tried, 0),
        last=xp.full_like(trials.last, 0),
    )


def _ask(trials: Trials, model: Model) -> Vector:
    """Return the point that the present stage wants evaluated."""
    stage, x, hessian = trials.stage, trials.point.x, model.hessian
    direction = xp.where(
        stage == PROBE, hessian.probe, xp.where(stage > PROBE, hessian.softest, trials.newton)
    )
    uphill = (stage == DESCEND) & (vec.dot(hessian.softest, trials.point.grad) > 0)
    step = xp.where(uphill, -trials.length, trials.length) * xp.restrict(direction, model.evaluator.mask)
    if model.face is not None:
        step = _turned_inward(step, model.face.offsets.steps_from(x), stage, hessian)
        step = xp.where(stage == RETREAT, model.face.retreat, step)
    # A parameter on a plateau, such as a rate that is far too high, leaves it at a fraction of its size.
    share = -step / x
    inward = (stage == EXPLORE) & (share > 0) & (abs(x) >= _AWAY_FROM_ZERO * model.size)
    return xp.where(stage == ORIGIN, 0, xp.where(inward, x / (1 + share), x + step))


def _turned_inward(step: Vector, steps: Box, stage: Array, hessian: Hessian) -> Vector:
    """Reverse a probe, or a step along negative curvature, if it then fits the box better."""
    outside = [abs(each - steps.project(each)) for each in (step, -step)]
    blocked = [xp.where(each >= abs(step), each / hessian.scale, 0) ** 2 for each in outside]
    out_ahead, out_behind, lost_ahead, lost_behind = vec.totals(*outside, *blocked)
    turns = xp.where(stage == PROBE, (out_ahead > 0) & (out_behind == 0), lost_behind < lost_ahead)
    # A probe that fits neither way turns only the entries that would leave.
    entry_turns = (stage == PROBE) & (outside[0] > 0)
    return xp.where((turns & ((stage == PROBE) | (stage == DESCEND))) | entry_turns, -step, step)


def _response(trials: Trials, model: Model, step: Vector) -> Vector:
    """Return the change in the gradient that H predicts for a probe, per unit of its length."""
    hessian = model.hessian
    if isinstance(hessian, DenseHessian):
        return vec.project(hessian.matrix, step) / trials.length
    if model.face is None:
        return hessian.response
    along = vec.dot(step / hessian.scale, hessian.probe / hessian.scale)
    return xp.sign(along) * xp.sign(trials.length) * hessian.response


def _read(
    trials: Trials, model: Model, trial: Point, newton: Vector, remaining: Array, decrement: Array
) -> Reading:
    point, hessian = trials.point, model.hessian
    step = trial.x - point.x
    expected = model.whiten(_response(trials, model, step))
    reach, share, error, response = vec.max_abs_each(
        step / model.size,
        step / xp.maximum(model.size, abs(point.x)),
        model.whiten(trial.grad - point.grad) / trials.length - expected,
        expected,
    )
    last, following = trials.newton / hessian.scale, newton / hessian.scale
    before, after, overlap, *squares = vec.totals(
        point.grad * step, trial.grad * step, last * following, last * last, following * following
    )
    heading = overlap / (squares[0] ** 0.5 * squares[1] ** 0.5)
    misfit = error / response
    if (face := model.face) is not None:  # a probe that the box cuts short says nothing of that direction
        too_long = face.free & (abs(trials.length * hessian.probe) > face.offsets.upper - face.offsets.lower)
        misfit = xp.where(vec.any_true(too_long), np.inf, misfit)
    rise = trial.value - point.value
    return Reading(trial, rise, before, after, reach, share, remaining, decrement, heading, misfit)


def _tell(trials: Trials, model: Model, trial: Point) -> Trials:
    """Let the present stage judge an evaluated trial, and move there if it is taken."""
    newton, decrement, remaining = _newton(model, trial)
    reading = _read(trials, model, trial, newton, remaining, decrement)
    outcome = trials, np.False_, np.False_
    for stage, judge in enumerate(stages.JUDGES[: RETREAT if model.face is None else DONE]):
        judged = functools.partial(judge, trials, model, reading)
        outcome = select_lazily(trials.stage == stage, judged, outcome)
    judged_trials, take, ended = outcome
    # A Krylov step is now spent, and only a new solve finds the next.
    if not isinstance(model.hessian, DenseHessian):
        newton, remaining = xp.full_like(newton, 0), xp.full_like(remaining, 0)
        decrement = xp.where(trial.grad_max == 0, 0, trials.decrement)
    trials = judged_trials._replace(tried=trials.tried + 1, nfev=trials.nfev + 1)
    taken = trials._replace(
        point=trial,
        scaled_norm=vec.norm(trial.x / model.hessian.scale),
        newton=newton,
        decrement=decrement,
        remaining=remaining,
        moved=xp.full_like(trials.moved, 1),
    )
    ended = ended | (trials.tried >= xp.where(trials.stage == EXPLORE, 2, 1) * _MOST_TRIALS)
    return _going_on(select(take, taken, trials), model, ended)
