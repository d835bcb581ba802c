"""Choose the method for one problem, and trace its functions. That gives the `Plan`."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._jax import modes
from .._jax.constants import Constants
from .._jax.sharding import vary
from .._linalg import xp
from .._methods import choice as method_choice
from .._methods.constrained_choice import choice_with_constraints
from .._methods.options import Broyden, Options, check_takes_bounds
from .._problem.bounds import check_shapes, checked_box
from .._problem.joined_constraints import Constraints, WeightedSum
from .._problem.layout import Layout
from .._problem.problem import ConstraintPlan, Plan, ProblemData
from .._problem.sides import check_leaf_shapes
from .._problem.start import check_flag_shapes
from .._problem.tracing import Function, Source, trace, types_of


class Planned(NamedTuple):
    plan: Plan
    constants: Constants  # of the objective
    constraints_constants: Constants | None = None


@dataclass(frozen=True)
class Planner:
    """Plans one problem of a call."""

    function: Function
    constraints: Constraints | None
    method: Any  # as the user gave it
    as_plan: Callable[[Source, Layout, Any], Plan]  # adds the call's other settings
    whole: ProblemData  # all the problems
    count: int  # of them
    is_batch: bool
    keeps_apart: bool  # the leaves of x, where the method allows that
    differentiated: Any
    axes: frozenset[str] = frozenset()  # of a `shard_map`, over which the constraints vary

    def __call__(self, one: ProblemData) -> Planned:
        check_flag_shapes("mask", one.mask or (), one.x0)
        joined, method, state = Layout.of(one.x0, False), self.method, self.whole.state
        if self.constraints is not None:
            return self._with_constraints(self.constraints, one, joined)
        size, has_l1 = joined.size, one.l1 is not None
        options = (
            method(size) if callable(method) else method_choice.without_cost(method, size, state, has_l1)
        )
        is_open = method_choice.is_auto(method) and state is None
        weighs = is_open and method_choice.may_use_broyden(joined, one.x0, self.count)
        plan, constants, _ = self._for_method(options, one, weighs)
        inputs = self.whole, constants
        if not (weighs and method_choice.broyden_pays(plan.source.work, joined, self.count, inputs)):
            return Planned(plan, constants)
        if plan.layout != joined:
            return self._for_method(Broyden(), one)
        return Planned(dataclasses.replace(plan, method=Broyden()), constants)

    def _for_method(self, options: Any, one: ProblemData, weighs: bool = False) -> Planned:
        """Plan the objective. If it `weighs`, the source gets an estimate of its work."""
        if one.bounds is not None:
            if isinstance(options, Options):
                check_takes_bounds(options)
            check_shapes(one.bounds, self.function.variables, one.x0, self.is_batch)
        if one.l1 is not None:
            check_takes_bounds(options, "l1")
            check_leaf_shapes("l1", one.l1, self.function.variables, one.x0, self.is_batch)
        layout = Layout.of(one.x0, self.keeps_apart, options._dense)
        source, constants = self._traced(self.function, layout, one, weighs)
        return Planned(self.as_plan(source, layout, options), constants)

    def _with_constraints(self, constraints: Constraints, one: ProblemData, joined: Layout) -> Planned:
        rows = constraints.layout(self.function, types_of(joined, one.x0, frozenset()), one.operands)
        options = choice_with_constraints(self.method, joined.size, rows.size, self.whole.state)
        plan, constants, _ = dataclasses.replace(self, axes=rows.axes)._for_method(options, one)
        weighted = WeightedSum(constraints.values, self.function.variables, self.function.arguments)
        operands = [*one.operands, vary(np.zeros(rows.size, plan.layout.dtype), plan.source.axes)]
        source, own = self._traced(weighted, plan.layout, one._replace(operands=operands))
        objective = dataclasses.replace(plan.source, reusable=plan.source.reusable and source.reusable)
        plan = dataclasses.replace(plan, source=objective, constraints=ConstraintPlan(source, rows))
        return Planned(plan, constants, own)

    def _traced(self, function: Function, layout: Layout, one: ProblemData, weighs: bool = False) -> Any:
        start = _inside(one, layout) if one.bounds and modes.jit_is_disabled() else one.x0
        given_limits = self.constraints and self.constraints.given_limits
        others = (
            one.mask,
            one.limits,
            one.state,
            one.bounds,
            one.l1,
            given_limits,
            vary(np.zeros(()), self.axes),
        )
        with modes.full_precision():
            return trace(function, layout, start, one.operands, others, weighs, self.differentiated)


def _inside(problem: ProblemData, layout: Layout) -> list[Any]:
    """Return x0 within its bounds. With jit disabled, tracing evaluates the objective there."""
    x, mask = layout.pack(problem.x0), problem.mask and layout.pack_mask(problem.mask)
    inside = checked_box(layout, problem.bounds)[0].project(x)
    return layout.unpack(inside if mask is None else xp.where(mask, inside, x))
