"""The objective as the numerics call it: a local model of f at any x.

The model always has the value and the gradient, which make a `Point`. Its second-order part is a product with
the Hessian, which is JAX's own where that exists and is otherwise a difference of gradients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._linalg import Array, Box, Product, Vector, map_rows, repeat, vec, xp


class Point(NamedTuple):
    """The local model of f at x. Methods carry `extra`, the objective's other outputs, without reading it."""

    x: Vector
    value: Array
    grad: Vector
    x_max: Array
    grad_max: Array  # with bounds, that of the projected gradient
    extra: Any
    hessian: Any = None  # only in the point from which a method that asks for it takes its direction

    @classmethod
    def at(cls, x: Vector, value: Any, grad: Vector, extra: Any = None) -> "Point":
        x_max, grad_max = vec.max_abs_each(x, grad)
        value = x.dtype.type(value) if xp.is_on_host(x_max, value) else jnp.asarray(value, x.dtype)
        return cls(x, value, grad, x_max, grad_max, extra)

    @property
    def finite(self) -> Any:
        return xp.isfinite(self.value) & xp.isfinite(self.x_max) & xp.isfinite(self.grad_max)


@dataclass(frozen=True)
class Evaluator:
    """Gives local models of one problem's f. It takes NumPy arrays if the host drives it, and else JAX's."""

    evaluate: Callable[[Vector], Point]
    eps: float  # the relative precision of x and f
    gradient_eps: float = 0  # that of the gradient, if it is coarser
    linearize: Callable[[Vector], Product] | None = None  # None: take differences of gradients
    mask: Vector | None = None
    products_at_once: int = 1
    box: Box | None = None  # which no evaluation may leave
    is_autodiff: bool = False  # the gradient is JAX's own, so any fault in it is rounding
    product_eps: float = 0  # that of the operands of f's matrix products, if the user has chosen a coarse one
    hessian: Callable[[Vector], Array] | None = None  # for a method that asks for it
    l1: Vector | None = None  # the weights of a penalty that f includes. See `orthants.py`
    samples: Callable[[Vector, Vector], Any] | None = None  # a quicker form of `axis_probes.sample_axes`

    @property
    def cost(self) -> int:
        """The evaluations that one product takes."""
        return 0 if self.linearize is not None else 1 if self.box is None else 2

    @property
    def difference_eps(self) -> float:
        return max(self.eps, self.gradient_eps)

    @property
    def coarse_eps(self) -> float | None:
        """The relative precision of the gradient, if differences or rounded products make it coarse."""
        return max(self.product_eps, self.gradient_eps) or None

    def images(self, product: Product, directions: Array) -> Any:
        """Return H times each row of `directions`, taking as many at once as the cache holds."""
        if self.linearize is None:  # a callback may refuse `vmap`
            return map_rows(product, directions)
        if xp.is_on_host(directions):  # there an exact product takes a whole stack
            return product(directions)
        count, n = directions.shape
        if (blocks := -(-count // self.products_at_once)) == 1:
            return jax.vmap(product)(directions)
        padded = jnp.pad(directions, ((0, -count % blocks), (0, 0))).reshape(blocks, -1, n)
        return lax.map(jax.vmap(product), padded).reshape(-1, n)[:count]

    def difference(self, point: Point, direction: Vector, length: Array, wanted: Any = np.True_) -> Vector:
        """Return H·direction from the gradient at a step of this length along it.

        In a box, an entry with no room ahead steps back from x instead, so both ends must be evaluated.
        """
        box, x = self.box, point.x
        if box is None:
            return (self.evaluate(x + length * direction).grad - point.grad) / length
        steps, direction = box.steps_from(x), xp.where(box.fixed, 0, direction)
        room = xp.where(box.fixed, 1, xp.maximum(steps.upper, -steps.lower))
        length = xp.fmin(abs(length), vec.reciprocal(vec.max_abs(direction / room)))
        step = xp.finite_part(length * direction)
        ahead = xp.where(xp.equal(steps.project(step), step), step, 0)

        def next_end(old: Any) -> Any:
            _, is_first, image = old
            grad = self.evaluate(box.project(x + xp.where(is_first, ahead, ahead - step))).grad
            return is_first, np.False_, xp.where(is_first, grad, (image - grad) * (1 / length))

        return repeat(next_end, (wanted, np.True_, xp.full_like(x, 0)))[2]
