"""JAX's debugging modes are for the user's code. The solver mixes types, and makes NaN, on purpose."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

# For each setting, the context that changes it, and the value that the solver needs.
_SETTINGS: dict[str, tuple[Any, Any]] = {
    "jax_numpy_dtype_promotion": (jax.numpy_dtype_promotion, "standard"),
    "jax_numpy_rank_promotion": (jax.numpy_rank_promotion, "allow"),
    "jax_transfer_guard_host_to_device": (jax.transfer_guard_host_to_device, None),
    "jax_transfer_guard_device_to_device": (jax.transfer_guard_device_to_device, None),
    "jax_transfer_guard_device_to_host": (jax.transfer_guard_device_to_host, None),
    "jax_debug_infs": (jax.debug_infs, False),
    "jax_debug_nans": (jax.debug_nans, False),
    "jax_enable_x64": (jax.enable_x64, True),
}


def is_on(name: str) -> bool:
    return bool(getattr(jax.config, name))


def jit_is_disabled() -> bool:
    return is_on("jax_disable_jit")


@contextlib.contextmanager
def _set(values: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            if getattr(jax.config, name) != value:
                stack.enter_context(_SETTINGS[name][0](value))
        yield


def relaxed(on_host: bool = False) -> Any:
    """Return a context for the solver's own code. The one that the host drives works in float64."""
    values = {name: value for name, (_, value) in _SETTINGS.items()}
    if not on_host:
        del values["jax_enable_x64"]
        if not jit_is_disabled():  # only the result is then searched, and a NaN in that is the objective's
            del values["jax_debug_nans"]
    return _set(values)


def as_now(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the user's function, set to run in the present modes from wherever it is called."""
    values = {name: getattr(jax.config, name) for name in _SETTINGS}

    def call(*args: Any, **keywords: Any) -> Any:
        with _set(values):
            return function(*args, **keywords)

    return call
