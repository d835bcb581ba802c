"""JAX's settings for the solver's own code and for the user's.

The debugging modes are for the user's code only. The solver mixes types, and makes NaN, on purpose.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
import numpy as np

from .._base.validation import is_traced
from . import release

# For each setting, the context that changes it, and the value that the solver needs.
_SETTINGS: dict[str, tuple[Any, Any]] = {
    "jax_numpy_dtype_promotion": (jax.numpy_dtype_promotion, "standard"),
    "jax_numpy_rank_promotion": (jax.numpy_rank_promotion, "allow"),
    "jax_transfer_guard_host_to_device": (jax.transfer_guard_host_to_device, "allow"),
    "jax_transfer_guard_device_to_device": (jax.transfer_guard_device_to_device, "allow"),
    "jax_transfer_guard_device_to_host": (jax.transfer_guard_device_to_host, "allow"),
    "jax_debug_infs": (jax.debug_infs, False),
    "jax_debug_nans": (jax.debug_nans, False),
}
_FURTHER_CONTEXTS = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_device": jax.default_device,
    "jax_default_matmul_precision": jax.default_matmul_precision,
}
_CONTEXTS = {name: context for name, (context, _) in _SETTINGS.items()} | _FURTHER_CONTEXTS


def is_on(name: str) -> bool:
    return bool(getattr(jax.config, name))


def jit_is_disabled() -> bool:
    return is_on("jax_disable_jit")


def runs_now(inputs: Any) -> bool:
    """Return whether a compiled call on these inputs would run at once, outside any transformation."""
    return not any(map(is_traced, jax.tree.leaves(inputs))) and not is_staging()


def is_staging() -> bool:
    """Return whether operations are being recorded to run later, as under `jit`."""
    if release.is_tested():  # it is far quicker to see that there is no transformation at all
        state = jax.extend.core.get_opaque_trace_state()
        with jax.core.eval_context():
            if jax.extend.core.get_opaque_trace_state() == state:
                return False
    with jax.transfer_guard("allow"):
        return is_traced(jax.device_put(np.float32(0)))


def platform_of(sharding: Any) -> str:
    """Return the platform of a sharding's device, or of the default one if it is None."""
    device = (
        (sharding and next(iter(sharding.device_set)))
        or jax.config.jax_default_device
        or jax.default_backend()
    )
    return device if isinstance(device, str) else str(device.platform)


@contextlib.contextmanager
def _set(values: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            present = getattr(jax.config, name)
            if present != value and (present, value) != (None, "allow"):
                stack.enter_context(_CONTEXTS[name](value))
        yield


def _full_precision() -> dict[str, Any]:
    return {"jax_default_matmul_precision": jax.config.jax_default_matmul_precision or "highest"}


def full_precision() -> Any:
    """Return a context in which matrix products keep all their digits, unless the user has set otherwise.

    By default an accelerator rounds their operands, which can move a fit by several standard errors.
    """
    return _set(_full_precision())


def relaxed(keeps_precision: bool = False, hides_nan: bool = False) -> Any:
    """Return a context for the solver's own code.

    Custom derivatives are traced in it, so it has `full_precision` too, unless it `keeps_precision`.
    `jax_debug_nans` searches only a program's outputs, so it stays on unless the context `hides_nan`.
    """
    values = {name: value for name, (_, value) in _SETTINGS.items()}
    if not (hides_nan or jit_is_disabled()):
        del values["jax_debug_nans"]
    return _set(values if keeps_precision else values | _full_precision())


@contextlib.contextmanager
def in_float64_on_cpu() -> Iterator[None]:
    """Run the solver in float64 on the CPU, beside an objective that the host evaluates.

    An accelerator is slow in float64 or lacks it, and each step would wait for two transfers.
    """
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        cpu = jax.config.jax_default_device
    with relaxed(hides_nan=True), _set({"jax_enable_x64": True, "jax_default_device": cpu}):
        yield


def as_now(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function, set to run in the present modes from wherever it is called."""
    values = {name: getattr(jax.config, name) for name in _CONTEXTS}

    def call(*args: Any, **keywords: Any) -> Any:
        with _set(values):
            return function(*args, **keywords)

    return call
