"""Stack problems of different sizes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._problem.arguments import as_plain_arrays, check_range
from .._problem.static_tree import list_as_array


def pad(items: Sequence[Any], fill: float = 0) -> tuple[Any, Any]:
    """Pad pytrees at the end of each axis to one shape, and stack them.

    Args:
        items: starts or data, all with one structure.
        fill: the value of the padding.

    Returns:
        The stacked pytree, and a mask like it that is False on the padding. The objective must leave
        the padding out of its value; `mask=` then keeps it out of the solve.

    Example:
        >>> import jax.numpy as jnp, jaxdqn
        >>> x0, mask = jaxdqn.pad([jnp.ones(1), jnp.ones(2)])
        >>> x0.tolist(), mask.tolist()
        ([[1.0, 0.0], [1.0, 1.0]], [[True, False], [True, True]])
    """
    trees = [list_as_array(as_plain_arrays(item)) for item in items]
    check_range(trees, "items")
    trees = jax.tree.map(jnp.asarray, trees)
    if len({jax.tree.structure(tree) for tree in trees}) != 1:
        raise ValueError("items must be one or more pytrees with the same structure")

    def stack(leaves: Sequence[jax.Array], value: float) -> jax.Array:
        if len({leaf.ndim for leaf in leaves}) > 1:
            raise ValueError(
                f"items must agree in their number of axes; got shapes {[leaf.shape for leaf in leaves]}"
            )
        shape = [max(sizes) for sizes in zip(*(leaf.shape for leaf in leaves), strict=True)]

        def grow(leaf: jax.Array) -> jax.Array:
            widths = [(0, full - size) for full, size in zip(shape, leaf.shape, strict=True)]
            return jnp.pad(leaf, widths, constant_values=value) if widths else leaf

        return jnp.stack(list(map(grow, leaves)))

    stacked = jax.tree.map(lambda *leaves: stack(leaves, fill), *trees)
    mask = jax.tree.map(lambda *leaves: stack([jnp.ones(leaf.shape, bool) for leaf in leaves], False), *trees)
    return stacked, mask
