"""How many problems of a batch run at once."""

import jax

from .._arrays.control import inside_shard_map
from .._inputs.problem import ProblemData
from .._inputs.tracing.jaxprs import LAPACK, largest_array, nested
from .codegen import kernels, xla
from .task import Task

_CPU_LANES = 64  # fill the vector units, and leave few lanes idle beside the last problems
_FEWEST_CPU_LANES = 16
_CPU_BYTES = 2**22  # for all lanes: about a core's share of the cache
_MOST_LANES, _ACCELERATOR_BYTES = 2**16, 2**28

# Where the whole solve is one kernel, lanes gain only by vectorising what is too short to vectorise itself.
_FEW_VARIABLES = 14
_SHORT_BYTES = 2048
_WORTH_COMPILING = 128  # problems, since lanes take twice as long to compile


def lane_counts(task: Task, example: ProblemData, count: int, asked: int | None) -> tuple[int, int]:
    """Return the number of lanes for a CPU, and that for an accelerator."""
    cpu, accelerator = (asked, asked) if asked else _best_counts(task, example, count)
    return 1 if _may_deadlock(task, example) else min(cpu, count), min(accelerator, count)


def _may_deadlock(task: Task, example: ProblemData) -> bool:
    """CPU devices share XLA's threads. LAPACK on a stack of matrices holds one while it waits for others."""
    if not inside_shard_map():
        return False
    in_check = example.limits.gtol is None and not xla.makes_kernels()  # `kernels` takes them one by one
    return in_check or any(each.primitive.name in LAPACK for each in nested(task.objective.equations))


def _best_counts(task: Task, example: ProblemData, count: int) -> tuple[int, int]:
    equations, run = task.objective.equations, jax.eval_shape(task.begin, example._replace(state=None))
    largest = largest_array(equations)
    lane_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(run)) + 2 * largest
    cpu = min(_CPU_LANES, _CPU_BYTES // lane_bytes)

    # Lanes also turn products with a shared matrix into one, and share the cost of launching kernels.
    has_products = any(each.primitive.name == "dot_general" for each in nested(equations))
    if not has_products and task.objective.traced is not None and kernels.holds(task.objective.traced):
        short = task.layout.size <= _FEW_VARIABLES and largest <= _SHORT_BYTES
        cpu = cpu if short and count >= _WORTH_COMPILING else 1
    accelerator = max(1, min(_MOST_LANES, _ACCELERATOR_BYTES // lane_bytes))
    return int(cpu) if cpu >= _FEWEST_CPU_LANES else 1, int(accelerator)
