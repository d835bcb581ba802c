"""The line-search methods as optax transformations, with the arguments of `optax.lbfgs`."""

import dataclasses
from typing import Any, TypeAlias

import jax
import optax

from .._base.validation import check_between, check_count, check_flag, is_traced
from .._methods.options import AADQN, Broyden, DiagonalLBFGS, check_takes_bounds
from ..linesearch._rule import StepRule
from ._bounds import keep_inside
from ._direction import scale_by_direction
from ._search import searching
from ._settings import MethodSettings
from ._state import FullBatchState as FullBatchState  # pickles of release 0.1.0 look for it here

LineSearch: TypeAlias = StepRule | optax.GradientTransformation | str | None


def aadqn(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int | None = None,
    scale_init_precond: bool = True,
    linesearch: LineSearch = "auto",
    *,
    bounds: Any = None,
    l1: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """`jaxdqn.AADQN` for a full-batch loop, with the arguments of `diagonal_lbfgs`.

    It remembers no steps, so `memory_size` has no effect. The Aitken step needs evaluations of its own, so
    with a line search from optax, or with none, this is `jaxdqn.DQN`.
    """
    return _transformation(AADQN(), learning_rate, None, scale_init_precond, linesearch, bounds, l1)


def broyden(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int | None = None,
    scale_init_precond: bool = True,
    linesearch: LineSearch = "auto",
    *,
    bounds: Any = None,
    l1: Any = None,
    max_bytes: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`jaxdqn.Broyden` for a full-batch loop, with the arguments of `diagonal_lbfgs`.

    It remembers every step, so `memory_size` has no effect. `init` refuses parameters whose matrix would take
    more than `max_bytes`; None is 4 GiB. Donate the state, or loop under one `jit`, to update it in place.
    """
    if is_traced(max_bytes):
        raise ValueError(
            "max_bytes cannot be traced. Write inject_hyperparams(broyden, static_args='max_bytes')"
        )
    options = Broyden() if max_bytes is None else Broyden(max_bytes=max_bytes)
    return _transformation(options, learning_rate, None, scale_init_precond, linesearch, bounds, l1)


def diagonal_lbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int | None = None,
    scale_init_precond: bool = True,
    linesearch: LineSearch = "auto",
    *,
    bounds: Any = None,
    l1: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """`jaxdqn.DiagonalLBFGS` for a full-batch loop, made and called exactly as `optax.lbfgs` is.

    Args:
        learning_rate: a number or schedule that scales the direction, and so sets a search's first trial.
        memory_size: how many steps it remembers; None for the method's own.
        scale_init_precond: False puts the identity in place of the learned diagonal.
        linesearch: "auto" for the method's own, a step rule from `jaxdqn.linesearch`, or a line search from
            optax. None takes each step whole; but with no `learning_rate` it searches if it gets `value_fn`.
        bounds: as in `jaxdqn.minimize`. The updated parameters stay inside. It excludes optax's searches.
        l1: as in `jaxdqn.minimize`. Leave the penalty out of the loss: `value`, `grad`, `value_fn` and the
            state's own are those of the loss alone. It needs one of our line searches.

    Example:
        >>> import jax.numpy as jnp, optax, jaxdqn
        >>> def loss(w):
        ...     return jnp.sum((w - 2) ** 2)
        >>> optimiser, w = jaxdqn.transforms.diagonal_lbfgs(), jnp.zeros(2)
        >>> state = optimiser.init(w)
        >>> for _ in range(5):
        ...     value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        ...     updates, state = optimiser.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        ...     w = optax.apply_updates(w, updates)
        >>> w.round(3).tolist()
        [2.0, 2.0]
    """
    return _transformation(
        DiagonalLBFGS(), learning_rate, memory_size, scale_init_precond, linesearch, bounds, l1
    )


def _transformation(
    options: Any, learning_rate: Any, memory_size: Any, scaled: bool, linesearch: Any, bounds: Any, l1: Any
) -> optax.GradientTransformationExtraArgs:
    check_flag("scale_init_precond", scaled)
    if not (learning_rate is None or callable(learning_rate) or hasattr(learning_rate, "shape")):
        check_between("learning_rate", learning_rate, 0, closed="[")
    if isinstance(memory_size, jax.Array) and not is_traced(memory_size):  # from `optax.inject_hyperparams`
        memory_size = memory_size.item()
    if memory_size is not None and not is_traced(memory_size):
        check_count("memory_size", memory_size)
        options = dataclasses.replace(options, memory=memory_size)
    settings = MethodSettings(options, bool(scaled), memory_is_traced=is_traced(memory_size))

    if l1 is not None and (linesearch is None or isinstance(linesearch, optax.GradientTransformation)):
        raise ValueError("l1 needs one of jaxdqn's line searches, which stop at 0. Leave linesearch out")
    if bounds is not None and isinstance(linesearch, optax.GradientTransformation):
        raise ValueError("a linesearch from optax takes no bounds: it would leave them. Leave linesearch out")
    if isinstance(linesearch, optax.GradientTransformation) or (
        linesearch is None and learning_rate is not None
    ):
        return optax.chain(
            scale_by_direction(settings, bounds),
            optax.scale_by_learning_rate(1.0 if learning_rate is None else learning_rate),
            linesearch or (optax.identity() if bounds is None else keep_inside(bounds)),
        )
    if linesearch not in (None, "auto"):
        settings = settings._replace(options=dataclasses.replace(options, linesearch=linesearch))
    if bounds is not None:
        check_takes_bounds(settings.options)
    if l1 is not None:
        check_takes_bounds(settings.options, "l1")
        bounds = (None, None) if bounds is None else bounds  # orthants lie within a box
    return searching(settings, learning_rate, bounds, l1, needs_value_fn=linesearch is not None)
