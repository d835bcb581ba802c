"""The objective and its gradient, as a function of one vector and of explicit data."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import checkify

from .._arrays import vector as vec
from .._arrays.vector import Vector
from .._base import release
from .._base.protocol import Point
from .._curvature.hessian.oracle import restrict
from .errors import explained
from .layout import Layout
from .second_derivatives import calls_host, has_users_rules, hides_curvature
from .tracing.constants import Constants
from .tracing.function import Outputs, Source, with_gradient
from .tracing.jaxprs import has_refs, is_ever_wide, nested, wide_types
from .tracing.precision import product_eps
from .tracing.zero_data import has_singular_operation, with_finite_derivatives

OBJECTIVE = "jaxdqn_objective"


class Data(NamedTuple):
    """Everything but x that the objective depends on, and so all that a solution can be differentiated by."""

    operands: list[Array]
    constants: Constants
    mask: Vector | None = None
    frozen: Vector | None = None  # x0, for the entries that the mask holds fixed

    def complete(self, x: Vector) -> Vector:
        """The solver sees 0 in every fixed entry, so that padding cannot affect its scales or its tests."""
        return x if self.mask is None else vec.where(self.mask, x, self.frozen)

    def restrict(self, vector: Vector) -> Vector:
        return restrict(vector, self.mask)


@dataclass(frozen=True)
class Objective:
    source: Source
    layout: Layout
    traced: Any  # `_evaluate`, so that each place that needs the gradient does not derive it again
    shapes: tuple[Outputs, Vector]
    has_checks: bool = False  # calls of `checkify.check`, which `traced` leaves out
    has_users_rules: bool = False  # the gradient comes through custom derivatives that are not JAX's
    is_autodiff: bool = False  # the gradient is JAX's own, so the user can have made no mistake in it
    is_wide: bool = False  # it computes in float64, though `jax_enable_x64` is off

    @classmethod
    def of(cls, source: Source, layout: Layout, data: Data, x: Vector, name: str = "fun") -> "Objective":
        """Trace the gradient. Errors call the objective by this name."""
        inputs, forward = _inputs(data, x), None
        with explained(name):
            if source.live:
                return cls(source, layout, None, _evaluate(source, layout, False, *inputs))
            if not source.gives_gradient:  # the gradient's trace no longer shows the custom rules
                forward = jax.make_jaxpr(lambda x: source.program(data.constants, x, data.operands))(
                    layout.unpack(x)
                ).jaxpr
            mends = forward is not None and release.is_tested() and has_singular_operation(forward.eqns)
            evaluate = functools.partial(_evaluate, source, layout, mends)
            with wide_types(forward is not None and is_ever_wide(forward)):
                traced, shapes = jax.make_jaxpr(evaluate, return_shape=True)(*inputs)
        has_rules = has_users_rules(traced.jaxpr if forward is None else forward)
        is_autodiff = forward is not None and not (has_rules or hides_curvature(forward, in_rules=False))
        if has_checks := any(equation.primitive.name == "check" for equation in nested(traced.eqns)):
            traced = jax.make_jaxpr(lambda *inputs: checkify.checkify(evaluate)(*inputs)[1])(*inputs)
        return cls(source, layout, traced, shapes, has_checks, has_rules, is_autodiff, is_ever_wide(traced))

    @property
    def eps(self) -> float:
        return max(self.layout.eps, float(jnp.finfo(self.shapes[0].value.dtype).eps))

    @functools.cached_property
    def product_eps(self) -> float:
        return product_eps(self.equations)

    @property
    def equations(self) -> list[Any]:
        return [] if self.traced is None else list(self.traced.eqns)

    def blank_outputs(self) -> Outputs:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), self.shapes[0])

    def outputs(self, data: Data, x: Vector) -> Outputs:
        """Unlike those that come with the gradient, these keep their custom derivatives."""
        leaves = self.layout.unpack(data.complete(x))
        with wide_types(self.is_wide):
            return self.source.program(data.constants, leaves, data.operands)[0]

    @property
    def has_effects(self) -> bool:
        return self.traced is None or bool(self.traced.effects)

    @property
    def allows_custom_vmap(self) -> bool:
        """Whether f uses neither the name of a `vmap` axis nor a mutable array, which JAX refuses in one."""
        if self.traced is None:
            return True
        uses_axis_name = any(type(effect).__name__ == "NamedAxisEffect" for effect in self.traced.effects)
        return not (uses_axis_name or has_refs(self.traced))

    def show_to_checkify(self, data: Data, start: Vector, end: Vector) -> None:
        """`checkify` cannot see into the solve, so evaluate outside it. Otherwise this code is dropped."""
        if self.traced is not None and (self.has_checks or not (self.is_wide or calls_host(self.equations))):
            for x in (start, end) if self.has_checks else (end,):
                self.outputs(data, x)

    def __call__(self, data: Data, x: Vector) -> tuple[Outputs, Vector]:
        inputs = _inputs(data, x)
        if self.traced is None:
            outputs, grad = _evaluate(self.source, self.layout, False, *inputs)
        else:
            with wide_types(self.is_wide):
                flat = jax.core.eval_jaxpr(self.traced.jaxpr, self.traced.consts, *jax.tree.leaves(inputs))
            outputs, grad = jax.tree.unflatten(jax.tree.structure(self.shapes), flat)
        return outputs, data.restrict(grad)

    @functools.cached_property
    def as_call(self) -> Callable[[Data, Vector], tuple[Outputs, Vector]]:
        """The same function, which a solve's trace shows as one operation, named `OBJECTIVE`."""
        copy = dataclasses.replace(self)  # a cycle would keep the user's arrays alive

        def call(data: Data, x: Vector) -> tuple[Outputs, Vector]:
            return copy(data, x)

        call.__name__ = OBJECTIVE
        return call if self.traced is None or self.is_wide else jax.jit(call)

    def point(self, data: Data, x: Vector) -> Point:
        outputs, grad = self.as_call(data, x)
        return Point.at(x, outputs.value, grad, outputs)


def _inputs(data: Data, x: Vector) -> tuple[Constants, Vector, list[Array]]:
    return data.constants, data.complete(x), data.operands


def _evaluate(
    source: Source, layout: Layout, mends: bool, constants: Constants, x: Vector, operands: list[Array]
) -> tuple[Outputs, Vector]:
    program: Callable[..., Any] = functools.partial(source.program, constants)
    program = with_finite_derivatives(program) if mends else program
    both = program if source.gives_gradient else functools.partial(with_gradient, program)
    outputs, grad = both(layout.unpack(x), operands)
    assert grad is not None
    return outputs, layout.pack(grad, conjugate=True)
