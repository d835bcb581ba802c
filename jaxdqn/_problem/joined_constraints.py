"""All of a solve's constraints as one function, with two limits for each leaf of its value."""

import contextlib
import inspect
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.validation import is_readable, is_traced
from .._jax.sharding import inside_shard_map
from .._linalg import Array, Box, xp
from .arguments import as_plain_arrays
from .constraints import NamedConstraint, read_each
from .errors import explained
from .sides import as_real_array, by_leaf, check_order, is_plain_list, valid_box
from .static_tree import is_array
from .tracing import Function, Leaves, Outputs, described, to_jaxpr


@dataclass(frozen=True)
class ConstraintLayout:
    """How the constraints' values, a pytree like `res.multipliers`, are joined into one vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    eps: float  # of the coarsest type among them
    axes: frozenset[str]  # of a `shard_map`, over which any of them varies

    @classmethod
    def of(cls, structure: Any, leaves: Sequence[Any]) -> "ConstraintLayout":
        if not any(leaf.size for leaf in leaves):
            raise ValueError("constraints must return at least one number")
        eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves)
        axes = frozenset().union(*(leaf.manual_axis_type.varying for leaf in leaves if inside_shard_map()))
        return cls(structure, tuple(leaf.shape for leaf in leaves), eps, axes)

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
        return valid_box(self.pack(lower, dtype), self.pack(upper, dtype))


@dataclass(frozen=True)
class Constraints:
    """All of a solve's constraints."""

    each: list[NamedConstraint]
    container: type | None  # list or tuple, if they came in one

    @classmethod
    def read(cls, constraints: Any) -> "Constraints | None":
        container = next((kind for kind in (list, tuple) if isinstance(constraints, kind)), None)
        return cls(each, container) if (each := read_each(constraints)) else None

    @property
    def given_limits(self) -> list[tuple[Any, Any]]:
        return [(each.lower, each.upper) for each in self.each]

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
            lows, highs = (
                by_leaf(f"a limit of {given.name}", _as_prefix(side, tree), tree, tree="its value")
                for side in (given.lower, given.upper)
            )
            for path, index in jax.tree.leaves_with_path(tree):
                name, shape = given.name + jax.tree_util.keystr(path), layout.shapes[index]
                lower.append(_as_limit(name, lows[index], -np.inf, shape, batched))
                upper.append(_as_limit(name, highs[index], np.inf, shape, batched))
                _check_order(name, lower[-1], upper[-1])
        return lower, upper


def _check_takes(given: NamedConstraint, count: int) -> None:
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


def _as_prefix(limit: Any, value: Any) -> Any:
    """Read a list or tuple as the limits of a sequence's items, or else as an array for every leaf."""
    if type(value) in (list, tuple):
        return type(value)(limit) if type(limit) in (list, tuple) else limit
    return jax.tree.map(lambda _: limit, value) if is_plain_list(limit) else limit


def _as_limit(name: str, given: Any, missing: float, shape: tuple[int, ...], batched: bool) -> Any:
    limit = as_real_array(as_plain_arrays(given), missing, lambda: f"the limits of {name}")
    own = np.shape(limit)[is_per_problem(limit, shape) and batched :]
    if len(own) > len(shape) or any(
        length not in (1, wanted) for length, wanted in zip(own[::-1], shape[::-1], strict=False)
    ):
        each = f". One number for each problem needs shape (problems{', 1' * len(shape) or ','})"
        raise ValueError(
            f"{name} has values of shape {shape}, but a limit of shape {np.shape(limit)}{each * batched}"
        )
    return limit


def is_per_problem(limit: Any, shape: tuple[int, ...]) -> bool:
    return bool(np.ndim(limit) == len(shape) + 1)


def _check_order(name: str, lower: Any, upper: Any) -> None:
    if not (is_readable(lower) and is_readable(upper)):
        return
    try:
        lower, upper = np.broadcast_arrays(lower, upper)
    except ValueError:  # their batch axes differ, which is refused later
        return
    check_order(lower, upper, lambda: f"the limits of {name}")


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
