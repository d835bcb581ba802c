"""Compare two functions that a compiled program calls on the host."""

import dataclasses
import dis
import functools
import types
from typing import Any

_IMMUTABLE = (bool, bytes, int, str)


class Callback:
    """A host callback as a cache key. Each trace wraps it anew, so it is compared by what it would do now.

    Two are equal if they run the same code on the same objects. Lists and dicts must be the very same ones,
    since a callback may log to them.
    """

    def __init__(self, function: Any) -> None:
        self.function = function

    def __hash__(self) -> int:
        return hash(getattr(self.function, "__qualname__", None))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and _same(self.function, other.function, False, set())


def _same(a: Any, b: Any, in_jax: bool, seen: set[tuple[int, int]]) -> bool:
    """Whether two values act alike. With `in_jax`, JAX's own wrapper holds them, and so made any dict."""
    if a is b or (id(a), id(b)) in seen:
        return True
    if type(a) is not type(b):
        return False
    if isinstance(a, types.FunctionType):
        if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
            return False
        # A function that assigns to its variables, as a counter does, needs the very same ones.
        cells = zip(a.__closure__ or (), b.__closure__ or (), strict=True)
        if any(one is not other for one, other in cells) and _rebinds_variables(a.__code__):
            return False
        seen, in_jax = seen | {(id(a), id(b))}, a.__globals__.get("__name__", "").startswith("jax.")
    parts = _parts(a, in_jax), _parts(b, in_jax)
    if parts[0] is None or parts[1] is None:
        return _is_value(a) and bool(a == b)
    in_jax &= isinstance(a, types.FunctionType)
    return len(parts[0]) == len(parts[1]) and all(
        _same(one, other, in_jax, seen) for one, other in zip(parts[0], parts[1], strict=True)
    )


def _rebinds_variables(code: types.CodeType, names: frozenset[str] | None = None) -> bool:
    """Whether the code, or any inside it, assigns to a variable that it closes over."""
    names = frozenset(code.co_freevars) if names is None else names
    if not names:
        return False
    stores = (each for each in dis.get_instructions(code) if each.opname in ("STORE_DEREF", "DELETE_DEREF"))
    return any(each.argval in names for each in stores) or any(
        _rebinds_variables(each, names) for each in code.co_consts if isinstance(each, types.CodeType)
    )


def _is_value(value: Any) -> bool:
    """Whether `==` is known to tell all. A bound method is equal only to one of the same object."""
    kind = type(value)
    is_method = kind in (types.MethodType, types.BuiltinMethodType)
    return kind in _IMMUTABLE or is_method or kind.__name__ in ("PyTreeDef", "ShapeDtypeStruct")


def _parts(value: Any, in_jax: bool) -> Any:
    if isinstance(value, types.FunctionType):
        cells = [_contents(cell) for cell in value.__closure__ or ()]
        return value.__defaults__, *(value.__kwdefaults__ or {}).items(), *cells
    if isinstance(value, functools.partial):
        return value.func, value.args, *value.keywords.items()
    if isinstance(value, tuple):
        return value
    if type(value) is float:
        return [value.hex()]
    if in_jax and isinstance(value, dict):
        return tuple(value.items())
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None
