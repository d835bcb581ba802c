"""Apply a function to many rows of a table, a few at a time. Each row in flight is a *lane*."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jax import release
from .._jax.codegen import kernels
from .._jax.codegen.lanes_last import lanes_last
from .._jax.jaxprs import largest_array, nested
from .._jax.sharding import on_one_device, vary, varying_axes
from .._linalg import Array, repeat_while, vec
from .._problem.objective import Objective

CPU_LANES = 64  # fill the vector units, and leave few lanes idle beside the last problems
_FEWEST_CPU_LANES = 16
_CPU_BYTES = 2**22  # for all lanes: about a core's share of the cache
_MOST_LANES, _ACCELERATOR_BYTES = 2**16, 2**28
# Where the whole solve is one kernel, lanes gain only by vectorising what is too short to vectorise itself.
_FEW_VARIABLES = 14
_SHORT_BYTES = 2048
_WORTH_COMPILING = 128  # problems, since lanes take twice as long to compile
_MOST_VARIABLES_LANES_LAST = 32  # with more, each lane's own loops are long enough to vectorise


class Lanes(NamedTuple):
    number: int
    are_last: bool  # they lie along the last axis of every array, and not the first
    throughout: bool = False  # even in a long objective

    @classmethod
    def choose(
        cls,
        objective: Objective,
        state_bytes: int,
        rows: int,
        on_cpu: bool,
        asked: int | None = None,
        most_on_cpu: int = CPU_LANES,
    ) -> "Lanes":
        """Return the lanes that suit the platform, for problems whose own arrays take so many bytes."""
        largest, size = largest_array(objective.equations), objective.layout.size
        are_last = release.is_tested() and on_one_device() and not objective.has_effects
        are_last &= size <= _MOST_VARIABLES_LANES_LAST
        if asked or not on_cpu:
            number = asked or max(1, min(_MOST_LANES, _ACCELERATOR_BYTES // (state_bytes + 2 * largest)))
            return cls(min(number, rows), are_last)
        number = min(most_on_cpu, _CPU_BYTES // (state_bytes + 2 * largest))
        # Lanes also turn products with a shared matrix into one, and share the cost of launching kernels.
        has_products = any(each.primitive.name == "dot_general" for each in nested(objective.equations))
        if not has_products and objective.traced is not None and kernels.holds(objective.traced):
            is_short = size <= _FEW_VARIABLES and largest <= _SHORT_BYTES
            number = number if is_short and rows >= _WORTH_COMPILING else 1
        return cls(min(number, rows) if number >= _FEWEST_CPU_LANES else 1, are_last)

    def map(self, function: Callable[..., Any], *stacks: Any) -> Any:
        """Apply the function to one row of each stack in every lane, as `vmap` would."""
        if not self.are_last:
            return jax.vmap(function)(*stacks)
        outputs = lanes_last(function, self.throughout)(
            *jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), stacks)
        )
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), outputs)

    def update(
        self, function: Callable[[Array, Any], tuple[Any, Any]], table: Any, wanted: Array, budget: Any = None
    ) -> tuple[Any, Any]:
        """Replace each wanted row of the table by the first output of `function(index, row)`.

        The second output is the work that the row took. Once the dearest lane of each group has used up the
        `budget`, the other rows are left as they are. Return the table, and what is left of the budget.
        """
        size, number = len(wanted), self.number
        places = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, size + number)
        order = jnp.full(size + number, size, jnp.int32).at[places].set(vec.indices(wanted), mode="drop")

        def next_group(carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            first, table, budget = carry
            if number == 1 and not self.throughout:
                index = vec.get_row(order, first)
                # The barrier ends the reads of the table, which XLA can then change in place.
                row, work = function(index, lax.optimization_barrier(vec.get_row(table, index)))
                table = vec.set_row(table, index, row)
            else:  # a lane with no row of its own repeats the first, and its result is dropped
                group = lax.dynamic_slice(order, (first,), (number,), allow_negative_indices=False)
                indices = jnp.where(group < size, group, group[0])
                rows = jax.vmap(vec.get_row, (None, 0))(table, indices)
                rows, work = self.map(function, indices, rows)
                table = jax.tree.map(lambda leaf, new: _with_rows(leaf, group, new), table, rows)
            return first + number, table, None if budget is None else budget - jnp.max(work)

        def goes_on(carry: tuple[Array, Any, Any]) -> Array:
            return (vec.get_row(order, carry[0]) < size) & (True if budget is None else carry[2] > 0)

        start = np.int32(0), table, budget
        return repeat_while(goes_on, next_group, vary(start, varying_axes((table, wanted))))[1:]


def _with_rows(array: Array, indices: Array, rows: Array) -> Array:
    return array.at[indices].set(rows, mode="drop", wrap_negative_indices=False)
