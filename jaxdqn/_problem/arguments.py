"""Read `args`. Arrays are traced; for Python numbers and tables there is more than one way."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._base.validation import is_traced
from .errors import can_explain, explained
from .static_tree import StaticTree, is_array, split

Read = TypeVar("Read")


def as_arguments(args: Any) -> tuple[Any, ...]:
    """Return `args` as a tuple. Anything but a plain tuple is one argument, as in SciPy."""
    return args if type(args) is tuple else (args,)


def is_table(leaf: Any) -> bool:
    """Whether it is a pandas Series or DataFrame, or anything like one."""
    return hasattr(type(leaf), "to_numpy")


def is_integer(leaf: Any) -> bool:
    return isinstance(leaf, int | np.integer) and not isinstance(leaf, bool)


def as_plain_arrays(tree: Any) -> Any:
    """Replace tables and mutable arrays by their values. A table that holds anything but numbers stays."""

    def as_array(leaf: Any) -> Any:
        if isinstance(leaf, jax.Ref):
            return leaf[...]
        if not is_table(leaf):
            return leaf
        array = np.asarray(leaf)
        if array.dtype == object and all(isinstance(each, int | float | np.number) for each in array.flat):
            return array.astype(float)  # columns of different types
        return array if is_array(array) else leaf

    has_any = any(is_table(leaf) or isinstance(leaf, jax.Ref) for leaf in jax.tree.leaves(tree))
    return jax.tree.map(as_array, tree) if has_any else tree


def first_accepted(
    read: Callable[[list[Any], StaticTree], Read], versions: list[Any], function: str, name: str
) -> Read:
    """Return `read(operands, static_tree)` for the first way of passing the arguments that does not raise.

    A table is first passed as it is, for a function that picks its columns, and then as its array.
    """
    errors: list[Exception] = []
    try:
        for version in _distinct(versions):
            check_range(version, name)
            for number, reading in enumerate(_readings(version, errors)):
                try:
                    return read(*reading)
                except Exception as error:
                    if not number:
                        errors.append(error)
        with explained(function):
            raise next(filter(can_explain, reversed(errors)), errors[0])
    finally:
        # A traceback holds JAX's copies of NumPy arrays, and JAX would reuse them until the next collection.
        errors.clear()


def _distinct(versions: list[Any]) -> Iterator[Any]:
    yield versions[0]
    yield from (version for version in versions[1:] if version is not versions[0])
    if (arrays := as_plain_arrays(versions[0])) is not versions[0]:
        yield arrays


def _readings(tree: Any, errors: list[Exception]) -> Iterator[tuple[list[Any], StaticTree]]:
    """Yield ways to split `tree` into traced operands and the rest.

    An integer is first passed as it is, since JAX's would overflow and could not set a shape. A float is
    first traced, which needs no compiling for a new value even inside a custom derivative.
    """

    def reading(tree: Any, *traced_numbers: Callable[[Any], bool]) -> tuple[list[Any], StaticTree]:
        operands, static_tree = split(tree, functools.partial(_is_operand, traced_numbers))
        return list(map(private_copy, operands)), static_tree

    leaves = jax.tree.leaves(tree)
    has_integers = any(map(is_integer, leaves))
    plain = _with_integers_as(int, tree) if any(isinstance(leaf, np.integer) for leaf in leaves) else tree
    yield reading(plain, _is_float)
    if any(map(_is_float, leaves)):
        yield reading(plain)
    if has_integers and isinstance(errors[-1], OverflowError):  # traced, the same arithmetic would wrap
        yield reading(_with_integers_as(float, tree))
    elif has_integers:
        yield reading(tree, _is_float, is_integer)


def _with_integers_as(kind: type, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: kind(leaf) if is_integer(leaf) else leaf, tree)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float | complex | np.inexact)


def _is_operand(traced_numbers: Any, leaf: Any, in_module: bool) -> bool:
    """Whether to trace a leaf. A module's Python numbers are its settings, and never are."""
    if not (_is_float(leaf) or is_integer(leaf)):
        return is_array(leaf)
    return any(is_kind(leaf) for is_kind in traced_numbers) and (is_array(leaf) or not in_module)


def private_copy(leaf: Any) -> Any:
    """Copy a NumPy array, since a solve that runs in the background could see a later change to it."""
    return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)) if isinstance(leaf, np.ndarray) else leaf


def check_range(tree: Any, name: str) -> None:
    """Refuse NumPy values that JAX would wrap around, or has no type for."""
    for index, leaf in enumerate(jax.tree.leaves(tree)):
        if isinstance(leaf, np.ndarray | np.generic) and (fault := _fault(leaf)):
            where = name + jax.tree_util.keystr(jax.tree.leaves_with_path(tree)[index][0])
            raise ValueError(f"{where} holds {fault}")


def check_tables_kept_whole(arguments: StaticTree, constants: list[Any]) -> None:
    """Refuse a table whose large integers the function has handed to JAX, which would wrap them around."""
    for table in (slot.value for slot in arguments.slots if slot and is_table(slot.value)):
        columns = (
            [column for _, column in table.items()]
            if np.ndim(table) == 2 and hasattr(table, "items")
            else [table]
        )
        for column in map(np.asarray, columns):
            if column.dtype.kind in "iu" and (fault := _fault(column)):
                wrapped = column.astype(jax.dtypes.canonicalize_dtype(column.dtype))
                known = (
                    each
                    for each in constants
                    if not is_traced(each) and jnp.issubdtype(each.dtype, jnp.number)
                )
                if any(np.isin(wrapped[wrapped != column].astype(each.dtype), each).any() for each in known):
                    raise ValueError(f"a table in args holds {fault}")


def _fault(array: Any) -> str | None:
    if array.dtype.kind in "mM":
        return (
            f"{array.dtype}, which JAX has no type for. Pass numbers, as in "
            "(t - t[0]) / np.timedelta64(1, 's')"
        )
    kept = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iu" else array.dtype
    if kept == array.dtype or not array.size:
        return None
    extremes = int(array.min()), int(array.max())
    if np.iinfo(kept).min <= extremes[0] and extremes[1] <= np.iinfo(kept).max:
        return None
    return (
        f"integers as large as {max(extremes, key=abs)}, which do not fit JAX's {kept}. Subtract an origin "
        "first, as in (t - t[0]).astype(float), or call jax.config.update('jax_enable_x64', True)"
    )
