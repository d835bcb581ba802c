"""Run a request's compiled solve. An eager call's callback stays out of it, so a new one compiles nothing."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from .._result import Result
from . import modes
from .compiled import compiled
from .request import Request, dress
from .skeleton import Skeleton, Static


@dataclass(frozen=True)
class Listener:
    """Hands an iterate to the user's callback. The blank one looks the callback up by a solve's ticket."""

    callback: Static | None = None
    variables: Skeleton | None = None

    def __call__(self, ticket: Any, is_new: Array, result: Result) -> np.bool_:
        if not is_new:
            return np.False_
        this = self if ticket is None else _listening[int(ticket)]
        assert this.callback is not None and this.variables is not None
        try:
            answer = this.callback.value(dress(this.variables, jax.tree.map(np.array, result)))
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
            return dress(variables, solved(None, None))
        listener = Listener(Static(callback), variables)
        if any(map(is_traced, jax.tree.leaves((problem, jnp.zeros(()))))):  # it may run at any later time
            return dress(variables, solved(listener, None))
        ticket = next(_tickets) % 2**31
        _listening[ticket] = listener
        try:
            return dress(variables, jax.block_until_ready(solved(Listener(), ticket)))
        finally:
            del _listening[ticket]
