"""Read what JAX does not document of an operation: its custom derivative, its cost, and who wrote it."""

import itertools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

# Of JAX and of this package, wherever they are installed.
_OWN_FOLDERS = os.path.dirname(jax.__file__) + os.sep, f"{Path(__file__).parents[1]}{os.sep}"
_FORWARD = {"custom_jvp_call": True, "custom_vjp_call": False}
_NEWER_FORWARD = {"CustomJVPTraced": True, "CustomVJPTraced": False}


class Rule(NamedTuple):
    """A call of a function that has a custom derivative."""

    body: Any  # the function's own jaxpr
    forward: bool  # it is a `custom_jvp`, and not a `custom_vjp`
    needs_context: bool  # what it does may depend on which inputs move


def rule_of(equation: Any) -> Rule | None:
    """Return None unless the equation is such a call. Some options make JAX record it in a newer form."""
    name, params = equation.primitive.name, equation.params
    if name in _FORWARD:
        return Rule(params["call_jaxpr"], _FORWARD[name], params["symbolic_zeros"])
    if name == "call_hi_primitive" and (kind := type(params["_prim"]).__name__) in _NEWER_FORWARD:
        return Rule(params["_prim"].traced.jaxpr, _NEWER_FORWARD[kind], True)
    return None


def fixed_rule_of(equation: Any) -> Callable[..., Any] | None:
    """Return the function that was given to `defjvp`, if it is one of JAX's own that cannot change.

    It must get no static arguments, and close over nothing unless it is the rule of `relu` or `relu6`.
    """
    try:
        rule = _closed_over(_closed_over(equation.params["jvp_jaxpr_fun"].f, "fn"), "jvp")
        function, transforms = rule.f, len(rule.transforms)
        is_jaxs = function.__closure__ is None and function.__globals__["__name__"].startswith("jax.")
    except (AttributeError, KeyError, TypeError, ValueError):  # JAX has wrapped it in some other way
        return None
    activations: tuple[Any, ...] = jax.nn.relu, jax.nn.relu6
    is_fixed = is_jaxs or any(function is activation.jvp for activation in activations)
    return function if is_fixed and transforms == 1 else None  # the one transform flattens its arguments


def _closed_over(function: Any, name: str) -> Any:
    return function.__closure__[function.__code__.co_freevars.index(name)].cell_contents


def is_jax_code(closed: Any) -> bool:
    """Whether the jaxpr is that of a function of JAX's or of this package."""
    return bool((closed.jaxpr.debug_info.func_filename or "").startswith(_OWN_FOLDERS))


def is_stopped_by_jax(equation: Any) -> bool:
    """Whether it was a function of JAX's, or of this package, that called this `stop_gradient`."""
    if equation.source_info.traceback is None:
        return False
    frames = itertools.dropwhile(
        lambda frame: frame.function_name != "stop_gradient", equation.source_info.traceback.frames
    )
    callers = (frame.file_name for frame in itertools.islice(frames, 1, None))
    caller = next((name for name in callers if not name.endswith(("tree.py", "tree_util.py"))), None)
    return caller is None or caller.startswith(_OWN_FOLDERS)


def multiplications(equation: Any) -> int:
    """Count those of a `dot_general` or a convolution."""
    entries, numbers = equation.outvars[0].aval.size, equation.params["dimension_numbers"]
    if equation.primitive.name == "conv_general_dilated":
        kernel = equation.invars[1].aval
        return int(entries * kernel.size // max(kernel.shape[numbers.rhs_spec[0]], 1))
    (contracted, _), _ = numbers
    return int(entries * math.prod(equation.invars[0].aval.shape[axis] for axis in contracted))
