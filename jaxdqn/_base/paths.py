"""How printed results name the parts of x."""

import math
from typing import Any

import jax
import numpy as np


def path_name(path: tuple[Any, ...], index: tuple[Any, ...] = ()) -> str:
    """Return a name such as `peak.width[2]` or `x[0]`, for a leaf or for one entry of it."""
    keys = (
        str(key) if hasattr(key, "idx") else "." + jax.tree_util.keystr((key,), simple=True) for key in path
    )
    name = "".join(keys) + f"[{', '.join(map(str, index))}]" * bool(index)
    return name[1:] if name.startswith(".") else "x" + name


def constraint_name(values: Any, place: int, batch_axes: int = 0) -> str:
    """Return the name of the entry at this place among all of a pytree like `res.multipliers`."""
    for path, leaf in jax.tree.leaves_with_path(values):
        shape = leaf.shape[batch_axes:]
        if place < math.prod(shape):
            index = tuple(map(int, np.unravel_index(place, shape)))
            entry = f", entry {index[0] if len(index) == 1 else index}," if math.prod(shape) > 1 else ""
            return f"constraints{jax.tree_util.keystr(path)}{entry}"
        place -= math.prod(shape)
    return "a constraint"
