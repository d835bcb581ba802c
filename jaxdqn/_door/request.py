"""Check a front end's arguments, and sort them into what is compiled in and what is traced."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import check_callable, check_flag, is_traced
from .._driver.limits import Limits
from .._result import Result
from . import checkpoint
from .layout import may_be_sharded
from .skeleton import Skeleton, Static, list_as_array, split_operands, split_variables

_LONGEST_HISTORY = 10**7


@dataclass(frozen=True)
class Plan:
    """The hashable half of a request."""

    variables: Skeleton
    call: Skeleton  # of (fun, jac, args)
    method: Any
    has_aux: bool
    norm: float
    history_length: int
    callback: Static
    progress: bool
    keep_large_apart: bool

    def dress(self, result: Result) -> Result:
        """Put a result's lists of leaves back into the structure of x0."""
        x, jac = self.variables.fill(result.x), self.variables.fill(result.jac, keep_static=False)
        return type(result)(**{**vars(result), "x": x, "jac": jac})


class Problem(NamedTuple):
    """The traced half."""

    x0: list[Any]
    mask: list[Any] | None
    operands: list[Any]
    limits: Limits
    state: dict[str, Any] | None
    bracket: Any = None
    captured: list[Any] | None = None  # in place of the values that the objective closed over when traced


def as_arguments(args: Any) -> tuple[Any, ...]:
    """Anything but a plain tuple is one argument, as in SciPy."""
    return args if type(args) is tuple else (args,)


def prepare(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    limits: Limits,
    *,
    method: Any,
    jac: Any = None,
    has_aux: bool = False,
    norm: float = jnp.inf,
    mask: Any = None,
    state: Any = None,
    callback: Any = None,
    history: bool = False,
    progress: bool = False,
    batched: bool = False,
) -> tuple[Plan, Problem]:
    check_callable("fun", fun)
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(f"jac must be None, True or a function that returns the gradient; got {jac!r}")
    if callback is not None:
        check_callable("callback", callback)
    for name, flag in (("has_aux", has_aux), ("history", history), ("progress", progress)):
        check_flag(name, flag)
    if not (isinstance(norm, numbers.Real | np.floating) and float(norm) >= 1):
        raise ValueError(f"norm must be a number of at least 1, such as 2 or inf; got {norm!r}")
    limits = limits.checked(per_problem=batched)

    leaves, variables = split_variables(list_as_array(x0))
    if not any(np.size(leaf) for leaf in leaves):
        raise ValueError(f"x0 must hold at least one number; got {x0!r}")
    leaves = [float(leaf) if type(leaf) is int else leaf for leaf in leaves]  # an int32 could overflow
    operands, call = split_operands((fun, None if jac is False else jac, as_arguments(args)))
    state = None if state is None else checkpoint.as_dict(state)
    apart = not batched and may_be_sharded(leaves) if state is None else checkpoint.keeps_apart(state)
    length = _history_length(limits) if history else 0
    plan = Plan(variables, call, method, has_aux, float(norm), length, Static(callback), progress, apart)
    return plan, Problem(
        leaves, None if mask is None else _mask_leaves(mask, variables), operands, limits, state
    )


def _history_length(limits: Limits) -> int:
    known = [int(np.max(budget)) for budget in (limits.maxiter, limits.maxfev) if not is_traced(budget)]
    if not known or min(known) > _LONGEST_HISTORY:
        raise ValueError(
            f"history=True keeps maxiter + 1 entries, so maxiter must be known at compile time and at most "
            f"{_LONGEST_HISTORY}"
        )
    return min(known) + 1


def _mask_leaves(mask: Any, variables: Skeleton) -> list[Any]:
    """Return one mask for each variable leaf. A mask leaf may stand for a whole subtree of x0."""
    if jax.tree_util.treedef_is_leaf(variables.structure):
        mask = list_as_array(mask)
    count = sum(slot is None for slot in variables.slots)
    try:
        pairs = jax.tree.map(
            lambda flag, subtree: [flag] * len(jax.tree.leaves(subtree)),
            mask,
            variables.fill(range(count), keep_static=False),
        )
    except ValueError as error:
        raise ValueError(
            f"mask must have the structure of x0, {variables.structure}, or a prefix of it"
        ) from error
    leaves = jax.tree.leaves(pairs)
    for leaf in leaves:
        if not (isinstance(leaf, bool) or getattr(leaf, "dtype", None) == np.bool_):
            raise TypeError(f"mask must hold booleans, True where x may change; got {leaf!r}")
    return leaves


def check_mask_shapes(problem: Problem) -> None:
    for mask, leaf in zip(problem.mask or (), problem.x0, strict=False):
        if jnp.shape(mask) not in ((), jnp.shape(leaf)):
            raise ValueError(
                f"mask must be a boolean or have x0's shape {jnp.shape(leaf)}; got {jnp.shape(mask)}"
            )
