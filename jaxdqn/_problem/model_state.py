"""Find the arrays of a model that are state and not parameters, such as BatchNorm's running statistics."""

from typing import Any

import jax

_NNX_STATE = {"BatchStat", "Cache", "Intermediate", "Perturbation", "RngState"}


def _kinds(node: Any, library: str) -> set[str]:
    """Return the names of the library's classes that the node is an instance of."""
    return {kind.__name__ for kind in type(node).__mro__ if kind.__module__.startswith(library)}


def _is_special(node: Any) -> bool:
    return bool(
        _kinds(node, "flax.nnx") & {"Variable", "Module"}
        or _kinds(node, "equinox.nn") & {"State", "StateIndex"}
        or (
            hasattr(node, "keys") and hasattr(node, "items") and {"params", "batch_stats"} <= set(node.keys())
        )
    )


def _is_variable(node: Any) -> bool:
    return "Variable" in _kinds(node, "flax.nnx")


def trainable(tree: Any) -> list[bool]:
    """Return a flag for each leaf: False for the state of an NNX, Linen or Equinox model."""
    flags: list[bool] = []
    for node in jax.tree.leaves(tree, is_leaf=_is_special):
        flags += _flags(node) if _is_special(node) else [True]
    return flags


def _flags(node: Any) -> list[bool]:
    kinds = _kinds(node, "flax.nnx")
    if "Module" in kinds:
        parts = jax.tree.leaves(node, is_leaf=_is_variable)
        has_params = any("Param" in _kinds(part, "flax.nnx") for part in parts)
        moves = [
            ("Param" in each if has_params else not each & _NNX_STATE)
            for each in (_kinds(part, "flax.nnx") for part in parts)
        ]
        return [flag for flag, part in zip(moves, parts, strict=True) for _ in jax.tree.leaves(part)]
    if kinds or _kinds(node, "equinox.nn"):
        return [bool(kinds) and not kinds & _NNX_STATE] * len(jax.tree.leaves(node))
    return [getattr(path[0], "key", None) != "batch_stats" for path, _ in jax.tree.leaves_with_path(node)]
