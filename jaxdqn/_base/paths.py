"""How printed results name the parts of x."""

from typing import Any

import jax


def path_name(path: tuple[Any, ...], index: tuple[Any, ...] = ()) -> str:
    """Return a name such as `peak.width[2]` or `x[0]`, for a leaf or for one entry of it."""
    keys = (
        str(key) if hasattr(key, "idx") else "." + jax.tree_util.keystr((key,), simple=True) for key in path
    )
    name = "".join(keys) + f"[{', '.join(map(str, index))}]" * bool(index)
    return name[1:] if name.startswith(".") else "x" + name
