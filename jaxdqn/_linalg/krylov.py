"""Scale and solve with a symmetric matrix H that is known only by its products, in O(n) memory.

`equilibrate` finds a diagonal D for which the rows of DHD have a norm near 1 (Ruiz 2001). For a random v, the
entry |(Hv)ᵢ/vᵢ| estimates the norm of row i. Each round divides D by the root of that norm, which halves the
exponents of what is left of the variables' units.

`conjugate_gradients` (Hestenes and Stiefel 1952) minimises q(v) = ½vᵀ(H + σI)v − bᵀv over a growing Krylov
space. On the way it sees the curvature pᵀHp/pᵀp along each of its directions p, so it also tells whether H is
definite on that space. The shift σ, and the least curvature that counts, are shares of the largest seen.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import elementwise as xp
from . import vector as vec
from .control import repeat
from .elementwise import Array, Vector

Product = Callable[[Vector], Vector]

_PROBES = 3  # for each estimate of the rows' norms
_ROUNDS = 6
_NORM_PROBES = 20  # for an estimate that no later round improves
_BALANCED = 4.0  # rows whose norms are within this factor of 1 need no further round
MOST_PROBES = _PROBES * _ROUNDS


def restrict_product(product: Product, mask: Vector) -> Product:
    """Return the product with the block of H that the mask leaves free."""
    return lambda direction: xp.restrict(product(xp.restrict(direction, mask)), mask)


def probed_row_norms(product: Product, scale: Vector, like: Vector) -> Vector:
    """Estimate the 2-norm of each row of A·D, for any matrix A whose images are `like` this."""

    def add_probe(old: Any) -> Any:
        _, seed, norms = old
        image = xp.finite_part(product(scale * xp.sign(vec.pseudo_random(scale, seed))))
        return seed + 1 < _NORM_PROBES, seed + 1, xp.hypot(norms, image)

    start = xp.full_like(vec.total(like), 0) == 0, np.int32(0), xp.full_like(like, 0)
    return repeat(add_probe, start)[2] * _NORM_PROBES**-0.5


class Equilibration(NamedTuple):
    running: Any
    probes: Any
    scale: Vector  # D
    norms: Vector  # as far as this round has estimated them
    curved: Vector  # whether a row has been anything but 0
    last_scale: Vector  # with which the last probe was drawn
    last_image: Vector  # H times that probe


def equilibrate(
    product: Callable[[Vector, Vector], Vector], size: Vector, mask: Vector | None, wanted: Array
) -> tuple[Equilibration, Vector]:
    """Improve the scale D = `size`. Also return the last probe. `product` takes a direction, and D."""

    def probe(scale: Vector, number: Array) -> Vector:
        return xp.restrict(scale * vec.pseudo_random(scale, number), mask)

    def next_probe(old: Equilibration) -> Equilibration:
        image, count = product(probe(old.scale, old.probes), old.scale), old.probes + 1
        norms = old.norms + abs(old.scale * image / vec.pseudo_random(image, old.probes)) / _PROBES
        usable, round_over = xp.is_positive(norms), count % _PROBES == 0
        factor = xp.where(usable, xp.rsqrt(norms), 1)
        balanced = vec.max_abs(xp.maximum(factor, 1 / factor)) ** 2 <= _BALANCED
        # One round settles a diagonal H, which a single further probe then confirms.
        confirmed = (count == _PROBES + 1) & (vec.max_abs(xp.where(usable, _PROBES * norms - 1, 0)) < 0.5)
        done = confirmed | (round_over & (balanced | (count >= MOST_PROBES)))
        scale = xp.where(round_over, old.scale * factor, old.scale)
        return Equilibration(~done, count, scale, xp.where(round_over, zero, norms), usable, old.scale, image)

    zero = xp.full_like(size, 0)
    end = repeat(next_probe, Equilibration(wanted, np.int32(0), size, zero, zero > 0, size, zero))
    return end, probe(end.last_scale, xp.maximum(end.probes - 1, 0))


class Iterate(NamedTuple):
    """The state of conjugate gradients."""

    running: Any
    steps: Any
    solution: Vector
    residual: Vector
    direction: Vector  # p. At the end it is the last one whose product was taken
    misfit: Array  # ‖residual‖²
    convex: Any  # no direction has had less than the least curvature
    bend: Array  # pᵀHp
    curvature: Array  # pᵀHp/pᵀp
    stiffest: Array  # the largest of those
    softest: Array  # the least, as a share of the largest
    gain: Array  # −q(solution)
    first_gain: Array  # the same after the step of steepest descent; ∞ if H is not convex along that
    last_gain: Array  # in bᵀv, by the last step, or by the one that the least curvature would have allowed


def conjugate_gradients(
    product: Product,
    side: Vector,
    wanted: Any,
    limit: Any,
    is_solved: Callable[[Iterate], Array],
    least: Any,
    shift: Any = 0,
    stiffest: Any = 0,
) -> Iterate:
    """Take at most `limit` steps towards (H + σI)⁻¹·side. Stop at a curvature below the share `least`.

    `shift` is the share that gives σ, and `stiffest` is the largest curvature that is known already.
    """

    def advance(old: Iterate) -> Iterate:
        image = product(old.direction)
        bend, length = vec.totals(old.direction * image, old.direction * old.direction)
        curvature = bend / length
        largest = xp.fmax(old.stiffest, curvature)
        convex, added = curvature > least * largest, shift * largest
        rate = xp.where(convex, old.misfit / (bend + added * length), 0)
        residual = old.residual - rate * (image + added * old.direction)
        misfit, gain = vec.dot(residual, residual), old.gain + 0.5 * rate * old.misfit
        new = old._replace(
            steps=old.steps + 1,
            solution=old.solution + rate * old.direction,
            residual=residual,
            misfit=misfit,
            convex=convex,
            bend=bend,
            curvature=curvature,
            stiffest=largest,
            softest=xp.minimum(old.softest, curvature / largest),
            gain=gain,
            first_gain=xp.where(old.steps == 0, xp.where(convex, gain, np.inf), old.first_gain),
            last_gain=old.misfit**2 / xp.maximum(abs(bend), least * largest * length),
        )
        running = convex & ~is_solved(new) & (new.steps < limit)
        direction = xp.where(running, residual + misfit / old.misfit * old.direction, old.direction)
        return new._replace(running=running, direction=direction)

    misfit = vec.dot(side, side)
    zero = xp.full_like(misfit, 0)
    vectors, extremes = (xp.full_like(side, 0), side, side), (zero + stiffest, zero + 1)
    start = Iterate(
        wanted, np.int32(0), *vectors, misfit, wanted, zero, zero, *extremes, zero, zero, zero + np.inf
    )
    end: Iterate = repeat(advance, start)
    return end


def solve_definite(
    product: Product, side: Vector, scale: Vector, wanted: Any, tolerance: float, limit: int
) -> tuple[Vector, Array, Array, Array]:
    """Solve H·v = side to a relative `tolerance`, in the scale D.

    Return v, whether no direction on the way was flat, whether v converged, and the `last_gain`.
    """
    scale = scale * vec.reciprocal(vec.max_abs(scale))
    goal = tolerance**2 * vec.dot(scale * side, scale * side)
    end = conjugate_gradients(
        lambda direction: scale * product(scale * direction),
        scale * side,
        wanted & (goal > 0),
        limit,
        lambda iterate: iterate.misfit <= goal,
        tolerance,
    )
    return scale * end.solution, end.convex | (wanted & (goal == 0)), end.misfit <= goal, end.last_gain
