"""What the full-batch transformations share: the solver that they build, and its state as they store it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
from jax import Array

from .._drivers import checkpoint
from .._drivers.run import State
from .._drivers.solver import Solver
from .._linalg import Box
from .._problem import given_state
from .._problem.layout import Layout
from .._problem.limits import Limits


class MethodSettings(NamedTuple):
    options: Any
    scaled: bool
    memory_is_traced: bool = False

    def settled(self, stored: Mapping[str, Array] | None = None) -> "MethodSettings":
        """Read a traced memory from the stored state. `optax.inject_hyperparams` traces every number."""
        if not self.memory_is_traced:
            return self
        if stored is None:
            raise ValueError(
                "memory_size sets the size of the state, so it cannot be traced. Write "
                "optax.inject_hyperparams(diagonal_lbfgs, static_args='memory_size')"
            )
        return MethodSettings(
            dataclasses.replace(self.options, memory=given_state.memory_of(stored)), self.scaled
        )

    def layout(self, params: Any) -> Layout:
        return layout_of(params, self.options._dense)

    def solver(
        self, layout: Layout, eps: float = 0, first_trial: Array | None = None, box: Box | None = None
    ) -> Solver:
        limits, eps = Limits(gtol=0.0).checked(), max(eps, layout.eps)
        return Solver.of(self.options, layout, limits, eps, box, scaled=self.scaled, first_trial=first_trial)

    def store(self, state: State) -> dict[str, Array]:
        return checkpoint.store_for_optax(self.options._name, _without_gradient(state))

    def restore(self, stored: Mapping[str, Array], like: State) -> State:
        return checkpoint.restore(self.options, stored, _without_gradient(like))


def layout_of(params: Any, dense: bool = False) -> Layout:
    return Layout.of(jax.tree.leaves(params), keep_large_apart=True, dense=dense)


def _without_gradient(state: State) -> State:
    """Leave out the gradient, which optax's state holds in the structure of the parameters."""
    return state._replace(point=state.point._replace(grad=None))
