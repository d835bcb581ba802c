"""The self-scaled Broyden update (Al-Baali 1998; Urbán, Stefanou and Pons 2025), on a factor of H.

H = RᵀWR for a diagonal W. So H stays definite, and float32 can hold a condition number far beyond 1/ε.
R has a row for each variable, weighted by H₀, and one for each of the first steps. Those steps are BFGS's,
which is affine in H₀, so H₀ can follow the learned diagonal. After them it stays fixed.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._linalg import Array, select, vec, xp
from ..._problem.evaluator import Point
from ..protocol import StepDecision
from .model import Curvature, first_scale
from .pair import Pair, grown, secant_pair
from .secant_diagonal import SecantDiagonal, secant_ratio

_BFGS_STEPS = 200  # at most. Raw features need so many to show their scales
_LEAST_TRIAL = 1e-3  # as a share of −Hg, since one small fall may be chance
_MOST_BEND = 2  # the factor by which gᵀs may differ from that of a step along −Hg


class SelfScaledState(NamedTuple):
    factor: Array  # R
    initial: Array  # H₀
    mapped_grad: Array  # Rg, from the last direction
    last: Pair
    diagonal: SecantDiagonal
    pairs: Array  # learned so far, counted as far as the first that is not BFGS's
    fall: Array  # a running mean of −gᵀs, for the best step s along each direction
    fresh: Array


class _Change(NamedTuple):
    """R becomes R·diag(growth) + Σᵢ columnsᵢ·rowsᵢᵀ."""

    growth: Array
    columns: tuple[Array, Array]
    rows: tuple[Array, Array]


def factor_rows(size: int) -> int:
    return size + min(size, _BFGS_STEPS)


def al_baali_parameters(b: Array, a: Array, size: int) -> tuple[Array, Array]:
    """Return the scaling τ and the Broyden parameter φ, for b = sᵀH⁻¹s, a = b·yᵀHy − 1 and sᵀy = 1.

    The upper limit on θ can bind only where it is 1, and the two cases of τ are then one.
    """
    least_sigma = jnp.minimum(1, 1 / (b * (1 + jnp.sqrt(a / (1 + a)))))
    theta = jnp.clip((1 - b) / b, (least_sigma - 1) / a, 1)
    sigma = jnp.maximum(1 + theta * a, least_sigma)
    tau = jnp.minimum(jnp.minimum(1, 1 / b) * sigma ** (-1 / max(size - 1, 1)), sigma)
    return tau, (1 - theta) / sigma


def _weights(state: SelfScaledState) -> Array:
    return jnp.pad(state.initial, (0, len(state.factor) - state.initial.size), constant_values=1)


def _bfgs_steps(state: SelfScaledState) -> int:
    return len(state.factor) - state.initial.size


@dataclass(frozen=True)
class SelfScaled(Curvature):
    in_measured_units: bool = False
    scaled: bool = True  # else H₀ is the identity
    couples_variables: ClassVar[bool] = True

    def init(self, x: Array) -> SelfScaledState:
        factor, zero = vec.zero_rows(x, factor_rows(x.size)), xp.full_like(x, 0)
        return SelfScaledState(
            factor=factor,
            initial=zero + 1,
            mapped_grad=xp.namespace(x).zeros(len(factor), x.dtype),
            last=Pair(zero, zero),
            diagonal=SecantDiagonal.init(x),
            pairs=np.int32(0),
            fall=xp.namespace(x).zeros((), x.dtype),
            fresh=np.True_,
        )

    def direction(
        self, state: SelfScaledState, point: Point, begins: Array, current: Array
    ) -> tuple[SelfScaledState, Array]:
        mapped = vec.project(state.factor, point.grad)
        weighted = _weights(state) * mapped
        # Self-scaling errs towards long steps, and a refused trial is dear. So ask for the usual fall only.
        share = jnp.clip(state.fall / vec.dot(weighted, mapped), _LEAST_TRIAL, 1)
        product = jnp.where(state.pairs > _bfgs_steps(state), share, 1) * vec.combine(weighted, state.factor)
        first = first_scale(point, self.in_measured_units) if self.scaled else 1
        return state._replace(mapped_grad=mapped), -jnp.where(state.fresh, first * point.grad, product)

    def update(
        self, state: SelfScaledState, point: Point, trial: Point, decision: StepDecision, noise: Array
    ) -> SelfScaledState:
        (rows, size), pairs = state.factor.shape, jnp.where(state.fresh, 0, state.pairs)
        early = pairs < _bfgs_steps(state)
        pair, usable = secant_pair(point, trial, decision, noise, state.last, ~state.fresh & early)
        mapped = jnp.where(state.fresh, jnp.pad(pair.y, (0, rows - size)), vec.project(state.factor, pair.y))
        change = select(
            early,
            _bfgs(pair, mapped, size + pairs),
            _broyden(state, pair, mapped, vec.dot(point.grad, pair.s)),
        )
        usable &= jnp.isfinite(sum(vec.max_abs_each(*change.columns) + vec.max_abs_each(*change.rows)))

        diagonal, s_scaled, y_scaled = state.diagonal.update(pair, state.fresh, usable)
        initial = secant_ratio(s_scaled, y_scaled) * diagonal.gated if self.scaled else 1
        fall = decision.before * (decision.before / (decision.after - decision.before))
        fall = jnp.where((fall > 0) & jnp.isfinite(fall), fall, state.fall)
        learned = state._replace(
            initial=jnp.where(early, initial, state.initial),
            last=pair,
            pairs=jnp.minimum(pairs, _bfgs_steps(state)) + 1,
            fall=jnp.where(state.fall > 0, jnp.sqrt(state.fall) * jnp.sqrt(fall), fall),
            fresh=jnp.bool_(False),
        )
        kept = state._replace(initial=grown(state.initial, decision), fall=grown(state.fall, decision))
        return select(usable, learned, kept)._replace(
            factor=_changed(state, change, usable), diagonal=diagonal
        )

    def with_inverse_hessian(self, state: SelfScaledState, basis: Array) -> SelfScaledState:
        factor = xp.namespace(basis).pad(basis, ((0, _bfgs_steps(state)), (0, 0)))
        return self.init(basis[0])._replace(
            factor=factor, pairs=np.int32(_bfgs_steps(state)), fresh=np.False_
        )

    def inverse_diagonal(self, state: SelfScaledState) -> Array:
        return state.diagonal.gated


def _bfgs(pair: Pair, mapped: Array, row: Array) -> _Change:
    """Return the change of R to R(I − ysᵀ), with s in the next empty row. `mapped` is Ry."""
    empty = (jnp.arange(mapped.size) == row).astype(mapped.dtype)
    return _Change(jnp.ones_like(pair.s), (-mapped, empty), (pair.s, pair.s))


def _broyden(state: SelfScaledState, pair: Pair, mapped: Array, slope: Array) -> _Change:
    """Return the change of H to (H − Hy·yᵀH/h + φh·vvᵀ)/τ + ssᵀ, for h = yᵀHy and v = s − Hy/h.

    `mapped` is Ry, and `slope` is gᵀs.
    """
    (s, y), weights, grad = pair, _weights(state), state.mapped_grad
    weighted = weights * mapped
    h, overlap, promised = vec.totals(weighted * mapped, weighted * grad, weights * grad * grad)
    predicted = vec.combine(weighted, state.factor) / h
    mapped_v = grad / overlap - mapped / h  # RᵀW times this is v, if s lies along Hg
    a = jnp.maximum(h * vec.total(weights * mapped_v * mapped_v), jnp.finfo(s.dtype).eps)
    tau, phi = al_baali_parameters((1 + a) / h, a, s.size)

    # A bound or a later transformation may have bent the step. Then only DFP's update is known.
    bend = slope * (overlap / promised)
    straight = (bend < _MOST_BEND) & (bend * _MOST_BEND > 1) & jnp.isfinite(phi / tau)
    growth = jnp.where(straight, lax.rsqrt(tau), 1)
    along_v = jnp.where(straight, phi * h / (1 + jnp.sqrt(1 + phi * a)) * mapped_v, 0)
    # A variable that is held, masked or unused would grow without limit.
    growth = jnp.where((s == 0) & (y == 0), 1, growth)
    return _Change(
        growth, (mapped, along_v), (s * lax.rsqrt(h) - growth * predicted, growth * (s - predicted))
    )


def _changed(state: SelfScaledState, change: _Change, wanted: Array) -> Array:
    """Apply the change in one pass over R. XLA makes that in place once the barrier has ended its reads."""
    nothing = _Change(1, (0, 0), (0, 0))
    growth, columns, rows = lax.optimization_barrier(select(wanted, change, nothing))
    # XLA would keep a constant identity as a second matrix.
    restarts, index = state.fresh & wanted, jnp.arange(len(state.factor), dtype=jnp.int32)
    ones_at = jnp.where(restarts, index[: growth.size], -1)
    factor = jnp.where(index[:, None] == ones_at[None], 1, jnp.where(restarts, 0, state.factor))
    return factor * growth[None] + jnp.outer(columns[0], rows[0]) + jnp.outer(columns[1], rows[1])
