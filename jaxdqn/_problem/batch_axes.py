"""Work out which inputs of a batch vary from problem to problem, and along which axis."""

import itertools
import math
import numbers
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import modes
from .._linalg import vec
from .arguments import as_plain_arrays
from .joined_constraints import is_per_problem
from .problem import ProblemData
from .static_tree import StaticTree

Traced = TypeVar("Traced")

_UNEQUAL_AXES = "in_axes must pick axes of one length from (x0, *args); found {}"


@dataclass(frozen=True)
class Batch:
    axes: tuple[int | None, ...]  # for the `ProblemData`'s leaves; those that are added later are shared

    @classmethod
    def under_vmap(cls, batched: ProblemData) -> "Batch":
        """Return the batch that a rule for `vmap` describes, by a flag for each leaf."""
        return cls(tuple(0 if flag else None for flag in jax.tree.leaves(batched)))

    def map(
        self, batched: Callable[[Any], Any], problem: ProblemData, shared: Callable[[Any], Any] = lambda x: x
    ) -> Any:
        leaves, structure = jax.tree.flatten(problem)
        pairs = itertools.zip_longest(leaves, self.axes)
        return jax.tree.unflatten(
            structure, [shared(leaf) if axis is None else batched(leaf) for leaf, axis in pairs]
        )

    def pick(self, problems: ProblemData, index: Any) -> ProblemData:
        """Return one problem."""
        one: ProblemData = self.map(lambda leaf: vec.get_row(leaf, index), problems)
        return one

    def in_axes(self, problems: ProblemData) -> Any:
        return self.map(lambda _: 0, problems, shared=lambda _: None)

    def flags(self, problems: ProblemData) -> Any:
        """Return which leaves have the batch's axis, as `under_vmap` takes them."""
        return self.map(lambda _: True, problems, shared=lambda _: False)

    def to_front(self, problem: ProblemData) -> ProblemData:
        axes = (axis for axis in self.axes if axis is not None)
        front: ProblemData = self.map(lambda leaf: jnp.moveaxis(leaf, next(axes), 0), problem)
        return front

    def types(self, problem: ProblemData, count: tuple[int, ...] = ()) -> ProblemData:
        """Return the inputs, with a type in place of each batched one. `count` replaces the batch's axis."""
        axes = (axis for axis in self.axes if axis is not None)

        def type_of(leaf: Any) -> Any:
            kind, axis = jax.typeof(leaf), next(axes)
            if modes.jit_is_disabled() and kind.shape[axis]:  # tracing then evaluates the objective
                return leaf[(slice(None),) * axis + (0,)]
            shape = (*kind.shape[:axis], *count, *kind.shape[axis + 1 :])
            return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type)

        types: ProblemData = self.map(type_of, problem)
        return types

    def known_in_front(self, problem: ProblemData) -> ProblemData:
        """Move the batch's axes to the front for checks on the host, and leave alone those already there."""
        axes = (axis for axis in self.axes if axis is not None)
        front: ProblemData = self.map(
            lambda leaf: np.moveaxis(leaf, axis, 0) if (axis := next(axes)) else leaf, problem
        )
        return front

    def _batched_leaves(self, problem: ProblemData) -> list[Any]:
        return jax.tree.leaves(self.map(lambda leaf: leaf, problem, shared=lambda _: None))

    def count(self, problem: ProblemData, in_front: bool = True) -> int:
        axis = 0 if in_front else next(axis for axis in self.axes if axis is not None)
        return int(np.shape(self._batched_leaves(problem)[0])[axis])

    def on_devices(self, solve: Callable[..., Any], problem: ProblemData, *earlier: Any) -> Any:
        """Call `solve` on each device's share of the problems, with their axis in front.

        It also gets that device's part of any `earlier` outputs of this method.
        """
        problem = self.to_front(problem)
        mesh, axes = self._device_axes(problem)
        if not axes:
            return solve(problem, *earlier)
        specs = self.map(lambda _: jax.P(axes), problem, shared=lambda _: jax.P())
        if set(axes) <= set(mesh.explicit_axes):
            problem = jax.tree.map(
                lambda leaf, spec: jax.reshard(leaf, jax.NamedSharding(mesh, spec)), problem, specs
            )
        in_specs = specs, *[jax.P(axes)] * len(earlier)
        mapped = jax.shard_map(solve, mesh=mesh, in_specs=in_specs, out_specs=jax.P(axes), check_vma=False)
        return mapped(problem, *earlier)

    def on_example(self, trace: Callable[[ProblemData], Traced], problem: ProblemData) -> Traced:
        """Call `trace` on a stand-in for one problem, where `on_devices` would meet it."""
        if all(
            jax.typeof(leaf).sharding.mesh.empty
            for leaf in jax.tree.leaves(problem)
            if isinstance(leaf, jax.Array)
        ):
            return trace(self.types(problem))
        found = []
        jax.eval_shape(
            lambda whole: self.on_devices(lambda share: found.append(trace(self.pick(share, 0))), whole),
            problem,
        )
        return found[0]

    def has_fixed_layout(self, problem: ProblemData) -> bool:
        """Return whether these concrete problems lie on one device, or are split among local ones.

        Otherwise the compiler lays out each program's arrays as it likes, and another could not take them.
        """
        arrays = [leaf for leaf in jax.tree.leaves(problem) if isinstance(leaf, jax.Array)]
        if all(len(leaf.sharding.device_set) == 1 for leaf in arrays):
            return True
        is_local = all(leaf.is_fully_addressable for leaf in arrays)
        return is_local and bool(self._device_axes(self.to_front(problem))[1])

    def _device_axes(self, problem: ProblemData) -> tuple[Any, tuple[str, ...]]:
        """Return the inputs' mesh, and the axes of it over which to split the batch."""
        shardings = [jax.typeof(leaf).sharding for leaf in self._batched_leaves(problem)]
        for sharding in shardings:
            if first := sharding.spec[0]:
                return sharding.mesh, first if isinstance(first, tuple) else (first,)
        # On automatic axes the compiler has yet to choose a layout, and this is the one to choose.
        for mesh in (sharding.mesh for sharding in shardings):
            devices = math.prod(mesh.shape[axis] for axis in mesh.auto_axes)
            if devices > 1 and mesh.are_all_axes_auto and self.count(problem) % devices == 0:
                return mesh, tuple(mesh.auto_axes)
        return None, ()


def with_mapped_inputs_as_arrays(args: tuple[Any, ...], in_axes: Any) -> tuple[Any, ...]:
    """Turn each table that has a batch axis into an array. Left as it is, all problems would share it."""

    def as_arrays(axis: Any, part: Any) -> Any:
        if axis is None:
            return part
        for leaf in jax.tree.leaves(part, is_leaf=callable):
            if isinstance(leaf, numbers.Number) and not isinstance(leaf, bool):
                _checked_axis(axis, leaf)
        return as_plain_arrays(part)

    axes = tuple(in_axes[1:]) if isinstance(in_axes, tuple | list) else in_axes
    flat, structure = jax.tree.flatten(axes, is_leaf=lambda axis: axis is None)
    try:
        parts = structure.flatten_up_to(args)  # type: ignore[attr-defined]
    except ValueError:  # `find_batch` says what is wrong with in_axes
        return args
    converted = list(map(as_arrays, flat, parts))
    return (
        args if all(map(operator.is_, converted, parts)) else tuple(jax.tree.unflatten(structure, converted))
    )


def find_batch(
    variables: StaticTree, arguments: StaticTree, problem: ProblemData, in_axes: Any, is_whole: bool = True
) -> Batch:
    """Unless the problem `is_whole`, its constraints' limits are yet to come, and may hold the only axis."""
    start, args = variables.numbered(), arguments.numbered(len(problem.x0))
    axis_of = _axes_by_number(tuple(in_axes) if isinstance(in_axes, list) else in_axes, (start, *args))
    inputs = [*problem.x0, *problem.operands]
    axes = [_checked_axis(axis_of.get(number), leaf) for number, leaf in enumerate(inputs)]
    x0_axes, operand_axes = axes[: len(problem.x0)], axes[len(problem.x0) :]

    def own_axis(given: Any, leaf: Any, axis: int | None) -> int | None:
        """Return the batch axis of a mask or a bound for this leaf of x0."""
        if np.ndim(given) in (0, np.ndim(leaf) - (axis is not None)):
            return None
        return axis if axis is not None and np.shape(given) == np.shape(leaf) else 0

    state = problem.state or {}
    stacked = any(np.ndim(leaf) for key, leaf in state.items() if key.startswith("format_"))
    named = {
        "x0": x0_axes,
        "mask": list(map(own_axis, problem.mask or (), problem.x0, x0_axes)),
        "args": operand_axes,
        **{
            name: [0 if np.ndim(limit) else None]
            for name, limit in problem.limits._asdict().items()
            if limit is not None
        },
        "state": [0 if stacked else None] * len(state),
        "bounds": [
            axis for side in problem.bounds or () for axis in map(own_axis, side, problem.x0, x0_axes)
        ],
        "l1": list(map(own_axis, problem.l1 or (), problem.x0, x0_axes)),
    }
    flat = [(name, axis) for name, group in named.items() for axis in group]
    pairs = zip(flat, jax.tree.leaves(problem), strict=True)
    sizes = {(name, np.shape(leaf)[axis]) for (name, axis), leaf in pairs if axis is not None}
    counts = {size for _, size in sizes}
    if len(counts) > 1 or (is_whole and not counts):
        found = ", ".join(f"{size} in {name}" for name, size in sorted(sizes)) or "no batch axis"
        hint = ". For a vector x, one l1 weight for each problem needs shape (problems, 1)"
        raise ValueError(_UNEQUAL_AXES.format(found) + hint * (problem.l1 is not None))
    return Batch(tuple(axis for _, axis in flat))


def with_limits(batch: Batch, problem: ProblemData, shapes: Sequence[tuple[int, ...]]) -> Batch:
    """Return the batch with the axes of the constraints' limits, for values of these shapes."""
    assert problem.constraints is not None
    limits = [*problem.constraints.lower, *problem.constraints.upper]
    own = [0 if is_per_problem(*pair) else None for pair in zip(limits, [*shapes, *shapes], strict=True)]
    counts = {len(limit) for limit, axis in zip(limits, own, strict=True) if axis == 0}
    others = {batch.count(problem, in_front=False)} if any(axis is not None for axis in batch.axes) else set()
    if len(counts | others) != 1:
        found = [f"{count} in the limits of constraints" for count in sorted(counts)] + list(map(str, others))
        raise ValueError(_UNEQUAL_AXES.format(", ".join(found) or "no batch axis"))
    shared = len(jax.tree.leaves(problem._replace(constraints=None))) - len(batch.axes)
    return Batch((*batch.axes, *[None] * shared, *own))


def _axes_by_number(in_axes: Any, numbered: Any) -> dict[int, Any]:
    axis_of: dict[int, Any] = {}

    def assign(axis: Any, subtree: Any) -> None:
        axis_of.update(dict.fromkeys(jax.tree.leaves(subtree), axis))

    try:
        jax.tree.map(assign, in_axes, numbered, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(
            f"in_axes must be an integer, or a tuple with one entry for each of the {len(numbered)} inputs "
            f"(x0, *args); got {in_axes!r}"
        ) from error
    return axis_of


def _checked_axis(axis: Any, leaf: Any) -> int | None:
    if axis is None:
        return None
    if type(axis) is not int or not -np.ndim(leaf) <= axis < np.ndim(leaf):
        raise ValueError(
            f"in_axes gives axis {axis!r} for an input of shape {np.shape(leaf)}. Use None for an input that "
            "all problems share"
        )
    return int(axis % np.ndim(leaf))
