"""A traced function with its constants lifted out, so that one compiled solve serves all their values.

A `Program` is hashable, and equal to that of any function with the same operations on the same shapes.
It holds neither the function nor the lifted values.
"""

import collections
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from . import fingerprint
from .constants import Constants, Rules, as_argument
from .control_flow import Body, nest_of
from .fingerprint import Hashed
from .jaxprs import bind, downstream, is_wide

# XLA turns a known power such as x**2.0 into products, which are ten times as fast.
_QUICK_POWERS = (-2, -1, -0.5, 0.5, 1, 2, 3, 4)


class _Step(NamedTuple):
    """`run` takes the step's own constants, and its inputs."""

    run: Callable[[Sequence[Any], Sequence[Any]], Sequence[Any]]
    constants: slice
    inputs: tuple[int, ...]


class _Block(NamedTuple):
    """Values are numbered in order: the block's inputs, then each step's outputs."""

    steps: list[_Step]
    outputs: tuple[int, ...]
    constants: int
    key: Hashed

    def given(self, constants: Sequence[Any]) -> Body:
        def body(inputs: Sequence[Any]) -> list[Any]:
            values = list(inputs)
            for step in self.steps:
                values += step.run(constants[step.constants], [values[number] for number in step.inputs])
            return [values[number] for number in self.outputs]

        return body


class Program:
    def __init__(self, block: _Block, places: tuple[tuple[str, int], ...], structure: Any) -> None:
        self._block, self._places, self._structure = block, places, structure
        self._key = Hashed((block.key, places, structure))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __call__(self, constants: Constants, *inputs: Any) -> Any:
        values = [
            lax.index_in_dim(constants.scalars[dtype], index, keepdims=False)
            if dtype
            else constants.arrays[index]
            for dtype, index in self._places
        ]
        return self._structure.unflatten(self._block.given(values)(jax.tree.leaves(inputs)))


def lift(
    traced: Any, structure: Any, variables: int, rules: Rules, any_slice: bool = False
) -> tuple[Program, Constants]:
    """Split a closed jaxpr, whose outputs have this structure and whose first inputs are the variables.

    Where a slice of data begins counts as a constant; with `any_slice`, so it does for the variables.
    """
    slices = [equation for equation in traced.eqns if equation.primitive.name == "slice"]
    movable = set(map(id, slices)) if jax.device_count() == 1 else set()  # a moving slice would gather shards
    if movable and not any_slice:
        movable -= set(map(id, downstream(traced, traced.jaxpr.invars[:variables])))
    block, values = _Lifter(rules, movable).lift(traced)

    scalars: dict[Any, list[Any]] = {}
    arrays: dict[int, tuple[int, Any]] = {}
    places = []
    for value in values:
        if isinstance(value, np.ndarray) and not (value.ndim or is_wide(value.dtype)):
            group = scalars.setdefault(value.dtype, [])
            places.append((_name(value.dtype), len(group)))
            group.append(value)
        else:
            places.append(("", arrays.setdefault(id(value), (len(arrays), value))[0]))
    constants = Constants(
        {_name(dtype): np.array(group, dtype) for dtype, group in scalars.items()},
        [as_argument(value) for _, value in arrays.values()],
    )
    return Program(block, tuple(places), structure), constants


@functools.cache
def _name(dtype: np.dtype) -> str:
    return dtype.name


# JAX keeps the jaxpr of a jitted function, so its block is worth keeping for as long.
_lifted: dict[Rules, Any] = collections.defaultdict(weakref.WeakKeyDictionary)


class _Lifter:
    """Turns one jaxpr into a block."""

    def __init__(self, rules: Rules, movable: set[int]) -> None:
        self._rules, self._movable = rules, movable
        self._numbers: dict[Any, int] = {}
        self._count = 0
        self._steps: list[_Step] = []
        self._values: list[Any] = []
        self._key: list[Any] = []

    def lift(self, closed: Any) -> tuple[_Block, list[Any]]:
        jaxpr = getattr(closed, "jaxpr", closed)
        self._define(jaxpr.invars)
        self._key += [variable.aval for variable in jaxpr.invars]
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            self._numbers[variable] = self._constant(value, variable.aval)
        for equation in jaxpr.eqns:
            self._equation(equation)
            self._define(equation.outvars)
        outputs = tuple(map(self._read, jaxpr.outvars))
        return _Block(self._steps, outputs, len(self._values), Hashed((*self._key, outputs))), self._values

    def _define(self, variables: Sequence[Any]) -> None:
        for variable in variables:
            self._numbers[variable] = self._count
            self._count += 1

    def _add(self, run: Any, key: Hashable, inputs: tuple[int, ...] = (), values: Sequence[Any] = ()) -> None:
        first = len(self._values)
        self._values += values
        self._steps.append(_Step(run, slice(first, len(self._values)), inputs))
        self._key += key, inputs

    def _constant(self, value: Any, aval: Any, compiled_in: bool = False) -> int:
        if isinstance(value, int | float | complex | np.generic) and not (
            compiled_in and is_wide(aval.dtype)
        ):
            value = np.asarray(value, aval.dtype)
        if compiled_in or getattr(aval, "dtype", None) == jax.dtypes.float0:
            self._add(lambda *_: [value], fingerprint.of_array(value))
        else:
            self._add(_own_constants, aval, values=[value])
        self._count += 1
        return self._count - 1

    def _read(self, atom: Any) -> int:
        return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else self._numbers[atom]

    def _equation(self, equation: Any) -> None:
        name, atoms = equation.primitive.name, equation.invars
        if name == "pow" and _is_quick_power(atoms[1]):
            inputs: tuple[int, ...] = self._read(atoms[0]), self._constant(atoms[1].val, atoms[1].aval, True)
        else:
            inputs = tuple(map(self._read, atoms))

        if id(equation) in self._movable and equation.params["strides"] is None:
            sizes = equation.outvars[0].aval.shape
            starts = [np.asarray(start, np.int32) for start in equation.params["start_indices"]]
            self._add(functools.partial(_moving_slice, sizes), (name, sizes), inputs, starts)
        elif nest := nest_of(equation, self._rules.dropped):
            blocks, values = zip(*map(self._body, nest.jaxprs), strict=True)
            key = name, nest.settings, *(block.key for block in blocks)
            run = functools.partial(_with_bodies, functools.partial(nest.run, *nest.settings), blocks)
            self._add(run, key, inputs, [value for group in values for value in group])
        else:
            operation = _Operation(equation.primitive, equation.params, equation.ctx, equation.source_info)
            self._add(operation.run, fingerprint.of_operation(equation, self._rules.order), inputs)

    def _body(self, jaxpr: Any) -> tuple[_Block, list[Any]]:
        known = _lifted[self._rules]
        if jaxpr not in known:
            known[jaxpr] = _Lifter(self._rules, set()).lift(jaxpr)
        return known[jaxpr]


class _Operation(NamedTuple):
    """An equation without its operands, which may be the user's values."""

    primitive: Any
    params: dict[str, Any]
    ctx: Any
    source_info: Any

    def run(self, constants: Sequence[Any], inputs: Sequence[Any]) -> Sequence[Any]:
        return bind(self, inputs)


def _is_quick_power(exponent: Any) -> bool:
    return isinstance(exponent, Literal) and not np.ndim(exponent.val) and exponent.val in _QUICK_POWERS


def _own_constants(constants: Sequence[Any], inputs: Sequence[Any]) -> Sequence[Any]:
    return constants


def _moving_slice(sizes: tuple[int, ...], starts: Sequence[Any], inputs: Sequence[Any]) -> Sequence[Any]:
    whole = (size == full for size, full in zip(sizes, inputs[0].shape, strict=True))
    starts = [np.int32(0) if is_whole else start for is_whole, start in zip(whole, starts, strict=True)]
    return [lax.dynamic_slice(inputs[0], starts, sizes, allow_negative_indices=False)]


def _with_bodies(run: Any, blocks: Sequence[_Block], constants: Sequence[Any], inputs: Sequence[Any]) -> Any:
    bodies, first = [], 0
    for block in blocks:
        bodies.append(block.given(constants[first : first + block.constants]))
        first += block.constants
    return run(bodies, list(inputs))
