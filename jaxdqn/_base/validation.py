"""Checks of plain arguments. Each error names the argument and says what it accepts."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_readable(value: Any) -> bool:
    """Whether it is an array whose entries this process can print."""
    if isinstance(value, jax.Array):
        return not is_traced(value) and value.is_fully_addressable
    return isinstance(value, np.ndarray | np.generic)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not isinstance(value, str | int) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")


def check_callable(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function; got {value!r}")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}")


def check_between(name: str, value: Any, low: float, high: float = math.inf, closed: str = "") -> None:
    """Require low < value < high; `closed` holds "[" or "]" to admit that end."""
    inside = isinstance(value, numbers.Real) and (
        low < float(value) < high or ("[" in closed and value == low) or ("]" in closed and value == high)
    )
    if not inside:
        interval = f"{'[' if '[' in closed else '('}{low:g}, {high:g}{']' if ']' in closed else ')'}"
        raise ValueError(f"{name} must be a number in {interval}; got {value!r}")


def check_limit(name: str, value: Any, least: int, whole: bool = False, per_problem: bool = False) -> None:
    """Check a tolerance or budget, which may be traced and, in a batch, one for each problem."""
    if type(value) in (int, float) and value >= least and not whole:
        return
    wanted = f"{name} must be a {'whole ' if whole else ''}number of at least {least}"
    if not isinstance(value, numbers.Real | np.ndarray | jax.Array) or isinstance(value, bool):
        raise TypeError(f"{wanted}; got {value!r}")
    if len(shape := getattr(value, "shape", ())) > per_problem:
        raise ValueError(f"{wanted}; got an array of shape {shape}")
    if not is_traced(value):
        known = np.asarray(value, float)
        if not (known >= least).all() or (whole and (known != np.floor(known)).any()):
            raise ValueError(f"{wanted}; got {value!r}")
