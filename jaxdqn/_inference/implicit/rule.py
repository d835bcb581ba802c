"""The custom derivative that is attached to a solution."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..._base.status import Status
from ..._drivers.result import Result
from ..._jax import modes
from ..._jax.jaxprs import has_refs, wide_types
from ..._jax.second_derivatives import is_differentiable
from ..._linalg import Box, Vector, constant, differences, vec, xp
from ..._problem.l1 import without_kinks
from ..._problem.objective import Data, Objective
from ..._problem.problem import ProblemData
from ..._problem.tracing import Outputs
from . import partials
from .linear_solve import nan_unless, solve_hessian
from .minimum import Minimum, Theta, first_order_only


class _Outcome(NamedTuple):
    """What the derivative needs to know of the solve, beside its solution."""

    status: Array
    inverse_diagonal: Vector
    start: Vector
    box: Box | None  # which differences must not leave


def holding_active(objective: Objective, data: Data, box: Box | None, result: Result) -> Data:
    """Return the data with each active variable frozen at its bound, so that it moves with that."""
    if box is None:
        return data
    # It keeps just inside a singular bound, where 0·∞ would spoil every derivative.
    bounds = box.side(result.active)
    inside = box.inset(~xp.isfinite(result.jac), objective.eps).project(result.x)
    return data.holding(result.active, bounds + lax.stop_gradient(inside - bounds))


def _holding_zeros(data: Data, box: Box | None, x: Vector) -> tuple[Data, Box]:
    """Return the data with the zeros of an L1 penalty frozen, and the part of the box that has no kink."""
    assert data.l1 is not None and box is not None
    weights = constant(data.l1)
    is_zero = xp.equal(x, 0) & ((weights > 0) | box.fixed)
    frozen = data.holding(data.restrict(xp.where(is_zero, 1, 0)), xp.full_like(x, 0))
    return frozen, without_kinks(box, xp.restrict(weights, ~is_zero), x < 0)


def with_derivatives(
    objective: Objective, problem: ProblemData, result: Result, inverse_diagonal: Vector
) -> tuple[Vector, Outputs]:
    """Return the free entries of x and the objective's outputs, differentiable by the problem's data."""
    data, box = objective.data(problem), objective.bounds(problem)[0]
    data = holding_active(objective, data, box, result)
    if data.l1 is not None:
        data, box = _holding_zeros(data, objective.box(problem)[0], result.x)
    outcome = _Outcome(result.status, inverse_diagonal, objective.start(problem), constant(box))
    x = result.x if box is None else data.restrict(result.x)
    return _attach(objective, x, Outputs(result.fun, result.aux), data, outcome)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    objective: Objective, x: Vector, outputs: Outputs, data: Data, outcome: _Outcome
) -> tuple[Vector, Outputs]:
    """Return x and the outputs unchanged, but differentiable with respect to the data."""
    return x, outputs


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _rule(objective: Objective, primals: Any, tangents: Any) -> tuple[Any, Any]:
    if has_refs(objective.traced):  # JAX allows none in a linear solve
        raise TypeError(
            "a solve has no derivative if its fun uses a jax.Ref. Read the value first, as in ref[...], and "
            "pass that in args"
        )
    x, outputs = _attach(objective, *primals)  # so that this rule can be differentiated in turn
    leaves = enumerate(jax.tree.leaves(tangents[2]))
    change = {index: tangent for index, tangent in leaves if not isinstance(tangent, SymbolicZero)}
    data, outcome = primals[2:]
    with modes.relaxed(), wide_types(objective.is_wide):
        size = xp.maximum(abs(x), xp.where(abs(outcome.start) > 0, abs(outcome.start), 1))
        if outcome.box is not None:
            size = differences.size_within(outcome.box, x, size, data.mask)
        theta = {index: jax.tree.leaves(data)[index] for index in change}
        at = Minimum(objective, data, x, size, theta, outcome.box)
        tangents = functools.partial(_tangents, outputs=outputs, outcome=outcome, change=change)
        if is_differentiable(at.gradient, x, objective.has_users_rules):
            return (x, outputs), tangents(at, smooth=True)
        if not is_differentiable(at.gradient, x, objective.has_users_rules, trust_stops=True):
            return (x, outputs), tangents(at.within_ranges().through(first_order_only), smooth=False)
        # Only the numbers can tell whether a `stop_gradient` is harmless.
        fixed = at.within_ranges().through(lax.stop_gradient)
        harmless = _products_agree(fixed)
        one = with_nan_derivative(x, ~harmless)
        approximate = jax.tree.map(lambda leaf: _times(leaf, one), tangents(fixed, smooth=False))
        exact = tangents(at, smooth=True)
        return (x, outputs), jax.tree.map(
            lambda a, b: a if _is_float0(a) else jnp.where(harmless, a, b), exact, approximate
        )


def _tangents(at: Minimum, smooth: bool, outputs: Outputs, outcome: _Outcome, change: Theta) -> Any:
    objective, data, x, size = at.objective, at.data, at.x, at.size
    direct, grad_change = partials.by_best_way(at, change, smooth)

    succeeded = outcome.status <= int(Status.FTOL)
    if smooth:
        hessian, eps = jax.linearize(at.gradient, x)[1], objective.eps
    else:
        hessian, eps = at.by_differences(at.gradient, x, size), objective.eps ** (2 / 3)
    dx = -solve_hessian(
        hessian, grad_change, data.mask, outcome.inverse_diagonal, succeeded, eps, exact=smooth
    )

    # The gradient vanishes at a solution, so f's own derivative needs no dx, even where H is singular.
    d_value = nan_unless(succeeded, direct)
    d_aux = outputs.aux
    if jax.tree.leaves(outputs.aux):
        _, d_aux = jax.jvp(lambda x, theta: at.outputs(x, theta).aux, (x, at.theta), (dx, change))
    return dx, Outputs(d_value, d_aux)


def _products_agree(at: Minimum) -> Array:
    """Whether JAX's Hessian is that of the gradient as it is computed, in a direction that mixes all."""
    direction = at.data.restrict(at.size * vec.pseudo_random(at.x, 0))
    exact = jax.jvp(at.gradient, (at.x,), (direction,))[1]
    error = at.by_differences(at.gradient, at.x, at.size)(direction) - exact
    return vec.max_abs(at.size * error) <= at.objective.eps**0.5 * vec.max_abs(at.size * exact)


def _is_float0(leaf: Any) -> bool:
    return bool(leaf.dtype == jax.dtypes.float0)


def _times(leaf: Any, factor: Array) -> Any:
    return leaf if _is_float0(leaf) else leaf * factor.astype(leaf.dtype)


@jax.custom_jvp
def with_nan_derivative(x: Vector, wanted: Array) -> Array:
    """Return 1. A second derivative of the solve passes through this, and so cannot be silently wrong."""
    return jnp.ones((), x.dtype)


@with_nan_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return with_nan_derivative(*primals), jnp.where(primals[1], jnp.nan, 0) * vec.total(tangents[0])
