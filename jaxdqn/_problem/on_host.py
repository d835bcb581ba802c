"""An evaluator that takes NumPy arrays, so that an eager call can run the solver's own logic on the host.

XLA needs seconds to compile the probes, the whole check and the inversion of a Hessian, though they run for
only a few steps. In NumPy they need no compiling. Only the objective's own values and products are programs.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._jax import modes
from .._jax.background import Executable, types_on
from .._jax.jaxprs import is_wide
from .._jax.modes import runs_now
from .._linalg import Box
from .axis_probes import sample_axes
from .evaluator import Evaluator, Point
from .layout import Layout
from .objective import Data, Objective
from .problem import ProblemData
from .tracing import Outputs

_LARGE_BYTES = 2**14  # a smaller NumPy array costs less to pass with every call than to move once


def to_host(tree: Any) -> Any:
    """Return the tree with NumPy arrays and scalars in place of JAX's. An objective's `Outputs` stay."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: type(node) is Outputs)
    return jax.tree.unflatten(
        structure, [np.asarray(leaf)[()] if isinstance(leaf, Array) else leaf for leaf in leaves]
    )


def placed(problem: ProblemData) -> tuple[ProblemData, Any] | None:
    """Return the problem, ready to be passed to many programs, and the sharding of any committed input.

    Return None unless the call runs at once and on one device. Only then can the host drive it.
    """
    leaves, structure = jax.tree.flatten(problem)
    is_debugged = modes.jit_is_disabled() or modes.is_on("jax_debug_nans")
    if is_debugged or not (runs_now(leaves) and jax.sharding.get_abstract_mesh().empty):
        return None
    committed = [leaf for leaf in leaves if isinstance(leaf, Array) and leaf.committed]
    device = committed[0].sharding if committed else None
    if not all(leaf.sharding == device and jax.typeof(leaf).sharding.mesh.empty for leaf in committed):
        return None
    if device is not None and len(device.device_set) > 1:
        return None
    leaves = [
        jax.device_put(leaf, device) if type(leaf) is np.ndarray and leaf.nbytes > _LARGE_BYTES else leaf
        for leaf in leaves
    ]
    return jax.tree.unflatten(structure, leaves), device


def suits_host(layout: Layout, largest: int) -> bool:
    """Return whether x is one vector of at most this size, in a type that JAX takes from NumPy unchanged."""
    return layout.size <= largest and not any(layout.apart) and not is_wide(np.dtype(layout.dtype))


class HostPrograms:
    """The objective's programs for the host. Each is compiled when it is first needed.

    It is made in a trace, and holds no array. `arrays` gives what that trace must return for `evaluator`.
    """

    def __init__(self, objective: Objective, problem: ProblemData, device: Any, is_brief: bool) -> None:
        self.objective, data, x = objective, objective.data(problem), objective.start(problem)

        @jax.jit
        def product(data: Data, x: Array, direction: Array) -> Any:
            return jax.jvp(lambda x: objective.as_call(data, x)[1], (x,), (direction,))[1]

        def images(data: Data, x: Array, directions: Array) -> Any:
            return objective.evaluator(data).images(functools.partial(product, data, x), directions)

        def samples(data: Data, ends: Array) -> Any:
            return sample_axes(objective.evaluator(data), *ends)

        if objective.twice_differentiable:  # trace it now, while custom rules are as the key describes them
            jax.eval_shape(product, data, x, x)

        def program(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Executable:
            types = types_on(device, (data, *(jax.core.ShapedArray(shape, x.dtype) for shape in shapes)))
            return Executable(jax.jit(function), types, is_brief)

        self.evaluate, self.samples = program(objective.__call__, x.shape), program(samples, (2, x.size))
        self.images = {count: program(images, x.shape, (count, x.size)) for count in (1, x.size)}

    @staticmethod
    def arrays(objective: Objective, problem: ProblemData) -> tuple[Any, Any, Any, Box | None]:
        return *objective.data(problem)[2:], objective.box(problem)[0]

    def evaluator(self, problem: ProblemData, arrays: Any, samples_at_once: bool = False) -> Evaluator:
        """Return one problem's evaluator. Sampling axes at once takes one more program, and fewer calls."""
        (mask, frozen, l1, box), objective, dtype = arrays, self.objective, self.objective.layout.dtype
        data = Data(problem.operands, problem.constants, mask, frozen, l1)

        def evaluate(x: np.ndarray) -> Point:
            outputs, grad = self.evaluate(data, x)
            return Point.at(x, np.asarray(outputs.value, dtype), np.asarray(grad), outputs)

        def product(x: np.ndarray, directions: np.ndarray) -> np.ndarray:
            stack = np.asarray(directions, dtype).reshape(-1, x.size)
            return np.asarray(self.images[len(stack)](data, x, stack)).reshape(directions.shape)

        return dataclasses.replace(
            objective.evaluator(data._replace(mask=to_host(mask), l1=to_host(l1)), to_host(box)),
            evaluate=evaluate,
            linearize=(lambda x: functools.partial(product, x)) if objective.twice_differentiable else None,
            samples=(lambda *ends: np.asarray(self.samples(data, np.array(ends))))
            if samples_at_once
            else None,
        )
