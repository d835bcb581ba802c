"""How many problems of a batch run at once."""

from typing import NamedTuple

import jax

from .._inputs.problem import ProblemData
from .._inputs.tracing.jaxprs import largest_array
from .task import Task


class LaneCounts(NamedTuple):
    cpu: int
    accelerator: int

    @classmethod
    def of(cls, task: Task, example: ProblemData) -> "LaneCounts":
        leaves = jax.tree.leaves(jax.eval_shape(task.begin, example._replace(state=None)))
        lane_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) + 2 * largest_array(
            task.objective.equations
        )
        lanes = min(64, 2**17 // lane_bytes)
        return cls(int(lanes) if lanes >= 16 else 1, int(max(1, min(2**16, 2**28 // lane_bytes))))
