"""The objective and its gradient, traced once as a function of one vector and of explicit data."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify

from .._jax import release, second_derivatives
from .._jax.codegen.graph import OBJECTIVE
from .._jax.constants import Constants
from .._jax.jaxprs import is_ever_wide, nested, wide_types
from .._jax.precision import product_eps
from .._jax.second_derivatives import calls_host, has_users_rules, hides_curvature, is_differentiable
from .._jax.sharding import vary
from .._jax.zero_data import has_singular_operation, with_finite_derivatives
from .._linalg import LARGEST_DENSE, Box, Product, Vector, constant, vec, xp
from . import l1
from .bounds import checked_box
from .errors import explained
from .evaluator import Evaluator, Point
from .layout import Layout
from .problem import ProblemData
from .tracing import Outputs, Source, with_gradient


class Data(NamedTuple):
    """Everything but x that the objective depends on, and so all that a solution can be differentiated by."""

    operands: list[Array]
    constants: Constants
    mask: Vector | None = None
    frozen: Vector | None = None  # x0, for the entries that the mask holds fixed
    l1: Vector | None = None  # the weights of a penalty that is added to f

    def complete(self, x: Vector) -> Vector:
        """Fill in the fixed entries. The solver sees 0 there, so padding cannot affect its tests."""
        return x if self.mask is None else xp.where(self.mask, x, self.frozen)

    def restrict(self, vector: Vector) -> Vector:
        return xp.restrict(vector, self.mask)

    def holding(self, active: Vector, values: Vector) -> "Data":
        """Return the data with the variables that are `active` at a bound frozen too, at these values."""
        free = xp.equal(active, 0)
        frozen = xp.where(free, self.complete(xp.full_like(values, 0)), values)
        return self._replace(mask=free if self.mask is None else free & self.mask, frozen=frozen)


class Objective:
    """Serves every problem shaped like `example`. Errors call the user's function by this `name`.

    Attributes:
        traced: the jaxpr of f with its gradient, less any calls of `checkify.check`. None if jit is disabled.
        shapes: those of its `Outputs` and of the gradient.
        has_users_rules: the gradient comes through custom derivatives that are not JAX's.
        is_autodiff: the gradient is JAX's own, so the user can have made no mistake in it.
        is_wide: f computes in float64, though `jax_enable_x64` is off.
        twice_differentiable: JAX's Hessian exists and is right. It is False unless `second_order` asks.
    """

    def __init__(
        self, source: Source, layout: Layout, example: ProblemData, second_order: bool, name: str = "fun"
    ) -> None:
        self.source, self.layout = source, layout
        self.traced: Any = None
        self.has_checks = self.has_users_rules = self.is_autodiff = self.is_wide = False
        data, x = constant(self.data(example)), self.start(example)
        inputs = data.constants, data.complete(x), data.operands
        with explained(name):
            if source.live:
                self.shapes = _with_gradient(source, layout, False, *inputs)
            else:
                self._trace(inputs)
        self.equations: list[Any] = [] if self.traced is None else list(self.traced.eqns)
        self.eps = max(layout.eps, float(jnp.finfo(self.shapes[0].value.dtype).eps))
        self.product_eps = product_eps(self.equations)
        self.products_at_once = second_derivatives.products_at_once(self.equations)
        self.twice_differentiable = (
            second_order
            and not (source.first_order or calls_host(self.equations))
            and is_differentiable(lambda x: self(data, x)[1], x, self.has_users_rules)
        )
        self.as_call = _as_one_call(copy.copy(self))  # a cycle would keep the user's arrays alive

    def _trace(self, inputs: tuple[Constants, Vector, list[Array]]) -> None:
        source, (constants, x, operands), forward = self.source, inputs, None
        if not source.gives_gradient:  # the gradient's trace no longer shows the custom rules
            forward = jax.make_jaxpr(lambda x: source.program(constants, x, operands))(
                self.layout.unpack(x)
            ).jaxpr
        mends = forward is not None and release.is_tested() and has_singular_operation(forward.eqns)
        evaluate = functools.partial(_with_gradient, source, self.layout, mends)
        with wide_types(forward is not None and is_ever_wide(forward)):
            traced, self.shapes = jax.make_jaxpr(evaluate, return_shape=True)(*inputs)
        self.has_users_rules = has_users_rules(traced.jaxpr if forward is None else forward)
        self.is_autodiff = forward is not None and not (
            self.has_users_rules or hides_curvature(forward, False)
        )
        self.has_checks = any(equation.primitive.name == "check" for equation in nested(traced.eqns))
        if self.has_checks:
            traced = jax.make_jaxpr(lambda *inputs: checkify.checkify(evaluate)(*inputs)[1])(*inputs)
        self.traced, self.is_wide = traced, is_ever_wide(traced)

    @property
    def has_effects(self) -> bool:
        return self.traced is None or bool(self.traced.effects)

    def data(self, problem: ProblemData) -> Data:
        data = Data(problem.operands, problem.constants)
        if problem.mask is not None:
            data = data._replace(
                mask=self.layout.pack_mask(problem.mask), frozen=self.layout.pack(problem.x0)
            )
        return data if problem.l1 is None else data._replace(l1=l1.usable_weights(self.layout, problem.l1))

    def bounds(self, problem: ProblemData) -> tuple[Box | None, Any]:
        """Return the user's bounds, if there are any, and whether they are valid."""
        if problem.bounds is None:
            return None, np.True_
        return checked_box(self.layout, problem.bounds, self.data(problem).mask)

    def box(self, problem: ProblemData) -> tuple[Box | None, Any]:
        """Return any box that x must stay in, and whether it is valid. An L1 penalty always has one."""
        if problem.l1 is None:
            return self.bounds(problem)
        open_sides = [[end] * len(problem.l1) for end in (-np.inf, np.inf)]
        mask = self.data(problem).mask
        box, has_room = checked_box(self.layout, problem.bounds or open_sides, mask)
        box, is_valid = l1.with_weights(box, self.layout, problem.l1, mask)
        return box, has_room & is_valid

    def start(self, problem: ProblemData) -> Vector:
        """Return x0 as a solve begins with it: within the bounds, and 0 in the masked entries."""
        x, box = self.data(problem).restrict(self.layout.pack(problem.x0)), self.box(problem)[0]
        return vary(lax.stop_gradient(x if box is None else box.project(x)), self.source.axes)

    def admits_start(self, problem: ProblemData) -> Any:
        """Return whether x0 lies within valid bounds."""
        if problem.bounds is None:
            return np.True_
        given = self.data(problem).restrict(self.layout.pack(problem.x0))
        return self.box(problem)[1] & ~vec.any_true(abs(given - self.start(problem)) > 0)

    def __call__(self, data: Data, x: Vector) -> tuple[Outputs, Vector]:
        inputs = data.constants, data.complete(x), data.operands
        if self.traced is None:
            outputs, grad = _with_gradient(self.source, self.layout, False, *inputs)
        else:
            with wide_types(self.is_wide):
                flat = jax.core.eval_jaxpr(self.traced.jaxpr, self.traced.consts, *jax.tree.leaves(inputs))
            outputs, grad = jax.tree.unflatten(jax.tree.structure(self.shapes), flat)
        if data.l1 is not None:
            value, grad = l1.with_penalty(data.l1, inputs[1], outputs.value, grad)
            outputs = outputs._replace(value=value)
        return outputs, data.restrict(grad)

    def outputs(self, data: Data, x: Vector) -> Outputs:
        """Evaluate f alone. Unlike those that come with the gradient, these keep their custom derivatives."""
        x = data.complete(x)
        with wide_types(self.is_wide):
            outputs = self.source.program(data.constants, self.layout.unpack(x), data.operands)[0]
        if data.l1 is None:
            return outputs
        return outputs._replace(value=l1.penalised_value(data.l1, x, outputs.value))

    def show_to_checkify(self, data: Data, start: Vector, end: Vector) -> None:
        """Evaluate f where `checkify` can see it, outside the solve. Otherwise this code is dropped."""
        if self.traced is not None and (self.has_checks or not (self.is_wide or calls_host(self.equations))):
            for x in (start, end) if self.has_checks else (end,):
                self.outputs(data, x)

    def evaluator(self, data: Data, box: Box | None = None) -> Evaluator:
        """Return the evaluator of one problem, for compiled code."""

        def evaluate(x: Vector) -> Point:
            outputs, grad = self.as_call(data, x)
            return Point.at(x, outputs.value, grad, outputs)

        def gradient(x: Vector) -> Vector:
            return self.as_call(data, x)[1]

        def linearize(x: Vector) -> Product:
            if self.layout.size <= min(self.products_at_once, LARGEST_DENSE):  # one call, so nothing to keep
                return lambda direction: jax.jvp(gradient, (x,), (direction,))[1]
            return jax.linearize(gradient, x)[1]

        return Evaluator(
            evaluate,
            self.eps,
            linearize=linearize if self.twice_differentiable else None,
            mask=data.mask,
            products_at_once=self.products_at_once,
            box=box,
            l1=None if data.l1 is None else data.restrict(data.l1),
            is_autodiff=self.is_autodiff,
            product_eps=self.product_eps,
        )


def _as_one_call(objective: Objective) -> Callable[[Data, Vector], tuple[Outputs, Vector]]:
    """Return the same function, which a solve's trace shows as one operation, named `OBJECTIVE`."""

    def call(data: Data, x: Vector) -> tuple[Outputs, Vector]:
        return objective(data, x)

    call.__name__ = OBJECTIVE
    return call if objective.traced is None or objective.is_wide else jax.jit(call)


def _with_gradient(
    source: Source, layout: Layout, mends: bool, constants: Constants, x: Vector, operands: list[Array]
) -> tuple[Outputs, Vector]:
    program: Callable[..., Any] = functools.partial(source.program, constants)
    program = with_finite_derivatives(program) if mends else program
    both = program if source.gives_gradient else functools.partial(with_gradient, program)
    outputs, grad = both(layout.unpack(x), operands)
    assert grad is not None
    return outputs, layout.pack(grad, conjugate=True)
