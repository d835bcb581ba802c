"""How measurements reach the objective, whether it is compiled in or evaluated by the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vector as vec
from ..._arrays.box import Box
from ..._arrays.control import any_lane, repeat_while, select, vary, varying_axes
from ..._arrays.vector import Vector
from ..._base.protocol import Point

Product = Callable[[Vector], Vector]
Loop = TypeVar("Loop", bound=Any)

MARGIN = 16  # on each estimate of rounding or noise
_MOST_MAGNITUDE = 30  # times a variable's size
_MOST_EXTENT = 1e4  # times a variable's size, since one on a plateau would get any extent at all


@dataclass(frozen=True)
class Oracle:
    """Code that takes an oracle jits its arithmetic in pieces, since the host runs its loops in Python."""

    evaluate: Callable[[Vector], Point]
    eps: float  # the relative precision of x and f
    gradient_eps: float = 0  # that of the gradient, if it is coarser
    linearize: Callable[[Vector], Product] | None = None  # None: take differences of gradients
    mask: Vector | None = None
    products_at_once: int = 1
    on_host: bool = False
    box: Box | None = None  # which no evaluation may leave
    is_autodiff: bool = False  # the gradient is JAX's own, so any fault in it is rounding
    product_eps: float = 0  # that of the operands of f's matrix products, if the user has chosen a coarse one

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

    def repeat(self, step: Callable[[Loop], Loop], state: Loop) -> Loop:
        """Apply `step` while `state.running`."""
        if self.on_host:
            while state.running:
                state = step(state)
            return state
        return repeat_while(
            lambda old: any_lane(old.running),
            lambda old: select(old.running, step(old), old),
            vary(state, varying_axes(state)),
        )

    def difference(self, point: Point, direction: Vector, length: Array, wanted: Any = True) -> Vector:
        """Return H·direction from the gradient at a step of this length along it."""
        if self.box is None:
            return (self.evaluate(point.x + length * direction).grad - point.grad) / length

        def next_end(old: _Ends) -> _Ends:
            known = self.on_host and not vec.any_true(abs(old.end - point.x) > 0)
            return _after_end(old, point.grad if known else self.evaluate(old.end).grad)

        return self.repeat(next_end, _ends_inside(self.box, point.x, direction, length, wanted)).image


class _Ends(NamedTuple):
    running: Array
    end: Vector
    other_end: Vector
    weight: Array
    image: Vector


@jax.jit
def _ends_inside(box: Box, x: Vector, direction: Vector, length: Array, wanted: Array) -> _Ends:
    """Return two points in the box that differ by a step. Entries with no room ahead step back from x."""
    steps, direction = box.steps_from(x), vec.where(box.fixed, 0, direction)
    room = vec.where(box.fixed, 1, vec.maximum(steps.upper, -steps.lower))
    length = jnp.fmin(abs(length), vec.reciprocal(vec.max_abs(direction / room)))
    step = vec.finite_part(length * direction)
    ahead = vec.where(vec.equal(steps.project(step), step), step, 0)
    ends = box.project(x + ahead), box.project(x + (ahead - step))
    return _Ends(jnp.asarray(wanted), *ends, 1 / length, vec.full_like(x, 0))


@jax.jit
def _after_end(old: _Ends, grad: Vector) -> _Ends:
    first = ~jnp.signbit(old.weight)
    image = vec.where(first, grad, (grad - old.image) * old.weight)
    return _Ends(first, old.other_end, old.other_end, -old.weight, image)


def resolution(eps: float) -> float:
    """Return the share of the largest curvature below which a curvature may be rounding alone."""
    return min(2 * eps, 0.01)


def least_length(x: Vector, eps: float) -> Vector:
    """Return a floor for each variable's unit, so that rounding x does not lose a tenth of it."""
    return MARGIN * eps * abs(x)


def magnitude(x: Vector, size: Vector) -> Vector:
    """Return |x|, less what is only an offset. The terms that cancel in f may be as large as this implies."""
    return vec.minimum(abs(x), _MOST_MAGNITUDE * size)


def difference_size(size: Vector, span: Vector) -> Vector:
    """Return the length of which a difference of gradients steps by the share √ε.

    Rounding errs by ε·span/step, where the span is at least |x|, and a changing H errs by step/size. The two
    are equal at the geometric mean.
    """
    return vec.sqrt(size) * vec.sqrt(vec.maximum(size, span))


def restrict(vector: Vector, mask: Vector | None) -> Vector:
    return vector if mask is None else vec.where(mask, vector, 0)


def restrict_product(product: Product, mask: Vector) -> Product:
    """Return the product with the block of H that the mask leaves free."""
    return lambda direction: restrict(product(restrict(direction, mask)), mask)


def beside(point: Point, size: Vector, eps: float) -> Vector:
    """Return x moved uphill by one rounding error: at its minimum, a formula such as |z|² may have no f″."""
    x, eps = point.x, min(eps, float(jnp.finfo(point.value.dtype).eps))
    return x + eps * vec.where(abs(x) > 0, vec.where(point.grad >= 0, abs(x), -abs(x)), eps * size)


def usable_scale(scale: Vector, point: Point, size: Vector) -> Vector:
    """Replace the scale of a variable with no curvature by one at which a step moves it by its size."""
    by_slope = vec.sqrt(size) * vec.rsqrt(abs(point.grad))
    by_value = size * jnp.where(point.value == 0, 1, abs(point.value) ** -0.5)
    return vec.where(is_positive(scale), scale, vec.where(is_positive(by_slope), by_slope, by_value))


def extent(x: Vector, scale: Vector, size: Vector) -> Vector:
    """Return how far each variable must move to matter as much as the others, such as an intercept at 0."""
    return vec.clip(scale * vec.max_abs(x / scale), size, _MOST_EXTENT * vec.maximum(size, abs(x)))


def difference_extent(x: Vector, scale: Vector, size: Vector) -> Vector:
    """Return `difference_size` for steps that move all the variables, once the scale D is known."""
    return difference_size(extent(magnitude(x, size), scale, size), extent(x, scale, size))


def is_positive(vector: Vector) -> Vector:
    return (vector > 0) & vec.isfinite(vector)
