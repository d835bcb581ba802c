"""Run a request's compiled solve. An eager call's callback stays out of it, so a new one compiles nothing."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from .._base.validation import runs_now
from .._inputs import modes
from .._inputs.request import Request
from .._inputs.static_tree import Static, StaticTree
from .._inputs.tracing.compiled import compiled
from .result import Result


def unflatten(variables: StaticTree, result: Result) -> Result:
    """Put a result's lists of leaves back into the structure of x0."""
    x, jac = variables.fill(result.x), variables.fill(result.jac, keep_static=False)
    active = None if result.active is None else variables.fill(result.active, keep_static=False)
    return type(result)(**{**vars(result), "x": x, "jac": jac, "active": active})


@dataclass(frozen=True)
class Listener:
    """Hands an iterate to the user's callback. The blank one looks the callback up by a solve's ticket."""

    callback: Static | None = None
    variables: StaticTree | None = None

    def __call__(self, ticket: Any, is_new: Array, result: Result) -> np.bool_:
        if not is_new:
            return np.False_
        this = self if ticket is None else _listening[int(ticket)]
        assert this.callback is not None and this.variables is not None
        try:
            answer = this.callback.value(unflatten(this.variables, jax.tree.map(np.array, result)))
        except StopIteration:
            return np.True_
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return np.bool_(is_flag and bool(answer))


_listening: dict[int, Listener] = {}
_tickets = itertools.count()


def launch(solve: Callable[..., Result], request: Request, callback: Any, *settings: Hashable) -> Result:
    """Return the result of `solve(plan, *settings, problem)`, compiled once for every such plan."""
    plan, problem, variables = request.plan, request.problem, request.function.variables

    def solved(listener: Listener | None, ticket: Any) -> Result:
        watched = plan if listener is None else dataclasses.replace(plan, listener=listener)
        result: Result = compiled(solve, watched, *settings, reusable=plan.source.reusable)(
            problem._replace(ticket=ticket)
        )
        return result

    with modes.relaxed():
        if callback is None:
            return unflatten(variables, solved(None, None))
        listener = Listener(Static(callback), variables)
        if not runs_now(problem):  # it may run at any later time
            return unflatten(variables, solved(listener, None))
        ticket = next(_tickets) % 2**31
        _listening[ticket] = listener
        try:
            return unflatten(variables, jax.block_until_ready(solved(Listener(), ticket)))
        finally:
            del _listening[ticket]
