"""The stored form of a solver's state: a flat dict of arrays, which any library can save.

The keys are the paths of the state's fields. So renaming or reshaping a field makes a new format, which
needs a new number here and a migration in `restore`.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = TypeVar("Tree")

_FORMAT = 1
_SEPARATOR = "__"


def _label(method: str) -> str:
    """A key, not a value, so that it can be checked under `jit`."""
    return f"format_{_FORMAT}{_SEPARATOR}{method}"


def _keyed(tree: Any) -> dict[str, Array]:
    paths = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator=_SEPARATOR): leaf for path, leaf in paths}


def store(method: str, state: Any) -> dict[str, Array]:
    return {_label(method): jnp.int32(_FORMAT), **_keyed(state)}


def as_dict(state: Any) -> dict[str, Any]:
    if not (isinstance(state, Mapping) and any(str(key).startswith("format_") for key in state)):
        raise TypeError(f"state must be the `state` of an earlier result; got {type(state).__name__}")
    return dict(state)


def keeps_apart(state: Mapping[str, Any]) -> bool:
    """Whether the solve that wrote this state kept large leaves apart, as on a machine with many devices."""
    joined = state.get(f"point{_SEPARATOR}x")
    if joined is None:
        return True
    batch_axes = np.ndim(state.get(f"point{_SEPARATOR}value", 0))
    return bool(np.ndim(joined) > batch_axes + 1)


def restore(method: str, stored: Mapping[str, Any], template: Tree) -> Tree:
    """Rebuild a state like `template`, or say why `stored` does not fit it."""
    if _label(method) not in stored:
        version, _, other = next(key for key in stored if key.startswith("format_")).partition(_SEPARATOR)
        if version != f"format_{_FORMAT}":
            raise ValueError(f"state has {version.replace('_', ' ')}, from a later release of jaxdqn")
        raise ValueError(f"state comes from method {other!r}, but this solve uses {method!r}")
    wanted = _keyed(template)
    for key, leaf in wanted.items():
        if key in stored and jnp.shape(stored[key]) != leaf.shape:
            raise ValueError(
                f"state does not fit this x0 and method: its {key} has shape {jnp.shape(stored[key])}, "
                f"not {leaf.shape}"
            )
    if different := sorted((stored.keys() - {_label(method)}) ^ wanted.keys()):
        raise ValueError(
            f"state comes from {method!r} with other options or another x0: the two differ in {different[0]}"
        )
    return jax.tree.unflatten(
        jax.tree.structure(template), [_placed_like(leaf, stored[key]) for key, leaf in wanted.items()]
    )


def _placed_like(template: Array, stored: Any) -> Array:
    leaf, sharding = jnp.asarray(stored, template.dtype), jax.typeof(template).sharding
    return jax.reshard(leaf, sharding) if any(sharding.spec) else leaf
