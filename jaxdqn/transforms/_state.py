"""The state of the full-batch transformations."""

import sys
from types import FrameType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class _Fields(NamedTuple):
    count: Array  # type: ignore[assignment]  # optax's name, though tuples have a `count`
    value: Array
    grad: Any
    nfev: Array
    status: Array
    solver: dict[str, Array]


class FullBatchState(_Fields):
    """The state of `aadqn`, `broyden` and `diagonal_lbfgs`. `optax.tree.get` finds its fields by name.

    Attributes:
        count: updates so far.
        value: the loss at the new parameters, in at least float32.
        grad: its gradient there, as `jax.grad` gives it.
        nfev: evaluations of `value_fn` in the last update.
        status: `Status.RUNNING`, or why the last update could not move.
        solver: the method's state, as a flat dict of arrays.
    """

    __slots__ = ()

    @property
    def value(self) -> Array:
        """Return the stored loss. `optax.value_and_grad_from_state` gets it in the type of its own loss.

        That function branches between the two, so their types must agree. With parameters in half precision
        the loss may be in either half or single precision, and `init` cannot know which.
        """
        value = super().value
        if not (isinstance(value, Array) and any(map(_is_half, jax.tree.leaves(self.grad)))):
            return value
        dtype = _type_that_optax_expects(sys._getframe(1))
        return value if dtype is None else value.astype(dtype)


def _is_half(leaf: Any) -> bool:
    return getattr(leaf, "dtype", None) in (jnp.bfloat16, jnp.float16)


def _type_that_optax_expects(frame: FrameType | None) -> Any:
    """Return the type of the loss if `optax.value_and_grad_from_state` is reading the state, else None."""
    while frame is not None and frame.f_globals.get("__name__", "").startswith("optax."):
        if {"value_fn", "params", "fn_args", "fn_kwargs"} <= set(names := frame.f_locals):
            return jax.eval_shape(
                names["value_fn"], names["params"], *names["fn_args"], **names["fn_kwargs"]
            ).dtype
        frame = frame.f_back
    return None
