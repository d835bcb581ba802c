"""What we rely on in XLA's CPU back end, and the releases on which that is tested."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .. import release
from ..sharding import inside_shard_map, on_one_device

_RELEASE = jax.__version_info__[:2]

REORDERS_SUMS = _RELEASE < (0, 12)  # within a kernel, so that a running sum is vectorised
FUSES_SCATTERS = _RELEASE >= (0, 12)  # with the loop around them, into a kernel that is not vectorised
SLOWS_PRECISE_PRODUCTS = jax.__version_info__ >= (0, 12, 2)  # see `matrix_vector.py`


def makes_kernels() -> bool:
    """Whether kernels are safe: JAX is a tested release, and no flag sends more to XLA's libraries."""
    flags = os.environ.get("XLA_FLAGS", "")
    if not release.is_tested() or any(library in flags for library in ("ynn", "xnn", "onednn")):
        return False
    return on_one_device()  # a kernel cannot hold communication


def as_one_kernel(function: Callable[[Sequence[Any]], Sequence[Array]], inputs: Sequence[Any]) -> list[Array]:
    """Call the function, marked as XLA marks a tiny loop, which it then compiles as a single kernel."""

    def work(*inputs: Any) -> list[Array]:
        # A mark goes on whatever made a value, so no input may pass straight through.
        # With one more output, no large operation is the whole result: XLA would call for threads to do it.
        return _hidden([*function(inputs), np.False_])

    # XLA aborts on a kernel that does not use one of its inputs. So an inner call takes them all, and they
    # are hidden from the pass that would put constants in their place.
    def kernel(*inputs: Any) -> list[Array]:
        return _marked(jax.jit(work)(*inputs), inlineable="false")

    return _marked(jax.jit(kernel)(*_hidden(inputs)), inlineable="false", xla_cpu_small_call="true")[:-1]


def never_one_kernel(outputs: Sequence[Array]) -> list[Array]:
    """Keep XLA from compiling the loop that made these as a single kernel."""
    return _marked(outputs, xla_cpu_small_call="false")


def _marked(outputs: Sequence[Array], **marks: str) -> list[Array]:
    """Give XLA attributes of the call or loop that made these."""
    from jax.experimental.xla_metadata import set_xla_metadata  # here, since a later release may move it

    return [set_xla_metadata(outputs[0], **marks), *outputs[1:]]


def _hidden(arrays: Sequence[Any]) -> list[Array]:
    """Hide the arrays' values from XLA. Inside `shard_map` each has its own barrier, to keep its axes."""
    if inside_shard_map():
        return list(map(lax.optimization_barrier, arrays))
    return list(lax.optimization_barrier(list(arrays)))


@jax.jit
def _identity(array: Array) -> Array:
    return lax.optimization_barrier(array)


def computed_once(array: Array) -> Array:
    """Return the array. XLA would otherwise repeat the work that makes it wherever it is used."""
    return _marked([_identity(array)], inlineable="false")[0]
