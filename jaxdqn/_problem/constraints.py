"""Read each of the `constraints`, in our form or SciPy's, as a function with two limits."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._base.validation import check_callable, is_traced
from .static_tree import is_array

_FORMS = "a jaxdqn.Constraint, or one of SciPy's: a dict, a LinearConstraint or a NonlinearConstraint"
_KEYS = ("type", "fun", "jac", "args")


@dataclass(frozen=True, eq=False)
class Constraint:
    """Ask that `lower ≤ fun(x, *args) ≤ upper`, or that it `equals` a value, for the `args` of the solve.

    Args:
        fun: a JAX-traceable function that returns a real number, an array or any pytree of them.
        lower: a number, an array, or a pytree that is a prefix of that value. None is no limit.
        upper: the same.
        equals: the same, in place of both.

    Limits may be traced. In a batch, one with a further first axis has an entry for each problem.

    Example:
        >>> import jax.numpy as jnp, jaxdqn
        >>> circle = jaxdqn.Constraint(lambda x: x @ x, equals=2)
        >>> res = jaxdqn.minimize(jnp.sum, jnp.array([1.0, 0.0]), constraints=circle)
        >>> res.x.round(3).tolist(), round(float(res.multipliers), 3)
        ([-1.0, -1.0], -0.5)
    """

    fun: Callable[..., Any]
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    equals: Any = None

    def __post_init__(self) -> None:
        check_callable("a Constraint's fun", self.fun)
        if (self.equals is None) == (self.lower is None and self.upper is None):
            raise ValueError("a Constraint takes either equals, or at least one of lower and upper")


def _unflatten(fun: Any, limits: Any) -> Constraint:
    """Rebuild it with no checks, since JAX may put anything in place of the limits."""
    constraint = object.__new__(Constraint)
    vars(constraint).update(zip(("fun", "lower", "upper", "equals"), (fun, *limits), strict=True))
    return constraint


jax.tree_util.register_pytree_node(
    Constraint, lambda each: ((each.lower, each.upper, each.equals), each.fun), _unflatten
)


class NamedConstraint(NamedTuple):
    """One of the user's constraints, in any form."""

    name: str
    fun: Callable[..., Any]  # of x and the solve's args
    lower: Any
    upper: Any
    jac: Any = None  # of x alone. Only `scipy_method` uses it
    matrix: Any = None  # if it is linear


def read_each(constraints: Any) -> list[NamedConstraint]:
    """Return each of the constraints, which are one, or a list or tuple of them."""
    if not isinstance(constraints, list | tuple):
        return [] if constraints is None else [_read("constraints", constraints)]
    return [_read(f"constraints[{index}]", each) for index, each in enumerate(constraints)]


def _read(name: str, given: Any) -> NamedConstraint:
    if isinstance(given, Constraint):
        limits = (given.lower, given.upper) if given.equals is None else (given.equals,) * 2
        return NamedConstraint(name, given.fun, *limits)
    if isinstance(given, dict):
        return _of_dict(name, given)
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        hint = ". Pass it as bounds=" if hasattr(given, "lb") else ""
        raise TypeError(f"{name} must be {_FORMS}; got {type(given).__name__}{hint}")
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(f"{name} has keep_feasible=True, but only bounds hold at every evaluation")
    lower, upper = (side if np.size(side) != 1 else _only_entry(side) for side in (given.lb, given.ub))
    if hasattr(given, "A"):
        return NamedConstraint(name, _linear(name, given.A), lower, upper, matrix=given.A)
    return NamedConstraint(
        name, _as_vector(given.fun, ()), lower, upper, jac=given.jac if callable(given.jac) else None
    )


def _only_entry(side: Any) -> Any:
    return (side if isinstance(side, jax.Array) else np.asarray(side)).reshape(())


def _of_dict(name: str, given: dict[str, Any]) -> NamedConstraint:
    kind, jac, args = given.get("type"), given.get("jac"), given.get("args", ())
    if unknown := [key for key in given if key not in _KEYS]:
        raise ValueError(f"{name} has the key {unknown[0]!r}. A dict may have {', '.join(map(repr, _KEYS))}")
    if not (isinstance(kind, str) and kind.lower() in ("eq", "ineq")):
        raise ValueError(f"{name}['type'] must be 'eq' or 'ineq'; got {kind!r}")
    check_callable(f"{name}['fun']", given.get("fun"))
    args = tuple(args) if isinstance(args, list | tuple) else (args,)
    slopes = (lambda x: jac(x, *args)) if callable(jac) else None
    return NamedConstraint(
        name, _as_vector(given["fun"], args), 0.0, 0.0 if kind.lower() == "eq" else None, slopes
    )


def _as_vector(fun: Callable[..., Any], own_args: tuple[Any, ...]) -> Callable[..., Any]:
    """Return a SciPy constraint's function. It does not get the solve's args, and its value is a vector."""

    def values(x: Any, *_: Any) -> Any:
        returned = fun(x, *own_args)
        space = jnp if any(map(is_traced, jax.tree.leaves(returned))) else np
        return space.hstack([space.ravel(leaf) for leaf in jax.tree.leaves(returned)] or [space.zeros(0)])

    return values


def _linear(name: str, matrix: Any) -> Callable[..., Any]:
    def product(x: Any, *_: Any) -> Any:
        x = x if is_array(x) and x.ndim == 1 else ravel_pytree(x)[0]
        if matrix.shape[1] != x.size:
            raise ValueError(f"{name} has a matrix of shape {matrix.shape}, but x0 has {x.size} entries")
        if not (hasattr(matrix, "tocoo") and is_traced(x)):
            return matrix @ x if hasattr(matrix, "tocoo") else np.asarray(matrix) @ x
        entries = matrix.tocoo()
        return jax.ops.segment_sum(
            entries.data.astype(x.dtype) * x[entries.col], entries.row, matrix.shape[0]
        )

    return product
