"""The stored form of a solver's state: a flat dict of arrays, which any library can save."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._check.schedule import Pause, Schedule
from .._linalg import vec, xp
from .._problem.evaluator import Point
from .._problem.given_state import CENTRING, SEPARATOR, label_of
from .run import State
from .stored_names import FORMAT_1_PROBES, NAMES

_FORMAT = 2
_CLEARANCE = "clearance"
_RULE = f"linesearch{SEPARATOR}"


def _label(method: str, version: int) -> str:
    """Return the key that names the format and the method. Unlike a value, it can be read under `jit`."""
    return f"format_{version}{SEPARATOR}{method}"


def entries(node: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Array]]:
    """Yield the leaves in JAX's order, each with its stored key."""
    if isinstance(node, xp.Blocks):
        for index, part in enumerate(node.parts):
            yield SEPARATOR.join((*path, "parts", str(index))), part
    elif isinstance(node, tuple):
        for name, child in zip(NAMES[type(node)].split(), node, strict=True):
            yield from entries(child, (*path, name))
    elif node is not None:
        yield SEPARATOR.join(path), node


def _completed(state: State) -> State:
    """Fill in what only the default test keeps, so that any solve can take any other's state."""
    x = state.point.x
    fresh = Schedule.start(state.point.value, vec.size(x))
    return state._replace(
        schedule=state.schedule or fresh._replace(due=fresh.due + state.stall.age),
        units=xp.full_like(x, 1) if state.units is None else state.units,
    )


def _rule_labels(options: Any) -> list[str]:
    """Return the key that names the step rule, since two rules may give the same arrays other meanings."""
    rule = getattr(options, "linesearch", None)
    return [] if rule is None else [_RULE + type(rule).__name__.lower()]


def store(options: Any, state: State) -> dict[str, Array]:
    labels = dict.fromkeys([_label(options._name, _FORMAT), *_rule_labels(options)], jnp.int32(_FORMAT))
    return {**labels, **dict(entries(_completed(state)))}


def _as_format_1(state: State) -> State:
    return state._replace(pause=None, schedule=None, units=None)


def store_for_optax(method: str, state: State) -> dict[str, Array]:
    """Write format 1: optax's users restore a checkpoint into the structure that `init` returns."""
    unused = {key: jnp.zeros((), kind or state.point.value.dtype) for key, kind in FORMAT_1_PROBES.items()}
    return {_label(method, 1): jnp.int32(1), **dict(entries(_as_format_1(state))), **unused}


def store_whole(options: Any, state: Any) -> dict[str, Array]:
    """Store a state that has no optional parts."""
    return {_label(options._name, _FORMAT): jnp.int32(_FORMAT), **dict(entries(state))}


def restore_whole(options: Any, stored: Mapping[str, Any], template: Any) -> Any:
    _checked_version(options._name, label := label_of(stored))
    return _fill(options._name, template, {key: array for key, array in stored.items() if key != label})


def _checked_version(method: str, label: str) -> str:
    version, _, other = label.partition(SEPARATOR)
    if version not in ("format_1", "format_2"):
        raise ValueError(f"state has {version.replace('_', ' ')}, from a later release of jaxdqn")
    if other != method:
        raise ValueError(f"state comes from method {other!r}, but this solve uses {method!r}")
    return version


def restore(options: Any, stored: Mapping[str, Any], template: State) -> State:
    """Rebuild a state like `template`, or say why `stored` does not fit it."""
    method, label = options._name, label_of(stored)
    version = _checked_version(method, label)
    rules = [key for key in stored if key.startswith(_RULE)]
    if rules and rules != _rule_labels(options):
        old, new = (key.removeprefix(_RULE).capitalize() for key in (*rules, *_rule_labels(options)))
        raise ValueError(
            f"state comes from {method!r} with other options: its linesearch is {old}, not {new}. Pass "
            f"linesearch=jaxdqn.linesearch.{old}() to the method, or leave out state"
        )
    arrays = {key: array for key, array in stored.items() if key not in (label, *rules)}
    had_bounds = any(key.startswith(_CLEARANCE) for key in arrays)
    for name in (_CLEARANCE, CENTRING):  # which only some solves have, and which any can do without
        if (blank := getattr(template, name)) is None:
            arrays = {key: array for key, array in arrays.items() if not key.startswith(name)}
        elif not any(key.startswith(name) for key in arrays):
            arrays.update(entries(blank, (name,)))
    if version == "format_1":  # its probes held nothing learned
        arrays = {key: array for key, array in arrays.items() if not key.startswith("probes__")}
        state = _completed(_fill(method, _as_format_1(template), arrays))._replace(
            pause=jnp.int32(Pause.NONE)
        )
    else:
        state = _fill(method, _completed(template), arrays)
    # The stored ‖g‖ was the projected one.
    if had_bounds and template.clearance is None and state.point.grad is not None:
        state = state._replace(
            point=Point.at(*state.point[:3]), best=state.best and Point.at(*state.best[:3])
        )
    return state._replace(
        schedule=template.schedule and state.schedule, units=None if template.units is None else state.units
    )


def _fill(method: str, template: State, arrays: Mapping[str, Any]) -> State:
    wanted = dict(entries(template))
    for key, leaf in wanted.items():
        if key in arrays and jnp.shape(arrays[key]) != leaf.shape:
            raise ValueError(
                f"state does not fit this x0 and method: its {key} has shape {jnp.shape(arrays[key])}, "
                f"not {leaf.shape}"
            )
    if different := sorted(arrays.keys() ^ wanted.keys()):
        raise ValueError(
            f"state comes from {method!r} with other options or another x0: the two differ in {different[0]}"
        )
    return jax.tree.unflatten(
        jax.tree.structure(template), [_placed_like(leaf, arrays[key]) for key, leaf in wanted.items()]
    )


def _placed_like(template: Array, stored: Any) -> Array:
    leaf, sharding = jnp.asarray(stored, template.dtype), jax.typeof(template).sharding
    return jax.reshard(leaf, sharding) if any(sharding.spec) else leaf
