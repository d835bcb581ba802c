"""Decide from measured curvature whether a point is a minimum, and if not, how the solve goes on."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vector as vec
from ..._arrays.control import first_of
from ..._arrays.vector import Vector
from ..._base.status import Cause
from ..._curvature.hessian import dense, krylov
from ..._curvature.hessian.dense import LARGEST_DENSE, DenseHessian
from ..._curvature.hessian.oracle import MARGIN, Oracle, is_positive
from ..rounding import relative_noise
from .request import CheckRequest, CheckResult
from .schedule import MOST_FAILURES, Pause
from .stages import DONE, Hessian, Setting, Trials
from .trials import run_trials

_PATIENCE = 8  # checks for which a fall that only the slopes show keeps a solve going
_PRODUCTS, _ITERATIONS_PER_PRODUCT = 200, 4  # for a large Hessian: a solve that took long has a hard one
# A start with no way down is often a saddle, whose negative curvature may be slight.
_PRODUCTS_AT_START = 2000
_COARSE = 0.02  # of a variable's size. Rounding it by more is put down to an offset
_UNIT_GROWTH = 16  # at most, from one check to the next


def check(oracle: Oracle, request: CheckRequest) -> CheckResult:
    hessian, size, measured = measure(oracle, request)
    exact = oracle.linearize is not None
    setting = Setting(
        request,
        hessian,
        size,
        0 if exact else hessian.products,
        exact,
        oracle.is_autodiff,
        coarse_eps=oracle.coarse_eps,
    )
    return conclude(setting, run_trials(oracle, setting, measured), measured, oracle.eps)


def measure(
    oracle: Oracle, request: CheckRequest, size: Vector | None = None
) -> tuple[Hessian, Vector, Array]:
    """Return H, each variable's size, and whether the budget allowed the measurement."""
    point, n = request.point, vec.size(request.point.x)
    by_differences, small = oracle.linearize is None, n <= LARGEST_DENSE
    least = (dense.LEAST_PASSES * n if small else krylov.LEAST_PRODUCTS) if by_differences else 0
    wanted, by_units, products = _prepare(request, least, oracle.eps)
    size = by_units if size is None else size
    return (dense if small else krylov).measure(oracle, point, size, wanted, products), size, wanted


@functools.partial(jax.jit, static_argnames=("least", "eps"))
def _prepare(request: CheckRequest, least: int, eps: float) -> tuple[Array, Vector, Array]:
    """Return whether `least` evaluations can be had, each variable's size, and the products to allow."""
    size = request.sizes(eps)
    products = jnp.where(
        request.age == 0, _PRODUCTS_AT_START, _PRODUCTS + request.age // _ITERATIONS_PER_PRODUCT
    )
    if least:
        products = (
            request.budget if vec.size(size) <= LARGEST_DENSE else jnp.minimum(products, request.budget)
        )
    return request.wanted & (request.budget > least), size, products


def _may_gain_more(setting: Setting, trials: Trials, eps: float) -> Array:
    """A Krylov step is inexact, so after one that gained much, another may gain more."""
    point = trials.point
    slight = MARGIN * eps * abs(point.value) + (0.1 * eps * trials.extent) ** 2
    gained = trials.gained & (setting.request.point.value - point.value > slight)
    return gained & (point.grad_max > 0) & (not isinstance(setting.hessian, DenseHessian))


def _made_headway(setting: Setting, trials: Trials, eps: float) -> Array:
    request, value, n = setting.request, trials.point.value, vec.size(setting.size)
    curved = setting.hessian.definite & (n <= LARGEST_DENSE)
    share = relative_noise(eps) + jnp.where(curved, 0, request.schedule.spent_share(n))
    return trials.jumped | (request.point.value - value > share * abs(value) + trials.noise)


def _is_advancing(setting: Setting, trials: Trials, eps: float) -> Array:
    """Whether x is still on its way by the slopes, though rounding or an offset hides that in f."""
    schedule = setting.request.schedule
    share = 4 * eps + schedule.spent_share(vec.size(setting.size))
    far = setting.hessian.definite & (trials.remaining > eps**0.5 * trials.magnitude)
    return (far | (trials.slope_gain > share * abs(trials.point.value))) & (schedule.failures < _PATIENCE)


def _cause(setting: Setting, trials: Trials, eps: float) -> Array:
    """Return what most likely keeps this check from showing a strict minimum."""
    hessian, point = setting.hessian, trials.point
    rounding = eps * abs(point.x)
    # A variable that has run off along an asymptote is large too, but f does not feel its rounding.
    felt = rounding > _COARSE**2 * hessian.scale * abs(point.value) ** 0.5
    felt &= (point.value != 0) | hessian.definite
    rules = [
        (trials.at_pole, Cause.POLE),
        (vec.any_true(felt & (rounding > _COARSE * setting.size)), Cause.OFFSET),
        (~hessian.finite & setting.exact, Cause.NO_HESSIAN),
        (trials.rough | setting.has_noisy_hessian, Cause.NOISE),
    ]
    return first_of(rules, jnp.int32(Cause.NONE))


@functools.partial(jax.jit, static_argnames="eps")
def conclude(
    setting: Setting, trials: Trials, measured: Array, eps: float, may_end: Array | None = None
) -> CheckResult:
    """With bounds, `may_end` says whether the variables that they hold belong there."""
    request, hessian, n = setting.request, setting.hessian, vec.size(setting.size)
    old, before, after = request.schedule, request.point.value, trials.point.value
    gained = trials.gained | trials.jumped
    fell = (gained & (after < old.lowest)) | (old.lowest - before > relative_noise(eps) * abs(after))
    failures = jnp.where(fell, 0, old.failures + (request.pause >= Pause.SETTLED))
    exhausted, advancing = failures >= MOST_FAILURES, _is_advancing(setting, trials, eps)
    headway = _made_headway(setting, trials, eps) | old.is_in_a_valley(n)
    stuck = request.may_end_flat(n) & ~advancing & (exhausted | ~headway)
    noisy = trials.is_lost_in_noise(setting, eps)
    ends = [
        (trials.verified & (exhausted | ~_may_gain_more(setting, trials, eps)), Pause.STRICT),
        (~measured | (trials.stage != DONE), Pause.SETTLED),
        (stuck & ~trials.verified & trials.is_stationary(hessian, eps) & ~noisy, Pause.FLAT),
    ]
    # Coarse rounding may reach only some variables, so it excuses only a solve that can gain no more.
    if setting.coarse_eps is not None:
        ends.append((exhausted & ~advancing & ~noisy & trials.is_within_coarse_rounding(setting), Pause.FLAT))
    pause = first_of(ends, jnp.int32(Pause.NONE))
    if may_end is not None:
        pause = jnp.where(may_end | (pause == Pause.SETTLED), pause, Pause.NONE)
    cause = _cause(setting, trials, eps)
    if setting.coarse_eps is not None:  # if JAX's own gradient is coarse, rounded products may look flat
        hidden = (pause == Pause.FLAT) & (cause == int(Cause.NONE)) & setting.is_autodiff
        cause = jnp.where(hidden, int(Cause.NOISE), cause)
    outgained = gained & old.outgained(before, after, n)
    units = hessian.scale * jnp.maximum(abs(after) ** 0.5, 1 / vec.max_abs(hessian.scale / setting.size))
    return CheckResult(
        point=trials.point,
        moved=trials.moved,
        pause=pause,
        gave_up=(pause == Pause.NONE) & exhausted & ~advancing,
        cause=cause,
        schedule=old.after_check(jnp.minimum(before, after), request.age, outgained, failures),
        restart=(pause == Pause.NONE) & ((request.pause != Pause.SLOW) | outgained),
        # A variable on a plateau has almost no curvature, and would get an absurd unit.
        units=vec.where(is_positive(units), vec.minimum(units, _UNIT_GROWTH * setting.size), request.units),
        basis=hessian.basis if isinstance(hessian, DenseHessian) else None,
        nfev=trials.nfev + jnp.where(measured, setting.spent, 0),
        nhev=jnp.where(measured, hessian.products - setting.spent, 0),
    )
