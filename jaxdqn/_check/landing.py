"""Land on a KKT point by Newton steps, from a guess at which bounds and limits are *active* there.

The active ones are held as equalities, and each step has two parts. The *normal* part is the shortest step
that meets the active constraints. The *tangent* part minimises the Lagrangian's quadratic model in their null
space, where its curvature is the *reduced Hessian*. A side whose multiplier has the wrong sign is released,
and one that a step crosses becomes active.

The steps end once they are lost in rounding: every constraint holds to the rounding of its own terms, and the
fall that the tangent part promises is one that `criteria.least_fall` allows. None of this depends on the
units of f, of a constraint or of a variable.
"""

from typing import Any, NamedTuple

import numpy as np

from .._base.status import Status
from .._linalg import Array, Box, dense, first_of, once, repeat, select, vec, xp
from .._linalg.null_space import ActiveSet, NullSpace
from .._linalg.row_space import RowSpace
from .._problem.constrained_model import ConstrainedEvaluator, Linearisation, violations
from .._problem.lengths import MARGIN, relative_noise
from .._problem.limits import Limits
from . import criteria

NO_MINIMUM = int(Status.RUNNING)
_MOST_STEPS, _MOST_IDLE_STEPS = 100, 4  # three times as many while they promise nothing
_LONGEST_STEP = 0.5  # of a variable's size. Further off, the guess was wrong
_PROGRESS = 0.9  # the most that a step may be of the one before, if the steps still converge at all
_QUICK = 0.1  # the same, for a dear Hessian to serve again
_INEQUALITY_PRIORITY = 0.1  # so that an equality takes up what redundant rows share, whatever its sign


class Guess(NamedTuple):
    x: Array
    multipliers: Array
    sides: Array  # for each variable and then each constraint: −1 at the lower side, +1 at the upper, or 0


class Request(NamedTuple):
    wanted: Array
    guess: Guess
    size: Array  # of each variable
    level: Array  # how much the Lagrangian's terms change over the sizes
    is_hessian_dear: Array
    budget: Array  # evaluations
    limits: Limits
    norm: float


class Landing(NamedTuple):
    """The state of the Newton steps."""

    running: Any
    steps: Array
    idle: Array  # steps since the shortest
    hessians: Array  # that have been measured
    status: Array  # that of a success, or `NO_MINIMUM`
    guess: Guess  # for the next step, or at the end for `at`
    is_singular: Array  # the variables at whose bounds the model is not finite
    at: Linearisation
    hessian: Array
    needs_hessian: Array
    floor: Array  # of the curvatures that give the null space its scale
    space: NullSpace
    last_length: Array  # of a step with the same active sides, in sizes
    last_decrement: Array
    shortest: Array
    is_weak: Array  # the active sides whose multipliers may be 0
    is_flat: Array  # the tangent part has settled, and now only polishes where f is clearly curved
    has_passed: Array  # the tests, with an H that was not definite and may have had stale multipliers

    def nfev(self, evaluator: ConstrainedEvaluator) -> Array:
        return self.steps + self.hessians * evaluator.hessian_cost


class _Newton(NamedTuple):
    """A Newton step, and what it predicts."""

    normal: Array
    tangent: Array
    decrement: Array
    slopes: Array  # the part of ∇L that lies in the null space, in the scale D
    forces: Array  # the multipliers after the step, of the bounds and then of the constraints
    blur: Array  # what rounding may have done to those


def null_space(
    evaluator: ConstrainedEvaluator,
    at: Linearisation,
    guess: Guess,
    hessian: Array,
    floor: Array,
    shift: Any = 0,
) -> NullSpace:
    forces = abs(guess.multipliers) * dense.row_norms(xp.finite_part(at.jacobian))
    is_missed = violations(at.values, evaluator.limits) > MARGIN * evaluator.eps * at.value_terms()
    priority = _INEQUALITY_PRIORITY * (1 + forces * vec.reciprocal(forces.max()) + is_missed)
    free, active = guess.sides[: at.x.size] == 0, guess.sides[at.x.size :] != 0
    sets = ActiveSet(free, active, xp.where(evaluator.limits.fixed, 1, priority))
    return NullSpace.of(
        hessian, at.jacobian, sets, floor, (evaluator.hessian_eps, evaluator.slope_eps), shift
    )


def land(evaluator: ConstrainedEvaluator, request: Request, like: Linearisation) -> Landing:
    """Take the steps. `like` is a model near the guess, strictly inside the box."""
    count, cost = like.x.size, 1 + evaluator.hessian_cost

    def one_step(old: Landing) -> Landing:
        box, sides = evaluator.box.inset(old.is_singular, evaluator.eps), old.guess.sides[:count]
        at = evaluator.evaluate(box.project(xp.where(sides == 0, old.guess.x, box.side(sides))))
        old, is_held, is_finite = (
            old._replace(steps=old.steps + 1),
            (sides != 0) & ~box.fixed,
            at.is_finite(sides == 0),
        )
        # A slope may be infinite at a bound that it pushes against, but nothing else may.
        slopes = at.lagrangian_gradient(old.guess.multipliers)
        is_broken = is_held & ~xp.isfinite(slopes) & ~(sides * slopes < 0)
        is_broken = xp.where(is_finite | is_broken.any(), is_broken, is_held) & ~old.is_singular
        released = vec.join(xp.where(is_broken, 0, sides), old.guess.sides[count:])
        guess = old.guess._replace(x=xp.where(is_broken, old.at.x, old.guess.x), sides=released)
        again = old._replace(running=is_broken.any(), guess=guess, is_singular=old.is_singular | is_broken)
        new = select(
            is_finite & ~is_broken.any(), _stepped(evaluator, request, old._replace(at=at), box), again
        )
        is_allowed = (new.steps < _MOST_STEPS) & (new.nfev(evaluator) + cost <= request.budget)
        return new._replace(running=new.running & is_allowed)

    none, no, zero = np.int32(0), xp.full_like(request.wanted, False), xp.full_like(like.x, 0)
    rank, matrix, far = min(like.jacobian.shape), vec.zero_rows(zero, count), xp.full_like(like.value, np.inf)
    space = NullSpace(
        zero, RowSpace(vec.zero_rows(zero, rank), vec.zero_rows(like.values, rank)), matrix, no, no
    )
    start = Landing(
        running=request.wanted & (request.budget > 0),
        steps=none,
        idle=none,
        hessians=none,
        status=np.int32(NO_MINIMUM),
        guess=request.guess,
        is_singular=zero > 0,
        at=like,
        hessian=matrix,
        needs_hessian=cost <= request.budget,
        floor=zero,
        space=space,
        last_length=far,
        last_decrement=far,
        shortest=far,
        is_weak=xp.full_like(request.guess.sides, 0) > 0,
        is_flat=no,
        has_passed=no,
    )
    end: Landing = repeat(one_step, start)
    return end


def _stepped(evaluator: ConstrainedEvaluator, request: Request, old: Landing, box: Box) -> Landing:
    """Solve for the Newton step at `old.at`. End there if it is lost in rounding, and else take it."""
    at, size, sides, count = old.at, request.size, old.guess.sides, old.at.x.size
    guess = old.guess._replace(multipliers=xp.restrict(old.guess.multipliers, sides[count:] != 0))
    hessian = once(
        old.needs_hessian,
        lambda _: xp.finite_part(evaluator.hessian(at, guess.multipliers, size)),
        old.hessian,
    )
    floor = (at.gradient_terms(guess.multipliers) + evaluator.eps * request.level / size) / size
    shift = xp.where(old.is_flat, evaluator.hessian_eps**0.5, xp.full_like(at.value, 0))
    space = null_space(evaluator, at, guess, hessian, floor, shift)
    new = old._replace(
        guess=guess, hessian=hessian, hessians=old.hessians + old.needs_hessian, floor=floor, space=space
    )

    may_leave = (sides != 0) & ~vec.join(box.fixed, evaluator.limits.fixed)
    newton = _newton(evaluator, request, new, may_leave)
    step, pulls = newton.normal + newton.tangent, sides * newton.forces
    leaves, is_weak = may_leave & (pulls > newton.blur), may_leave & (pulls >= -newton.blur)
    # Of more rows than can meet in one point, release those that the step leaves clear of their limits.
    room = evaluator.limits.distance(at.values + dense.matmul(xp.finite_part(at.jacobian), step))
    is_spare = ~space.rows.is_independent & (room > relative_noise(evaluator.eps) * at.value_terms())
    leaves |= may_leave & vec.join(xp.full_like(old.is_singular, False), is_spare)
    length = vec.max_abs(step / size)
    is_small, status = _judged(evaluator, request, new, newton, length / old.last_length)
    passes = (status != NO_MINIMUM) & ~leaves.any() & (new.hessians > 0)
    status = xp.where(passes & (space.is_definite | old.has_passed), status, NO_MINIMUM)

    # Along a flat direction a step would be noise, and would keep spoiling the constraints.
    is_long = length > xp.where(space.is_definite, criteria.NEAR, xp.full_like(length, evaluator.eps**0.5))
    turns_flat = is_small & is_long & ~old.is_flat
    step = xp.where(turns_flat | (is_small & (length > _LONGEST_STEP)), newton.normal, step)
    following = _moved(evaluator, new, box, step, newton.forces[count:], leaves)
    is_same = (following.sides == sides).all()
    idle = xp.where((length < _PROGRESS * old.shortest) | passes, 0, old.idle + 1)
    is_near = vec.max_abs(step / size) <= _LONGEST_STEP
    final = Guess(at.x, xp.restrict(newton.forces, ~(may_leave & (pulls > 0)))[count:], sides)
    is_slow = length > _QUICK * old.last_length
    return new._replace(
        running=(status == NO_MINIMUM)
        & is_near
        & (idle < _MOST_IDLE_STEPS * (1 + 2 * is_small))
        & (new.hessians > 0),
        idle=idle,
        status=status,
        guess=select(status == NO_MINIMUM, following, final),
        needs_hessian=~request.is_hessian_dear | is_slow | passes | (length > _QUICK * criteria.NEAR),
        last_length=xp.where(is_same, length, np.inf),
        last_decrement=newton.decrement,
        shortest=xp.minimum(length, old.shortest),
        is_weak=is_weak,
        is_flat=(old.is_flat | turns_flat) & is_same,
        has_passed=old.has_passed | passes,
    )


def _newton(evaluator: ConstrainedEvaluator, request: Request, here: Landing, may_leave: Array) -> _Newton:
    at, (_, multipliers, sides), hessian, space = here.at, here.guess, here.hessian, here.space
    jacobian, residual, rows = (
        xp.finite_part(at.jacobian),
        at.lagrangian_gradient(multipliers),
        sides[at.x.size :],
    )
    normal = space.normal_step(xp.restrict(evaluator.limits.side(rows) - at.values, rows != 0))
    tangent, decrement = space.tangent_step(residual + dense.matmul(hessian, normal))
    bend = dense.matmul(hessian, normal + tangent)

    def forces_from(grad: Array, known: Array) -> Array:
        change = space.multipliers(grad)
        return vec.join(grad - dense.matmul(change, jacobian), known + change)

    # Redundant rows leave the multipliers open. Those of the guess have the right signs but may be huge, so
    # go as far as the signs allow towards the ones that leave the redundant rows out.
    nearest, sparse = forces_from(residual + bend, multipliers), forces_from(at.grad + bend, 0 * multipliers)
    shares = xp.where(may_leave & (sides * sparse > 0), xp.finite_part(nearest / (nearest - sparse)), 1)
    is_redundant = ((rows != 0) & ~space.rows.is_independent).any()
    share = xp.where(is_redundant, xp.clip(shares.min(), 0, 1), 0)
    forces = xp.where(share == 1, sparse, nearest + share * xp.finite_part(sparse - nearest))

    eps, size = evaluator.eps, request.size
    terms = at.gradient_terms(multipliers) + dense.matmul(abs(hessian), abs(at.x) + eps * size)
    noise = evaluator.slope_eps * terms + eps**2 * request.level / size
    of_rows = dense.matmul(
        dense.matmul(abs(space.rows.basis), space.scale * noise), abs(space.rows.coefficients)
    )
    blur = MARGIN * vec.join(noise + dense.matmul(of_rows, abs(jacobian)), of_rows)
    slopes = xp.finite_part(space.scale * forces_from(residual, multipliers)[: at.x.size])
    return _Newton(normal, tangent, decrement, slopes, forces, blur)


def _rounding(evaluator: ConstrainedEvaluator, request: Request, here: Landing) -> tuple[Array, Array]:
    """Return the rounding of each constraint, and how much it changes over the free variables' sizes."""
    reach = dense.matmul(
        abs(xp.finite_part(here.at.jacobian)), xp.restrict(request.size, here.space.scale > 0)
    )
    return evaluator.eps * (here.at.value_terms() + evaluator.eps * reach), reach


def _judged(
    evaluator: ConstrainedEvaluator, request: Request, here: Landing, newton: _Newton, contraction: Array
) -> tuple[Array, Array]:
    """Return whether f has next to nothing to gain, and the status if the multipliers' signs are right."""
    at, space, eps, limits, step = (
        here.at,
        here.space,
        evaluator.eps,
        evaluator.limits,
        newton.normal + newton.tangent,
    )
    rows, multipliers, scale = here.guess.sides[at.x.size :], newton.forces[at.x.size :], space.scale
    rounding, reach = _rounding(evaluator, request, here)
    excess, left = (
        xp.where(rows != 0, abs(values - limits.side(rows)), violations(values, limits))
        for values in (at.values, at.values + dense.matmul(xp.finite_part(at.jacobian), step))
    )
    # Terms that cancel inside c are hidden, so a misfit that the steps cannot lessen may be their rounding.
    # One that even the linear model cannot remove is a conflict between the constraints.
    is_as_near_as_can_be = (contraction > _PROGRESS) & (
        excess <= MARGIN * rounding + relative_noise(eps) * reach
    ).all()
    is_as_near_as_can_be &= (left <= MARGIN * (rounding + eps * reach)).all()
    has_slowed = contraction > criteria.CONTRACTION
    is_feasible = (
        excess <= xp.where(has_slowed, MARGIN * rounding, 2 * rounding)
    ).all() | is_as_near_as_can_be

    scaled_norm = vec.norm(xp.restrict(at.x / scale, scale > 0))
    value = abs(at.value) + vec.dot(abs(multipliers), at.value_terms()) + eps * request.level
    terms = dense.matmul(abs(space.rows.null_projector()), scale * at.gradient_terms(multipliers))
    is_cancelled = (abs(newton.slopes) <= 4 * evaluator.slope_eps * terms).all()
    is_small = is_cancelled | (newton.decrement <= criteria.least_fall(value, scaled_norm, eps))
    is_rounded = (abs(newton.tangent) <= 2 * evaluator.slope_eps * (abs(at.x) + eps * request.size)).all()
    is_rounded |= vec.max_abs(xp.restrict(newton.tangent / scale, scale > 0)) <= eps * scaled_norm
    # Beside a logarithm's pole a step promises little, but the next one promises more.
    has_settled = has_slowed & here.needs_hessian & (newton.decrement <= here.last_decrement)
    holds = is_cancelled | (is_small & (is_rounded | has_settled))

    if (gtol := request.limits.gtol) is not None:
        holds = vec.norm(xp.restrict(newton.slopes / scale, scale > 0), request.norm) <= gtol
    norms = vec.norm(step, request.norm), vec.norm(at.x, request.norm)
    rules = [(holds, Status.CONVERGED), *request.limits.change_rules(*norms, newton.decrement, at.value)]
    return is_small, first_of([(is_feasible & rule, code) for rule, code in rules], np.int32(NO_MINIMUM))


def _moved(
    evaluator: ConstrainedEvaluator, here: Landing, box: Box, step: Array, multipliers: Array, leaves: Array
) -> Guess:
    """Take the step, release the sides that it `leaves`, and make those active that it crosses."""
    at, limits, sides = here.at, evaluator.limits, here.guess.sides
    # Towards a singular bound the step is taken in the logarithm of the gap, which is exact for x·log x.
    gap = xp.where(step < 0, at.x - evaluator.box.lower, evaluator.box.upper - at.x)
    bent = -xp.sign(step) * gap * xp.namespace(step).expm1(-abs(step) / gap)
    x = box.move(at.x, xp.where(here.is_singular & xp.is_positive(gap), bent, step))
    values = at.values + dense.matmul(xp.finite_part(at.jacobian), x - at.x)
    rounding = 2 * evaluator.eps * at.value_terms()
    below = vec.join((x <= box.lower) & (step < 0), values < limits.lower - rounding)
    above = vec.join((x >= box.upper) & (step > 0), values > limits.upper + rounding)
    return Guess(x, multipliers, first_of([(leaves, 0), (sides != 0, sides), (below, -1), (above, 1)], sides))
