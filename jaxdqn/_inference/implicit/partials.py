"""Ways to get ∂f/∂θ·dθ and ∂g/∂θ·dθ, in a form that is linear in dθ and that JAX can transpose."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..._jax.second_derivatives import can_trace, is_differentiable, uses
from ..._linalg import LARGEST_DENSE, Vector, vec, xp
from ..._linalg.dense import identity
from .minimum import Minimum, Theta, first_order_only

_AGREEMENT = 0.1  # an ODE solver's rule is off by its tolerance; one that is meant to differ, by far more


def by_best_way(at: Minimum, change: Theta, smooth: bool) -> Any:
    """Choose the way that the objective allows. It is `smooth` if JAX can differentiate its gradient."""
    objective = at.objective
    if objective.source.gives_gradient:
        return (by_given_gradient if smooth else by_differences_in_theta)(at, change)
    # JAX would transpose a forward derivative later, when it no longer keeps wide types.
    reverse_only = objective.is_wide or uses(
        jax.make_jaxpr(lambda x: at.value(x, at.theta))(at.x).jaxpr, "custom_vjp"
    )
    return (by_forward_mode if smooth and not reverse_only else by_reverse_mode)(at, change)


def by_forward_mode(at: Minimum, change: Theta) -> tuple[Array, Vector]:
    """Differentiate by θ first, so that a custom rule sees it."""
    direct, grad_change = jax.value_and_grad(
        lambda x: jax.jvp(functools.partial(at.value, x), (at.theta,), (change,))[1]
    )(at.x)
    return direct, at.data.restrict(grad_change)


def by_given_gradient(at: Minimum, change: Theta) -> Any:
    return jax.jvp(at.value_and_grad, (at.theta,), (change,))[1]


def by_differences_in_theta(at: Minimum, change: Theta) -> Any:
    """Take differences along each entry of θ, since an opaque `jac` tells nothing else of it."""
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


def by_reverse_mode(at: Minimum, change: Theta) -> tuple[Array, Vector]:
    """Differentiate ∂f/∂θ along x, which gives the transpose of ∂g/∂θ. A `custom_vjp` allows no other way."""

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
        at = at.through(first_order_only)
        backward = at.by_differences(slopes, at.x, at.size)
        forward = _transposed(backward, gradient, at)
    direct = jnp.asarray(_inner(slopes(at.x), change), at.objective.shapes[0].value.dtype)

    # A triangular system is JAX's one way to pair a linear map with its transpose that `vmap` accepts.
    pair = lax.custom_linear_solve(
        lambda pair: (pair[0], pair[1] - forward(pair[0])),
        tied((change, xp.full_like(at.x, 0))),
        solve=lambda _, pair: (pair[0], pair[1] + forward(pair[0])),
        transpose_solve=lambda _, pair: (
            jax.tree.map(jnp.add, pair[0], backward(at.data.restrict(pair[1]))),
            pair[1],
        ),
        symmetric=not exact,  # or JAX would try to transpose the differences
    )
    return direct, tied(pair)[1]


def _inner(slopes: Theta, change: Theta) -> Any:
    return sum(jnp.sum(jnp.real(slopes[index] * change[index])) for index in change)


def _transposed(
    backward: Callable[[Vector], Theta], gradient: Callable[[Theta], Vector], at: Minimum
) -> Callable[[Theta], Vector]:
    """Return dθ ↦ ∂g/∂θ·dθ, given its transpose. Differentiating g itself would pass over the rule for θ."""
    if isinstance(at.x, Array) and at.x.size <= LARGEST_DENSE:
        axes = identity(at.x)
        return lambda change: at.data.restrict(
            jax.vmap(_inner, (0, None))(lax.map(backward, axes), change).astype(at.x.dtype)
        )
    computed = at.by_differences(gradient, at.theta)

    def checked(change: Theta) -> Vector:
        image, mix = computed(change), at.data.restrict(at.size * vec.pseudo_random(at.x, 0))
        error = abs(vec.dot(mix, image) - _inner(backward(mix), change))
        return xp.where(error <= _AGREEMENT * vec.norm(mix * image), image, jnp.nan)

    return checked


def tied(tree: Any) -> Any:
    """Return the same values, each made to depend on every leaf: a linear solve takes no symbolic zeros."""
    zero = sum(0 * jnp.real(leaf.ravel()[0]) for leaf in jax.tree.leaves(tree) if leaf.size)
    return jax.tree.map(lambda leaf: leaf + jnp.asarray(zero).astype(leaf.dtype), tree)
