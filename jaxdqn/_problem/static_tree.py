"""Separate a pytree's arrays, which are traced, from its other leaves, which are compiled in."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.validation import is_traced
from .._jax.compiled import Static


@dataclass(frozen=True)
class StaticTree:
    structure: Any
    slots: tuple[Static | None, ...]  # None stands for an array

    @classmethod
    def of_arrays(cls, tree: Any) -> "StaticTree":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, (None,) * len(leaves))

    def fill(self, arrays: Iterable[Any], keep_static: bool = True) -> Any:
        remaining = iter(arrays)
        leaves = [
            next(remaining) if slot is None else slot.value if keep_static else None for slot in self.slots
        ]
        return self.structure.unflatten(leaves)

    def numbered(self, first: int = 0) -> Any:
        """Return the tree with a running number in place of each array, and None elsewhere."""
        return self.fill(itertools.count(first), keep_static=False)


def split(tree: Any, picks: Callable[[Any, bool], bool]) -> tuple[list[Any], StaticTree]:
    """Split by `picks(leaf, in_module)`, where a module is any callable pytree."""
    leaves, structure = jax.tree.flatten(tree)
    traced: list[bool] = []
    for node in jax.tree.leaves(tree, is_leaf=callable):
        if callable(node):
            is_module = not isinstance(node, jax.tree_util.Partial)
            traced.extend(picks(leaf, is_module) for leaf in jax.tree.leaves(node))
        else:
            traced.append(picks(node, False))
    slots = tuple(None if flag else Static(leaf) for leaf, flag in zip(leaves, traced, strict=True))
    return [leaf for leaf, flag in zip(leaves, traced, strict=True) if flag], StaticTree(structure, slots)


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSU"
    )


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def split_variables(tree: Any) -> tuple[list[Any], StaticTree]:
    """Pick out what a solve may change: all numbers, but in a module only its floating-point arrays."""

    def is_variable(leaf: Any, in_module: bool) -> bool:
        if is_array(leaf):
            return bool(jnp.issubdtype(leaf.dtype, jnp.inexact if in_module else jnp.number))
        return _is_number(leaf) and not in_module

    return split(tree, is_variable)


def list_as_array(tree: Any) -> Any:
    """Read a list of plain numbers, perhaps nested, as one array, as SciPy does."""

    def is_plain(item: Any) -> bool:
        if isinstance(item, list):
            return bool(item) and all(map(is_plain, item))
        if isinstance(item, jax.core.Tracer):  # what `jit` makes of a Python number
            return item.ndim == 0 and jax.typeof(item).weak_type
        return isinstance(item, int | float | complex | np.number)

    if not (isinstance(tree, list) and is_plain(tree)):
        return tree
    try:
        return (jnp if any(map(is_traced, jax.tree.leaves(tree))) else np).asarray(tree)
    except (TypeError, ValueError):  # ragged, so a pytree after all
        return tree
