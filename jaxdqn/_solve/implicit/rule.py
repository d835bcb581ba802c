"""The custom derivative that is attached to a solution."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..._arrays import vector as vec
from ..._arrays.box import Box
from ..._arrays.vector import Vector
from ..._base.status import Status
from ..._curvature.hessian import extrapolation
from ..._curvature.hessian.linear_solve import solve_hessian
from ..._inputs import modes
from ..._inputs.objective import Data, Objective
from ..._inputs.second_derivatives import is_differentiable, uses
from ..._inputs.tracing.function import Outputs
from ..._inputs.tracing.jaxprs import has_refs, wide_types
from . import partials
from .minimum import Minimum, Theta, first_order_only


class Hints(NamedTuple):
    status: Array
    inverse_diagonal: Vector
    start: Vector
    box: Box | None = None  # which differences must not leave


def holding_active(
    data: Data, box: Box, active: Vector, x: Vector, grad: Vector, eps: float
) -> tuple[Data, Data]:
    """Return data in which the active variables are frozen at their bounds, and so move with them.

    The second is for derivatives. It keeps just inside a singular bound, where 0·∞ would spoil them all.
    """
    free = vec.equal(active, 0)

    def frozen_at(values: Vector) -> Data:
        mask = free if data.mask is None else free & data.mask
        return data._replace(mask=mask, frozen=vec.where(free, data.complete(vec.full_like(x, 0)), values))

    bounds = vec.where(active < 0, box.lower, vec.where(active > 0, box.upper, 0))
    inside = box.inset(~vec.isfinite(grad), eps).project(x)
    return frozen_at(bounds), frozen_at(bounds + lax.stop_gradient(inside - bounds))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(
    objective: Objective, x: Vector, outputs: Outputs, data: Data, hints: Hints
) -> tuple[Vector, Outputs]:
    """Return x and the outputs unchanged, but differentiable with respect to the data."""
    return x, outputs


@functools.partial(attach.defjvp, symbolic_zeros=True)
def _rule(objective: Objective, primals: Any, tangents: Any) -> tuple[Any, Any]:
    if has_refs(objective.traced):  # JAX allows none in a linear solve
        raise TypeError(
            "a solve has no derivative if its fun uses a jax.Ref. Read the value first, as in ref[...], and "
            "pass that in args"
        )
    x, outputs = attach(objective, *primals)  # so that this rule can be differentiated in turn
    leaves = enumerate(jax.tree.leaves(tangents[2]))
    change = {index: tangent for index, tangent in leaves if not isinstance(tangent, SymbolicZero)}
    data, hints = primals[2:]
    with modes.relaxed(), wide_types(objective.is_wide):
        size = vec.maximum(abs(x), vec.where(abs(hints.start) > 0, abs(hints.start), 1))
        if hints.box is not None:
            size = extrapolation.size_within(hints.box, x, size, data.mask)
        theta = {index: jax.tree.leaves(data)[index] for index in change}
        at = Minimum(objective, data, x, size, theta, hints.box)
        tangents = functools.partial(_tangents, outputs=outputs, hints=hints, change=change)
        if is_differentiable(at.gradient, x, objective.has_users_rules):
            return (x, outputs), tangents(at, smooth=True)
        if not is_differentiable(at.gradient, x, objective.has_users_rules, trust_stops=True):
            return (x, outputs), tangents(at.within_ranges().through(first_order_only), smooth=False)
        # Only the numbers can tell whether a `stop_gradient` is harmless.
        fixed = at.within_ranges().through(lax.stop_gradient)
        harmless = _products_agree(fixed)
        one = _with_nan_derivative(x, ~harmless)
        approximate = jax.tree.map(lambda leaf: _times(leaf, one), tangents(fixed, smooth=False))
        exact = tangents(at, smooth=True)
        return (x, outputs), jax.tree.map(
            lambda a, b: a if _is_float0(a) else jnp.where(harmless, a, b), exact, approximate
        )


def _tangents(at: Minimum, smooth: bool, outputs: Outputs, hints: Hints, change: Theta) -> Any:
    objective, data, x, size = at.objective, at.data, at.x, at.size
    if objective.source.gives_gradient:
        way = partials.by_given_gradient if smooth else partials.by_differences_in_theta
    else:
        # JAX would transpose a forward derivative later, when it no longer keeps wide types.
        reverse_only = objective.is_wide or uses(
            jax.make_jaxpr(lambda x: at.value(x, at.theta))(x).jaxpr, "custom_vjp"
        )
        way = partials.by_forward_mode if smooth and not reverse_only else partials.by_reverse_mode
    direct, grad_change = way(at, change)

    succeeded = hints.status <= int(Status.FTOL)
    if smooth:
        hessian, eps = jax.linearize(at.gradient, x)[1], objective.eps
    else:
        hessian, eps = at.by_differences(at.gradient, x, size), objective.eps ** (2 / 3)
    dx = -solve_hessian(hessian, grad_change, data.mask, hints.inverse_diagonal, succeeded, eps, exact=smooth)

    # The gradient vanishes at a solution, so f's own derivative needs no dx, even where H is singular.
    d_value = lax.custom_linear_solve(
        lambda v: v, direct, lambda _, v: jnp.where(succeeded | (v == 0), v, jnp.nan), symmetric=True
    )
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
def _with_nan_derivative(x: Vector, wanted: Array) -> Array:
    """Return 1. A second derivative of the solve passes through this, and so cannot be silently wrong."""
    return jnp.ones((), x.dtype)


@_with_nan_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return _with_nan_derivative(*primals), jnp.where(primals[1], jnp.nan, 0) * vec.total(tangents[0])
