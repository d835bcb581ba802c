"""The default stopping test: is the gradient smaller than rounding x would make it?

No threshold on ‖g‖ suits every scale, and a curvature model can be wrong. So the test measures. When
progress ends it evaluates points a few rounding errors from x, and an entry of the gradient is settled
once a probe has changed it by more than its own size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _vector as vec
from .._protocol import Bar, Point
from .._vector import Vector

(
    IDLE,
    MIRROR,  # −x, to tell a minimum at the origin from an inflection there
    ORIGIN,  # 0, which no relative test can reach
    NEAR,  # every entry moves in proportion to itself
    WIDE,  # unsettled entries, such as those near 0, move as far as f could not notice
    WIDE_AGAIN,
    FAR,  # a smooth gradient goes on changing; at a kink it only jumps
    CURVE,  # where the gradient test already holds, rule out a maximum
) = range(8)

_FAR_FACTOR = 64


class Probes(NamedTuple):
    stage: Array
    unsettled: Vector
    extent: Array  # the largest ‖x‖∞ so far
    energy: Array  # about Σ|Hx|ᵢ|xᵢ|, the size of f's terms
    creeps: Array  # checks begun while x as a whole had stopped moving
    wait: Array  # iterations before a short step may start another check

    @classmethod
    def start(cls, x: Vector) -> "Probes":
        zero = jnp.zeros((), x.dtype)
        return cls(jnp.int32(IDLE), vec.full_like(x, 1) > 0, zero, zero, jnp.int32(0), jnp.int32(0))

    @property
    def active(self) -> Array:
        return self.stage != IDLE


class Finding(NamedTuple):
    passed: Array
    jump: Array  # the probe is a better point, and replaces the current one


def slack(strikes: Array, eps: float, dtype: jnp.dtype) -> Array:
    """Return the probes' relative size, which grows only after restarts have brought nothing."""
    tight, loose = 2 * eps, eps ** (2 / 3)
    first, second, last = (jnp.asarray(size, dtype) for size in (tight, (tight * loose) ** 0.5, loose))
    return jnp.where(strikes == 0, first, jnp.where(strikes == 1, second, last))


def vanishes(point: Point, eps: float) -> Array:
    """Whether the gradient is zero, and not just because it underflowed far from the origin."""
    hidden_slope = jnp.finfo(point.value.dtype).tiny * point.x_max
    return (point.grad_max == 0) & ((point.value == 0) | (hidden_slope <= eps * abs(point.value)))


def schedule(probes: Probes, point: Point, moved: Array, done: Array, strike: Array, age: Array) -> Probes:
    """Begin a check after a strike, a negligible step, or a fall of x towards the origin."""
    eps = float(jnp.finfo(point.value.dtype).eps)
    extent = probes.extent
    near_origin = point.x_max < eps**0.5 * extent
    begin = strike | (done & (probes.wait <= 0) & (near_origin | (moved <= 4 * eps * extent)))
    stage = jnp.where(begin, jnp.where(near_origin, jnp.int32(MIRROR), NEAR), probes.stage)
    creeps = probes.creeps + (begin & (strike | (moved <= 4 * eps * point.x_max)))
    return probes._replace(
        stage=stage, creeps=creeps, wait=jnp.where(begin, 2 + age // 8, probes.wait - done)
    )


def propose(probes: Probes, point: Point, size: Array, eps: float) -> Vector:
    stage, steepness = probes.stage, abs(point.grad)
    near = size * abs(point.x)
    limit = size * jnp.where(probes.extent > 0, probes.extent, 1)
    # Small entries get time to converge on their own scale before the large ones' rounding counts.
    level = abs(point.value) + jnp.where(probes.creeps > 2, probes.energy, eps * probes.energy)
    unnoticed = size * (size * level / steepness)
    wide = vec.maximum(near, vec.where(steepness > 0, vec.minimum(unnoticed, limit), limit))
    far = jnp.minimum(_FAR_FACTOR, 0.25 / size) * vec.where(stage == CURVE, limit, wide)
    reach = vec.where(stage >= FAR, far, vec.where(stage == NEAR, near, vec.where(probes.unsettled, wide, 0)))
    downhill = point.x + vec.where(point.grad > 0, -reach, reach)
    return vec.where(stage == MIRROR, -point.x, vec.where(stage == ORIGIN, 0, downhill))


class Response(NamedTuple):
    """How the gradient changed at a probe."""

    unsettled: Array  # how many entries still are
    energy: Array
    bend: Array  # yᵀs
    largest_change: Array


def measure(probes: Probes, point: Point, trial: Point, probing: Array) -> tuple[Vector, Response]:
    """Return which entries are still unsettled, and the response."""
    change = trial.grad - point.grad
    unsettled = (probes.unsettled | (probes.stage == NEAR)) & (
        abs(point.grad) > vec.where(trial.finite, abs(change), 0)
    )
    count = vec.where(unsettled, vec.full_like(change, 1), 0)
    count, energy, bend = vec.totals(count, abs(change * point.x), change * (trial.x - point.x))
    return vec.where(probing, unsettled, probes.unsettled), Response(count, energy, bend, vec.max_abs(change))


def review(
    probes: Probes, point: Point, trial: Point, response: Response, bar: Bar, size: Array
) -> tuple[Probes, Finding]:
    stage, no_higher = probes.stage, trial.finite & (trial.value <= bar.ceiling)
    concave = no_higher & (response.bend < 0)
    at_origin = (stage == ORIGIN) & no_higher & (trial.grad_max == 0)
    mirrored = (stage == MIRROR) & trial.finite & (trial.value < point.value - bar.noise)
    smooth = 8 * point.grad_max < response.largest_change
    passed = at_origin | ((stage == FAR) & smooth) | ((stage == CURVE) & ~concave)
    jump = at_origin | mirrored | ((stage == CURVE) & concave)

    energy = jnp.where((stage == NEAR) & trial.finite, response.energy / size, probes.energy)
    settled = (stage >= NEAR) & (stage < FAR) & (response.unsettled == 0)
    following = jnp.where(settled, FAR, jnp.where(~probes.active | (stage >= WIDE_AGAIN), IDLE, stage + 1))
    # A check that passed stays at its last stage, so that a resumed solve passes again.
    stage = jnp.where(passed, jnp.where(at_origin, CURVE, stage), following)
    return probes._replace(stage=stage, energy=energy), Finding(passed, jump)
