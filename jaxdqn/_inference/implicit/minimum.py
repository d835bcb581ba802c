"""The objective around a solution, as a function of x and of θ."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import LARGEST_DENSE, Box, Vector, differences, vec, xp
from ..._linalg.control import refusing_derivatives
from ..._problem import ranges
from ..._problem.objective import Data, Objective
from ..._problem.tracing import Outputs

Theta = dict[int, Array]  # by position among the data's leaves

first_order_only = refusing_derivatives(
    "a solve has first derivatives only, if JAX cannot differentiate the gradient of its fun. Take "
    "differences of jax.grad, or write fun without the custom_vjp or callback"
)


@dataclass(frozen=True)
class Minimum:
    objective: Objective
    data: Data
    x: Vector
    size: Vector  # of each variable, for differences
    theta: Theta
    box: Box | None

    def through(self, function: Callable[[Any], Any]) -> "Minimum":
        data, x, size, theta = function((self.data, self.x, self.size, self.theta))
        return dataclasses.replace(self, data=data, x=x, size=size, theta=theta)

    def within_ranges(self) -> "Minimum":
        """Shorten the sizes to where f is about quadratic, so that no difference overshoots a narrow peak."""
        data, x, size, box = lax.stop_gradient((self.data, self.x, self.size, self.box))
        evaluator = self.objective.evaluator(data, box)
        found = ranges.for_differences(evaluator, evaluator.evaluate(x), size, vec.size(x) <= LARGEST_DENSE)
        return dataclasses.replace(self, size=differences.size_in_range(self.size, found))

    def gradient(self, x: Vector) -> Vector:
        return self.objective(self.data, x)[1]

    def _with(self, theta: Theta) -> Data:
        leaves, structure = jax.tree.flatten(self.data)
        data: Data = jax.tree.unflatten(
            structure, [theta.get(index, leaf) for index, leaf in enumerate(leaves)]
        )
        return data

    def outputs(self, x: Vector, theta: Theta) -> Outputs:
        return self.objective.outputs(self._with(theta), x)

    def value(self, x: Vector, theta: Theta) -> Array:
        return self.outputs(x, theta).value

    def value_and_grad(self, theta: Theta) -> tuple[Array, Vector]:
        outputs, grad = self.objective(self._with(theta), self.x)
        return outputs.value, grad

    def extended(self, theta: Theta) -> tuple[Array, Vector]:
        """Return `value_and_grad`, continued beyond the bounds by reflection for central differences."""
        before_frozen = len(jax.tree.leaves(self.data._replace(frozen=None, l1=None)))
        if self.box is None or max(theta) < before_frozen:
            return self.value_and_grad(theta)
        data = self._with(theta)
        nearest = xp.where(self.box.fixed, data.frozen, self.box.project(data.frozen))
        mirrored = xp.where(self.box.fixed, data.frozen, self.box.project(2 * nearest - data.frozen))
        ends = (self.objective(data._replace(frozen=each), self.x) for each in (nearest, mirrored))
        extended: tuple[Array, Vector] = jax.tree.map(
            lambda a, b: 2 * a - b, *((out.value, grad) for out, grad in ends)
        )
        return extended

    def by_differences(
        self, function: Callable[[Any], Any], point: Any, size: Any = None
    ) -> Callable[[Any], Any]:
        if size is None:
            size = jax.tree.map(lambda leaf: jnp.where(leaf == 0, 1, abs(leaf)), point)
        return lambda direction: differences.derivative(function, point, direction, size, self.objective.eps)
