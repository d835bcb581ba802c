"""A fit's function: as the user gives it, and as a local model with the normal matrix JᵀWJ.

To the rest of the package a fit is an objective like any other, whose value is the cost. So tracing, the
whole check and the derivatives of a solution serve it unchanged. Only its steps need the terms of that cost.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import checkify

from .._jax import release
from .._jax.codegen.graph import OBJECTIVE
from .._jax.jaxprs import downstream, is_ever_wide, nested, upstream, wide_types
from .._jax.saturation import may_saturate, with_flat_limits
from .._jax.second_derivatives import can_trace, uses
from .._jax.sharding import vary, varying_axes
from .._jax.squared_map import with_squared_entries
from .._jax.zero_data import has_singular_operation, with_finite_derivatives
from .._linalg import LARGEST_DENSE, Array, Product, Vector, dense, vec, xp
from .._linalg.normal import Factor, Gram, Products
from .errors import explained
from .evaluator import Point
from .layout import Layout, replicated
from .losses import Terms
from .objective import Data
from .problem import ProblemData
from .tracing import Function, Leaves, Outputs, Source, types_of

BY_REVERSE_MODE: Any = object()  # a `jac`, for a function that has no other derivative
WITH_DIFFERENCES: Any = object()  # a `jac`, which is JAX's except where that is NaN
_FEW_COLUMNS = 10  # are computed one by one, so that each skips the work that its variable has no part in
_ROW_PROBES = 3
_PROBES = 8  # for the diagonal of a large normal matrix


def as_vector(leaves: Leaves, keep_large_apart: bool = True) -> Vector:
    """Return arrays as one real vector. Joining large ones would copy them, and gather their shards."""
    return Layout.of(leaves, keep_large_apart).pack(leaves)


def _joined(vector: Vector, lead: tuple[int, ...] = ()) -> Array:
    """Return a vector, or a stack of them, as one plain array."""
    return jnp.concatenate([replicated(part).reshape(*lead, -1) for part in jax.tree.leaves(vector)], -1)


@dataclass(frozen=True)
class ResidualFunction(Function):
    """Its `fun` returns the cost's `Terms` and a summary for the result. Its `jac` returns the matrix J."""

    def __call__(self, leaves: Leaves, operands: Leaves) -> tuple[Outputs, Leaves | None]:
        args, layout = self.arguments.fill(operands), Layout.of(leaves, False)

        def values(x: Array) -> tuple[Array, Any]:
            returned = self.fun(self.variables.fill(layout.unpack(x)), *args)
            return _joined(returned[0].values), returned

        if self.jac is BY_REVERSE_MODE:
            matrix, (terms, summary) = jax.jacrev(values, has_aux=True)(layout.pack(leaves))
        elif self.jac is WITH_DIFFERENCES:
            matrix, (terms, summary) = jax.jacfwd(values, has_aux=True)(x := layout.pack(leaves))
            matrix = jnp.where(jnp.isnan(matrix), _differences(lambda x: values(x)[0], x, matrix), matrix)
        else:
            terms, summary = self.fun(self.variables.fill(leaves), *args)
            matrix = self.jac and self.jac(self.variables.fill(leaves), *args)
        grad = None
        if matrix is not None:
            terms = terms._replace(jacobian=matrix.T)
            grad = layout.unpack(vec.project(matrix.T, _joined(terms.slopes)), conjugate=True)
        return Outputs(vec.total(terms.costs), (terms, summary)), grad


def _differences(values: Callable[[Array], Array], x: Array, matrix: Array) -> Array:
    """Return J by central differences. The entries that JAX did give set the length of each step."""
    eps, norms = float(jnp.finfo(x.dtype).eps), dense.row_norms(xp.finite_part(matrix.T))
    reach = xp.fmin(vec.norm(x * norms) / norms, xp.where(x == 0, jnp.inf, abs(x)))
    steps = eps ** (1 / 3) * xp.where(xp.is_positive(reach), reach, 1)
    changes = lax.map(lambda step: values(x + step) - values(x - step), dense.identity(x) * steps)
    return changes.T / ((x + steps) - (x - steps))


class ResidualEvaluator(NamedTuple):
    """Gives one problem's local models, in one form of the normal matrix."""

    evaluate: Callable[[Vector], Point]  # with that matrix as its `hessian`
    product: Callable[[Vector], Product]  # with it, at any x
    bend: Callable[[Vector, Vector], Vector] | None  # JᵀW·v″, for the second derivative v″ along a step


class Residuals:
    """Serves every fit shaped like `example`.

    Attributes:
        count: the values in the cost.
        cost: the `Source` of the cost alone.
        has_products: both J·v and Jᵀu can be had without J itself.
    """

    def __init__(self, source: Source, layout: Layout, example: ProblemData) -> None:
        self._source, self._layout = source, layout
        self._mends: list[Callable[..., Any]] = []
        self._has_checks = self._is_wide = has_hidden_nan = False
        self._has_forward = self._has_reverse = not source.gives_gradient

        def outputs(leaves: Leaves) -> Outputs:
            return source.program(example.constants, leaves, example.operands)[0]

        if source.live:
            shapes = outputs(layout.unpack(layout.pack(example.x0)))
        else:
            types = types_of(layout, example.x0, source.axes)
            traced, shapes = jax.make_jaxpr(outputs, return_shape=True)(types)
            if self._has_forward and release.is_tested():
                self._mends += [with_flat_limits] * may_saturate(traced.jaxpr)
                self._mends += [with_finite_derivatives] * has_singular_operation(traced.eqns)
                has_hidden_nan = layout.size <= LARGEST_DENSE and _may_hide_nan(traced.jaxpr)
            self._has_checks = any(each.primitive.name == "check" for each in nested(traced.eqns))
            self._is_wide = is_ever_wide(traced)
            self._has_forward &= not uses(traced.jaxpr, "custom_vjp")
            if self._has_forward and uses(traced.jaxpr, "while"):
                self._has_reverse = can_trace(jax.grad(lambda leaves: outputs(leaves).value), types)
        self.count = vec.size(shapes.aux[0].values)
        self.has_products = self._has_forward and self._has_reverse and not self._is_wide
        by_forward_mode = self._has_forward and (has_hidden_nan or not self._has_reverse)
        # `Objective` mends the zeros in the data itself, if it takes the gradient.
        mends = [each for each in self._mends if by_forward_mode or each is not with_finite_derivatives]
        self.cost = dataclasses.replace(
            source,
            program=functools.partial(_cost_alone, source, layout, mends, by_forward_mode),
            gives_gradient=source.gives_gradient or by_forward_mode,
        )

    def summary(self, data: Data, leaves: Leaves) -> Any:
        """Return what the function gives beside its terms."""
        with wide_types(self._is_wide):
            return self._source.program(data.constants, leaves, data.operands)[0].aux[1]

    def _values(self, data: Data, leaves: Leaves) -> tuple[Vector, Terms]:
        program = _mended(self._source, data.constants, self._mends)
        if self._has_checks:  # the solve drops them, as it does an objective's
            terms = checkify.checkify(program)(leaves, data.operands)[1][0].aux[0]
        else:
            terms = program(leaves, data.operands)[0].aux[0]
        return terms.values, terms

    def _values_at(self, data: Data, x: Vector) -> tuple[Vector, Terms]:
        return self._values(data, self._layout.unpack(data.complete(x)))

    def _columns(self, data: Data, x: Array) -> tuple[list[Vector], Terms]:
        """Return each column of J, from a pass in which JAX knows that the other leaves stand still."""
        leaves = self._layout.unpack(data.complete(x))
        _, along, terms = jax.linearize(functools.partial(self._values, data), leaves, has_aux=True)
        zeros = list(map(jnp.zeros_like, leaves))

        def column(index: int, axis: Array) -> Vector:
            return jax.jvp(lambda one: along([*zeros[:index], one, *zeros[index + 1 :]]), (axis,), (axis,))[1]

        return [column(index, axis) for index, leaf in enumerate(leaves) for axis in _axes(leaf)], terms

    def axis_curvatures(self, data: Data, x: Array) -> Array:
        """Return Σ|ℓ′ᵢ·∂²vᵢ/∂xⱼ²| for each variable, which bounds what JᵀWJ lacks of H's diagonal."""
        leaves = self._layout.unpack(data.complete(x))
        slopes = self._values(data, leaves)[1].slopes

        def terms(index: int, axis: Array) -> Vector:
            def values(leaf: Array) -> Vector:
                return self._values(data, [*leaves[:index], leaf, *leaves[index + 1 :]])[0]

            def column(leaf: Array) -> Vector:
                return jax.jvp(values, (leaf,), (axis,))[1]

            return abs(slopes * jax.jvp(column, (leaves[index],), (axis,))[1])

        if x.size <= _FEW_COLUMNS:
            each = [terms(index, axis) for index, leaf in enumerate(leaves) for axis in _axes(leaf)]
            sums = vec.many_totals(*vec.stored_if_long(each))
            return data.restrict(jnp.stack(sums).astype(x.dtype))

        def along(axis: Array) -> Array:
            return vec.total(abs(slopes * self._second_derivative(data, x, axis))).astype(x.dtype)

        return jax.vmap(along)(dense.identity(x))

    def row_curvatures(self, data: Data, x: Vector) -> Vector:
        """Estimate the size of each row of Σℓ′ᵢ∇²vᵢ, which stands in for its diagonal in a large problem."""
        values, norms = functools.partial(self._values_at, data), self._by_products(data, x)[2].norms
        slopes, scale = values(x)[1].slopes, xp.finite_part(1 / norms)

        def add_probe(seed: Array, sums: Vector) -> Vector:
            probe = scale * vec.pseudo_random(x, seed)
            image = jax.jvp(lambda x: jax.vjp(values, x, has_aux=True)[1](slopes)[0], (x,), (probe,))[1]
            return sums + abs(image)

        return lax.fori_loop(0, _ROW_PROBES, add_probe, xp.full_like(x, 0)) * norms * (1 / _ROW_PROBES)

    def _second_derivative(self, data: Data, x: Vector, step: Vector) -> Vector:
        """Return that of the values, along the step."""

        def slope(x: Vector) -> Vector:
            return jax.jvp(lambda x: self._values_at(data, x)[0], (x,), (step,))[1]

        return jax.jvp(slope, (x,), (step,))[1]

    def _rows(self, data: Data, x: Array) -> tuple[Array, Terms]:
        """Return Jᵀ, with 0 for each masked variable."""
        values = functools.partial(self._values_at, data)
        if self._source.gives_gradient:
            rows = (terms := values(x)[1]).jacobian
        elif not self._has_forward:
            matrix, terms = jax.jacrev(lambda x: (_joined((both := values(x))[0]), both[1]), has_aux=True)(x)
            rows = matrix.T
        elif x.size <= _FEW_COLUMNS:
            columns, terms = self._columns(data, x)
            rows = jnp.stack(list(map(_joined, columns)))
        else:
            _, along, terms = jax.linearize(values, x, has_aux=True)
            rows = _joined(jax.vmap(along)(dense.identity(x)), x.shape)
        return xp.restrict(rows, None if data.mask is None else data.mask[:, None]), terms

    def _by_sums(self, data: Data, x: Array) -> tuple[Array, Array, Gram]:
        """Return f, g and the matrix from one pass over the values, which never stores J."""
        columns, terms = vec.stored_if_long(self._columns(data, x))
        weighted = columns if terms.weights is None else [terms.weights * column for column in columns]
        pairs = list(itertools.combinations_with_replacement(range(x.size), 2))
        value, *sums = vec.many_totals(
            terms.costs,
            *(terms.slopes * each for each in columns),
            *(weighted[i] * columns[j] for i, j in pairs),
        )
        entries = dict(zip(pairs, sums[x.size :], strict=True))
        matrix = jnp.stack([entries[min(i, j), max(i, j)] for i, j in np.ndindex(x.size, x.size)])
        matrix = matrix.reshape(x.size, x.size).astype(x.dtype)
        if data.mask is not None:
            matrix = xp.restrict(matrix, data.mask[:, None] & data.mask[None])
        return value, data.restrict(jnp.stack(sums[: x.size])), Gram(matrix)

    def _by_matrix(self, form: type, data: Data, x: Array) -> tuple[Array, Array, Any]:
        rows, terms = self._rows(data, x)
        grad = vec.project(rows, _joined(terms.slopes))
        roots = 1 if terms.weights is None else jnp.sqrt(_joined(terms.weights))
        rows = rows * jnp.atleast_1d(roots)[None]
        if form is Gram:
            return vec.total(terms.costs), grad, Gram(dense.gram(rows.T).astype(x.dtype))
        rows = xp.finite_part(jnp.vstack([rows, _joined(terms.slopes) / roots]))
        lower = dense.triangular_factor(rows)[0].astype(x.dtype)
        return vec.total(terms.costs), grad, Factor(lower[:-1, :-1], lower[-1, :-1])

    def _by_products(self, data: Data, x: Vector) -> tuple[Array, Vector, Products]:
        """Estimate each column's norm from J's squared entries, or else from Jᵀ√W·z for a few random z."""
        _, along, terms = jax.linearize(functools.partial(self._values_at, data), x, has_aux=True)
        pull, weights = jax.linear_transpose(along, x), _weighted(terms, xp.full_like(terms.values, 1))

        def add_probe(seed: Array, norms: Vector) -> Vector:
            return jax.tree.map(
                jnp.hypot, norms, pull(xp.sqrt(weights) * vec.pseudo_random(weights, seed))[0]
            )

        if squared := release.is_tested() and with_squared_entries(along, x):
            norms = xp.sqrt(jax.linear_transpose(squared, x)(weights)[0])
        else:
            norms = (
                lax.fori_loop(0, _PROBES, add_probe, xp.full_like(x, 0))
                * (_PROBES * vec.PSEUDO_RANDOM_VARIANCE) ** -0.5
            )
        return vec.total(terms.costs), pull(terms.slopes)[0], Products(norms)

    def evaluator(self, data: Data, form: type) -> ResidualEvaluator:
        def model(data: Data, x: Vector) -> tuple[Array, Vector, Any]:
            with explained(), wide_types(self._is_wide):
                if form is Products:
                    return self._by_products(data, x)
                is_few = form is Gram and self._has_forward and x.size <= _FEW_COLUMNS
                return self._by_sums(data, x) if is_few else self._by_matrix(form, data, x)

        def evaluate(x: Vector) -> Point:
            value, grad, normal = (model if self._source.live or self._is_wide else jax.jit(model))(data, x)
            grad = jax.tree.map(lambda part: part.astype(x.dtype), grad)
            return Point.at(x, value, grad, Outputs(value, None))._replace(hessian=normal)

        def product(x: Vector) -> Product:
            _, along, terms = jax.linearize(functools.partial(self._values_at, data), x, has_aux=True)
            pull = jax.linear_transpose(along, x)
            return lambda direction: pull(_weighted(terms, along(direction)))[0]

        def bend(x: Vector, step: Vector) -> Vector:
            _, pull, terms = jax.vjp(functools.partial(self._values_at, data), x, has_aux=True)
            return pull(_weighted(terms, self._second_derivative(data, x, step)))[0]

        model.__name__ = OBJECTIVE
        return ResidualEvaluator(evaluate, product, bend if self.has_products else None)


def _weighted(terms: Terms, vector: Vector) -> Vector:
    return vector if terms.weights is None else terms.weights * vector


def _axes(leaf: Array) -> Iterator[Array]:
    """Yield a unit change of each real variable in the leaf."""
    real = jnp.finfo(leaf.dtype).dtype
    for axis in np.eye(leaf.size * leaf.dtype.itemsize // real.itemsize, dtype=real):
        yield vary(jnp.asarray(axis.view(leaf.dtype).reshape(leaf.shape)), varying_axes(leaf))


def _may_hide_nan(jaxpr: Any) -> bool:
    """Return whether a `where` picks from a quotient, a root or the like, as in where(t > 0, √t, 0).

    Reverse mode gives NaN if the branch that is not taken has one. Forward mode does not.
    """
    values = upstream(jaxpr, jaxpr.outvars[1:2])  # the cost comes first, and a loss is safe
    risky = (
        each
        for each in downstream(jaxpr, jaxpr.invars)
        if has_singular_operation([each]) or each.primitive.name == "div"
    )
    after = downstream(jaxpr, [output for each in risky for output in each.outvars])
    return any(
        each.primitive.name == "select_n" for each in nested(one for one in after if id(one) in values)
    )


def _mended(source: Source, constants: Any, mends: list[Callable[..., Any]]) -> Callable[..., Any]:
    return functools.reduce(
        lambda program, mend: mend(program), mends, functools.partial(source.program, constants)
    )


def _cost_alone(
    source: Source,
    layout: Layout,
    mends: list[Any],
    by_forward_mode: bool,
    constants: Any,
    leaves: Leaves,
    operands: Leaves,
) -> tuple[Outputs, Leaves | None]:
    """Evaluate the source without its terms. Reverse mode cannot give the gradient through a `while_loop`."""
    program = _mended(source, constants, mends)
    outputs, grad = program(leaves, operands)
    if by_forward_mode:
        by_x = jax.jacfwd(lambda x: program(layout.unpack(x), operands)[0].value)
        grad = layout.unpack(by_x(layout.pack(leaves)), conjugate=True)
    return Outputs(outputs.value, None), grad
