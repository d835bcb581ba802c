"""Sparse Jacobians and Hessians from a few of JAX's products, for peers that factorise them.

Columns that share no row are added together, so that one product gives them all (Curtis, Powell and Reid
1974). A long row would keep every column apart, so it gets a reverse product of its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

LONG_ROW, ROWS_AT_ONCE = 200, 100


class SparseJacobian:
    """The Jacobian of `function(x, *rest)` by x. Its pattern is what is not 0 at the example's inputs."""

    def __init__(self, function: Callable[..., jax.Array], *example: Any, is_full: bool = False) -> None:
        shape = jax.eval_shape(function, *example).size, example[0].size
        pattern = (
            scipy.sparse.csr_array(np.ones(shape)) if is_full else _pattern(function, shape[0], *example)
        )
        self.shape, (self.rows, self.columns) = pattern.shape, pattern.nonzero()
        is_long = np.diff(pattern.indptr) > LONG_ROW
        groups = _column_groups(pattern[~is_long].tocsc())
        seeds, long_rows = groups == np.arange(groups.max() + 1)[:, None], np.flatnonzero(is_long)
        places = np.where(
            is_long[self.rows],
            len(seeds) * self.shape[0] + (np.cumsum(is_long) - 1)[self.rows] * self.shape[1] + self.columns,
            groups[self.columns] * self.shape[0] + self.rows,
        )

        def entries(seeds: jax.Array, places: jax.Array, x: jax.Array, *rest: Any) -> jax.Array:
            forward = jax.vmap(lambda seed: jax.jvp(lambda x: function(x, *rest), (x,), (seed,))[1])(seeds)
            backward = _rows(function, long_rows, x, *rest) if long_rows.size else jnp.zeros(0)
            return jnp.concatenate([forward.ravel(), backward.ravel()])[places]

        self._entries, self._arrays = jax.jit(entries), (jnp.asarray(seeds, float), jnp.asarray(places))
        self.entries(*example)

    def entries(self, *inputs: Any) -> np.ndarray:
        return np.asarray(self._entries(*self._arrays, *inputs))

    def __call__(self, *inputs: Any) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.entries(*inputs), (self.rows, self.columns)), self.shape)


def _rows(function: Callable[..., jax.Array], indices: Any, x: jax.Array, *rest: Any) -> jax.Array:
    values, pull = jax.vjp(lambda x: function(x, *rest), x)
    return jax.vmap(pull)(jax.nn.one_hot(indices, values.size, dtype=values.dtype))[0]


def _pattern(function: Callable[..., jax.Array], count: int, *example: Any) -> scipy.sparse.csr_array:
    is_used = jax.jit(lambda first: _rows(function, first + jnp.arange(ROWS_AT_ONCE), *example) != 0)
    blocks = [scipy.sparse.csr_array(np.asarray(is_used(first))) for first in range(0, count, ROWS_AT_ONCE)]
    return scipy.sparse.vstack(blocks, "csr")[:count]


def _column_groups(pattern: scipy.sparse.csc_array) -> np.ndarray:
    """Give each column the first group that has none of its rows."""
    groups, taken = np.zeros(pattern.shape[1], int), [set() for _ in range(pattern.shape[0])]
    for column, rows in enumerate(np.split(pattern.indices, pattern.indptr[1:-1])):
        used = set().union(*(taken[row] for row in rows))
        groups[column] = group = min(set(range(len(used) + 1)) - used)
        for row in rows:
            taken[row].add(group)
    return groups
