"""The stages of a check's trials, and how each judges a trial from scalars alone."""

from typing import Any, NamedTuple

from .._linalg import Array, Vector, first_of, vec, xp
from .._problem import singular
from .._problem.evaluator import Evaluator, Point
from .._problem.lengths import MARGIN, relative_noise
from . import criteria
from .criteria import CONTRACTION, GROWTH, MOST_MISFIT, NEAR
from .dense_hessian import DenseHessian
from .face import Face
from .krylov_hessian import Hessian
from .request import CheckRequest

(
    ORIGIN,  # try x = 0, which no sequence of relative steps reaches
    NEWTON,  # backtrack along the Newton step, and repeat it while that converges
    PROBE,  # see whether H predicts the gradient well beyond that step, as it does at a strict minimum
    DESCEND,  # backtrack along negative curvature
    EXPLORE,  # look both ways along the flattest direction, for an inflection or the edge of a plateau
    RETREAT,  # step back from a singular bound, to see whether f has a lower limit there
    DONE,
) = range(7)

FIRST_EXPLORED = 2.0**-10  # of a variable's size
_LAST_EXPLORED = 23  # the trial that goes 2¹² times that size
_FARTHEST_EXPLORED = 0.99  # of |x|, since a variable that has run onto a plateau is far beyond its size
_LAST_PROBE = 12
_WILD_MISFIT = 100  # after three probes, this is no noise that a longer one would overcome
_SAME_HEADING = 0.8  # the cosine between Newton steps that follow one valley
_ROUGH = 8  # times the slopes, for a change in f that no smooth function would make
# A rejected step shrinks by the usual factor, or by more if f rose steeply or was not finite.
_SHRINK, _STEEP_SHRINK, _STEEPEST_SHRINK, _OUT_OF_DOMAIN_SHRINK = 0.25, 0.05, 0.03, 0.01
_STEEP_RISE = 1e4  # times the promised fall
_SUFFICIENT_FALL = 0.1  # of the promised one
_BLIND_EXPLORATION_GROWTH, _BLIND_PROBE_GROWTH = 64, 256  # after a trial that left the gradient unchanged
_MOST_NOISE = 2e-3  # as a share of |f|, at a flat end
_MOST_ASYMMETRY = 0.2  # of DHD, at a flat end where the gradient is not plainly 0
_MOST_BIAS = 1e-5  # in f, as a share of ‖x/D‖²: a gradient may put the minimum about 0.3% of x from f's own


class Model(NamedTuple):
    """The measured quadratic model of f that the trials test, and all else that stays fixed during them."""

    evaluator: Evaluator
    request: CheckRequest
    hessian: Hessian
    size: Vector  # of each variable
    spent: Any  # evaluations, on measuring H
    face: Face | None = None  # with bounds. H is then that of the free variables
    following: Vector = None  # what the landing of the others adds to their step, for a dense H

    @property
    def eps(self) -> float:
        return self.evaluator.eps

    @property
    def is_exact(self) -> bool:
        """Whether H is JAX's own, and not from differences."""
        return self.evaluator.linearize is not None

    def whiten(self, grad: Vector) -> Vector:
        return self.hessian.whiten(grad if self.face is None else xp.restrict(grad, self.face.free))


class Trials(NamedTuple):
    running: Array
    stage: Array
    length: Array  # of the next step, along the stage's direction
    tried: Array  # trials in this stage
    last: Array  # the stage's note of its last trial
    nfev: Array
    point: Point
    scaled_norm: Array  # ‖x/D‖: rounding x changes f by about (ε times this)²
    magnitude: Array  # the same at first, less the offsets in x. The terms of f may be as large as its square
    most_bias: Array
    newton: Vector  # the Newton step from `point`
    decrement: Array  # the fall in f that it promises
    remaining: Array  # its length beyond the rounding of x, in the scale D
    noise: Array  # in f, as rejected Newton steps show it
    slope_gain: Array  # the fall in f by the slopes, over steps that kept their heading
    moved: Array
    gained: Array  # f fell beyond rounding, as the slopes said it would
    jumped: Array  # to a point that H did not lead to
    verified: Array  # the probes agreed with H
    rough: Array  # f has shown noise beyond the usual rounding, whether or not that can excuse its slope
    at_pole: Array

    def resolution(self, eps: float) -> Array:
        return 4 * eps * abs(self.point.value)

    def tolerance(self, eps: float) -> Array:
        """Return the least fall in f that counts."""
        return criteria.least_fall(self.point.value, self.scaled_norm, eps, self.noise)

    def most_rise(self, eps: float) -> Array:
        return criteria.most_rise(self.point.value, self.magnitude, self.scaled_norm, eps)

    def is_stationary(self, hessian: Hessian, eps: float) -> Array:
        """Whether nothing is to be gained where f is clearly curved.

        No probe has borne H out, so noise can excuse only a slight gain.
        """
        slight = _MOST_BIAS * (self.magnitude**2 + 10 * abs(self.point.value))
        tolerance = self._replace(noise=xp.minimum(self.noise, slight / MARGIN)).tolerance(eps)
        return hessian.resolved_gain(self.point.grad, eps) <= tolerance

    def is_within_coarse_rounding(self, model: Model) -> Array:
        """Whether the gain that is left is no more than a gradient of that precision would promise."""
        coarse_eps = model.evaluator.coarse_eps
        assert coarse_eps is not None
        rounding = MARGIN * coarse_eps**2 * (self.magnitude**2 + abs(self.point.value))
        slight = coarse_eps * (abs(model.request.first_value) + abs(self.point.value))
        return model.hessian.finite & (self.decrement <= xp.minimum(rounding, slight))

    def is_lost_in_noise(self, model: Model) -> Array:
        """Whether f is so noisy that its gradient and H may be noise as well, and look flat by chance."""
        value, hessian = abs(self.point.value), model.hessian
        lost = self.noise > _MOST_NOISE * value + _MOST_BIAS * self.magnitude**2
        if isinstance(hessian, DenseHessian):
            beyond_rounding = abs(self.point.grad) - 2 * model.eps * self.scaled_norm / hessian.scale
            tangent_fall = vec.total(xp.maximum(beyond_rounding, 0) * model.size)
            rounding = criteria.rounding_of_terms(self.magnitude, self.scaled_norm, model.eps)
            sloped = tangent_fall > _MOST_NOISE * value + rounding
            lost |= sloped & ((hessian.asymmetry > _MOST_ASYMMETRY) | ~hessian.finite)
        return lost


class Reading(NamedTuple):
    """The scalars that describe a trial."""

    trial: Point
    rise: Array
    before: Array  # gᵀs, for the step s
    after: Array
    reach: Array  # the largest move, relative to the variable's size
    share: Array  # the same relative to |x|, where that is larger
    remaining: Array  # of the Newton step from the trial
    decrement: Array  # the fall in f that it promises
    heading: Array  # the cosine between that step and the one before
    misfit: Array  # of the change in the gradient, relative to what H predicts for a probe


Judgement = tuple[Trials, Array, Array]  # and whether to take the trial, and whether the stage has ended


def judge_origin(trials: Trials, model: Model, read: Reading) -> Judgement:
    """Take x = 0 if the gradient is exactly 0 there, and f is no higher."""
    level = (read.rise <= trials.resolution(model.eps)) & (read.trial.value <= model.request.first_value)
    take = read.trial.finite & level & (read.trial.grad_max == 0)
    return trials._replace(jumped=take), take, xp.full_like(take, 1)


def judge_newton(trials: Trials, model: Model, read: Reading) -> Judgement:
    """Take a Newton step that lowers f or converges. Else shorten it, and note any noise that it shows."""
    eps = model.eps
    # Where f is smooth, or has only a kink, its change lies between the two slopes.
    explained = xp.clip(read.rise, xp.minimum(read.before, read.after), xp.maximum(read.before, read.after))
    unexplained = xp.where(read.trial.finite, abs(read.rise - explained), 0)
    falls = read.trial.finite & (read.rise < -trials.resolution(eps)) & (unexplained <= -0.5 * read.rise)

    whole = trials.length == 1
    if isinstance(model.hessian, DenseHessian):
        converges = whole & (read.remaining <= CONTRACTION * trials.remaining)
        # H overstates a curvature near its own rounding, and the steps along that valley are then short.
        steady = whole & ~falls & (read.heading > _SAME_HEADING) & (read.remaining <= 2 * trials.remaining)
        # A step that reaches a valley's floor may leave a longer one along it, which promises far less.
        closes_in = whole & falls & (read.decrement <= 0.01 * trials.decrement)
        repeat = (converges | steady | closes_in) & (read.remaining > eps**2 * trials.scaled_norm)
    else:
        # Rounding x blurs the slope at the trial, and can hide that a step along a valley was right.
        blur = xp.where(model.hessian.definite, 2 * (eps * trials.scaled_norm) ** 2, 0)
        converges = whole & (abs(read.after) <= blur - 0.5 * read.before)
        steady = repeat = xp.full_like(whole, 0)
    take = falls | ((converges | steady) & _is_level(trials, model.request, read, eps))

    rough = unexplained > _ROUGH * xp.maximum(abs(read.before), abs(read.after))
    # Noise stays as the step shrinks; what a biased gradient causes shrinks with it.
    unexplained = xp.where(rough, unexplained, unexplained / xp.maximum(trials.length, 1 / MARGIN))
    # A bump can pass for noise once, but hardly at two lengths in a row.
    plausible = (read.reach <= NEAR) & _may_be_noise(trials, model.request, rough, eps)
    is_rough = rough & (read.reach <= NEAR) & (xp.minimum(unexplained, trials.last) > trials.most_rise(eps))
    noise = xp.where(plausible, xp.minimum(unexplained, trials.last), 0)
    noise = xp.where(take, 0, xp.maximum(trials.noise, noise))

    parabola = xp.clip(-0.5 * read.before / (read.rise - read.before), _STEEP_SHRINK, _SHRINK)
    shrink = first_of(
        [(~read.trial.finite, _OUT_OF_DOMAIN_SHRINK), (rough | (read.rise <= 0), _SHRINK)], parabola
    )
    new = trials._replace(
        length=xp.where(take, 1, shrink * trials.length),
        last=xp.where(take, 0, unexplained),
        noise=noise,
        rough=trials.rough | is_rough,
        slope_gain=trials.slope_gain - xp.where(take & steady, 0.5 * (read.before + read.after), 0),
        gained=trials.gained | falls,
    )
    unseen = (trials.length * trials.decrement <= trials.resolution(eps)) | (read.reach == 0)
    return new, take, xp.where(take, ~repeat, unseen | (MARGIN * noise > trials.decrement))


def _is_level(trials: Trials, request: CheckRequest, read: Reading, eps: float) -> Array:
    """Whether the slopes favour the step, and f rose by rounding at most. They resolve x better than f."""
    rounding = trials.most_rise(eps) + request.seen_noise
    rounding += MARGIN * eps * xp.where(read.reach <= eps**0.25, abs(request.first_value), 0)
    downhill = read.before + read.after <= trials.resolution(eps) + 2 * (eps * trials.scaled_norm) ** 2
    no_higher = (read.rise <= rounding) & (read.trial.value <= request.first_value)
    return request.polishes & read.trial.finite & downhill & no_higher


def most_bias(magnitude_squared: Array, sizes_squared: Array, request: CheckRequest) -> Array:
    """Return the largest fall that a slightly biased gradient may promise, as a loose ODE solver's does.

    Its minimum must be near f's own: by x itself, and by the variables' sizes and the way that they came.
    """
    way = sizes_squared + abs(request.first_value - request.point.value)
    return _MOST_BIAS * xp.minimum(magnitude_squared, 10 * way)


def _may_be_noise(trials: Trials, request: CheckRequest, rough: Array, eps: float) -> Array:
    """Whether the promised fall is small enough to put down to noise, and not to a wrong gradient."""
    slight = trials.decrement <= request.most_noise * xp.maximum(
        abs(request.first_value), abs(trials.point.value)
    )
    near = rough | (trials.decrement <= trials.most_bias)
    return (slight & near) | (trials.decrement <= MARGIN * eps * trials.magnitude**2)


def judge_probe(trials: Trials, model: Model, read: Reading) -> Judgement:
    """Verify the minimum once H has predicted the gradient at two probes in a row, on opposite sides.

    Noise spoils a short probe and a changing H a long one, so they grow until they agree or go too far.
    """
    agrees = read.trial.finite & (read.misfit < MOST_MISFIT)
    verified = agrees & (trials.last > 0)
    # Near x = 0 the gradient's noise, as in exp(x) − 1, can be far above the rounding of x.
    rules = [
        (~agrees & (read.after == read.before), _BLIND_PROBE_GROWTH),
        (~agrees & (read.share < model.eps), model.eps**-0.25),
    ]
    growth = first_of(rules, criteria.probe_growth(agrees, read.reach))
    # A gradient that rounds to 0 hides its noise, so the first probes may then be far too short.
    far_off = (read.misfit > _WILD_MISFIT) & (trials.tried >= 3) & (trials.decrement > 0)
    hopeless = (read.share > NEAR) | far_off | (trials.tried >= _LAST_PROBE)
    new = trials._replace(length=-growth * trials.length, last=agrees.astype(growth.dtype), verified=verified)
    return new, xp.full_like(verified, 0), verified | (hopeless & ~agrees) | ~read.trial.finite


def judge_descent(trials: Trials, model: Model, read: Reading) -> Judgement:
    """Take a step along negative curvature if it keeps a share of its promise. Else shorten it."""
    promised = 0.5 * trials.length**2
    take = read.trial.finite & (
        read.rise < -xp.maximum(_SUFFICIENT_FALL * promised, trials.resolution(model.eps))
    )
    shrink = xp.where(read.rise <= _STEEP_RISE * promised, _SHRINK, xp.full_like(promised, _STEEPEST_SHRINK))
    new = trials._replace(length=shrink * trials.length, jumped=trials.jumped | take)
    return new, take, take | (promised <= trials.tolerance(model.eps))


def judge_exploration(trials: Trials, model: Model, read: Reading) -> Judgement:
    """Go out on both sides in turn, until f rises on both or falls on one."""
    noise = relative_noise(model.eps) * abs(trials.point.value) + model.request.seen_noise
    clear = noise + trials.tolerance(model.eps)
    take, rises = read.trial.finite & (read.rise < -clear), ~read.trial.finite | (read.rise > clear)
    second = trials.length < 0
    # A slope that f cannot show and that has not changed means that the variable's size was far too small.
    is_blind = (read.after == read.before) & (read.before != 0)
    growth = xp.where(is_blind, _BLIND_EXPLORATION_GROWTH, xp.full_like(clear, GROWTH))
    new = trials._replace(
        length=xp.where(second, -growth * trials.length, -trials.length),
        last=rises.astype(clear.dtype),
        jumped=trials.jumped | take,
    )
    far = (trials.tried >= _LAST_EXPLORED) & (read.share >= _FARTHEST_EXPLORED)
    return new, take, take | (second & ((rises & (trials.last > 0)) | far))


def judge_retreat(trials: Trials, model: Model, read: Reading) -> Judgement:
    """Note whether f rises from a singular bound as it does from a pole."""
    at_pole = singular.is_pole(read.rise, read.after, trials.point.value, model.eps)
    return trials._replace(at_pole=at_pole), xp.full_like(at_pole, 0), xp.full_like(at_pole, 1)


JUDGES = (judge_origin, judge_newton, judge_probe, judge_descent, judge_exploration, judge_retreat)
