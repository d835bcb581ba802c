"""Read `constraints`, in our form or SciPy's, as one function with two limits for each of its leaves."""

import contextlib
import inspect
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._base.validation import check_callable, is_readable, is_traced
from .._linalg import Array, Box, vec, xp
from .arguments import as_plain_arrays, private_copy
from .bounds import is_plain_list
from .errors import explained
from .named_parts import with_all_keys
from .static_tree import is_array
from .tracing import Function, Leaves, Outputs, described, to_jaxpr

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


class Given(NamedTuple):
    """One of the user's constraints, in any form."""

    name: str
    fun: Callable[..., Any]  # of x and the solve's args
    lower: Any
    upper: Any
    jac: Any = None  # of x alone. Only `scipy_method` uses it
    matrix: Any = None  # if it is linear


def listed(constraints: Any) -> list[Given]:
    """Return each of the constraints, which are one, or a list or tuple of them."""
    if not isinstance(constraints, list | tuple):
        return [] if constraints is None else [_read("constraints", constraints)]
    return [_read(f"constraints[{index}]", each) for index, each in enumerate(constraints)]


def _read(name: str, given: Any) -> Given:
    if isinstance(given, Constraint):
        limits = (given.lower, given.upper) if given.equals is None else (given.equals,) * 2
        return Given(name, given.fun, *limits)
    if isinstance(given, dict):
        return _of_dict(name, given)
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        hint = ". Pass it as bounds=" if hasattr(given, "lb") else ""
        raise TypeError(f"{name} must be {_FORMS}; got {type(given).__name__}{hint}")
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(f"{name} has keep_feasible=True, but only bounds hold at every evaluation")
    lower, upper = (side if np.size(side) != 1 else _only_entry(side) for side in (given.lb, given.ub))
    if hasattr(given, "A"):
        return Given(name, _linear(name, given.A), lower, upper, matrix=given.A)
    return Given(
        name, _as_vector(given.fun, ()), lower, upper, jac=given.jac if callable(given.jac) else None
    )


def _only_entry(side: Any) -> Any:
    return (side if isinstance(side, jax.Array) else np.asarray(side)).reshape(())


def _of_dict(name: str, given: dict[str, Any]) -> Given:
    kind, jac, args = given.get("type"), given.get("jac"), given.get("args", ())
    if unknown := [key for key in given if key not in _KEYS]:
        raise ValueError(f"{name} has the key {unknown[0]!r}. A dict may have {', '.join(map(repr, _KEYS))}")
    if not (isinstance(kind, str) and kind.lower() in ("eq", "ineq")):
        raise ValueError(f"{name}['type'] must be 'eq' or 'ineq'; got {kind!r}")
    check_callable(f"{name}['fun']", given.get("fun"))
    args = tuple(args) if isinstance(args, list | tuple) else (args,)
    slopes = (lambda x: jac(x, *args)) if callable(jac) else None
    return Given(name, _as_vector(given["fun"], args), 0.0, 0.0 if kind.lower() == "eq" else None, slopes)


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


@dataclass(frozen=True)
class ConstraintLayout:
    """How the constraints' values, a pytree like `res.multipliers`, are joined into one vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    eps: float  # of the coarsest type among them

    @classmethod
    def of(cls, structure: Any, leaves: Sequence[Any]) -> "ConstraintLayout":
        if not any(leaf.size for leaf in leaves):
            raise ValueError("constraints must return at least one number")
        eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves)
        return cls(structure, tuple(leaf.shape for leaf in leaves), eps)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def pack(self, leaves: Sequence[Any], dtype: Any) -> Array:
        space, pairs = np if xp.is_on_host(*leaves) else jnp, zip(leaves, self.shapes, strict=True)
        return space.concatenate(
            [space.broadcast_to(space.asarray(leaf, dtype), shape).ravel() for leaf, shape in pairs]
        )

    def unpack(self, vector: Array) -> Any:
        parts = xp.namespace(vector).split(vector, np.cumsum(list(map(math.prod, self.shapes)))[:-1])
        return self.structure.unflatten(
            [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]
        )

    def limits(self, lower: Leaves, upper: Leaves, dtype: Any) -> tuple[Box, Array]:
        """Return the limits, and whether they are valid. Invalid ones are left out."""
        lower, upper = (self.pack(side, dtype) for side in (lower, upper))
        valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        return Box(xp.where(valid, lower, -np.inf), xp.where(valid, upper, np.inf)), ~vec.any_true(~valid)


@dataclass(frozen=True)
class Constraints:
    """All of a solve's constraints."""

    each: list[Given]
    container: type | None  # list or tuple, if they came in one

    @classmethod
    def read(cls, constraints: Any) -> "Constraints | None":
        container = next((kind for kind in (list, tuple) if isinstance(constraints, kind)), None)
        return cls(each, container) if (each := listed(constraints)) else None

    def values(self, x: Any, *args: Any) -> Any:
        """Return the value of every constraint, as a pytree of floating-point arrays."""
        trees = []
        for given in self.each:
            _check_takes(given, len(args))
            with explained(given.name):
                trees.append(
                    jax.tree.map(lambda leaf, name=given.name: _as_value(name, leaf), given.fun(x, *args))
                )
            if not jax.tree.leaves(trees[-1]):
                raise TypeError(f"{given.name} must return real numbers or arrays; got {trees[-1]!r}")
        return trees[0] if self.container is None else self.container(trees)

    def layout(self, function: Function, types: Leaves, operands: Leaves) -> ConstraintLayout:
        """Trace the constraints for their shapes, with the variables and arguments of the objective."""

        def values(leaves: Leaves, operands: Leaves) -> Any:
            return self.values(function.variables.fill(leaves), *function.arguments.fill(operands))

        traced, structure = to_jaxpr(values, types, operands)
        return ConstraintLayout.of(structure, traced.out_avals)

    def limits(self, layout: ConstraintLayout, batched: bool) -> tuple[Leaves, Leaves]:
        """Return each leaf's lower and upper limit. In a batch, one may have a further axis in front."""
        numbered = layout.structure.unflatten(range(len(layout.shapes)))
        lower: Leaves = []
        upper: Leaves = []
        for given, tree in zip(self.each, [numbered] if self.container is None else numbered, strict=True):
            sides = (list(_by_leaf(given.name, side, tree)) for side in (given.lower, given.upper))
            for (path, index), low, high in zip(jax.tree.leaves_with_path(tree), *sides, strict=True):
                name, shape = given.name + jax.tree_util.keystr(path), layout.shapes[index]
                lower.append(_as_limit(name, low, -np.inf, shape, batched))
                upper.append(_as_limit(name, high, np.inf, shape, batched))
                _check_order(name, lower[-1], upper[-1])
        return lower, upper


def _check_takes(given: Given, count: int) -> None:
    """Refuse a function that cannot take x and so many further arguments."""
    with contextlib.suppress(ValueError):  # some built-ins have no signature
        signature = inspect.signature(given.fun, follow_wrapped=False)
        try:
            signature.bind(*range(1 + count))
        except TypeError as error:
            raise TypeError(
                f"{given.name} gets the args of the solve, as fun does, so its function must take x and "
                f"{count} more. To ignore them, write lambda x, *_: ..."
            ) from error


def _as_value(name: str, leaf: Any) -> Array:
    is_number = is_array(leaf) or isinstance(leaf, numbers.Real)
    if not is_number or np.iscomplexobj(leaf) or jnp.result_type(leaf).kind == "b":
        hint = ". Return the two sides' difference, and give the limit as lower=, upper= or equals="
        raise TypeError(f"{name} must return real numbers or arrays; got {described(leaf)}{hint * is_number}")
    leaf = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
    return leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.astype(float)


def _by_leaf(name: str, limit: Any, numbered: Any) -> Iterator[Any]:
    """Yield what a prefix of the value's tree gives for each of its leaves."""
    is_array_of_numbers = is_plain_list(limit) and not isinstance(numbered, list | tuple)
    if isinstance(numbered, int) or limit is None or is_array_of_numbers:
        yield from [limit] * len(jax.tree.leaves(numbered))
        return
    limit = with_all_keys(f"a limit of {name}", limit, numbered, None) if isinstance(limit, dict) else limit
    if type(numbered) in (list, tuple) and type(limit) in (list, tuple):
        limit = type(numbered)(limit)
    parts, structure = jax.tree.flatten(limit, is_leaf=lambda node: node is not limit)
    if jax.tree_util.treedef_is_leaf(structure):
        yield from [limit] * len(jax.tree.leaves(numbered))
        return
    try:
        children = structure.flatten_up_to(numbered)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(
            f"a limit of {name} must have the structure of its value, {jax.tree.structure(numbered)}, or a "
            f"prefix of it; got {structure}"
        ) from error
    for part, child in zip(parts, children, strict=True):
        yield from _by_leaf(name, part, child)


def _as_limit(name: str, given: Any, missing: float, shape: tuple[int, ...], batched: bool) -> Any:
    limit = jax.tree.map(
        lambda each: missing if each is None else each,
        as_plain_arrays(given),
        is_leaf=lambda each: each is None,
    )
    if is_plain_list(limit):
        try:
            limit = (jnp if any(map(is_traced, jax.tree.leaves(limit))) else np).asarray(limit, float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"a limit of {name} is ragged: {given!r}") from error
    if not (isinstance(limit, numbers.Real) or is_array(limit)) or np.iscomplexobj(limit):
        raise TypeError(f"a limit of {name} must be real numbers or None; got {given!r}")
    own = np.shape(limit)[is_per_problem(limit, shape) and batched :]
    if len(own) > len(shape) or any(
        length not in (1, wanted) for length, wanted in zip(own[::-1], shape[::-1], strict=False)
    ):
        each = f". One number for each problem needs shape (problems{', 1' * len(shape) or ','})"
        raise ValueError(
            f"{name} has values of shape {shape}, but a limit of shape {np.shape(limit)}{each * batched}"
        )
    with np.errstate(over="ignore"):
        return limit if isinstance(limit, jax.Array) else private_copy(np.asarray(limit, float))


def is_per_problem(limit: Any, shape: tuple[int, ...]) -> bool:
    return bool(np.ndim(limit) == len(shape) + 1)


def _check_order(name: str, lower: Any, upper: Any) -> None:
    if not (is_readable(lower) and is_readable(upper)):
        return
    try:
        lower, upper = np.broadcast_arrays(lower, upper)
    except ValueError:  # their batch axes differ, which is refused later
        return
    if (bad := ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))).any():
        at = tuple(np.argwhere(bad)[0].tolist())
        fault = "are NaN" if np.isnan([lower[at], upper[at]]).any() else "cross"
        raise ValueError(
            f"the limits of {name} {fault}{f' at index {list(at)}' if at else ''}: lower is {lower[at]:g} "
            f"and upper is {upper[at]:g}. Use None or an infinity for no limit"
        )


@dataclass(frozen=True)
class WeightedSum(Function):
    """The constraints as an objective, λᵀc, whose other output is c. Its last operand is λ.

    Its gradient is Jᵀλ and its Hessian is the constraints' part of the Lagrangian's, so all that serves an
    objective serves them too.
    """

    def __call__(self, leaves: Leaves, operands: Leaves) -> tuple[Outputs, None]:
        tree, weights = self.fun(self.variables.fill(leaves), *self.arguments.fill(operands)), operands[-1]
        values = jnp.concatenate([jnp.asarray(leaf, weights.dtype).ravel() for leaf in jax.tree.leaves(tree)])
        return Outputs(jnp.sum(weights * values), values), None
