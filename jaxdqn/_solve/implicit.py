"""Derivatives of a solution, by the implicit function theorem: H·dx = −∂g/∂θ·dθ.

θ stands for the data that move. Where JAX cannot differentiate the gradient g, differences of it do.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from .._arrays import vector as vec
from .._arrays.box import Box
from .._arrays.control import refusing_derivatives, vary, varying_axes
from .._arrays.vector import Vector
from .._base.status import Status
from .._curvature.hessian import extrapolation
from .._curvature.hessian.linear_solve import MOST_COLUMNS, solve_hessian
from .._inputs import modes
from .._inputs.objective import Data, Objective
from .._inputs.second_derivatives import can_trace, is_differentiable, uses
from .._inputs.tracing.function import Outputs

Theta = dict[int, Array]  # by position among the data's leaves

_AGREEMENT = 0.1  # an ODE solver's rule is off by its tolerance; one that is meant to differ, by far more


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
    x, outputs = attach(objective, *primals)  # so that this rule can be differentiated in turn
    leaves = enumerate(jax.tree.leaves(tangents[2]))
    change = {index: tangent for index, tangent in leaves if not isinstance(tangent, SymbolicZero)}
    data, hints = primals[2:]
    with modes.relaxed():
        size = vec.maximum(abs(x), vec.where(abs(hints.start) > 0, abs(hints.start), 1))
        if hints.box is not None:
            size = extrapolation.size_within(hints.box, x, size, data.mask)
        theta = {index: jax.tree.leaves(data)[index] for index in change}
        at = _Solution(objective, data, x, size, theta, objective.has_users_rules(data, x), hints.box)
        tangents = functools.partial(_tangents, outputs=outputs, hints=hints, change=change)
        if is_differentiable(at.gradient, x, at.in_rules):
            return (x, outputs), tangents(at, smooth=True)
        if not is_differentiable(at.gradient, x, at.in_rules, trust_stops=True):
            return (x, outputs), tangents(at.through(_first_order_only), smooth=False)
        # Only the numbers can tell whether a `stop_gradient` is harmless.
        fixed = at.through(lax.stop_gradient)
        harmless = _products_agree(fixed)
        one = _with_nan_derivative(x, ~harmless)
        approximate = jax.tree.map(lambda leaf: _times(leaf, one), tangents(fixed, smooth=False))
        exact = tangents(at, smooth=True)
        return (x, outputs), jax.tree.map(
            lambda a, b: a if _is_float0(a) else jnp.where(harmless, a, b), exact, approximate
        )


def _tangents(at: "_Solution", smooth: bool, outputs: Outputs, hints: Hints, change: Theta) -> Any:
    objective, data, x, size = at.objective, at.data, at.x, at.size
    if objective.source.gives_gradient:
        partials = _by_given_gradient if smooth else _by_differences_in_theta
    else:
        reverse_only = uses(jax.make_jaxpr(lambda x: at.value(x, at.theta))(x).jaxpr, "custom_vjp")
        partials = _by_forward_mode if smooth and not reverse_only else _by_reverse_mode
    direct, grad_change = partials(at, change)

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


@dataclass(frozen=True)
class _Solution:
    objective: Objective
    data: Data
    x: Vector
    size: Vector  # of each variable, for differences
    theta: Theta
    in_rules: bool  # whether the gradient comes through custom rules of the user's
    box: Box | None

    def through(self, function: Callable[[Any], Any]) -> "_Solution":
        data, x, size, theta = function((self.data, self.x, self.size, self.theta))
        return dataclasses.replace(self, data=data, x=x, size=size, theta=theta)

    def gradient(self, x: Vector) -> Vector:
        return self.objective(self.data, x)[1]

    def _with(self, theta: Theta) -> Data:
        leaves, structure = jax.tree.flatten(self.data)
        data: Data = jax.tree.unflatten(
            structure, [theta.get(index, leaf) for index, leaf in enumerate(leaves)]
        )
        return data

    def outputs(self, x: Vector, theta: Theta) -> Outputs:
        return self.objective.outputs(self._with(theta), x)

    def value(self, x: Vector, theta: Theta) -> Array:
        return self.outputs(x, theta).value

    def value_and_grad(self, theta: Theta) -> tuple[Array, Vector]:
        outputs, grad = self.objective(self._with(theta), self.x)
        return outputs.value, grad

    def extended(self, theta: Theta) -> tuple[Array, Vector]:
        """Like `value_and_grad`, but continued beyond the bounds by reflection, for central differences."""
        before_frozen = len(jax.tree.leaves(self.data._replace(frozen=None)))
        if self.box is None or max(theta) < before_frozen:
            return self.value_and_grad(theta)
        data = self._with(theta)
        nearest = vec.where(self.box.fixed, data.frozen, self.box.project(data.frozen))
        mirrored = vec.where(self.box.fixed, data.frozen, self.box.project(2 * nearest - data.frozen))
        ends = (self.objective(data._replace(frozen=each), self.x) for each in (nearest, mirrored))
        extended: tuple[Array, Vector] = jax.tree.map(
            lambda a, b: 2 * a - b, *((out.value, grad) for out, grad in ends)
        )
        return extended

    def by_differences(
        self, function: Callable[[Any], Any], point: Any, size: Any = None
    ) -> Callable[[Any], Any]:
        if size is None:
            size = jax.tree.map(lambda leaf: jnp.where(leaf == 0, 1, abs(leaf)), point)
        return lambda direction: extrapolation.derivative(
            function, point, direction, size, self.objective.eps
        )


# Each of these returns ∂f/∂θ·dθ and ∂g/∂θ·dθ, in a form that is linear in dθ and that JAX can transpose.


def _by_forward_mode(at: _Solution, change: Theta) -> tuple[Array, Vector]:
    """Differentiate by θ first, so that a custom rule sees it."""
    direct, grad_change = jax.value_and_grad(
        lambda x: jax.jvp(functools.partial(at.value, x), (at.theta,), (change,))[1]
    )(at.x)
    return direct, at.data.restrict(grad_change)


def _by_given_gradient(at: _Solution, change: Theta) -> Any:
    return jax.jvp(at.value_and_grad, (at.theta,), (change,))[1]


def _by_differences_in_theta(at: _Solution, change: Theta) -> Any:
    """With an opaque `jac` nothing else is known of θ, so this costs a few evaluations for each entry."""
    theta, unravel = ravel_pytree(at.theta)
    along = at.by_differences(lambda theta: at.extended(unravel(theta)), theta)
    flat = ravel_pytree(change)[0]
    units = (1, 1j) if jnp.iscomplexobj(theta) else (1,)
    weights = jnp.concatenate([jnp.real(flat / unit) for unit in units])

    def column(index: Array) -> Any:
        return along(
            jnp.zeros_like(theta).at[index % theta.size].set(jnp.asarray(units)[index // theta.size])
        )

    columns = lax.map(column, jnp.arange(weights.size))
    return jax.tree.map(
        lambda rows: jnp.tensordot(weights.astype(rows.dtype), rows, 1, precision="highest"), columns
    )


def _by_reverse_mode(at: _Solution, change: Theta) -> tuple[Array, Vector]:
    """A custom_vjp gives ∂f/∂θ, whose derivative along x is the transpose of ∂g/∂θ."""

    def slopes(x: Vector) -> Theta:
        by_theta: Theta = jax.grad(at.value, 1)(x, at.theta)
        return by_theta

    def gradient(theta: Theta) -> Vector:
        return at.extended(theta)[1]

    def by_rule(change: Theta) -> Vector:
        return at.data.restrict(jax.grad(lambda x: _inner(slopes(x), change))(at.x))

    forward: Callable[[Theta], Vector]
    exact = is_differentiable(slopes, at.x, True) and can_trace(by_rule, at.theta)
    if exact:
        forward, backward = by_rule, jax.linearize(slopes, at.x)[1]
    else:
        at = at.through(_first_order_only)
        backward = at.by_differences(slopes, at.x, at.size)
        forward = _transposed(backward, gradient, at)
    direct = jnp.asarray(_inner(slopes(at.x), change), at.objective.shapes[0].value.dtype)

    # A triangular system is JAX's one way to pair a linear map with its transpose that `vmap` accepts.
    pair = lax.custom_linear_solve(
        lambda pair: (pair[0], pair[1] - forward(pair[0])),
        _tied((change, vec.full_like(at.x, 0))),
        solve=lambda _, pair: (pair[0], pair[1] + forward(pair[0])),
        transpose_solve=lambda _, pair: (
            jax.tree.map(jnp.add, pair[0], backward(at.data.restrict(pair[1]))),
            pair[1],
        ),
        symmetric=not exact,  # or JAX would try to transpose the differences
    )
    return direct, _tied(pair)[1]


def _inner(slopes: Theta, change: Theta) -> Any:
    return sum(jnp.sum(jnp.real(slopes[index] * change[index])) for index in change)


def _transposed(
    backward: Callable[[Vector], Theta], gradient: Callable[[Theta], Vector], at: _Solution
) -> Callable[[Theta], Vector]:
    """Return dθ ↦ ∂g/∂θ·dθ, given its transpose. Differentiating g itself would pass over the rule for θ."""
    if isinstance(at.x, Array) and at.x.size <= MOST_COLUMNS:
        axes = vary(jnp.eye(at.x.size, dtype=at.x.dtype), varying_axes(at.x))
        return lambda change: at.data.restrict(
            jax.vmap(_inner, (0, None))(lax.map(backward, axes), change).astype(at.x.dtype)
        )
    computed = at.by_differences(gradient, at.theta)

    def checked(change: Theta) -> Vector:
        image, mix = computed(change), at.data.restrict(at.size * vec.pseudo_random(at.x, 0))
        error = abs(vec.dot(mix, image) - _inner(backward(mix), change))
        return vec.where(error <= _AGREEMENT * vec.norm(mix * image), image, jnp.nan)

    return checked


def _tied(tree: Any) -> Any:
    """Return the same values, each made to depend on every leaf: a linear solve takes no symbolic zeros."""
    zero = sum(0 * jnp.real(leaf.ravel()[0]) for leaf in jax.tree.leaves(tree) if leaf.size)
    return jax.tree.map(lambda leaf: leaf + jnp.asarray(zero).astype(leaf.dtype), tree)


def _products_agree(at: _Solution) -> Array:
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


_first_order_only = refusing_derivatives(
    "a solve has first derivatives only, if JAX cannot differentiate the gradient of its fun. Take "
    "differences of jax.grad, or write fun without the custom_vjp or callback"
)
