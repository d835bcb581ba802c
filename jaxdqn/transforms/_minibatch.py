"""The secant diagonal for noisy gradients.

`minimize` scales by D = √(S/Y), from running sums of s² and y². Across two batches y is mostly noise,
which a shorter step does not shrink, so a learned S feeds on itself and falls to 0. Here the learning
rate stands in for √S, and y is measured from the averaged gradient, which halves its noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from .._base.validation import check_between
from .._jax import modes
from .._linalg.control import after


class MinibatchState(NamedTuple):
    """The state of `scale_by_dqn`. Both averages are shaped like the parameters, in float32 or wider.

    Attributes:
        count: updates so far.
        mean_grad: the running mean of the gradient g.
        change_squares: the running mean of y², where y is g less the mean before it.
    """

    count: Array  # type: ignore[assignment]  # optax's name, though tuples have a `count`
    mean_grad: Any
    change_squares: Any


def scale_by_dqn(
    *,
    b1: ArrayLike = 0.97,
    b2: ArrayLike = 0.99,
    lookahead: ArrayLike = 0.1,
    max_step: ArrayLike = 3.0,
    eps: ArrayLike = 1e-8,
) -> optax.GradientTransformation:
    """Divide an averaged gradient by the size of its changes. It replaces `optax.scale_by_adam`.

    With ḡ the mean gradient and Y the mean of y², the update is d/max(√Y + eps, |d|/max_step), for
    d = ḡ + lookahead·(g − ḡ). Its sign is the gradient's, as with every `scale_by_*`.

    Args:
        b1: the decay of ḡ.
        b2: the decay of Y.
        lookahead: the share of the newest change that is added to ḡ, to make up for its lag.
        max_step: the bound on each entry of the update.
        eps: keeps the diagonal positive.
    """
    for name, value, high, closed in (
        ("b1", b1, 1, "["),
        ("b2", b2, 1, "["),
        ("lookahead", lookahead, 1, "[]"),
        ("max_step", max_step, jnp.inf, "]"),
        ("eps", eps, jnp.inf, ""),
    ):
        if not isinstance(value, Array):  # `optax.inject_hyperparams` passes traced values
            check_between(name, value, 0, high, closed)

    def init(params: Any) -> MinibatchState:
        def zeros(leaf: Array) -> Array:
            return jnp.zeros_like(leaf, jnp.promote_types(jnp.result_type(leaf), jnp.float32))

        with modes.relaxed():
            squares = jax.tree.map(lambda leaf: zeros(jnp.real(leaf)), params)
            return MinibatchState(jnp.zeros((), jnp.int32), jax.tree.map(zeros, params), squares)

    def update(updates: Any, state: MinibatchState, params: Any = None) -> tuple[Any, MinibatchState]:
        with modes.relaxed():
            return _advance(updates, state, b1, b2, lookahead, max_step, eps)

    return optax.GradientTransformation(init, update)


@jax.jit
def _advance(
    updates: Any, state: MinibatchState, b1: Array, b2: Array, lookahead: Array, max_step: Array, eps: Array
) -> tuple[Any, MinibatchState]:
    count = optax.safe_increment(state.count)
    # These weights give plain means at first, so neither average is biased towards its start.
    weights = [(1 - decay) / (1 - decay**count) for decay in map(jnp.float32, (b1, b2))]

    def one_leaf(grad: Array, mean: Array, squares: Array) -> tuple[Array, Array, Array]:
        new, newer, ahead, bound, floor = (
            jnp.asarray(x, squares.dtype) for x in (*weights, lookahead, max_step, eps)
        )
        wide = grad.astype(mean.dtype)
        change = wide - mean
        squares += newer * (jnp.real(change * jnp.conj(change)) - squares)
        # Nothing reads the old mean after this, so it is changed in place.
        mean = jnp.where(after(squares, jnp.bool_(True)), 1 - new, 0) * mean + new * wide
        direction = mean + ahead * (wide - mean)
        curvature = jnp.maximum(jnp.sqrt(squares) + floor, abs(direction) * (1 / bound))
        return (direction / curvature).astype(grad.dtype), mean, squares

    triples = jax.tree.map(one_leaf, updates, state.mean_grad, state.change_squares)
    scaled, means, squares = (
        jax.tree.map(lambda _, triple, index=index: triple[index], updates, triples) for index in range(3)
    )
    return scaled, MinibatchState(count, means, squares)


def dqn(
    learning_rate: optax.ScalarOrSchedule = 1e-3,
    *,
    b1: ArrayLike = 0.97,
    b2: ArrayLike = 0.99,
    lookahead: ArrayLike = 0.1,
    max_step: ArrayLike = 3.0,
    eps: ArrayLike = 1e-8,
) -> optax.GradientTransformationExtraArgs:
    """`scale_by_dqn`, then a step downhill of `learning_rate`, a number or a schedule, as in `optax.adam`.

    Example:
        >>> import jax.numpy as jnp, optax, jaxdqn
        >>> optimiser, w = jaxdqn.transforms.dqn(0.5), jnp.ones(2)
        >>> updates, state = optimiser.update(2 * w, optimiser.init(w), w)
        >>> optax.apply_updates(w, updates).round(3).tolist()
        [0.5, 0.5]
    """
    return optax.chain(
        scale_by_dqn(b1=b1, b2=b2, lookahead=lookahead, max_step=max_step, eps=eps),
        optax.scale_by_learning_rate(learning_rate),
    )
