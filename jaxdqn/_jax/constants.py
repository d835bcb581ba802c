"""What is lifted out of a traced function: the values that it closes over, and perhaps its custom rules."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .jaxprs import is_wide


class Rules(NamedTuple):
    """What becomes of custom derivatives."""

    order: float  # up to which they are part of the key
    dropped: bool = False  # the program must then not be differentiated


class Constants(NamedTuple):
    scalars: dict[str, Any]  # one vector for each type, since each argument of a compiled call takes time
    arrays: list[Any]  # these include any traced values that the function closes over


def as_argument(value: Any) -> Any:
    """Return a constant in a form that keeps its present values and its type when a program is given it.

    While JAX's own conversion of a NumPy array lives, JAX reuses it, even after a change in place.
    """
    if not isinstance(value, np.ndarray):
        return value
    if not is_wide(value.dtype):
        return np.array(value)
    with jax.enable_x64(True):
        return jax.device_put(np.array(value))
