"""The stages of a check's trials, and how each judges a trial from scalars alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vector as vec
from ..._arrays.box import Box
from ..._arrays.control import first_of
from ..._arrays.vector import Vector
from ..._base.protocol import Point
from ..._curvature.hessian.dense import NOISY, DenseHessian
from ..._curvature.hessian.krylov import KrylovHessian
from ..._curvature.hessian.oracle import MARGIN, restrict
from .. import singular
from ..rounding import relative_noise
from .request import CheckRequest

Hessian = DenseHessian | KrylovHessian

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
_MOST_MISFIT = 1 / 3  # a probe's least part is half its largest, so a flat direction exceeds this
_WILD_MISFIT = 100  # after three probes, this is no noise that a longer one would overcome
_NEAR = 0.1  # of a variable's size. Further off, f may have a bump and H may have changed
_SAME_HEADING = 0.8  # the cosine between Newton steps that follow one valley
_ROUGH = 8  # times the slopes, for a change in f that no smooth function would make
# A rejected step shrinks by the usual factor, or by more if f rose steeply or was not finite.
_SHRINK, _STEEP_SHRINK, _STEEPEST_SHRINK, _OUT_OF_DOMAIN_SHRINK = 0.25, 0.05, 0.03, 0.01
_STEEP_RISE = 1e4  # times the promised fall
_SUFFICIENT_FALL = 0.1  # of the promised one
# A trial grows by the usual factor, or by far more if the last left the gradient unchanged.
_GROWTH, _BLIND_EXPLORATION_GROWTH, _BLIND_PROBE_GROWTH = 4, 64, 256
_MOST_NOISE = 2e-3  # as a share of |f|, at a flat end
_MOST_ASYMMETRY = 0.2  # of DHD, at a flat end where the gradient is not plainly 0
_MOST_BIAS = 1e-5  # in f, as a share of ‖x/D‖²: a gradient may put the minimum about 0.3% of x from f's own


class OnFace(NamedTuple):
    """With bounds, H is that of the free variables. The others land when they reach 0."""

    box: Box
    free: Vector
    following: Vector  # what their landing adds to the free variables' step, for a dense H
    retreat: Vector  # the step back from any singular bounds that hold variables


class Setting(NamedTuple):
    """What stays fixed during the trials."""

    request: CheckRequest
    hessian: Hessian
    size: Vector  # of each variable
    spent: Array | int  # evaluations, on measuring H
    exact: Array | bool  # whether H is JAX's, and not from differences
    is_autodiff: Array | bool  # whether the gradient is JAX's too
    face: OnFace | None = None
    coarse_eps: float | None = None  # the gradient's precision, if differences or rounded products limit it

    @property
    def has_noisy_hessian(self) -> Array | bool:
        """Whether rounding swamps H. JAX's own second derivatives are otherwise symmetric."""
        if not isinstance(self.hessian, DenseHessian):
            return False
        return (self.hessian.asymmetry > NOISY) & self.exact & self.is_autodiff

    def whiten(self, grad: Vector) -> Vector:
        return self.hessian.whiten(grad if self.face is None else restrict(grad, self.face.free))


class Trials(NamedTuple):
    running: Array
    stage: Array
    length: Array  # of the next step, along the stage's direction
    tried: Array  # trials in this stage
    last: Array  # the stage's note of its last trial
    nfev: Array
    point: Point
    extent: Array  # ‖x/D‖: rounding x changes f by about (ε times this)²
    magnitude: (
        Array  # the same at first, without the offsets in x. The terms of f may be as large as its square
    )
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
        """A smaller fall in f is lost in rounding or noise."""
        tiny = jnp.finfo(self.noise.dtype).tiny
        return MARGIN * (eps * abs(self.point.value) + (eps * self.extent) ** 2 + self.noise + tiny)

    def is_stationary(self, hessian: Hessian, eps: float) -> Array:
        """Whether nothing is to be gained where f is clearly curved.

        No probe has borne H out, so noise can excuse only a slight gain.
        """
        slight = _MOST_BIAS * (self.magnitude**2 + 10 * abs(self.point.value))
        tolerance = self._replace(noise=jnp.minimum(self.noise, slight / MARGIN)).tolerance(eps)
        return hessian.resolved_gain(self.point.grad, eps) <= tolerance

    def is_within_coarse_rounding(self, setting: Setting) -> Array:
        """Whether the gain that is left is no more than a gradient of that precision would promise."""
        assert setting.coarse_eps is not None
        rounding = MARGIN * setting.coarse_eps**2 * (self.magnitude**2 + abs(self.point.value))
        slight = setting.coarse_eps * (abs(setting.request.first_value) + abs(self.point.value))
        return setting.hessian.finite & (self.decrement <= jnp.minimum(rounding, slight))

    def is_lost_in_noise(self, setting: Setting, eps: float) -> Array:
        """Whether f is so noisy that its gradient and H may be noise as well, and look flat by chance."""
        value, hessian = abs(self.point.value), setting.hessian
        lost = self.noise > _MOST_NOISE * value + _MOST_BIAS * self.magnitude**2
        if isinstance(hessian, DenseHessian):
            beyond_rounding = abs(self.point.grad) - 2 * eps * self.extent / hessian.scale
            tangent_fall = vec.total(jnp.maximum(beyond_rounding, 0) * setting.size)
            sloped = tangent_fall > _MOST_NOISE * value + _rounding_of_terms(self, eps)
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


class Judgement(NamedTuple):
    trials: Trials
    take: Array
    ended: Array


def judge_origin(trials: Trials, setting: Setting, read: Reading, eps: float) -> Judgement:
    level = (read.rise <= trials.resolution(eps)) & (read.trial.value <= setting.request.first_value)
    take = read.trial.finite & level & (read.trial.grad_max == 0)
    return Judgement(trials._replace(jumped=take), take, jnp.ones_like(take))


def judge_newton(trials: Trials, setting: Setting, read: Reading, eps: float) -> Judgement:
    # Where f is smooth, or has only a kink, its change lies between the two slopes.
    explained = jnp.clip(
        read.rise, jnp.minimum(read.before, read.after), jnp.maximum(read.before, read.after)
    )
    discord = jnp.where(read.trial.finite, abs(read.rise - explained), 0)
    falls = read.trial.finite & (read.rise < -trials.resolution(eps)) & (discord <= -0.5 * read.rise)

    whole = trials.length == 1
    if isinstance(setting.hessian, DenseHessian):
        converges = whole & (read.remaining <= 0.5 * trials.remaining)
        # H overstates a curvature near its own rounding, and the steps along that valley are then short.
        steady = whole & ~falls & (read.heading > _SAME_HEADING) & (read.remaining <= 2 * trials.remaining)
        # A step that reaches a valley's floor may leave a longer one along it, which promises far less.
        closes_in = whole & falls & (read.decrement <= 0.01 * trials.decrement)
        repeat = (converges | steady | closes_in) & (read.remaining > eps**2 * trials.extent)
    else:
        # Rounding x blurs the slope at the trial, and can hide that a step along a valley was right.
        blur = jnp.where(setting.hessian.definite, 2 * (eps * trials.extent) ** 2, 0)
        converges = whole & (abs(read.after) <= blur - 0.5 * read.before)
        steady = repeat = jnp.zeros_like(whole)
    take = falls | ((converges | steady) & _is_level(trials, setting.request, read, eps))

    rough = discord > _ROUGH * jnp.maximum(abs(read.before), abs(read.after))
    # Noise stays as the step shrinks; what a biased gradient causes shrinks with it.
    discord = jnp.where(rough, discord, discord / jnp.maximum(trials.length, 1 / MARGIN))
    # A bump can pass for noise once, but hardly at two lengths in a row.
    plausible = (read.reach <= _NEAR) & _may_be_noise(trials, setting.request, rough, eps)
    ordinary = relative_noise(eps) * abs(trials.point.value) + _rounding_of_terms(trials, eps)
    is_rough = rough & (read.reach <= _NEAR) & (jnp.minimum(discord, trials.last) > ordinary)
    noise = jnp.where(plausible, jnp.minimum(discord, trials.last), 0)
    noise = jnp.where(take, 0, jnp.maximum(trials.noise, noise))

    parabola = jnp.clip(-0.5 * read.before / (read.rise - read.before), _STEEP_SHRINK, _SHRINK)
    shrink = first_of(
        [(~read.trial.finite, _OUT_OF_DOMAIN_SHRINK), (rough | (read.rise <= 0), _SHRINK)], parabola
    )
    new = trials._replace(
        length=jnp.where(take, 1, shrink * trials.length),
        last=jnp.where(take, 0, discord),
        noise=noise,
        rough=trials.rough | is_rough,
        slope_gain=trials.slope_gain - jnp.where(take & steady, 0.5 * (read.before + read.after), 0),
        gained=trials.gained | falls,
    )
    unseen = (trials.length * trials.decrement <= trials.resolution(eps)) | (read.reach == 0)
    return Judgement(new, take, jnp.where(take, ~repeat, unseen | (MARGIN * noise > trials.decrement)))


def _rounding_of_terms(trials: Trials, eps: float) -> Array:
    """Return what rounding does to f through x, and where f is a small difference of large terms."""
    return MARGIN * (eps * trials.magnitude**2 + (eps * trials.extent) ** 2)


def _is_level(trials: Trials, request: CheckRequest, read: Reading, eps: float) -> Array:
    """The gradient resolves x far better than f does, so a step that it favours may raise f by rounding."""
    rounding = (
        relative_noise(eps) * abs(trials.point.value) + request.seen_noise + _rounding_of_terms(trials, eps)
    )
    rounding += MARGIN * eps * jnp.where(read.reach <= eps**0.25, abs(request.first_value), 0)
    downhill = read.before + read.after <= trials.resolution(eps) + 2 * (eps * trials.extent) ** 2
    no_higher = (read.rise <= rounding) & (read.trial.value <= request.first_value)
    return request.polishes & read.trial.finite & downhill & no_higher


def most_bias(magnitude_squared: Array, sizes_squared: Array, request: CheckRequest) -> Array:
    """Return the largest fall that a slightly biased gradient may promise, as a loose ODE solver's does.

    Its minimum must be near f's own: by x itself, and by the variables' sizes and the way that they came.
    """
    way = sizes_squared + abs(request.first_value - request.point.value)
    return _MOST_BIAS * jnp.minimum(magnitude_squared, 10 * way)


def _may_be_noise(trials: Trials, request: CheckRequest, rough: Array, eps: float) -> Array:
    """Whether the promised fall is small enough to put down to noise, and not to a wrong gradient."""
    slight = trials.decrement <= request.most_noise * jnp.maximum(
        abs(request.first_value), abs(trials.point.value)
    )
    near = rough | (trials.decrement <= trials.most_bias)
    return (slight & near) | (trials.decrement <= MARGIN * eps * trials.magnitude**2)


def judge_probe(trials: Trials, setting: Setting, read: Reading, eps: float) -> Judgement:
    """Noise spoils a short probe and a changing H a long one. Two in a row, on opposite sides, must agree."""
    agrees = read.trial.finite & (read.misfit < _MOST_MISFIT)
    verified = agrees & (trials.last > 0)
    # Near x = 0 the gradient's noise, as in exp(x) − 1, can be far above the rounding of x.
    longer = jnp.where(read.reach > _NEAR, 1, jnp.full_like(trials.length, 2))
    rules = [
        (agrees, longer),
        (read.after == read.before, _BLIND_PROBE_GROWTH),
        (read.share < eps, eps**-0.25),
    ]
    growth = first_of(rules, jnp.full_like(trials.length, _GROWTH))
    # A gradient that rounds to 0 hides its noise, so the first probes may then be far too short.
    far_off = (read.misfit > _WILD_MISFIT) & (trials.tried >= 3) & (trials.decrement > 0)
    hopeless = (read.share > _NEAR) | far_off | (trials.tried >= _LAST_PROBE)
    new = trials._replace(length=-growth * trials.length, last=agrees.astype(growth.dtype), verified=verified)
    return Judgement(new, jnp.zeros_like(verified), verified | (hopeless & ~agrees) | ~read.trial.finite)


def judge_descent(trials: Trials, setting: Setting, read: Reading, eps: float) -> Judgement:
    promised = 0.5 * trials.length**2
    take = read.trial.finite & (read.rise < -jnp.maximum(_SUFFICIENT_FALL * promised, trials.resolution(eps)))
    shrink = jnp.where(
        read.rise <= _STEEP_RISE * promised, _SHRINK, jnp.full_like(promised, _STEEPEST_SHRINK)
    )
    new = trials._replace(length=shrink * trials.length, jumped=trials.jumped | take)
    return Judgement(new, take, take | (promised <= trials.tolerance(eps)))


def judge_exploration(trials: Trials, setting: Setting, read: Reading, eps: float) -> Judgement:
    """Go out on both sides in turn, until f rises on both or falls on one."""
    clear = relative_noise(eps) * abs(trials.point.value) + setting.request.seen_noise + trials.tolerance(eps)
    take, rises = read.trial.finite & (read.rise < -clear), ~read.trial.finite | (read.rise > clear)
    second = trials.length < 0
    # A slope that f cannot show and that has not changed means that the variable's size was far too small.
    growth = jnp.where((read.after == read.before) & (read.before != 0), _BLIND_EXPLORATION_GROWTH, _GROWTH)
    new = trials._replace(
        length=jnp.where(second, -growth * trials.length, -trials.length),
        last=rises.astype(clear.dtype),
        jumped=trials.jumped | take,
    )
    far = (trials.tried >= _LAST_EXPLORED) & (read.share >= _FARTHEST_EXPLORED)
    return Judgement(new, take, take | (second & ((rises & (trials.last > 0)) | far)))


def judge_retreat(trials: Trials, setting: Setting, read: Reading, eps: float) -> Judgement:
    at_pole = singular.is_pole(read.rise, read.after, trials.point.value, eps)
    return Judgement(trials._replace(at_pole=at_pole), jnp.zeros_like(at_pole), jnp.ones_like(at_pole))


JUDGES = (judge_origin, judge_newton, judge_probe, judge_descent, judge_exploration, judge_retreat)
