"""Run a request's compiled solve. An eager call's callback stays out of it, so a new one compiles nothing."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterator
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
from . import ctrl_c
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
        """Return whether to stop. In an eager call an error stops the solve, and is raised after it."""
        if ticket is None:
            return np.bool_(is_new and self._wants_to_stop(result))
        call = _calls.get(int(ticket))
        if call is None or call.errors or call.is_interrupted():  # the caller has raised, or is about to
            return np.True_
        try:
            return np.bool_(is_new and call.listener._wants_to_stop(result))
        except BaseException as error:  # XLA would turn it into text
            call.errors.append(error)
            return np.True_

    def _wants_to_stop(self, result: Result) -> bool:
        assert self.callback is not None and self.variables is not None
        try:
            answer = self.callback.value(unflatten(self.variables, jax.tree.map(np.array, result)))
        except StopIteration:
            return True
        return (isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_) and bool(answer)


@dataclass(frozen=True)
class _Call:
    listener: Listener
    errors: list[BaseException]
    is_interrupted: Callable[[], bool]


_calls: dict[int, _Call] = {}  # by ticket, for the eager calls that are running
_tickets = itertools.count()


@contextlib.contextmanager
def listening(request: Request, callback: Any) -> Iterator[tuple[Request, list[BaseException]]]:
    """Yield the request with its callback attached, and the list in which that callback's error would appear.

    The solve must have ended when the context does, which then raises that error.
    """
    errors: list[BaseException] = []
    if callback is None:
        yield request, errors
        return
    listener = Listener(Static(callback), request.function.variables)
    if not runs_now(request.problem):  # it may run at any later time
        yield request._replace(plan=dataclasses.replace(request.plan, listener=listener)), errors
        return
    ticket = next(_tickets) % 2**31
    plan = dataclasses.replace(request.plan, listener=Listener())
    with ctrl_c.watching() as is_interrupted:
        _calls[ticket] = _Call(listener, errors, is_interrupted)
        try:
            yield request._replace(plan=plan, problem=request.problem._replace(ticket=ticket)), errors
        finally:
            del _calls[ticket]
    if errors:
        raise errors.pop(0)


def _go_on(result: Result) -> bool:
    """Stand in for a callback, through which Ctrl-C can stop a solve that shows a progress bar."""
    return False


def launch(solve: Callable[..., Result], request: Request, callback: Any, *settings: Hashable) -> Result:
    """Return the result of `solve(plan, *settings, problem)`, compiled once for every such plan."""
    if callback is None and request.plan.progress and runs_now(request.problem):
        callback = _go_on
    with modes.relaxed(), listening(request, callback) as ((plan, problem, function, _), _):
        result = compiled(solve, plan, *settings, reusable=plan.source.reusable)(problem)
        return unflatten(
            function.variables, result if problem.ticket is None else jax.block_until_ready(result)
        )
