"""Trace the user's objective once, as a function of one vector and of explicit data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import _vector as vec
from .._checks import is_traced
from .._hessian.oracle import restrict
from .._protocol import Point
from .._vector import Vector
from .layout import Layout
from .skeleton import Skeleton, is_array


class Data(NamedTuple):
    """Everything but x that the objective depends on, and so all that a solution can be differentiated by."""

    operands: list[Array]
    captured: list[Array]  # traced values that the objective closes over
    mask: Vector | None
    frozen: Vector | None  # x0, for the entries that the mask holds fixed

    def complete(self, x: Vector) -> Vector:
        """The solver sees 0 in every fixed entry, so that padding cannot affect its scales or its tests."""
        return x if self.mask is None else vec.where(self.mask, x, self.frozen)

    def restrict(self, vector: Vector) -> Vector:
        return restrict(vector, self.mask)


class Outputs(NamedTuple):
    value: Array  # in the objective's own type
    aux: Any


@dataclass(frozen=True)
class Objective:
    traced: Any  # a function of (captured values, x, operands)
    shapes: tuple[Outputs, Vector]

    @classmethod
    def trace(
        cls,
        function: Callable[[Vector, list[Array]], tuple[Outputs, Vector]],
        x: Vector,
        operands: list[Array],
    ) -> tuple["Objective", list[Array]]:
        """Return the objective, and the traced values that it closes over."""
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(x, operands)
        captured = [const for const in traced.consts if is_traced(const)]

        def opened(captured: list[Array], *inputs: Array) -> list[Array]:
            given = iter(captured)
            consts = [next(given) if is_traced(const) else const for const in traced.consts]
            return jax.core.eval_jaxpr(traced.jaxpr, consts, *inputs)

        if captured:  # as constants they would outlive their trace, and have no derivative
            return cls(jax.make_jaxpr(opened)(captured, *jax.tree.leaves((x, operands))), shapes), captured
        return cls(traced, shapes), []

    @property
    def value_type(self) -> Any:
        return self.traced.out_avals[0]

    @property
    def largest_array(self) -> int:
        """The bytes of the largest value that an evaluation computes, leaving aside inner calls."""
        made = (variable.aval for equation in self.traced.jaxpr.eqns for variable in equation.outvars)
        return max((aval.size * aval.dtype.itemsize for aval in made if hasattr(aval, "dtype")), default=0)

    def blank_outputs(self) -> Outputs:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), self.shapes[0])

    def __call__(self, data: Data, x: Vector) -> tuple[Outputs, Vector]:
        inputs = jax.tree.leaves((data.captured, data.complete(x), data.operands))
        flat = jax.core.eval_jaxpr(self.traced.jaxpr, self.traced.consts, *inputs)
        outputs, grad = jax.tree.unflatten(jax.tree.structure(self.shapes), flat)
        return outputs, data.restrict(grad)

    def point(self, data: Data, x: Vector) -> Point:
        outputs, grad = self(data, x)
        return Point.at(x, outputs.value, grad, outputs)


def over_vector(
    variables: Skeleton, call: Skeleton, layout: Layout, has_aux: bool
) -> Callable[[Vector, list[Array]], tuple[Outputs, Vector]]:
    """Return the objective and its gradient. `call` holds (fun, jac, args)."""

    def evaluate(x: Vector, operands: list[Array]) -> tuple[Outputs, Vector]:
        fun, jac, args = call.fill(operands)
        leaves = layout.unpack(x)

        def outputs_at(leaves: list[Array]) -> tuple[Array, Any]:
            return _outputs(fun(variables.fill(leaves), *args), has_aux)

        if jac is None:
            (value, aux), grad = jax.value_and_grad(outputs_at, has_aux=True)(leaves)
        elif jac is True:
            returned, grad = _pair(fun(variables.fill(leaves), *args), "jac=True", "(value, gradient)")
            value, aux = _outputs(returned, has_aux)
        else:
            value, aux = outputs_at(leaves)
            grad = jac(variables.fill(leaves), *args)
        if jac is not None:
            grad = _gradient_leaves(grad, variables, leaves)
        return Outputs(value, aux), layout.pack(grad, conjugate=True)

    return evaluate


def _pair(returned: Any, setting: str, wanted: str) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(f"with {setting}, fun must return {wanted}; got {_describe(returned)}")
    return returned[0], returned[1]


def _outputs(returned: Any, has_aux: bool) -> tuple[Array, Any]:
    value, aux = _pair(returned, "has_aux=True", "(value, aux)") if has_aux else (returned, None)
    if not (is_array(value) or isinstance(value, int | float)):
        hint = ". To return more, pass has_aux=True or jac=True" if isinstance(value, tuple) else ""
        raise TypeError(f"fun must return a real scalar; got {_describe(value)}{hint}")
    value = jnp.asarray(value)
    if value.size != 1 or jnp.iscomplexobj(value):
        raise ValueError(f"fun must return a real scalar; got {_describe(value)}")
    dtype = value.dtype if jnp.issubdtype(value.dtype, jnp.floating) else jnp.result_type(float)
    return value.reshape(()).astype(dtype), aux


def _gradient_leaves(grad: Any, variables: Skeleton, leaves: Sequence[Array]) -> list[Array]:
    if jax.tree_util.treedef_is_leaf(variables.structure) and isinstance(grad, list | tuple):
        grad = jnp.asarray(grad)
    found, structure = jax.tree.flatten(grad)
    wanted = variables.fill(leaves, keep_static=False)
    if structure == variables.structure:
        found = [leaf for leaf, slot in zip(found, variables.slots, strict=True) if slot is None]
    matches = structure in (variables.structure, jax.tree.structure(wanted)) and all(
        jnp.shape(given) == leaf.shape or jnp.size(given) == leaf.size == 1
        for given, leaf in zip(found, leaves, strict=True)
    )
    if not matches:
        raise ValueError(
            f"jac must give a gradient shaped like x0, {jax.tree.map(jnp.shape, wanted)}; "
            f"got {jax.tree.map(jnp.shape, grad)}"
        )
    return [jnp.reshape(given, leaf.shape) for given, leaf in zip(found, leaves, strict=True)]


def _describe(value: Any) -> str:
    return f"{value.dtype} of shape {value.shape}" if is_array(value) else type(value).__name__
